/* Guesses: second readings of a root word that already has a plain meaning. The address of an item
 * is also the end of the item before it, and a word near an array may be a base that a compiler
 * biased.
 *
 * A guess is nearly always wrong, and the word may stay the same for months. Mostly that keeps a
 * fixed amount of garbage, and we bear it. But an old node of a queue leads to every node that is
 * added later. So a full collection takes guesses last, and first searches what each would keep
 * that nothing else does. It rejects a history: a long chain that runs into live items of its own
 * kind. Once that is freed, the guess does no more harm.
 *
 * A minor collection believes every guess: what that keeps is bounded by the young items. After a
 * long search that rejected nothing, so do the full ones that fall due, until the live items have
 * grown. A history would make them grow.
 *
 * The messages in another collected region's channels are put off and searched in the same way,
 * since those channels may be dead. They are only measured, and always kept. */
#include "runtime/gc/collection.h"

#include "platform/meta.h"

#include <string.h>

/* A history of no more than this is believed all the same. Those that run into other guesses are
 * pieces of longer ones, so they share one allowance. */
#define HISTORY_ALLOWANCE (256 * KIB)
#define LONG_SEARCH (1 * MIB)

enum {
    HISTORY_DEPTH = 64, /* the pointers from the guessed item to the live one, at least */
    KINDS_MAX = 16,
    FIRST_CAPACITY = 256,
};

bool pol__put_off_item(struct pointer_set *set, char *item)
{
    return pol__set_has(set, item) || pol__set_add(set, item);
}

/* The page of a live item that the collection has not reached, else NULL. */
static struct page *unreached_page(const struct collection *collection, uintptr_t word)
{
    struct page *page = condemned_page(collection, word);
    size_t index = page ? slot_index(page, word) : 0;
    return page && slot_is_live(page, index) && !slot_is_marked(page, index) ? page : NULL;
}

/* ---- Searching, breadth first. The slots that a search has found look free until it ends. ---- */

struct search {
    struct collection *collection;
    const struct pointer_set *rejected; /* samples of the histories so far, or NULL */
    struct page *last_page;
    char **items;
    size_t count, capacity, bytes;
    size_t depth;                        /* of the item that is being scanned */
    const struct zone *kinds[KINDS_MAX]; /* the guessed item's is the first */
    size_t kind_count;
    const struct zone *history_kind; /* of the chain's links; NULL if it is no history */
    bool meets_guess, meets_rejected, no_memory;
};

static ALWAYS_INLINE void flip_live(struct page *page, size_t index)
{
    set_live_bits(&page->bits[index / 64], live_bits(&page->bits[index / 64]) ^ slot_bit(index));
}

/* Most pointers stay on their page, which saves looking them up. */
static ALWAYS_INLINE struct page *search_page(struct search *search, uintptr_t word)
{
    struct page *page = search->last_page;
    if (page && word - (uintptr_t)page->start < page->size)
        return page;
    return search->last_page = condemned_page(search->collection, word);
}

static bool search_grow(struct search *search)
{
    size_t capacity = search->capacity ? 2 * search->capacity : FIRST_CAPACITY;
    char **items = pol__meta_alloc(capacity * sizeof *items);
    if (!items)
        return false;
    if (search->count)
        memcpy(items, search->items, search->count * sizeof *items);
    pol__meta_free(search->items, search->capacity * sizeof *items);
    search->items = items;
    search->capacity = capacity;
    return true;
}

static bool has_kind(const struct search *search, const struct zone *zone)
{
    for (size_t i = 0; i < search->kind_count; i++) {
        if (search->kinds[i] == zone)
            return true;
    }
    return false;
}

/* A program may well have nothing but the end of such an item, as the top of a full stack. */
static bool ends_in_pointers(const struct zone *zone)
{
    if (!zone->typed || !key_is_single(zone->key))
        return false;
    for (const struct pol_impl_field *field = zone->type->fields; field->name; field++) {
        if (field->size > field_step(field) && field->offset + field->size == zone->stride)
            return true;
    }
    return false;
}

/* Whether a chain that runs into a live item of this zone is a history. */
static bool makes_history(const struct search *search, const struct zone *zone)
{
    if (search->depth < HISTORY_DEPTH || !has_kind(search, zone))
        return false;
    return zone == search->kinds[0] || !ends_in_pointers(search->kinds[0]);
}

static ALWAYS_INLINE void search_add(struct search *search, struct page *page, size_t index)
{
    char *item = slot_start(page, index);
    search->no_memory |= search->count == search->capacity && !search_grow(search);
    if (search->no_memory)
        return;
    flip_live(page, index);
    search->items[search->count++] = item;
    search->bytes += page->slot_size;
    if (search->rejected && search->rejected->count && makes_history(search, page->zone) &&
        pol__set_has(search->rejected, item)) {
        search->meets_rejected = true;
        search->history_kind = page->zone;
    }
    if (!page->pointer_free && search->kind_count < KINDS_MAX && !has_kind(search, page->zone))
        search->kinds[search->kind_count++] = page->zone;
}

static void search_meet_live(struct search *search, const struct page *page, size_t index)
{
    if (!makes_history(search, page->zone))
        return;
    search->history_kind = page->zone;
    search->meets_guess |= pol__set_has(&search->collection->guesses, slot_start(page, index));
}

static ALWAYS_INLINE void search_word(struct search *search, uintptr_t word)
{
    struct page *page = search_page(search, word);
    size_t index = page ? slot_index(page, word) : 0;
    if (page && slot_is_marked(page, index))
        search_meet_live(search, page, index);
    else if (page && slot_is_live(page, index))
        search_add(search, page, index);
}

static void search_words(const void *start, size_t size, void *search)
{
    for (size_t offset = 0; offset + sizeof(uintptr_t) <= size; offset += sizeof(uintptr_t))
        search_word(search, read_ambiguous((const char *)start + offset));
}

static void search_item(struct search *search, char *item)
{
    const struct page *page = search_page(search, (uintptr_t)item);
    const struct zone *zone = page->zone;
    const char *end = item + page->slot_size;
    const struct object *object = slot_object(item, page->slot_size);
    if (zone->scan == SCAN_NOTHING)
        return;
    if (zone->scan == SCAN_WORDS)
        search_words(item, page->slot_size, search);
    else if (zone->scan == SCAN_OBJECT && object->ops->scan)
        object->ops->scan(object->body, search_words, search);
    for (; zone->typed && item + zone->stride <= end; item += zone->stride) {
        for (const struct pol_impl_field *field = zone->type->fields; field->name; field++)
            search_words(item + field->offset, field->size, search);
    }
    count_work(search->collection, page->slot_size);
}

/* A stop of a cycle has no time for more than the verdict needs. */
static bool is_decided(const struct search *search)
{
    return search->meets_rejected || (search->collection->incremental && search->rejected &&
                                      search->history_kind && search->bytes > HISTORY_ALLOWANCE);
}

/* Without memory it sees only a part. */
static void search_from(struct search *search, const char *item)
{
    search_word(search, (uintptr_t)item);
    for (size_t next = 0, level_end = 1;
         next < search->count && !is_decided(search) && !search->collection->abandoned; next++) {
        if (next == level_end) {
            search->depth++;
            level_end = search->count;
        }
        search_item(search, search->items[next]);
    }
    for (size_t i = 0; i < search->count; i++) {
        struct page *page = search_page(search, (uintptr_t)search->items[i]);
        flip_live(page, slot_index(page, (uintptr_t)search->items[i]));
    }
}

static void search_free(struct search *search)
{
    pol__meta_free(search->items, search->capacity * sizeof *search->items);
}

/* ---- Deciding ---- */

/* An item that was reached already may be an array that only slices had kept parts of. */
static void believe(struct collection *collection, const char *item)
{
    pol__trace_words(collection, &item, sizeof item, WORDS_MARK);
    pol__trace_drain(collection);
}

void pol__trace_messages(struct collection *collection)
{
    for (size_t i = 0; i < collection->messages.count && !collection->abandoned; i++) {
        struct search search = {.collection = collection};
        search_from(&search, pointer_set_at(&collection->messages, i));
        search_free(&search);
        collection->kept_by_messages += search.bytes;
        believe(collection, pointer_set_at(&collection->messages, i));
    }
}

/* Many guesses may lead into one history. A sample of its links lets the later searches stop soon.
 * The sample's gaps vary, so that it does not fall in step with the shape of the nodes. */
static void reject(const struct search *search, struct pointer_set *rejected)
{
    for (size_t i = 0; i < search->count; i += 1 + (hash_word(i + 1) >> 58)) {
        if (page_find((uintptr_t)search->items[i])->zone == search->history_kind)
            pol__put_off_item(rejected, search->items[i]);
    }
}

static void weigh_guesses(struct collection *collection)
{
    struct pointer_set rejected = {0};
    size_t allowance = HISTORY_ALLOWANCE, searched = 0;
    bool rejected_any = false;
    /* Tracing a channel can add guesses. */
    for (size_t i = 0; i < collection->guesses.count && !collection->abandoned; i++) {
        struct search search = {.collection = collection, .rejected = &rejected};
        if (collection->searches_guesses)
            search_from(&search, pointer_set_at(&collection->guesses, i));
        searched += search.bytes;
        size_t allowed = search.meets_guess ? allowance : HISTORY_ALLOWANCE;
        bool believed = !search.meets_rejected && !(search.history_kind && search.bytes > allowed);
        allowance -= believed && search.meets_guess ? search.bytes : 0;
        rejected_any |= !believed;
        if (believed && !collection->abandoned)
            believe(collection, pointer_set_at(&collection->guesses, i));
        else if (!believed)
            reject(&search, &rejected);
        search_free(&search);
        if (i + 1 == collection->guesses.count)
            pol__trace_undelivered(collection);
    }
    /* A cycle may come here at each of its stops. */
    collection->searched_in_vain =
        (collection->searched_in_vain || searched >= LONG_SEARCH) && !rejected_any;
    pol__set_clear(&rejected);
}

/* Clears the item's pointers to what is about to be freed. A weak reference must not find it so. */
static void cut_off(const struct collection *collection, struct page *page, char *item)
{
    pol__item_died(page, item, WEAK_FOLLOWERS);
    for (const struct pol_impl_field *field = page->zone->type->fields; field->name; field++) {
        size_t step = field_step(field);
        for (size_t offset = 0; offset < field->size; offset += step) {
            char *slot = item + field->offset + offset;
            uintptr_t word = read_word(slot);
            if (word - (uintptr_t)item >= page->slot_size && unreached_page(collection, word))
                memset(slot, 0, step);
        }
    }
}

/* Nothing is cut off until all that are believed have been traced, since one of those may lead to
 * a rejected item. The end of a single item is a pointer that C allows, so that item itself stays.
 * Cutting cannot be undone, so from there on the collection is not abandoned. */
void pol__trace_guesses(struct collection *collection)
{
    struct pointer_set *guesses = &collection->guesses;
    if (guesses->count)
        weigh_guesses(collection);
    if (!collection->abandoned) {
        collection->deadline = POL_FOREVER;
        collection->real_deadline = 0;
    }
    /* What is left of an item may lead to the rest of a sliced array, and so to anything. */
    for (size_t i = 0, weighed = guesses->count; i < guesses->count && !collection->abandoned;
         i++) {
        char *item = pointer_set_at(guesses, i);
        struct page *page = unreached_page(collection, (uintptr_t)item);
        if (i >= weighed) {
            believe(collection, item);
        } else if (page && key_is_single(page->zone->key)) {
            cut_off(collection, page, item);
            believe(collection, item);
        }
        if (i + 1 == guesses->count)
            pol__trace_undelivered(collection);
    }
}
