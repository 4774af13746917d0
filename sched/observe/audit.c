#include "sched/observe/audit.h"

#include "platform/growing.h"
#include "sched/seeded/seeded.h"
#include "sched/stacks/registry.h"

struct list {
    struct growing suspects;
    size_t count;
    bool has_suspects, is_incomplete;
};

static void add(struct goroutine *goroutine, void *context)
{
    struct list *list = context;
    if (!pol__grow(&list->suspects, (list->count + 1) * sizeof(struct suspect))) {
        list->is_incomplete = true;
        return;
    }
    bool is_still =
        goroutine == pol__current() || atomic_load(&goroutine->activity) == ACTIVITY_QUIET;
    enum suspicion suspicion = is_still && waits_indefinitely(goroutine)
                                   ? pol__suspicion_by_age(goroutine)
                                   : SUSPECT_NOTHING;
    list->has_suspects |= suspicion > SUSPECT_CYCLES ||
                          (suspicion == SUSPECT_CYCLES && goroutine->wait_reason->blockers);
    ((struct suspect *)list->suspects.start)[list->count++] =
        (struct suspect){.goroutine = goroutine, .suspicion = suspicion};
}

struct audit pol__audit(const struct goroutine *first)
{
    struct list list = {0};
    struct audit audit = {0};
    pol__each_goroutine(add, &list);
    struct suspect *suspects = list.suspects.start;
    if (list.has_suspects && pol__find_stuck(suspects, list.count, !list.is_incomplete)) {
        for (size_t i = 0; i < list.count; i++) {
            audit.stuck += suspects[i].finding != FOUND_NOTHING;
            if (suspects[i].finding &&
                (!audit.example || suspects[i].goroutine->id < audit.example->id))
                audit.example = suspects[i].goroutine;
            audit.has_cycle |= suspects[i].finding == FOUND_IN_CYCLE;
            audit.has_first |= suspects[i].finding && suspects[i].goroutine == first;
        }
    }
    pol__growing_free(&list.suspects);
    return audit;
}
