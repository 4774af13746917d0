#include "preload/roots.h"

#include "platform/memory.h"
#include "preload/ended_stacks.h"
#include "preload/interpose.h"
#include "preload/listing.h"
#include "preload/own_memory.h"
#include "preload/settings.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#define HUGE_BLOCK (8 * MIB)
#define DESCRIPTOR_WORK (4 * KIB) /* what looking at one is worth, in bytes of scanning */

static void mark_word(struct roots *roots, uintptr_t word)
{
    pol__tracer_mark(&roots->collection->tracer, word);
}

/* Tracing each piece at once keeps the mark stack short. */
static void scan(void *context, const void *start, size_t size)
{
    struct roots *roots = context;
    roots->bytes += size;
    for (size_t offset = 0; offset < size; offset += PIECE) {
        pol__trace_words(roots->collection, (const char *)start + offset,
                         smaller(size - offset, PIECE), WORDS_ROOT);
        while (has_grey(&roots->collection->tracer)) {
            pol__tracer_drain(&roots->collection->tracer);
            pol__breathe(roots->collection);
        }
    }
}

/* An instruction may have a pointer at any offset, also across two pieces. */
static void scan_code(void *context, const void *start, size_t size)
{
    struct roots *roots = context;
    const struct collection *collection = roots->collection;
    uintptr_t word = roots->last_code;
    for (const unsigned char *byte = start, *end = byte + size; byte < end; byte++) {
        word = word >> 8 | (uintptr_t)*byte << 56;
        if (word - collection->blocks_start < collection->blocks_span)
            mark_word(roots, word);
    }
    roots->last_code = word;
    roots->bytes += size;
}

/* ---- Blocks that the program has protected, or mapped something over ---- */

static void spare_pages(struct roots *roots, uintptr_t start, uintptr_t end, struct page **spared)
{
    for (; start < end; start += KIB) {
        struct page *page = condemned_page(roots->collection, start);
        if (page) {
            set_condemned(page, NULL);
            page->next_dirty = *spared;
            *spared = page;
        }
    }
}

/* The gaps between mappings count too, since it may have unmapped a part of a block. */
static struct page *spare_unusual_pages(struct roots *roots)
{
    struct page *spared = NULL;
    uintptr_t start = 0;
    for (size_t i = 0; i < roots->mappings.count; i++) {
        const struct mapping *mapping = &roots->mappings.all[i];
        if (!mapping_is_plain(mapping))
            continue;
        for (struct range own;
             (own = own_memory_after(start)).start < mapping->start && start < mapping->start;
             start = own.end)
            spare_pages(roots, larger(start, own.start), smaller(own.end, mapping->start), &spared);
        start = mapping->end;
    }
    return spared;
}

/* ---- Huge blocks, which may be mostly untouched ---- */

/* The tracer only marks them. They are listed through `next_dirty`. */
static struct page *set_huge_blocks_aside(struct roots *roots)
{
    struct page *aside = NULL;
    struct region *region;
    for (size_t i = 0; (region = claimed_region(roots->collection, i)); i++) {
        for (struct page *page = region->heap->young; page; page = page->next) {
            if (page->slot_size < HUGE_BLOCK || !is_condemned(roots->collection, page))
                continue;
            page->pointer_free = true;
            page->next_dirty = aside;
            aside = page;
        }
    }
    return aside;
}

static void scan_huge_blocks(struct roots *roots, struct page *aside)
{
    for (bool has_scanned = true; has_scanned;) {
        has_scanned = false;
        pol__trace_drain(roots->collection);
        for (struct page **place = &aside, *page; (page = *place);) {
            if (!slot_is_marked(page, 0)) {
                place = &page->next_dirty;
                continue;
            }
            *place = page->next_dirty;
            page->pointer_free = false;
            mappings_visit_written(&roots->mappings, (uintptr_t)page->start,
                                   (uintptr_t)page_items_end(page), scan, roots);
            roots->huge_bytes += page->slot_size;
            has_scanned = true;
        }
    }
    for (; aside; aside = aside->next_dirty)
        aside->pointer_free = false;
}

/* ---- Threads ---- */

static bool is_on_own_stack(const struct mutator *mutator, uintptr_t address)
{
    return address >= mutator->stack_low && address < mutator->stack_base;
}

static bool bound_by_mapping(struct roots *roots, struct foreign_stack *frame)
{
    const struct mapping *mapping = mapping_at(&roots->mappings, frame->sp);
    if (!mapping || !mapping->readable)
        return false;
    frame->low = mapping->start;
    frame->high = mapping->end;
    return true;
}

/* The lowest address in use on the thread's own stack; 0 if that is not certain. The stack pointer
 * does not tell: it may be on a coroutine's or a handler's stack that is an array in a frame, with
 * other frames below. So we follow the calls, and must arrive at the thread's first. */
static uintptr_t lowest_in_use(struct roots *roots, const struct mutator *mutator)
{
    struct foreign_stack frame = saved_stack(&mutator->quiet->context);
    frame.pc++;
    uintptr_t lowest = UINTPTR_MAX, margin = 0;
    for (bool is_first = true;; is_first = false) {
        if (is_on_own_stack(mutator, frame.sp))
            lowest = smaller(lowest, frame.sp - margin);
        else if (frame.sp - mutator->stack_base < PIECE)
            return lowest == UINTPTR_MAX ? 0 : lowest;
        if ((is_first || margin) && !bound_by_mapping(roots, &frame))
            return 0;
        uintptr_t before = frame.sp;
        struct frame_rules rules;
        if (!rules_before(&roots->frames, frame.pc, &rules) || !pol__step_out(&frame, &rules) ||
            frame.sp == before)
            return 0;
        margin = rules.signal_frame ? CONTEXT_RED_ZONE : 0;
    }
}

static void scan_thread(struct roots *roots, const struct mutator *mutator)
{
    const struct quiet *quiet = mutator->quiet;
    /* A stack or a control block may be a block that nothing else points to. */
    mark_word(roots, quiet->context.sp);
    mark_word(roots, mutator->handle);
    pol__scan_registers(roots->collection, quiet->registers);
    struct mapping *stack = mapping_at(&roots->mappings, mutator->stack_base);
    /* On a stack that the program brought, it may keep anything below the frames. Polder does. */
    uintptr_t lowest = stack && mutator->owns_stack ? lowest_in_use(roots, mutator) : 0;
    if (!lowest || lowest < stack->start)
        return;
    if (malloc_settings.collects)
        pol__scan_biased(roots->collection, (const void *)lowest, mutator->stack_base - lowest);
    else if (mutator == local.mutator && is_on_own_stack(mutator, mutator->exit_frame))
        lowest = larger(lowest, mutator->exit_frame);
    mapping_exclude(stack, larger(stack->start, mutator->stack_low), lowest);
}

/* ---- Pointers that only epoll has ---- */

DECLARE_NEXT(epoll_ctl);

static _Atomic bool uses_epoll;

EXPORT int epoll_ctl(int poller, int operation, int fd, struct epoll_event *event)
{
    if (!atomic_load(&uses_epoll))
        atomic_store(&uses_epoll, true);
    return NEXT(epoll_ctl)(poller, operation, fd, event);
}

struct poller_search {
    struct roots *roots;
    int error;
};

static bool scan_if_poller(void *context, int directory, const char *name)
{
    static const char poller[] = "anon_inode:[eventpoll]";
    struct poller_search *search = context;
    struct roots *roots = search->roots;
    char text[64];
    roots->bytes += DESCRIPTOR_WORK;
    if (readlinkat(directory, name, text, sizeof text) != sizeof poller - 1 ||
        memcmp(text, poller, sizeof poller - 1) != 0)
        return true;
    (void)snprintf(text, sizeof text, "/proc/thread-self/fdinfo/%.16s", name);
    if ((search->error = proc_text_read(&roots->mappings.file, text)))
        return false;
    for (char *at = roots->mappings.file.text; (at = strstr(at, " data:"));)
        mark_word(roots, strtoul(at + strlen(" data:"), &at, 16));
    return true;
}

/* An instance may have moved to any descriptor. */
static int scan_pollers(struct roots *roots)
{
    struct poller_search search = {roots, 0};
    if (atomic_load(&uses_epoll) && !list_numbered("/proc/thread-self/fd", scan_if_poller, &search))
        return ENOENT;
    return search.error;
}

int roots_mark(struct roots *roots, struct collection *collection)
{
    roots->collection = collection;
    roots->bytes = roots->huge_bytes = 0;
    roots->frames.generation++;
    int error = mappings_open(&roots->mappings);
    if (error)
        return error;
    struct page *spared = spare_unusual_pages(roots), *huge = set_huge_blocks_aside(roots);
    for (struct page *page = spared; page; page = page->next_dirty)
        pol__peek(&roots->mappings.peeker, page->start, page->slots * page->slot_size, scan, roots);
    FOR_EACH_MUTATOR(mutator)
    {
        uint32_t state = atomic_load(&mutator->state);
        if (state == MUTATOR_HELD || mutator == local.mutator)
            scan_thread(roots, mutator);
        else if (state == MUTATOR_RESERVED)
            mark_word(roots, (uintptr_t)mutator->argument);
    }
    ended_stacks_exclude(&roots->mappings);
    mappings_visit_roots(&roots->mappings, scan, scan_code, roots);
    error = scan_pollers(roots);
    scan_huge_blocks(roots, huge);
    mappings_close(&roots->mappings);
    return error;
}
