/* The collector's own part in tracing: ambiguous words, objects, and seeing the marking to its end.
 *
 * Its mark stack grows to a bound. An entry that does not fit is dropped and its page is flagged;
 * later all marked items of such pages are scanned again, which is harmless. */
#include "runtime/gc/collection.h"

#include "platform/clock.h"
#include "platform/meta.h"
#include "sched/suspend/suspend.h"

#include <string.h>

/* A helper takes about as long to arrive as scanning half of this does. */
#define WORK_BEFORE_SHARING (512 * KIB)
#define FORCED_BREATH KIB

enum {
    GREY_MAX = 64 << 10,
    GREY_GROWTH = 8,
};

void pol__breathe(struct collection *collection)
{
    collection->work_done += collection->tracer.work;
    collection->tracer.work = 0;
    if (collection->pause.self)
        pol__lend_worker(collection->pause.self);
    if ((collection->deadline != POL_FOREVER && pol_now() >= collection->deadline) ||
        (collection->real_deadline && real_now() >= collection->real_deadline))
        collection->abandoned = true;
}

void pol__trace_begin(struct collection *collection)
{
    struct tracer *tracer = &collection->tracer;
    tracer->collection = collection;
    tracer->top = tracer->bottom = collection->few;
    tracer->ceiling = collection->few + GREY_INLINE;
    tracer->work_limit = pol__settings.incremental ? FORCED_BREATH : WORK_PER_BREATH;
}

static void stack_free(struct collection *collection)
{
    struct tracer *tracer = &collection->tracer;
    if (tracer->bottom != collection->few)
        pol__meta_free(tracer->bottom,
                       (size_t)(tracer->ceiling - tracer->bottom) * sizeof(struct grey));
}

bool pol__trace_make_room(struct collection *collection)
{
    struct tracer *tracer = &collection->tracer;
    size_t count = (size_t)(tracer->top - tracer->bottom);
    if (collection->incremental) {
        pol__crew_relieve(collection->crew, tracer, count);
        return true;
    }
    bool may_grow = count < GREY_MAX && !collection->overflowed;
    struct grey *stack = may_grow ? pol__meta_alloc(GREY_GROWTH * count * sizeof *stack) : NULL;
    if (!stack)
        return false;
    memcpy(stack, tracer->bottom, count * sizeof *stack);
    stack_free(collection);
    tracer->bottom = stack;
    tracer->top = stack + count;
    tracer->ceiling = stack + GREY_GROWTH * count;
    return true;
}

/* An item that is marked now stays by that alone. A minor collection still moves its neighbours,
 * so that the page comes back to the nursery as one long run of free slots. */
static NOINLINE void pin(struct collection *collection, struct page *page, uintptr_t word,
                         bool mark)
{
    size_t index = slot_index(page, word);
    if (!slot_is_live(page, index))
        return;
    page->evacuate &= mark && collection->minor;
    page->pinned = true;
    collection->pins++;
    if (mark)
        pol__tracer_mark(&collection->tracer, word);
}

/* Pins, and in a full collection leaves the marking until the rest has been traced. */
static void pin_for_later(struct collection *collection, struct page *page, uintptr_t word,
                          struct pointer_set *set)
{
    size_t index = slot_index(page, word);
    bool put_off = !collection->minor && slot_is_live(page, index) &&
                   !slot_is_marked(page, index) && pol__put_off_item(set, slot_start(page, index));
    collection->put_off += put_off;
    pin(collection, page, word, !put_off);
}

static void guess(struct collection *collection, struct page *page, uintptr_t word)
{
    if (page->pointer_free)
        pin(collection, page, word, true);
    else
        pin_for_later(collection, page, word, &collection->guesses);
}

/* Whether the word may be the address of something in its own right. After the last byte of a
 * chunk, that may be any other mapping. */
static bool has_plain_meaning(const struct collection *collection, uintptr_t word)
{
    return points_into_item(collection, word) || word % CHUNK_SIZE == 0;
}

/* Only a single typed item has no spare byte at the end of its slot. */
static void pin_item_ending_at(struct collection *collection, uintptr_t word, bool mark)
{
    struct page *page = condemned_page(collection, word - 1);
    if (!page || !key_is_single(page->zone->key))
        return;
    if (mark && has_plain_meaning(collection, word))
        guess(collection, page, word - 1);
    else
        pin(collection, page, word - 1, mark);
}

void pol__trace_words(struct collection *collection, const void *start, size_t size,
                      enum ambiguity ambiguity)
{
    if (unlikely(collection->blocks_span)) {
        if (ambiguity != WORDS_PIN)
            pol__tracer_mark_blocks(&collection->tracer, start, size);
        return;
    }
    uintptr_t end = (uintptr_t)start + size;
    for (uintptr_t at = round_up((uintptr_t)start, sizeof at); at + sizeof at <= end;
         at += sizeof at) {
        uintptr_t word = read_ambiguous((const void *)at);
        if (at % PIECE == 0)
            count_work(collection, PIECE);
        if (word < CHUNK_SIZE)
            continue;
        struct page *page = condemned_page(collection, word);
        if (page && ambiguity == WORDS_GUESS)
            guess(collection, page, word);
        else if (page && ambiguity == WORDS_MESSAGE)
            pin_for_later(collection, page, word, &collection->messages);
        else if (page)
            pin(collection, page, word, ambiguity != WORDS_PIN);
        if (ambiguity != WORDS_MARK && word % sizeof word == 0)
            pin_item_ending_at(collection, word,
                               ambiguity == WORDS_ROOT || ambiguity == WORDS_MESSAGE);
    }
}

struct object_visit {
    struct collection *collection;
    enum ambiguity ambiguity;
    enum object_pointers pointers;
    size_t cost;
};

static void visit_object_words(const void *start, size_t size, void *context)
{
    struct object_visit *visit = context;
    visit->cost += size;
    pol__trace_words(visit->collection, start, size, visit->ambiguity);
}

static void visit_object_pointers(const void *start, size_t size, void *context)
{
    struct object_visit *visit = context;
    for (size_t offset = 0; visit->pointers == POINTERS_FOLLOWED && offset < size;
         offset += sizeof(void *)) {
        pol__tracer_follow(&visit->collection->tracer, (char *)start + offset);
        count_work(visit->collection, sizeof(void *));
    }
    visit->cost += size / 2; /* it comes here twice */
}

size_t pol__trace_object(struct collection *collection, const struct object *object,
                         enum ambiguity ambiguity, enum object_pointers pointers)
{
    struct object_visit visit = {collection, ambiguity, pointers, OBJECT_COST};
    if (pointers != POINTERS_AS_WORDS && object->ops->scan_exactly)
        object->ops->scan_exactly(object->body, visit_object_words, visit_object_pointers, &visit);
    else if (object->ops->scan)
        object->ops->scan(object->body, visit_object_words, &visit);
    return visit.cost;
}

/* A crew splits a long array. */
static bool has_work_for_two(const struct tracer *tracer)
{
    size_t entries = (size_t)(tracer->top - tracer->bottom);
    return entries + tracer->fetched_count > 1 ||
           (entries &&
            (size_t)(tracer->bottom->end - tracer->bottom->start) >= WORK_BEFORE_SHARING);
}

static bool is_worth_sharing(const struct collection *collection, uint64_t work)
{
    return collection->may_share && (work >= WORK_BEFORE_SHARING || pol__settings.incremental) &&
           has_work_for_two(&collection->tracer) &&
           pol__chore_has_core(!collection->pause.self->worker);
}

/* A crew leaves us the objects that it has found, and they may lead to more. */
static void drain(struct collection *collection)
{
    struct tracer *tracer = &collection->tracer;
    while (collection->incremental && has_grey(tracer) && !collection->abandoned)
        pol__crew_drain(collection);
    for (uint64_t began = collection->work_done; has_grey(tracer) && !collection->abandoned;) {
        pol__tracer_drain(tracer);
        if (tracer->work < tracer->work_limit)
            continue;
        pol__breathe(collection);
        if (is_worth_sharing(collection, collection->work_done - began)) {
            pol__crew_drain(collection);
            began = collection->work_done;
        }
    }
}

/* Precise ranges come after all pinning, so what they reach can be followed at once. A cycle leaves
 * that until it has all its roots. */
static void trace_range(struct tracer *tracer, struct page *page, char *start, char *end)
{
    struct collection *collection = tracer->collection;
    while (start < end && !collection->abandoned) {
        char *next = pol__piece_end(page->zone, start, end);
        pol__tracer_scan(tracer, page, start, next);
        count_work(collection, 0);
        if (page->zone->typed && has_grey(tracer) && !collection->incremental)
            drain(collection);
        start = next;
    }
}

/* On a condemned page, a tracer could take an item that another is moving for an old one. */
void pol__trace_marked(struct collection *collection, struct page *page, char *start, char *end)
{
    struct grey range = {start, end, page};
    if (collection->shares_rescans && page->zone->typed && !is_condemned(collection, page))
        pol__crew_add(collection->crew, WORK_RESCAN, &range, 1);
    else
        pol__each_run(&collection->tracer, range, false, trace_range);
}

void pol__trace_live(struct collection *collection, struct page *page)
{
    pol__each_run(&collection->tracer, (struct grey){page->start, page_items_end(page), page}, true,
                  trace_range);
}

static void rescan_overflowed(struct collection *collection, struct page *pages, bool all)
{
    for (struct page *page = pages; page; page = page->next) {
        if (!page->overflowed && !all)
            continue;
        page->overflowed = false;
        if (is_condemned(collection, page))
            pol__trace_marked(collection, page, page->start, page_items_end(page));
        for (size_t i = 0; !is_condemned(collection, page) && i < page->old; i++)
            trace_range(&collection->tracer, page, slot_start(page, i), slot_start(page, i + 1));
        drain(collection);
    }
}

/* A crew that has run out of memory cannot say what it lost, so we go over all of it, alone. */
static bool take_over_lost_work(struct collection *collection)
{
    if (!collection->crew || !atomic_exchange(&collection->crew->lost_work, false))
        return false;
    bool had_rescans = collection->shares_rescans;
    collection->may_share = collection->shares_rescans = false;
    if (had_rescans)
        pol__scan_old_items(collection);
    return true;
}

void pol__trace_drain(struct collection *collection)
{
    if (collection->crew && atomic_load(&collection->crew->has_work))
        pol__crew_drain(collection);
    drain(collection);
    if (collection->incremental) {
        collection->abandoned |= atomic_load(&collection->crew->lost_work);
        return;
    }
    for (bool all; ((all = take_over_lost_work(collection)) || collection->overflowed) &&
                   !collection->abandoned;) {
        collection->overflowed = false;
        rescan_overflowed(collection, collection->copies, all);
        struct region *region;
        for (size_t i = 0; (region = claimed_region(collection, i)); i++) {
            if (swept_heap(collection, region))
                rescan_overflowed(collection, region->heap->young, all);
        }
        drain(collection);
    }
}

void pol__trace_finish(struct collection *collection)
{
    pol__trace_drain(collection);
    pol__trace_messages(collection);
    pol__trace_undelivered(collection);
    pol__trace_guesses(collection);
}

void pol__trace_end(struct collection *collection)
{
    struct tracer *tracer = &collection->tracer;
    if (collection->incremental) {
        pol__tracer_unfetch(tracer);
        pol__crew_relieve(collection->crew, tracer, (size_t)(tracer->top - tracer->bottom));
    }
    pol__set_clear(&collection->messages);
    pol__set_clear(&collection->guesses);
    pol__set_clear(&collection->undelivered);
    stack_free(collection);
}
