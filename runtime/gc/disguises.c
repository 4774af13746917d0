/* Pointers in disguise. Compilers and libc keep some addresses as a base before the item, or as the
 * sum of two registers, and a signal may find a pointer half copied.
 *
 * Polder's flags keep a compiler from relying on a disguise for longer than a few instructions (see
 * docs/compilers.md). For code that was built without them, this also sees through a small bias
 * across calls, such as the `a - 1` of a loop over `a[i - 1]`. A base that is further before its
 * array is beyond it.
 *
 * Most readings here are wrong, so they are only guesses (see guess.c). One marks its item outright
 * only if the words have no other plain meaning. */
#include "runtime/gc/collection.h"

enum {
    REGISTER_BIAS_MAX = 64, /* in either direction */
    SCALE_SHIFT_MAX = 3,
    DISTANCE_MIN = 128,
    /* The smallest page, so that an item is on its base's page or starts the next. */
    STACK_BIAS_MAX = 1 << PAGE_SHIFT_MIN,
    /* A smaller single item is taken to have no array in it. */
    SINGLE_WITH_ARRAY_MIN = 64,
};

static struct page *claimed_page(const struct collection *collection, uintptr_t address)
{
    struct page *page = page_find(address);
    struct region *owner = page ? page_owner(page) : NULL;
    return owner && pol__set_has(&collection->pause.regions, owner) ? page : NULL;
}

/* ---- The registers of a holder that a signal stopped ---- */

/* The word at the address may be the source of a pointer that is half copied. */
static void try_address(struct collection *collection, uintptr_t address, enum ambiguity ambiguity)
{
    if (!claimed_page(collection, address))
        return;
    pol__trace_words(collection, &address, sizeof address, ambiguity);
    pol__trace_words(collection, (const void *)(address - address % sizeof address), sizeof address,
                     WORDS_PIN);
}

/* memcpy has its source as nothing but the distance from its destination, once the size is beyond a
 * few vectors. Two large numbers hardly add up to an address by chance. */
static bool is_distance(uintptr_t word)
{
    return word + DISTANCE_MIN >= 2 * DISTANCE_MIN;
}

void pol__scan_registers(struct collection *collection, const uintptr_t *registers)
{
    for (size_t i = 0; registers && i < CONTEXT_REGISTERS; i++) {
        uintptr_t base = read_ambiguous(registers + i);
        for (intptr_t bias = -REGISTER_BIAS_MAX; bias <= REGISTER_BIAS_MAX; bias += POL_IMPL_WORD)
            try_address(collection, base + (uintptr_t)bias, WORDS_GUESS);
        for (size_t j = 0; j < CONTEXT_REGISTERS; j++) {
            uintptr_t index = read_ambiguous(registers + j);
            bool far = is_distance(base) && is_distance(index);
            for (unsigned shift = 0; index && shift <= SCALE_SHIFT_MAX; shift++)
                try_address(collection, base + (index << shift),
                            far && !shift ? WORDS_MARK : WORDS_GUESS);
        }
    }
}

/* ---- Bases on a stack ---- */

static bool may_hold_arrays(const struct page *page)
{
    return page->zone && page->zone->scan != SCAN_OBJECT &&
           (!key_is_single(page->zone->key) || page->slot_size >= SINGLE_WITH_ARRAY_MIN);
}

/* A bias is less than the size of its array, so the plain address of an item is no base for its
 * neighbour. */
static bool may_be_base(uintptr_t word, const struct page *page, uintptr_t slot)
{
    return slot - word < page->slot_size && slot - word <= STACK_BIAS_MAX && may_hold_arrays(page);
}

/* Visits the slots that `word` may be a base before: the next one on its page, and the first one of
 * the next page. */
static ALWAYS_INLINE void visit_slots_after(const struct collection *collection, uintptr_t word,
                                            struct page *(*find)(const struct collection *,
                                                                 uintptr_t),
                                            base_visitor *visit, void *context)
{
    struct page *page = find(collection, word);
    size_t next = page && page->zone ? slot_index(page, word) + 1 : 0;
    if (next && next < page->slots && may_be_base(word, page, (uintptr_t)slot_start(page, next)))
        visit(context, word, (uintptr_t)slot_start(page, next));
    uintptr_t boundary = round_up(word + 1, STACK_BIAS_MAX);
    page = find(collection, boundary);
    if (page && (uintptr_t)page->start == boundary && may_be_base(word, page, boundary))
        visit(context, word, boundary);
}

void pol__visit_slots_after(const struct collection *collection, uintptr_t word,
                            base_visitor *visit, void *context)
{
    visit_slots_after(collection, word, claimed_page, visit, context);
}

static void keep_array(void *collection, uintptr_t word, uintptr_t slot)
{
    bool is_sure = slot - word <= POL_IMPL_WORD && !points_into_item(collection, word);
    uintptr_t inside = slot + 1; /* its start would be the end of its neighbour too */
    pol__trace_words(collection, &inside, sizeof inside, is_sure ? WORDS_MARK : WORDS_GUESS);
}

/* An array that something else keeps alive is safe with any bias that stays on its page. A single
 * item may begin with an array too, but most words are simply the start of one. */
static void keep_page_in_place(const struct collection *collection, uintptr_t word)
{
    uintptr_t ahead = word + REGISTER_BIAS_MAX;
    struct page *page = condemned_page(collection, ahead);
    if (!page || !page->evacuate)
        return;
    uintptr_t item = (uintptr_t)slot_start(page, slot_index(page, ahead));
    if (!key_is_single(page->zone->key) || (item > word && (item - word) % page->slot_size != 0))
        page->evacuate = false;
}

void pol__scan_biased(struct collection *collection, const void *start, size_t size)
{
    for (size_t offset = 0; offset + sizeof(uintptr_t) <= size; offset += sizeof(uintptr_t)) {
        uintptr_t word = read_ambiguous((const char *)start + offset);
        if (word >= CHUNK_SIZE && (page_find(word) || page_find(word + STACK_BIAS_MAX))) {
            visit_slots_after(collection, word, condemned_page, keep_array, collection);
            keep_page_in_place(collection, word);
        }
    }
}
