/* The tracer. An item that it reaches is copied if its page is being evacuated and there is room,
 * and is marked in place otherwise. The choice is made item by item, so running out of room
 * half-way through a page does no harm.
 *
 * The functions with a `shared` parameter are compiled once for each kind of tracer. */
#include "runtime/gc/collection.h"

#include <string.h>

/* The processor has fetched, or will soon, what is this close to the item being scanned. */
#define NEARBY (32 * KIB)

/* ---- The stack and the ring ---- */

static COLD bool make_room(struct tracer *tracer)
{
    if (!tracer->shared)
        return pol__trace_make_room(tracer->collection);
    pol__crew_relieve(tracer->collection->crew, tracer, (size_t)(tracer->top - tracer->bottom) / 2);
    return true;
}

/* An entry that does not fit is dropped and its page is flagged: see trace.c. */
static ALWAYS_INLINE void push(struct tracer *tracer, struct grey grey)
{
    if (unlikely(tracer->top == tracer->ceiling) && !make_room(tracer))
        grey.page->overflowed = tracer->collection->overflowed = true;
    else
        *tracer->top++ = grey;
}

void pol__tracer_push(struct tracer *tracer, struct page *page, char *start, char *end)
{
    push(tracer, (struct grey){start, end, page});
}

static ALWAYS_INLINE bool is_far(const char *from, uintptr_t to)
{
    return to - (uintptr_t)from + NEARBY >= 2 * NEARBY;
}

static ALWAYS_INLINE struct grey take_fetched(struct tracer *tracer)
{
    tracer->fetched_count--;
    return tracer->fetched[tracer->first_fetched++ % PREFETCH_DISTANCE];
}

/* Puts *grey in the ring. Returns true if another has to leave for it, which then is *grey. */
static ALWAYS_INLINE bool fetch(struct tracer *tracer, struct grey *grey)
{
    __builtin_prefetch(grey->start);
    struct grey newest = *grey;
    bool is_full = tracer->fetched_count == PREFETCH_DISTANCE;
    if (is_full)
        *grey = take_fetched(tracer);
    tracer->fetched[(tracer->first_fetched + tracer->fetched_count++) % PREFETCH_DISTANCE] = newest;
    return is_full;
}

void pol__tracer_unfetch(struct tracer *tracer)
{
    while (tracer->fetched_count)
        push(tracer, take_fetched(tracer));
}

/* Under check even pointer-free items are looked at, for pointers that their type does not list. */
static ALWAYS_INLINE void make_grey(struct tracer *tracer, struct page *page, char *item, bool far)
{
    struct grey grey = {item, item + page->slot_size, page};
    if ((!page->pointer_free || unlikely(pol__settings.check)) && (!far || fetch(tracer, &grey)))
        push(tracer, grey);
}

/* ---- Sharing pages ---- */

static ALWAYS_INLINE struct pending_marks *pending_for(struct tracer *tracer,
                                                       const struct slot_bits *bits)
{
    return &tracer->pending[(uintptr_t)bits / sizeof *bits % PENDING_WORDS];
}

static ALWAYS_INLINE void add_pending(struct pending_marks *pending)
{
    /* Relaxed: the crew's lock orders it before whoever relies on all marks. */
    if (pending->marks)
        atomic_fetch_or_explicit(&pending->bits->mark, pending->marks, memory_order_relaxed);
    pending->marks = 0;
}

/* For a slot that is live, and was not marked just now. False if we have marked it ourselves. */
static ALWAYS_INLINE bool mark_soon(struct tracer *tracer, struct slot_bits *bits, uint64_t bit)
{
    struct pending_marks *pending = pending_for(tracer, bits);
    if (pending->bits != bits) {
        add_pending(pending);
        pending->bits = bits;
    }
    bool is_new = !(pending->marks & bit);
    pending->marks |= bit;
    return is_new;
}

static void disown(struct tracer *tracer)
{
    /* Release pairs with the exchange in pol__tracer_own(). */
    if (tracer->owned)
        atomic_store_explicit(&tracer->owned->access, ACCESS_FREE, memory_order_release);
    tracer->owned = NULL;
}

void pol__tracer_own(struct tracer *tracer, struct page *page)
{
    if (tracer->owned == page)
        return;
    disown(tracer);
    for (unsigned attempts = 0; page_access(page) == ACCESS_OWNED ||
                                atomic_exchange(&page->access, ACCESS_OWNED) == ACCESS_OWNED;)
        pol__back_off(&attempts);
    tracer->owned = page;
}

void pol__tracer_publish(struct tracer *tracer)
{
    disown(tracer);
    for (size_t i = 0; i < PENDING_WORDS; i++)
        add_pending(&tracer->pending[i]);
}

/* ---- Copying ---- */

/* Where the tracer notes the page that it copies the zone's items to. */
static ALWAYS_INLINE struct page **copy_page_of(struct tracer *tracer, struct zone *zone,
                                                bool shared)
{
    if (!shared)
        return &zone->copies;
    struct page **place = &tracer->copies;
    while (*place && (*place)->zone != zone)
        place = &(*place)->next_available;
    return place;
}

static NOINLINE struct page *next_copy_page(struct tracer *tracer, struct zone *zone,
                                            size_t slot_size, struct page **place)
{
    struct collection *collection = tracer->collection;
    struct region *target = collection->target;
    struct goroutine *self = tracer->shared ? NULL : collection->pause.self;
    spin_lock(&target->lock);
    struct page *page = pol__zone_page_new(self, target, zone, slot_size);
    if (page)
        page_list_push(&collection->copies, page);
    spin_unlock(&target->lock);
    if (page && tracer->shared)
        page->next_available = *place ? (*place)->next_available : NULL;
    if (page)
        *place = page;
    return page;
}

/* A page of copies fills from its start, and gets its bits when it is swept. Returns one with room,
 * or NULL. */
static ALWAYS_INLINE struct page *copy_page(struct tracer *tracer, struct zone *zone,
                                            size_t slot_size, bool shared)
{
    struct page **place = copy_page_of(tracer, zone, shared), *page = *place;
    return likely(page && page->old < page->slots) ? page
                                                   : next_copy_page(tracer, zone, slot_size, place);
}

static ALWAYS_INLINE char *next_copy(struct page *page, size_t slot_size)
{
    char *copy = page->start + page->old++ * slot_size;
    sanitizer_unpoison(copy, slot_size);
    return copy;
}

char *pol__copy_space(struct collection *collection, struct zone *zone, size_t slot_size)
{
    struct page *page = copy_page(&collection->tracer, zone, slot_size, false);
    return page ? next_copy(page, slot_size) : NULL;
}

/* Two tracers that scan one item store the same words there. */
UNSEEN_BY_TSAN static inline void write_word(void *address, uintptr_t word)
{
    *(any_word *)address = word;
}

static ALWAYS_INLINE void copy_item(char *copy, const char *item, size_t size)
{
    sanitizer_moved(copy, item, size);
    if (size > 128 && !TSAN_RUNTIME) {
        memcpy(copy, item, size);
        return;
    }
    for (size_t offset = 0; offset < size; offset += sizeof(uintptr_t)) {
        uintptr_t word = read_word(item + offset);
        __asm__("" : "+r"(word)); /* or the compiler calls memcpy after all */
        *(any_word *)(copy + offset) = word;
    }
}

/* ---- Reaching an item ---- */

/* For a tracer that is alone, or owns the page. */
static ALWAYS_INLINE bool reach_alone(struct tracer *tracer, struct page *page, uintptr_t word,
                                      char *slot, bool far, bool shared)
{
    size_t index = slot_index(page, word), size = page->slot_size;
    struct slot_bits *bits = &page->bits[index / 64];
    uint64_t bit = slot_bit(index), live = live_bits(bits), marks = mark_bits(bits);
    char *item = slot_start(page, index);
    if (marks & bit) {
        /* In a cycle, where no page has to be owned, pol_free() leaves the mark. */
        if (!(live & bit) && slot && page_access(page) != ACCESS_SHARED)
            write_word(slot, read_word(item) + (word - (uintptr_t)item));
        else if (live & bit && page->trims && unlikely(page->trim))
            pol__trim_keep_whole(tracer, page, index);
        return live & bit;
    }
    if (unlikely(!(live & bit)))
        return false;
    set_mark_bits(bits, marks | bit);
    if (slot && page->evacuate) {
        struct page *to = copy_page(tracer, page->zone, size, shared);
        if (likely(to)) {
            char *copy = next_copy(to, size);
            set_live_bits(bits, live & ~bit);
            copy_item(copy, item, size);
            write_word(item, (uintptr_t)copy);
            write_word(slot, (uintptr_t)copy + (word - (uintptr_t)item));
            tracer->bytes_moved += size;
            tracer->work += size;
            make_grey(tracer, to, copy, false);
            return true;
        }
        if (!shared) /* others read the flags next to it */
            page->evacuate = false;
    }
    page->old++;
    make_grey(tracer, page, item, far);
    return true;
}

/* `word` points into a condemned page. It is updated at `slot` unless that is NULL. Returns whether
 * it led to an item that is still there. */
static ALWAYS_INLINE bool reach(struct tracer *tracer, struct page *page, uintptr_t word,
                                char *slot, bool far, bool shared)
{
    if (shared && likely(page_access(page) == ACCESS_SHARED)) {
        size_t index = slot_index(page, word);
        struct slot_bits *bits = &page->bits[index / 64];
        uint64_t bit = slot_bit(index), live = live_bits(bits);
        if (live & ~mark_bits(bits) & bit && mark_soon(tracer, bits, bit))
            make_grey(tracer, page, slot_start(page, index), far);
        return live & bit;
    }
    if (shared)
        pol__tracer_own(tracer, page);
    return reach_alone(tracer, page, word, slot, far, shared);
}

/* Most pointers stay on their item's own page, `home`, which saves looking them up. */
static ALWAYS_INLINE void follow(struct tracer *tracer, struct page *home, char *slot, bool shared)
{
    uintptr_t word = read_word(slot);
    if (!word)
        return;
    struct page *page = home && word - (uintptr_t)home->start < home->size ? home : page_find(word);
    bool found = page && is_condemned(tracer->collection, page) &&
                 reach(tracer, page, word, slot, is_far(slot, word), shared);
    if (shared && !found && unlikely(pol__settings.check))
        pol__check_note_stray(tracer->collection, word);
}

void pol__tracer_follow(struct tracer *tracer, char *slot)
{
    if (tracer->shared)
        follow(tracer, NULL, slot, true);
    else
        follow(tracer, NULL, slot, false);
}

static NOINLINE bool reach_slowly(struct tracer *tracer, struct page *page, uintptr_t word,
                                  char *slot, bool far)
{
    return tracer->shared ? reach(tracer, page, word, slot, far, true)
                          : reach(tracer, page, word, slot, far, false);
}

bool pol__tracer_mark(struct tracer *tracer, uintptr_t word)
{
    struct page *page = condemned_page(tracer->collection, word);
    return page && reach_slowly(tracer, page, word, NULL, tracer->shared);
}

/* ---- Scanning ---- */

static ALWAYS_INLINE void scan_fields(struct tracer *tracer, struct page *page, char *element,
                                      bool shared)
{
    for (const struct pol_impl_field *field = page->zone->type->fields; field->name; field++) {
        char *slot = element + field->offset, *end = slot + field->size;
        for (; field->is_slice && slot < end; slot += sizeof(pol_slice))
            pol__trace_slice(tracer, page, slot);
        for (; slot < end; slot += sizeof(void *))
            follow(tracer, page, slot, shared);
    }
}

/* The last word is taken first, for the reason that drain_zone() gives. */
static ALWAYS_INLINE void mark_blocks(struct tracer *tracer, const char *start, const char *end)
{
    const struct collection *collection = tracer->collection;
    const uintptr_t low = collection->blocks_start, span = collection->blocks_span;
    while (end > start) {
        end -= sizeof(uintptr_t);
        uintptr_t word = read_word(end);
        struct page *page = word - low < span ? condemned_page(collection, word) : NULL;
        if (page)
            reach_alone(tracer, page, word, NULL, is_far(end, word), false);
    }
}

void pol__tracer_mark_blocks(struct tracer *tracer, const char *start, size_t size)
{
    const char *end = start + size;
    mark_blocks(tracer, start + -(uintptr_t)start % sizeof(uintptr_t),
                end - (uintptr_t)end % sizeof(uintptr_t));
}

/* What they point to has been pinned already, if anything can move. */
static void scan_words_shared(struct tracer *tracer, const char *start, const char *end)
{
    for (; start + sizeof(uintptr_t) <= end; start += sizeof(uintptr_t)) {
        uintptr_t word = read_ambiguous(start);
        if (word >= CHUNK_SIZE && !pol__tracer_mark(tracer, word) && unlikely(pol__settings.check))
            pol__check_note_stray(tracer->collection, word);
    }
}

/* While the holders run, an object may be half made. The next stop finds it on its region's list.
 */
static void scan_object(struct tracer *tracer, struct grey grey)
{
    struct collection *collection = tracer->collection;
    if (!tracer->shared)
        collection->cost +=
            pol__trace_object(collection, slot_object(grey.start, grey.page->slot_size), WORDS_ROOT,
                              POINTERS_FOLLOWED);
    else if (!collection->holders_run)
        pol__crew_add(collection->crew, WORK_OBJECTS, &grey, 1);
}

static ALWAYS_INLINE void scan_range(struct tracer *tracer, struct page *page, char *start,
                                     char *end, bool shared)
{
    const struct zone *zone = page->zone;
    size_t stride = zone->stride;
    if (likely(zone->scan == SCAN_MASK)) {
        for (uint64_t mask = zone->mask; start + stride <= end; start += stride) {
            for (uint64_t rest = mask; rest; rest &= rest - 1)
                follow(tracer, page, start + sizeof(void *) * (size_t)__builtin_ctzl(rest), shared);
        }
    } else if (zone->scan == SCAN_FIELDS) {
        for (; start + stride <= end; start += stride)
            scan_fields(tracer, page, start, shared);
    } else if (zone->scan == SCAN_WORDS && shared) {
        scan_words_shared(tracer, start, end);
    } else if (zone->scan == SCAN_WORDS) {
        pol__trace_words(tracer->collection, start, (size_t)(end - start), WORDS_MARK);
    } else if (zone->scan == SCAN_OBJECT) {
        scan_object(tracer, (struct grey){start, end, page});
    }
}

void pol__tracer_scan(struct tracer *tracer, struct page *page, char *start, char *end)
{
    if (tracer->shared)
        scan_range(tracer, page, start, end, true);
    else
        scan_range(tracer, page, start, end, false);
    tracer->work += (size_t)(end - start);
}

char *pol__piece_end(const struct zone *zone, char *start, char *end)
{
    size_t size = zone->stride < PIECE ? PIECE / zone->stride * zone->stride : zone->stride;
    return zone->scan != SCAN_OBJECT && size < (size_t)(end - start) ? start + size : end;
}

/* The elements of one slot that overlap the range. */
static void show_part(struct tracer *tracer, struct grey range, size_t index, range_scanner *scan)
{
    char *item = slot_start(range.page, index), *end = item + range.page->slot_size;
    size_t stride = range.page->zone->stride;
    if (range.page->zone->scan != SCAN_OBJECT) {
        if (range.end < end)
            end = item + smaller(((size_t)(range.end - item) + stride - 1) / stride * stride,
                                 range.page->slot_size);
        if (range.start > item)
            item += (size_t)(range.start - item) / stride * stride;
    }
    scan(tracer, range.page, item, end);
}

/* Adjacent single items without padding are shown like an array. */
void pol__each_run(struct tracer *tracer, struct grey range, bool unmarked_too, range_scanner *scan)
{
    struct page *page = range.page;
    bool packed = key_is_single(page->zone->key) && page->zone->stride == page->slot_size;
    size_t low = slot_index(page, (uintptr_t)range.start);
    size_t high = smaller(slot_index(page, (uintptr_t)range.end - 1) + 1, page->slots);
    for (size_t base = low / 64 * 64; base < high; base += 64) {
        const struct slot_bits *bits = &page->bits[base / 64];
        uint64_t rest = live_bits(bits) & (unmarked_too ? UINT64_MAX : mark_bits(bits));
        rest &= base < low ? UINT64_MAX << (low - base) : UINT64_MAX;
        rest &= high - base < 64 ? ~(UINT64_MAX << (high - base)) : UINT64_MAX;
        while (rest) {
            size_t first = (size_t)__builtin_ctzl(rest), count = 1;
            if (packed)
                count = ~(rest >> first) ? (size_t)__builtin_ctzl(~(rest >> first)) : 64;
            rest &= ~((UINT64_MAX >> (64 - count)) << first);
            first += base;
            if (packed)
                scan(tracer, page, slot_start(page, first), slot_start(page, first + count));
            else
                show_part(tracer, range, first, scan);
        }
    }
}

/* ---- Draining ---- */

/* Most of the work is small single items that point to others of their own zone. This does that
 * and no more: it returns as soon as the top of the stack is anything else.
 *
 * The last field is taken first, so that the first is scanned next: that is the order in which most
 * structures were built, and so the order of their addresses. */
static ALWAYS_INLINE void drain_zone(struct tracer *tracer, struct zone *zone, bool shared)
{
    const struct collection *collection = tracer->collection;
    const uint64_t mask = zone->mask;
    const size_t size = zone->slot_size, room = zone->pointers;
    struct grey *top = tracer->top;
    struct page *page = NULL, *to = *copy_page_of(tracer, zone, shared);
    uintptr_t start = 0, span = 0;
    bool alone = true;
    size_t count = 0, moved = 0;
    for (const size_t most = (tracer->work_limit - tracer->work) / size; count < most; count++) {
        if (top == tracer->bottom) {
            if (!tracer->fetched_count)
                break;
            *top++ = take_fetched(tracer);
        }
        if (top[-1].page->zone != zone || top + room > tracer->ceiling)
            break;
        char *item = (--top)->start;
        for (uint64_t rest = mask; rest;) {
            unsigned last = 63 - (unsigned)__builtin_clzl(rest);
            rest ^= UINT64_C(1) << last;
            char *slot = item + last * sizeof(void *);
            uintptr_t word = read_word(slot);
            if (!word)
                continue;
            struct page *other = page;
            if (unlikely(word - start >= span)) {
                if (!(other = condemned_page(collection, word)))
                    continue;
                if (other->zone != zone)
                    goto slowly;
                page = other, start = (uintptr_t)page->start, span = page->size;
                alone = !shared || page_access(page) != ACCESS_SHARED;
                if (shared && alone)
                    pol__tracer_own(tracer, page);
            }
            size_t index = slot_index(page, word);
            struct slot_bits *bits = &page->bits[index / 64];
            uint64_t bit = slot_bit(index), live = live_bits(bits), marks = mark_bits(bits);
            bool is_new = live & ~marks & bit;
            if (unlikely(!is_new) && page_access(page) == ACCESS_SHARED)
                continue;
            if (unlikely(!is_new || word != start + index * size))
                goto slowly;
            if (!alone || !page->evacuate) {
                if (alone) {
                    set_mark_bits(bits, marks | bit);
                    page->old++;
                } else if (!mark_soon(tracer, bits, bit)) {
                    continue;
                }
                struct grey grey = {(char *)word, (char *)word + size, page};
                if (likely(!is_far(item, word)) || fetch(tracer, &grey))
                    *top++ = grey;
                continue;
            }
            if (likely(to && to->old < to->slots)) {
                char *copy = to->start + to->old++ * size;
                set_mark_bits(bits, marks | bit);
                set_live_bits(bits, live ^ bit);
                copy_item(copy, (char *)word, size);
                write_word((char *)word, (uintptr_t)copy);
                write_word(slot, (uintptr_t)copy);
                moved += size;
                *top++ = (struct grey){copy, copy + size, to};
                continue;
            }
        slowly:
            tracer->top = top;
            reach_slowly(tracer, other, word, slot, is_far(item, word));
            top = tracer->top;
            if (other == page)
                to = *copy_page_of(tracer, zone, shared);
            if (shared && alone && tracer->owned != page)
                span = 0;
        }
    }
    tracer->top = top;
    tracer->bytes_moved += moved;
    tracer->work += count * size + moved;
}

static NOINLINE void drain_zone_alone(struct tracer *tracer, struct zone *zone)
{
    drain_zone(tracer, zone, false);
}

static NOINLINE void drain_zone_shared(struct tracer *tracer, struct zone *zone)
{
    drain_zone(tracer, zone, true);
}

/* Whether the stack has an entry, after taking one from the ring if need be. */
static ALWAYS_INLINE bool has_top(struct tracer *tracer)
{
    if (tracer->top == tracer->bottom && tracer->fetched_count)
        *tracer->top++ = take_fetched(tracer);
    return tracer->top != tracer->bottom;
}

static NOINLINE void drain_blocks(struct tracer *tracer)
{
    while (tracer->work < tracer->work_limit && has_top(tracer)) {
        struct grey grey = *--tracer->top;
        if (unlikely(grey.end - grey.start > PIECE)) {
            push(tracer, (struct grey){grey.start + PIECE, grey.end, grey.page});
            grey.end = grey.start + PIECE;
        }
        mark_blocks(tracer, grey.start, grey.end);
        tracer->work += (size_t)(grey.end - grey.start);
    }
}

void pol__tracer_drain(struct tracer *tracer)
{
    struct collection *collection = tracer->collection;
    if (unlikely(collection->blocks_span)) {
        drain_blocks(tracer);
        return;
    }
    const bool plain_run = !pol__settings.check && !sanitizer_is_watching();
    while (tracer->work < tracer->work_limit && has_top(tracer)) {
        struct zone *zone = tracer->top[-1].page->zone;
        if (plain_run && zone->scan == SCAN_MASK && key_is_single(zone->key) &&
            zone->slot_size <= PIECE) {
            (tracer->shared ? drain_zone_shared : drain_zone_alone)(tracer, zone);
            if (!has_top(tracer))
                break;
        }
        struct grey grey = *--tracer->top;
        if (unlikely(grey.end - grey.start > PIECE)) {
            char *end = pol__piece_end(grey.page->zone, grey.start, grey.end);
            if (end != grey.end)
                push(tracer, (struct grey){end, grey.end, grey.page});
            grey.end = end;
        }
        if (unlikely(pol__settings.check) && !collection->incremental)
            pol__check_elements(collection, grey.page, grey.start, grey.end);
        pol__tracer_scan(tracer, grey.page, grey.start, grey.end);
    }
}
