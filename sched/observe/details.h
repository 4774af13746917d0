/* The parts of a snapshot that only some goroutines have: the cases of a select, and the owners of
 * a lock. They are kept once for each group. */
#ifndef POL_SCHED_OBSERVE_DETAILS_H
#define POL_SCHED_OBSERVE_DETAILS_H

#include "platform/growing.h"
#include "sched/steps.h"

struct detail {
    bool is_case;
    struct lock_owner owner;
    struct wait_subject subject; /* of a case; with no kind, that is a NULL channel */
};

struct details {
    struct growing array;
    size_t count;
};

/* Adds those of a goroutine that waits and is suspended, as far as memory allows. Returns a hash of
 * them. */
uint64_t pol__details_add(struct details *details, const struct goroutine *goroutine);

static inline const struct detail *detail_at(const struct details *details, size_t index)
{
    return (const struct detail *)details->array.start + index;
}

#endif
