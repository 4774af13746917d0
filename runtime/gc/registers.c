/* The registers of a holder that a signal stopped, at an instruction that nobody chose.
 *
 * Compilers and libc keep some addresses in disguise: a little before the item, or as the sum of
 * two registers. They may also have copied only part of a pointer. So whatever a register could
 * mean stays in place, and so does the target of the word there.
 *
 * A guess that kept its item alive could keep a whole queue's history, for as long as the register
 * stays the same. Only one kind does: memcpy has its source as nothing but the distance from its
 * destination, once the size is beyond a few vectors. */
#include "runtime/gc/collection.h"

#include "sched/suspend.h"

enum {
    BIAS_MAX = 64, /* of a pointer, in either direction */
    SCALE_SHIFT_MAX = 3,
    DISTANCE_MIN = 128,
};

static bool is_claimed_memory(const struct collection *collection, uintptr_t address)
{
    struct page *page = page_find(address);
    pol_region *owner = page ? page_owner(page) : NULL;
    return owner && pol__set_has(&collection->pause.regions, owner);
}

static void guess(struct collection *collection, uintptr_t address, enum ambiguity ambiguity)
{
    if (!is_claimed_memory(collection, address))
        return;
    pol__trace_words(collection, &address, sizeof address, ambiguity);
    pol__trace_words(collection, (const void *)(address - address % sizeof address), sizeof address,
                     WORDS_PIN);
}

static bool is_distance(uintptr_t word)
{
    return word + DISTANCE_MIN >= 2 * DISTANCE_MIN;
}

void pol__scan_registers(struct collection *collection, const struct goroutine *goroutine)
{
    const uintptr_t *registers = pol__interrupted_registers(goroutine);
    for (size_t i = 0; registers && i < CONTEXT_REGISTERS; i++) {
        uintptr_t base = read_ambiguous(registers + i);
        for (intptr_t bias = -BIAS_MAX; bias <= BIAS_MAX; bias += POL_IMPL_WORD)
            guess(collection, base + (uintptr_t)bias, WORDS_PIN);
        for (size_t j = 0; j < CONTEXT_REGISTERS; j++) {
            uintptr_t index = read_ambiguous(registers + j);
            bool far = is_distance(base) && is_distance(index);
            for (unsigned shift = 0; index && shift <= SCALE_SHIFT_MAX; shift++)
                guess(collection, base + (index << shift), far && !shift ? WORDS_MARK : WORDS_PIN);
        }
    }
}
