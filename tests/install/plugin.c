/* A plugin with the static library inside, for host.c. */
#include <polder.h>

#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

static int ends[2];

static void sleep_briefly(void *unused)
{
    (void)unused;
    pol_sleep(POL_MSEC);
}

int plugin_run(void)
{
    return pol_run(NULL, sleep_briefly, NULL);
}

static atomic_bool has_begun, may_end;

static void await_visitor(void *unused)
{
    has_begun = true;
    while (!may_end)
        sleep_briefly(unused);
}

static void *serve(void *unused)
{
    pol_run(NULL, await_visitor, NULL);
    return unused;
}

int plugin_attach_caller(void)
{
    pthread_t server;
    pthread_create(&server, NULL, serve, NULL);
    while (!has_begun)
        usleep(100);
    int result = pol_attach();
    if (result == POL_OK)
        pol_detach();
    may_end = true;
    pthread_join(server, NULL);
    return result;
}

static void straggle(void *unused)
{
    (void)unused;
    char byte;
    has_begun = true;
    if (read(ends[0], &byte, 1) == 1 && write(ends[1], &byte, 1) == 1)
        pol_yield();
}

static void start_straggler(void *unused)
{
    pol_go(straggle, NULL, 0);
    while (!has_begun)
        sleep_briefly(unused);
}

/* The straggler copies a byte from one descriptor to the other. */
int plugin_leave_straggler(int from, int to)
{
    ends[0] = from;
    ends[1] = to;
    return pol_run(NULL, start_straggler, NULL);
}

static void (*callback)(void);

static void call_back(void *unused)
{
    (void)unused;
    callback();
}

int plugin_call_in_run(void (*function)(void))
{
    callback = function;
    return pol_run(NULL, call_back, NULL);
}
