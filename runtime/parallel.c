/* pol_parallel_for. The caller and a helper for each other worker take ranges until none is left.
 * Ranges shrink as the work runs out, so that all finish at about the same time. */
#include "polder/group.h"
#include "runtime/hooks.h"
#include "sched/choices.h"
#include "sched/wait_memory.h"

/* A range is this fraction of one taker's share of what is left, or of the whole at least. */
#define SHARE_OF_REST 4
#define SHARE_OF_WHOLE 256
/* On its one worker, a seeded run should still find the races between ranges. */
#define TAKERS_UNDER_A_SEED 3

struct loop {
    void (*fn)(void *arg, size_t begin, size_t end);
    void *arg;
    size_t count, takers;
    _Atomic size_t taken;
};

struct range {
    void (*fn)(void *arg, size_t begin, size_t end);
    void *arg;
    size_t begin, end;
};

/* Inside a call, where a helper that has outlived its run ends before it reads the caller's stack.
 */
static bool take_range(struct loop *loop, struct range *range)
{
    struct goroutine *self = pol__enter("pol_parallel_for");
    size_t begin = atomic_load(&loop->taken), length;
    do {
        size_t rest = loop->count - begin;
        size_t shortest = loop->count / loop->takers / SHARE_OF_WHOLE + 1;
        length = rest / loop->takers / SHARE_OF_REST;
        length = length > shortest ? length : shortest < rest ? shortest : rest;
    } while (length && !atomic_compare_exchange_weak(&loop->taken, &begin, begin + length));
    *range = (struct range){loop->fn, loop->arg, begin, begin + length};
    pol__leave(self);
    return length > 0;
}

static void take_ranges(void *loop)
{
    for (struct range range; take_range(loop, &range);)
        range.fn(range.arg, range.begin, range.end);
}

/* Starts as many as memory allows. They do not hold `scratch`. */
static void start_helpers(struct loop *loop, pol_region *scratch, pol_group *group)
{
    static const pol_impl_routine routine = {take_ranges, "pol_parallel_for"};
    struct goroutine *self = pol__enter("pol_parallel_for");
    size_t room = pol__holds_list(self, scratch, NULL);
    pol_region **regions = pol__wait_memory_take(self, room * sizeof(pol_region *));
    pol_spawn_options options = {
        .stack_size = self->stack->block || !self->stack->warm
                          ? 0
                          : (size_t)(self->stack->high - self->stack->low),
        .group = group,
        .regions = regions,
        .region_count = regions ? pol__holds_list(self, scratch, regions) : 0,
    };
    const char *site = self->site;
    pol__leave(self);
    if (!regions)
        return;
    for (size_t i = 1; i < loop->takers; i++) {
        if (pol_impl_start(&routine, loop, 0, site, NULL, &options) != POL_OK)
            break;
    }
    pol__wait_memory_put((void *)regions);
}

int pol_parallel_for(size_t count, void (*fn)(void *arg, size_t begin, size_t end), void *arg)
{
    size_t takers = calls_are_steps() ? TAKERS_UNDER_A_SEED : (size_t)pol_workers();
    if (!fn)
        return POL_EINVAL;
    struct loop loop = {fn, arg, count, takers < count ? takers : count, 0};
    pol_region *scratch = loop.takers > 1 ? pol_region_new(NULL) : NULL;
    pol_group *group = scratch ? pol_group_new(scratch) : NULL;
    if (group) {
        start_helpers(&loop, scratch, group);
        take_ranges(&loop);
        pol_group_wait(group);
    } else if (count) {
        fn(arg, 0, count);
    }
    pol_region_release(scratch);
    return POL_OK;
}
