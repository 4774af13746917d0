/* The kinds of fault, and how often a seed injects each. */
#ifndef POL_SCHED_SEEDED_INJECTION_H
#define POL_SCHED_SEEDED_INJECTION_H

#include "sched/injection.h"

struct injection_kind {
    const char *word;   /* in POLDER_SCHEDULE: small letters only */
    const char *phrase; /* in a report */
    const char *unit;   /* of its size, or NULL if that means nothing to a reader */
    uint32_t odds;      /* the seeds that inject it most do so at one chance in this many */
};

extern INTERNAL const struct injection_kind pol__injection_kinds[INJECTIONS];

void pol__injection_start(uint64_t seed);
/* What the seed answers to pol__inject(). */
uint64_t pol__injection_draw(enum injection kind, uint64_t most);

#endif
