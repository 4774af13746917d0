/* The cost of single operations, on one worker. Each timing is a run of its own. */
#include "micro/shim.h"
#include "polder/workloads.h"

POL_TYPE(Node, left, right);

struct timing {
    void (*body)(long);
    long iterations;
};

static void first_goroutine(void *argument)
{
    const struct timing *timing = argument;
    timing->body(timing->iterations);
}

#define CASE(name)                                                            \
    static void name##_body(long iterations);                                 \
    static void name##_run(long iterations)                                   \
    {                                                                         \
        struct timing timing = {name##_body, iterations};                     \
        must(pol_run(&(pol_config){.workers = 1}, first_goroutine, &timing)); \
    }                                                                         \
    __attribute__((constructor)) static void name##_register(void)            \
    {                                                                         \
        shim_register(#name, name##_run);                                     \
    }                                                                         \
    static void name##_body(long iterations)

static void finish(pol_waitgroup *running)
{
    pol_waitgroup_done(running);
}
POL_ROUTINE(finish, pol_waitgroup *);

CASE(spawn_and_wait)
{
    pol_waitgroup running = {0};
    for (long i = 0; i < iterations; i++) {
        pol_waitgroup_add(&running, 1);
        must(POL_GO(finish, &running));
        must(pol_waitgroup_wait(&running));
    }
}

CASE(rendezvous_hand_off)
{
    run_pingpong(iterations / 2);
}

CASE(buffered_send_and_receive)
{
    pol_chan *queue = new_channel(1);
    for (long i = 0, received; i < iterations; i++) {
        must(pol_send(queue, &i));
        must(pol_recv(queue, &received));
    }
}

CASE(mutex_lock_and_unlock)
{
    pol_mutex mutex = {0};
    for (long i = 0; i < iterations; i++) {
        must(pol_mutex_lock(&mutex));
        pol_mutex_unlock(&mutex);
    }
}

static void allocate_nodes(pol_gc gc, long nodes, long nodes_in_region)
{
    for (; nodes > 0; nodes -= nodes_in_region) {
        POL_SCOPED pol_region *region = new_region(gc);
        for (long i = nodes < nodes_in_region ? nodes : nodes_in_region; i > 0; i--)
            shim_keep(need(POL_NEW(region, Node)));
    }
}

CASE(allocate_16_bytes_plain)
{
    allocate_nodes(POL_GC_OFF, iterations, 1 << 16);
}

CASE(allocate_16_bytes_moving)
{
    allocate_nodes(POL_GC_MOVING, iterations, iterations);
}

CASE(allocate_16_bytes_fixed)
{
    allocate_nodes(POL_GC_FIXED, iterations, iterations);
}

CASE(region_create_and_release)
{
    for (long i = 0; i < iterations; i++)
        pol_region_release(need(pol_region_new(NULL)));
}

CASE(region_with_one_item)
{
    allocate_nodes(POL_GC_OFF, iterations, 1);
}

int main(int argc, char **argv)
{
    return shim_main(argc, argv);
}
