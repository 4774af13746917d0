/* What the tests of errors, cancellation and tickets share. */
#ifndef POL_TESTS_GROUPS_SUPPORT_H
#define POL_TESTS_GROUPS_SUPPORT_H

#include "platform/fault.h"
#include "tests/memory/support.h"

#define HOUR (3600 * POL_SEC)

/* A group in the caller's local region. */
pol_group *group_in(pol_group *parent);

/* Whether the channel is closed, without waiting. */
bool is_closed(pol_chan *ch);

/* Runs `fn` with many seeds, none of which may deadlock or leak. For `.outside` tests. */
void explore(void (*fn)(void *));

/* Runs `fn` on an attached thread, and waits for that to end. */
void on_attached_thread(void (*fn)(void *), void *arg);

int return_at_once(int result);
POL_ROUTINE(return_at_once, int);

/* Sleeps until it is cancelled, and returns POL_ECANCELED. */
int await_cancel(void);
POL_ROUTINE(await_cancel);

#endif
