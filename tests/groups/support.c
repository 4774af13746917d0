#include "tests/groups/support.h"

#include <pthread.h>

pol_group *group_in(pol_group *parent)
{
    return present(pol_group_new_in(pol_local(), parent));
}

bool is_closed(pol_chan *ch)
{
    return pol_recv_until(present(ch), NULL, POL_NOWAIT) == POL_ECLOSED;
}

void explore(void (*fn)(void *))
{
    pol_explore_options options = {.runs = test_under(UNDER_ANY) ? 20 : 150};
    assert_int_equal(pol_explore(&options, fn, NULL), 0);
}

struct errand {
    void (*fn)(void *);
    void *arg;
};

static void *attach_and_run(void *context)
{
    const struct errand *errand = context;
    assert_ok(pol_attach());
    errand->fn(errand->arg);
    pol_detach();
    return NULL;
}

void on_attached_thread(void (*fn)(void *), void *arg)
{
    pthread_t thread;
    struct errand errand = {fn, arg};
    assert_int_equal(pthread_create(&thread, NULL, attach_and_run, &errand), 0);
    assert_int_equal(pthread_join(thread, NULL), 0);
}

int return_at_once(int result)
{
    return result;
}

int await_cancel(void)
{
    assert_status(pol_sleep(HOUR), POL_ECANCELED);
    return POL_ECANCELED;
}
