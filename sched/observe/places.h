/* Places in the program: where it called the runtime, and what a trace says of an address. Nothing
 * here calls malloc or stdio. */
#ifndef POL_SCHED_OBSERVE_PLACES_H
#define POL_SCHED_OBSERVE_PLACES_H

#include "platform/backtrace.h"

/* What is known of return addresses, so that a walk need not read tables. All-zero is empty. One
 * thread uses it at a time. */
struct place_cache {
    struct known_frame {
        uintptr_t pc;
        bool in_runtime, has_rules;
        bool is_internal; /* only the runtime can have called it */
        bool waits;       /* it is a public call that waits */
        bool is_in_doubt; /* it may be the runtime's, although its name does not say so */
        struct frame_rules rules;
    } frames[256];
};

/* The return address of the call by which the caller's goroutine entered the runtime. NULL if that
 * was a tail call from the goroutine's own function. */
const void *pol__place_of_call(struct place_cache *cache);

#define PLACE_TEXT_SIZE 900

/* Writes a JSON object for an address in code or static data, and returns its length. */
size_t pol__place_text(const void *address, char text[PLACE_TEXT_SIZE]);

#endif
