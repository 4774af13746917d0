/* Patterns of ordinary servers: a table under a lock, many timers, and calls with a deadline. */
#include "polder/workloads.h"

#include <stdatomic.h>

enum {
    LOCK_USERS = 32,
    WRITE_ONE_IN = 100,
    TABLE_LENGTH = 8,
    NAPS = 20,
    CLIENTS = 1000,
    SERVERS = 4,
    CALL_TIMEOUT_SECONDS = 10
};

/* The entries are equal whenever no writer has the lock. */
struct table {
    pol_rwmutex lock;
    long entries[TABLE_LENGTH];
};

static void use_table(struct table *table, long user, long operations, pol_chan *counts)
{
    long consistent = 0;
    for (long i = user; i < user + operations; i++) {
        if (i % WRITE_ONE_IN == 0) {
            must(pol_rwmutex_lock(&table->lock));
            for (int j = 0; j < TABLE_LENGTH; j++)
                table->entries[j]++;
            pol_rwmutex_unlock(&table->lock);
        } else {
            long sum = 0;
            must(pol_rwmutex_rlock(&table->lock));
            for (int j = 0; j < TABLE_LENGTH; j++)
                sum += table->entries[j];
            consistent += sum == table->entries[0] * TABLE_LENGTH;
            pol_rwmutex_runlock(&table->lock);
        }
    }
    must(pol_send(counts, &consistent));
}
POL_ROUTINE(use_table, struct table *, long, long, pol_chan *);

long run_rwlock(long operations)
{
    static struct table table;
    pol_chan *counts = new_channel(LOCK_USERS);
    for (long user = 0; user < LOCK_USERS; user++)
        must(POL_GO(use_table, &table, user, operations / LOCK_USERS, counts));
    long consistent = sum_of_next(counts, LOCK_USERS);
    return consistent + table.entries[0] * TABLE_LENGTH;
}

static void take_naps(long number, atomic_long *total)
{
    long slept = 0;
    for (long nap = 0; nap < NAPS; nap++) {
        long milliseconds = 1 + (number + nap) % 5;
        must(pol_sleep(milliseconds * POL_MSEC));
        slept += milliseconds;
    }
    *total += slept;
}
POL_ROUTINE(take_naps, long, atomic_long *);

long run_sleepers(long goroutines)
{
    atomic_long total = 0;
    pol_group *group = need(pol_group_new(need(pol_local())));
    for (long number = 0; number < goroutines; number++)
        must(POL_GO_IN(group, take_naps, number, &total));
    must(pol_group_wait(group));
    return total;
}

struct call {
    long argument;
    pol_chan *reply;
    pol_region *given; /* the region of `reply` if a hold on it came with the call, or NULL */
};

static void serve(pol_chan *requests)
{
    struct call call;
    while (pol_recv(requests, &call) == POL_OK) {
        must(pol_send(call.reply, &(long){2 * call.argument + 1}));
        if (call.given)
            pol_region_release(call.given);
    }
}
POL_ROUTINE(serve, pol_chan *);

/* Leaves the reply channel to the collector of `shared`. */
static long call_collected(pol_region *shared, pol_chan *requests, long argument)
{
    int64_t deadline = pol_now() + CALL_TIMEOUT_SECONDS * POL_SEC;
    struct call call = {argument, need(pol_chan_new(shared, sizeof(long), 1)), NULL};
    long answer;
    must(pol_send_until(requests, &call, deadline));
    must(pol_recv_until(call.reply, &answer, deadline));
    return answer;
}

/* Both sides hold the region, so that a reply after the deadline still has a channel to go to. */
static long call_in_own_region(pol_chan *requests, long argument)
{
    int64_t deadline = pol_now() + CALL_TIMEOUT_SECONDS * POL_SEC;
    POL_SCOPED pol_region *region = need(pol_region_new(NULL));
    struct call call = {argument, need(pol_chan_new(region, sizeof(long), 1)), region};
    long answer;
    must(pol_region_hold(region));
    must(pol_give_until(requests, &call, region, deadline));
    must(pol_recv_until(call.reply, &answer, deadline));
    return answer;
}

static void client(pol_region *collected, pol_chan *requests, long calls, pol_chan *sums)
{
    long sum = 0;
    for (long i = 0; i < calls; i++)
        sum += collected ? call_collected(collected, requests, i) : call_in_own_region(requests, i);
    must(pol_send(sums, &sum));
}
POL_ROUTINE(client, pol_region *, pol_chan *, long, pol_chan *);

/* With NULL for `collected`, each call has a region of its own. */
static long make_calls(pol_region *collected, long calls)
{
    pol_region *home = collected ? collected : need(pol_local());
    pol_chan *requests = need(pol_chan_new(home, sizeof(struct call), CHANNEL_CAPACITY));
    pol_chan *sums = need(pol_chan_new(home, sizeof(long), CLIENTS));
    for (int i = 0; i < SERVERS; i++)
        must(POL_GO(serve, requests));
    for (int i = 0; i < CLIENTS; i++)
        must(POL_GO(client, collected, requests, calls / CLIENTS, sums));
    long sum = sum_of_next(sums, CLIENTS);
    must(pol_close(requests));
    return sum;
}

long run_calls(long calls)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    long sum = make_calls(region, calls);
    report("collections", (double)pol_stats().collections);
    return sum;
}

long run_calls_regions(long calls)
{
    return make_calls(NULL, calls);
}
