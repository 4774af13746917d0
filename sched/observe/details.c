#include "sched/observe/details.h"

#include <string.h>

/* One more than a dump shows, so that it can say that there are more. */
#define MOST_CASES 17

struct collector {
    struct details *details;
    uint64_t hash;
};

static void mix(struct collector *collector, uint64_t word)
{
    word ^= collector->hash;
    collector->hash = random_next(&word);
}

static void add(struct collector *collector, struct detail detail)
{
    struct details *details = collector->details;
    if (pol__grow(&details->array, (details->count + 1) * sizeof detail))
        ((struct detail *)details->array.start)[details->count++] = detail;
}

static void add_owner(const struct lock_owner *owner, void *collector)
{
    add(collector, (struct detail){.owner = *owner});
    mix(collector, owner->id);
}

uint64_t pol__details_add(struct details *details, const struct goroutine *goroutine)
{
    const struct wait_reason *reason = goroutine->wait_reason;
    struct collector collector = {details, 0};
    if (reason->owner)
        pol__each_owner(goroutine->wait_object, add_owner, &collector);
    for (size_t i = 0; reason->describe_case && i < MOST_CASES; i++) {
        struct detail detail = {.is_case = true};
        if (!reason->describe_case(goroutine->wait_object, i, &detail.subject))
            break;
        add(&collector, detail);
        mix(&collector, (uintptr_t)detail.subject.kind);
        mix(&collector, detail.subject.name[0] ? 0 : (uintptr_t)detail.subject.made_at);
        for (const char *letter = detail.subject.name; *letter; letter++)
            mix(&collector, (unsigned char)*letter);
    }
    return collector.hash;
}
