/* Each seed leaves some kinds of fault out altogether, and has its own odds for the others (swarm
 * testing: Groce et al., 2012). Otherwise the harshest fault would end every run early, and hide
 * what the milder ones can show. */
#include "sched/seeded/injection.h"

#include "sched/worker.h"

#define CALM_SEEDS 4 /* one in this many injects nothing */

const struct injection_kind pol__injection_kinds[INJECTIONS] = {
    [INJECT_NO_MEMORY] = {"nomem", "the allocation fails", NULL, 4},
    [INJECT_NO_START] = {"nostart", "the start fails", NULL, 2},
    [INJECT_DELAY] = {"delay", "what it sends is delayed", "ms", 1},
    [INJECT_LONG_DELAY] = {"retransmit", "what it sends has to be retransmitted", "ms", 8},
    [INJECT_SHORT_READ] = {"shortread", "the read is short", "bytes", 1},
    [INJECT_SHORT_WRITE] = {"shortwrite", "the write is split", "bytes", 2},
    [INJECT_SMALL_BUFFER] = {"smallbuffer", "the buffers are small", "pages", 1},
    [INJECT_FULL_BUFFER] = {"fullbuffer", "the write fills the buffer", "ms", 2},
    [INJECT_REFUSAL] = {"refuse", "the connection is refused", NULL, 4},
    [INJECT_RESET] = {"reset", "the connection is reset", NULL, 6},
    [INJECT_LOST_DATAGRAM] = {"lose", "the datagram is lost", NULL, 3},
    [INJECT_DOUBLED_DATAGRAM] = {"double", "the datagram is doubled", NULL, 2},
    [INJECT_LATE_DATAGRAM] = {"late", "the datagram is late", "ms", 2},
};

static uint64_t generator;
static uint64_t odds[INJECTIONS]; /* 0: never */

static uint64_t draw_below(uint64_t bound)
{
    return (uint64_t)(((__uint128_t)random_next(&generator) * bound) >> 64);
}

void pol__injection_start(uint64_t seed)
{
    generator = seed;
    bool is_calm = draw_below(CALM_SEEDS) == 0;
    for (int kind = 0; kind < INJECTIONS; kind++) {
        odds[kind] = is_calm || draw_below(2) == 0
                         ? 0
                         : (uint64_t)pol__injection_kinds[kind].odds << (2 * draw_below(4));
    }
}

uint64_t pol__injection_draw(enum injection kind, uint64_t most)
{
    return odds[kind] && most && draw_below(odds[kind]) == 0 ? 1 + draw_below(most) : 0;
}
