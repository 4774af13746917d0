/* What the unwind tables say about one frame. Only the stack pointer, the frame pointer and the
 * return address are followed, which is all that compilers need to find a caller. */
#ifndef POL_PLATFORM_UNWIND_H
#define POL_PLATFORM_UNWIND_H

#include <stdbool.h>
#include <stdint.h>

enum rule_base {
    BASE_UNCHANGED, /* the register still has the caller's value */
    BASE_UNKNOWN,
    BASE_CFA, /* the canonical frame address: the caller's stack pointer */
    BASE_SP,
    BASE_FP,
};

/* A value is base + offset, or the word at that address. */
struct unwind_rule {
    enum rule_base base;
    bool load;
    int64_t offset;
};

struct frame_rules {
    struct unwind_rule cfa, fp, return_address;
    uintptr_t function; /* where it starts */
    bool signal_frame;  /* the caller was interrupted, and made no call */
};

/* The rules at the instruction that `address` lies in. False if no table covers it. */
bool pol__frame_rules(uintptr_t address, struct frame_rules *rules);

#endif
