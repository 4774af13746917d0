/* Runs a program in a child process, and looks at what the tool that watches it had to say. */
#ifndef POL_TESTS_SANITIZERS_VERDICT_H
#define POL_TESTS_SANITIZERS_VERDICT_H

#include "tests/harness/harness.h"

/* `program` is the first goroutine. The run must fail, and print something that matches `report`;
 * or, if that is NULL, succeed and print nothing. For `.outside` tests. */
void assert_verdict(void (*program)(void *), void *arg, const char *report);

#endif
