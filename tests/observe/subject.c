/* The program that the tests of traces and of the gdb script look into: `subject SCENE [N]`. */
#include <polder.h>

#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define ODD_NAME "</title><b id=x>\"&amp;\\\n\xff\xc3\xa9"

typedef struct Entry {
    struct Entry *next;
    long key[3];
} Entry;
POL_TYPE(Entry, next);

static long rounds = 3;
static atomic_bool finished;
static atomic_int arrived;

static void work_briefly(void)
{
    for (int64_t end = pol_now() + 150 * POL_USEC; pol_now() < end;) {
    }
}

static void look_up(pol_region *cache)
{
    for (arrived++; !finished; pol_sleep(200 * POL_USEC)) {
        POL_NEW(cache, Entry)->key[0] = 1;
        work_briefly();
    }
}
POL_ROUTINE(look_up, pol_region *);

static void serve(void)
{
    for (arrived++; !finished; pol_sleep(200 * POL_USEC)) {
        POL_SCOPED pol_region *request = pol_region_new(&(pol_region_options){.name = "request"});
        *(char *)pol_alloc_bytes(request, 400000) = 1;
        work_briefly();
    }
}
POL_ROUTINE(serve);

static void refresh(pol_region *cache)
{
    POL_SCOPED pol_region *log = pol_region_new(&(pol_region_options){.name = "log"});
    while (arrived < 4)
        pol_yield();
    for (long round = 0; round < rounds; round++) {
        Entry *volatile entries = NULL;
        for (long i = 0; i < 500 * rounds * rounds * rounds; i++) {
            Entry *entry = POL_NEW(cache, Entry);
            entry->next = entries;
            entries = entry;
            if (i % 4000 == 0)
                pol_sleep(200 * POL_USEC);
        }
        *(char *)pol_alloc_bytes(log, 500000) = 1;
        pol_region_collect(cache);
    }
    finished = true;
}
POL_ROUTINE(refresh, pol_region *);

/* Three holders of a collected region, and two bystanders. Prints the number of collections. */
static void service(void *unused)
{
    (void)unused;
    pol_region *cache = pol_region_new(&(pol_region_options){.name = "cache", .gc = POL_GC_MOVING});
    pol_group *all = pol_group_new(pol_local());
    for (int i = 0; i < 2; i++) {
        POL_GO_IN(all, look_up, cache);
        POL_GO_IN(all, serve);
    }
    POL_GO_IN(all, refresh, cache);
    pol_region_release(cache);
    pol_group_wait(all);
    printf("%llu\n", (unsigned long long)pol_stats().collections);
}

static void fill_odd_region(void *unused)
{
    (void)unused;
    pol_region *region =
        pol_region_new(&(pol_region_options){.name = ODD_NAME, .gc = POL_GC_FIXED});
    *(char *)pol_alloc(region, 100) = 1;
    pol_region_collect(region);
    finished = true;
}

static void names(void *unused)
{
    finished = false;
    pol_spawn(&(pol_spawn_options){.name = ODD_NAME}, fill_odd_region, unused, 0);
    while (!finished)
        pol_sleep(100 * POL_USEC);
}

static void yield_often(void)
{
    for (long i = 0; i < rounds; i++)
        pol_yield();
}
POL_ROUTINE(yield_often);

/* Prints its peak memory. */
static void busy(void *unused)
{
    (void)unused;
    pol_group *all = pol_group_new(pol_local());
    for (int i = 0; i < 4; i++)
        POL_GO_IN(all, yield_often);
    pol_group_wait(all);
    FILE *status = fopen("/proc/self/status", "r");
    for (char line[256]; fgets(line, sizeof line, status);)
        if (strncmp(line, "VmHWM:", 6) == 0)
            fputs(line + 6, stdout);
    fclose(status);
}

static void hang(void *unused)
{
    names(unused);
    pol_sleep(60 * POL_SEC);
}

static pol_mutex till;

static void cook(pol_chan *orders, pol_chan *idle)
{
    for (int order;;) {
        pol_case cases[] = {
            {.chan = idle, .kind = POL_CASE_RECV, .value = &order, .size = sizeof order},
            {.chan = orders, .kind = POL_CASE_RECV, .value = &order, .size = sizeof order}};
        if (pol_select(cases, 2, POL_FOREVER) != 1 || cases[1].status != POL_OK)
            return;
        pol_mutex_lock(&till); /* the wait for the till */
        pol_sleep(2 * POL_MSEC);
        pol_mutex_unlock(&till);
    }
}
POL_ROUTINE(cook, pol_chan *, pol_chan *);

static void answer(pol_chan *reply)
{
    pol_sleep(2 * POL_MSEC);
    pol_close(reply);
}
POL_ROUTINE(answer, pol_chan *);

/* Cooks that are slower than their orders; then replies on channels that reuse an address. */
static void kitchen(void *unused)
{
    (void)unused;
    pol_chan *orders = pol_chan_new(pol_local(), sizeof(int), 2);
    pol_chan *idle = pol_chan_new(pol_local(), sizeof(int), 0);
    pol_group *cooks = pol_group_new(pol_local());
    pol_chan_set_name(orders, "orders");
    pol_group_set_name(cooks, "cooks");
    for (int i = 0; i < 2; i++)
        POL_GO_IN(cooks, cook, orders, idle);
    while (pol_stats().parks < 2)
        usleep(1000);
    for (int i = 0; i < 60; i++)
        (void)pol_send(orders, &i); /* the wait for room */
    pol_close(orders);
    pol_group_wait(cooks);
    for (int i = 0; i < 10; i++) {
        POL_SCOPED pol_region *call = pol_region_new(NULL);
        pol_chan *reply = pol_chan_new(call, sizeof(int), 1); /* where replies are made */
        if (i == 0)
            pol_chan_set_name(reply, "first reply");
        POL_GO(answer, reply);
        int nothing;
        (void)pol_recv(reply, &nothing);
    }
}

static void leave(void *unused)
{
    kitchen(unused);
    exit(0);
}

/* One lock after another at one address, of which only the first has a name. */
static void reuse(void *unused)
{
    (void)unused;
    for (int i = 0; i < 3; i++) {
        till = (pol_mutex){0};
        if (i == 0)
            pol_mutex_set_name(&till, "first lock");
        pol_mutex_lock(&till);
        (void)pol_mutex_lock_until(&till, pol_now() + 50 * POL_MSEC);
    }
}

static void push(pol_chan *door, int way)
{
    if (way == 0)
        (void)pol_send(door, &way);
    else if (way == 1)
        (void)pol_send_until(door, &way, pol_now() + 60 * POL_SEC);
    else
        (void)pol_select((pol_case[]){POL_SEND(door, &way), {.kind = POL_CASE_RECV}}, 2,
                         POL_FOREVER);
}
POL_ROUTINE(push, pol_chan *, int);

/* Senders that wait for one channel at the same time, each at a place of its own. */
static void crowd(void *unused)
{
    (void)unused;
    pol_chan *door = pol_chan_new(pol_local(), sizeof(int), 0);
    pol_group *all = pol_group_new(pol_local());
    for (int way = 0; way < 3; way++)
        POL_GO_IN(all, push, door, way);
    while (pol_stats().parks < 3)
        usleep(1000);
    pol_sleep(100 * POL_MSEC);
    pol_close(door);
    pol_group_wait(all);
}

static void echo(pol_chan *ball)
{
    for (long hit; pol_recv(ball, &hit) == POL_OK;) {
    }
}
POL_ROUTINE(echo, pol_chan *);

/* A wait and a region each round, and a new name each tenth. */
static void rally(void *unused)
{
    (void)unused;
    pol_chan *ball = pol_chan_new(pol_local(), sizeof(long), 0);
    POL_GO(echo, ball);
    for (long i = 0; i < rounds; i++) {
        POL_SCOPED pol_region *request = pol_region_new(&(pol_region_options){.name = "request"});
        *(char *)pol_alloc(request, 100) = 1;
        char name[POL_NAME_SIZE];
        if (i % 10 == 0 && snprintf(name, sizeof name, "ball %ld", i) > 0)
            pol_chan_set_name(ball, name);
        (void)pol_send(ball, &i);
    }
    printf("%llu\n", (unsigned long long)pol_stats().parks);
    pol_close(ball);
}

static void crunch(void)
{
    while (!finished) {
    }
}
POL_ROUTINE(crunch);

/* With one worker, the sleeps can end only while crunch() has none. */
static void compute(void *unused)
{
    (void)unused;
    pol_group *all = pol_group_new(pol_local());
    POL_GO_IN(all, crunch);
    pol_sleep(POL_MSEC);
    for (int64_t end = pol_now() + 200 * POL_MSEC; pol_now() < end;)
        pol_sleep(10 * POL_MSEC);
    finished = true;
    pol_group_wait(all);
}

static __attribute__((noinline)) int await_order(pol_chan *orders)
{
    volatile int patience = 4711;
    int order;
    int status = pol_recv(orders, &order);
    return status + patience;
}

static void clerk(pol_chan *orders)
{
    arrived += await_order(orders);
}
POL_ROUTINE(clerk, pol_chan *);

static void doorman(pol_fd door)
{
    (void)pol_fd_wait(door, POL_READABLE, POL_FOREVER);
}
POL_ROUTINE(doorman, pol_fd);

static void sleeper(void)
{
    for (arrived++; !finished;)
        sleep(1);
}
POL_ROUTINE(sleeper);

/* Stops for the debugger, with two goroutines parked and one blocked on its thread. */
static void trap(void *unused)
{
    (void)unused;
    pol_region *shop = pol_region_new(&(pol_region_options){.name = "shop", .gc = POL_GC_FIXED});
    POL_GO(clerk, pol_chan_new(shop, sizeof(int), 0));
    pol_fd inside, outside, door;
    pol_pipe(&inside, &outside);
    pol_fd_adopt(&door, dup2(pol_fd_number(inside), 77));
    POL_GO(doorman, door);
    while (pol_stats().parks < 2)
        usleep(1000);
    POL_GO(sleeper);
    while (!arrived)
        pol_sleep(POL_MSEC);
    raise(SIGTRAP);
    finished = true;
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(void *);
    } scenes[] = {{"service", service}, {"names", names}, {"busy", busy},
                  {"hang", hang},       {"trap", trap},   {"kitchen", kitchen},
                  {"fixed", kitchen},   {"leave", leave}, {"reuse", reuse},
                  {"crowd", crowd},     {"rally", rally}, {"compute", compute}};
    pol_config config = {.workers = argc > 1 && strcmp(argv[1], "fixed") == 0};
    if (argc > 2)
        rounds = strtol(argv[2], NULL, 10);
    for (size_t i = 0; argc > 1 && i < sizeof scenes / sizeof *scenes; i++) {
        if (strcmp(argv[1], scenes[i].name) != 0)
            continue;
        for (long run = scenes[i].run == names ? rounds : 1; run > 0; run--)
            if (pol_run(&config, scenes[i].run, NULL) != POL_OK)
                return 1;
        return 0;
    }
    return 2;
}
