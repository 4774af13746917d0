/* See verdict.h. */
#include "tests/sanitizers/verdict.h"

#include <stdlib.h>

#define TIMEOUT 60

struct program {
    void (*first)(void *);
    void *arg;
};

static void run_program(void *context)
{
    const struct program *program = context;
    assert_ok(pol_run(NULL, program->first, program->arg));
}

void assert_verdict(void (*program)(void *), void *arg, const char *report)
{
    struct test_child child = test_fork(run_program, &(struct program){program, arg}, TIMEOUT);
    assert_false(child.timed_out);
    assert_matches(child.output, report ? report : "^$");
    assert_int_equal(child.exit_code != 0, report != NULL);
    free(child.output);
}
