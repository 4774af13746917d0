/* Trimming: in a full collection, an array that only slices refer to keeps only their windows.
 *
 * Such an array is marked in place as partial, and each element is scanned when a window first
 * covers it. Any other pointer to it makes it whole again. When tracing is over, the windows of an
 * array that is still partial are joined into runs wherever they overlap or touch. If the array may
 * move and most of it is dead, each run becomes an array of its own. Otherwise it stays, and what
 * lies between the runs is zeroed, or given back to the system.
 *
 * Whenever memory is short, a slice is taken for a plain pointer. */
#include "runtime/gc/collection.h"

#include "platform/memory.h"
#include "platform/meta.h"

#include <string.h>

/* A bit for each slot that is partial, then a bit for each word that starts a scanned element. */
struct trim {
    size_t size;
    uint64_t bits[];
};

struct window {
    char *low, *high; /* whole elements */
    char *slot;       /* of the slice; for the first of a run, later: where the run went */
    uintptr_t data;
};

static uint64_t *partial_word(const struct page *page, size_t index)
{
    return &page->trim->bits[index / 64];
}

static bool is_partial(const struct page *page, size_t index)
{
    return page->trim && *partial_word(page, index) & slot_bit(index);
}

static bool make_room(struct collection *collection, struct page *page)
{
    if (!page->trim) {
        size_t words = page->pointer_free ? 0 : page->slots * page->slot_size / sizeof(uintptr_t);
        size_t size =
            sizeof(struct trim) + (page_bit_words(page) + words / 64 + 1) * sizeof(uint64_t);
        if (!(page->trim = pol__meta_alloc(size)))
            return false;
        page->trim->size = size;
    }
    size_t count = collection->window_count, capacity = count ? 2 * count : 64;
    if (count < collection->window_capacity)
        return true;
    struct window *windows = pol__meta_alloc(capacity * sizeof *windows);
    if (!windows)
        return false;
    if (count)
        memcpy(windows, collection->windows, count * sizeof *windows);
    pol__meta_free(collection->windows, count * sizeof *windows);
    collection->windows = windows;
    collection->window_capacity = capacity;
    return true;
}

/* Makes grey the elements of the window that no other has covered. */
static void scan_new_elements(struct tracer *tracer, struct page *page, struct window window)
{
    uint64_t *scanned = page->trim->bits + page_bit_words(page);
    size_t stride = page->zone->stride;
    char *run = window.low;
    for (char *element = window.low; element < window.high; element += stride) {
        size_t word = (size_t)(element - page->start) / sizeof(uintptr_t);
        if (scanned[word / 64] & slot_bit(word)) {
            if (run < element)
                pol__tracer_push(tracer, page, run, element);
            /* Many slices of one array would otherwise each walk all of it. */
            if (stride == sizeof(uintptr_t) && scanned[word / 64] == UINT64_MAX)
                element += (63 - word % 64) * stride;
            run = element + stride;
        }
        scanned[word / 64] |= slot_bit(word);
    }
    if (run < window.high)
        pol__tracer_push(tracer, page, run, window.high);
    tracer->work += (size_t)(window.high - window.low) / 8;
}

static struct window window_of(const struct page *page, char *item, char *slot)
{
    size_t stride = page->zone->stride, count = page->slot_size / stride;
    uintptr_t data = read_word(slot + offsetof(pol_slice, data));
    size_t len = read_word(slot + offsetof(pol_slice, len)),
           cap = read_word(slot + offsetof(pol_slice, cap));
    size_t offset = data - (uintptr_t)item,
           first = offset / stride < count ? offset / stride : count;
    size_t wanted = len > cap ? len : cap;
    size_t end = wanted < count - first ? first + wanted + (offset % stride != 0) : count;
    return (struct window){item + first * stride, item + end * stride, slot, data};
}

/* The usual slice: all of its array, but for what the size class added. */
static bool leaves_nothing_to_trim(const struct page *page, const char *item, struct window window)
{
    const char *end = item + page->slot_size;
    if (2 * (size_t)(window.high - window.low) < page->slot_size - POL_IMPL_WORD)
        return false;
    if (page->pointer_free)
        return true;
    if (window.low != item || end - window.high > (ptrdiff_t)LARGE_ITEM)
        return false;
    for (const char *at = window.high; at + sizeof(uintptr_t) <= end; at += sizeof(uintptr_t)) {
        if (read_word(at))
            return false;
    }
    return true;
}

static bool add_window(struct tracer *tracer, struct page *page, struct window window)
{
    struct collection *collection = tracer->collection;
    if (tracer->shared)
        pol__lock(&collection->crew->lock);
    bool has_room = make_room(collection, page);
    if (has_room)
        collection->windows[collection->window_count++] = window;
    if (tracer->shared)
        pol__unlock(&collection->crew->lock);
    return has_room;
}

/* A cycle cannot trim, but it notes what a stop might gain. */
static void note_trimmable(struct collection *collection, const struct page *page, char *slot,
                           size_t index)
{
    if (!page->zone->typed || key_is_single(page->zone->key) || slot_is_marked(page, index))
        return;
    struct window window = window_of(page, slot_start(page, index), slot);
    size_t kept = (size_t)(window.high - window.low);
    if (2 * kept + CACHE_LINE < page->slot_size)
        atomic_fetch_add(&collection->trimmable, page->slot_size - kept);
}

void pol__trace_slice(struct tracer *tracer, const struct page *home, char *slot)
{
    struct collection *collection = tracer->collection;
    uintptr_t data = read_word(slot);
    struct page *page = condemned_page(collection, data);
    size_t index = page ? slot_index(page, data) : 0;
    if (page && collection->incremental)
        note_trimmable(collection, page, slot, index);
    if (!page || page_access(page) == ACCESS_SHARED) {
        pol__tracer_follow(tracer, slot);
        return;
    }
    if (tracer->shared)
        pol__tracer_own(tracer, page);
    char *item = slot_start(page, index);
    /* A signal may have come between the stores of one slice, with its item in a register. */
    bool torn = collection->interrupted && is_condemned(collection, home) && home->pinned;
    bool marked = slot_is_marked(page, index);
    bool trims =
        page->trims && !torn && slot_is_live(page, index) && (!marked || is_partial(page, index));
    struct window window = trims ? window_of(page, item, slot) : (struct window){0};
    if (!trims || window.data > (uintptr_t)item + page->slot_size ||
        leaves_nothing_to_trim(page, item, window) || !add_window(tracer, page, window)) {
        pol__tracer_follow(tracer, slot);
        return;
    }
    slot_set_marked(page, index, true);
    page->old += !marked;
    *partial_word(page, index) |= slot_bit(index);
    if (!page->pointer_free)
        scan_new_elements(tracer, page, window);
}

void pol__trim_keep_whole(struct tracer *tracer, struct page *page, size_t index)
{
    if (!is_partial(page, index))
        return;
    *partial_word(page, index) &= ~slot_bit(index);
    if (!page->pointer_free)
        pol__tracer_push(tracer, page, slot_start(page, index), slot_start(page, index + 1));
}

static void sift_down(struct window *windows, size_t root, size_t count)
{
    struct window moving = windows[root];
    for (size_t child; (child = 2 * root + 1) < count; root = child) {
        child += child + 1 < count && windows[child + 1].data > windows[child].data;
        if (windows[child].data <= moving.data)
            break;
        windows[root] = windows[child];
    }
    windows[root] = moving;
}

/* Heapsort, since qsort calls malloc. */
static void sort_windows(struct collection *collection)
{
    struct window *windows = collection->windows;
    for (size_t root = collection->window_count / 2; root-- > 0; count_work(collection, CACHE_LINE))
        sift_down(windows, root, collection->window_count);
    for (size_t end = collection->window_count; end-- > 1; count_work(collection, 4 * CACHE_LINE)) {
        struct window greatest = windows[0];
        windows[0] = windows[end];
        windows[end] = greatest;
        sift_down(windows, 0, end);
    }
}

/* The sorted windows of one array. */
struct array {
    struct page *page;
    size_t index;
    struct window *first, *end;
};

static struct array array_at(const struct collection *collection, struct window *first)
{
    struct page *page = page_find(first->data);
    struct array array = {page, slot_index(page, first->data), first, first + 1};
    while (array.end < collection->windows + collection->window_count &&
           page_find(array.end->data) == page && slot_index(page, array.end->data) == array.index)
        array.end++;
    return array;
}

/* Returns the window after the run that begins at `first`, and where the run ends. */
static struct window *run_at(struct array array, struct window *first, char **high)
{
    for (*high = first->high; first < array.end && first->low <= *high; first++)
        *high = first->high > *high ? first->high : *high;
    return first;
}

static bool should_move(const struct collection *collection, struct array array)
{
    size_t kept = 0;
    char *high;
    for (struct window *run = array.first, *next; run < array.end; run = next) {
        next = run_at(array, run, &high);
        kept += shape_of_bytes(array.page->zone->type, (size_t)(high - run->low)).slot_size;
    }
    return collection->moves && !array.page->pinned && 2 * kept <= array.page->slot_size;
}

/* Finds room for each run, and points its slices there. */
static void place_runs(struct collection *collection, struct array array, bool moves)
{
    char *high;
    for (struct window *run = array.first, *next; run < array.end; run = next) {
        next = run_at(array, run, &high);
        struct shape shape = shape_of_bytes(array.page->zone->type, (size_t)(high - run->low));
        struct zone *zone = moves ? pol__zone_for(collection->target->heap, shape) : NULL;
        char *copy = zone ? pol__copy_space(collection, zone, shape.slot_size) : NULL;
        for (struct window *window = run; copy && window < next; window++)
            *(any_word *)window->slot = (uintptr_t)copy + (window->data - (uintptr_t)run->low);
        run->slot = copy;
    }
}

/* Returns the bytes that the array no longer costs. */
static size_t clear_gap(struct page *page, char *low, char *high)
{
    size_t granule = pol__page_size();
    char *first = (char *)round_up((uintptr_t)low, granule),
         *last = high - (uintptr_t)high % granule;
    if (page->zone->slot_size || first >= last)
        first = last = high;
    else
        pol__page_discard(page, first, (size_t)(last - first));
    if (!page->pointer_free) {
        memset(low, 0, (size_t)(first - low));
        memset(last, 0, (size_t)(high - last));
    }
    return (size_t)(last - first);
}

static void clear_gaps(struct collection *collection, struct array array)
{
    struct page *page = array.page;
    char *low = slot_start(page, array.index), *end = low + page->slot_size;
    size_t saved = 0;
    for (struct window *run = array.first; run < array.end; run = run_at(array, run, &low))
        saved += clear_gap(page, low, run->low);
    saved += clear_gap(page, low, end);
    size_t size = round_up(page->slot_size, LARGE_ITEM_GRANULE) - saved;
    if (!saved || size >= page->size)
        return;
    struct region *target = collection->target;
    spin_lock(&target->lock);
    region_set_bytes(collection->pause.self, target, target->bytes - (page->size - size));
    reduce(&target->heap->scanned_zone_bytes, zone_is_scanned(page->zone) ? page->size - size : 0);
    spin_unlock(&target->lock);
    page->size = size;
}

static void move_runs(struct collection *collection, struct array array)
{
    bool all_moved = true;
    char *high;
    for (struct window *run = array.first, *next; run < array.end; run = next) {
        next = run_at(array, run, &high);
        size_t size = (size_t)(high - run->low);
        all_moved &= run->slot != NULL;
        if (!run->slot)
            continue;
        sanitizer_moved(run->slot, run->low, size);
        memcpy(run->slot, run->low, size);
        memset(run->slot + size, 0, shape_of_bytes(array.page->zone->type, size).slot_size - size);
        collection->tracer.bytes_moved += size;
        count_work(collection, size + CACHE_LINE);
    }
    if (!all_moved) {
        clear_gaps(collection, array);
        return;
    }
    slot_set_marked(array.page, array.index, false);
    array.page->old--;
}

/* A slice may itself lie in a run, so all slices are updated before any run is copied. */
static void trim_arrays(struct collection *collection)
{
    struct window *end = collection->windows + collection->window_count;
    struct array array;
    sort_windows(collection);
    for (struct window *first = collection->windows; first < end; first = array.end) {
        array = array_at(collection, first);
        if (is_partial(array.page, array.index))
            place_runs(collection, array, should_move(collection, array));
    }
    for (struct window *first = collection->windows; first < end; first = array.end) {
        array = array_at(collection, first);
        if (is_partial(array.page, array.index))
            move_runs(collection, array);
    }
}

void pol__trim_finish(struct collection *collection)
{
    if (collection->window_count && !collection->abandoned)
        trim_arrays(collection);
    pol__meta_free(collection->windows, collection->window_capacity * sizeof(struct window));
    for (struct page *page = collection->minor ? NULL : collection->target->heap->young; page;
         page = page->next) {
        if (page->trims && page->trim) {
            pol__meta_free(page->trim, page->trim->size);
            page->trim = NULL;
        }
    }
}
