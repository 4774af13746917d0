/* See followers.h. */
#include "runtime/region/followers.h"

#include "runtime/heap/arena.h"
#include "runtime/heap/pool.h"

enum {
    /* Each addition looks at so many others, which keeps the useless ones to a share of the ring.
     */
    LOOKS_PER_ADDITION = 2
};

/* A page of small items has a ring for each KiB, so that pol_free() meets few followers. They mean
 * something only while it is `followed`. Each is entered at its last follower, or is NULL. */
static struct follower **rings_of(const struct page *page)
{
    return &chunk_of(page)->followers[(uintptr_t)page->start % CHUNK_SIZE / KIB];
}

static size_t ring_count(const struct page *page)
{
    return page->size_class < FIRST_LARGE_CLASS ? class_span(page->size_class) / KIB : 1;
}

static struct follower **ring_for(const struct page *page, const void *address)
{
    size_t index = (size_t)((const char *)address - page->start) / KIB;
    return rings_of(page) + (index < ring_count(page) ? index : ring_count(page) - 1);
}

static bool is_useless(const struct follower *follower)
{
    return follower->kind == FOLLOWS_WEAK_TARGET && pol__weak_is_gone(follower);
}

static struct follower **ring_add(struct page *page, struct follower *follower)
{
    for (size_t i = 0; !page->followed && i < ring_count(page); i++)
        rings_of(page)[i] = NULL;
    page->followed = true;
    struct follower **ring = ring_for(page, atomic_load(&follower->item));
    struct follower *before = *ring ? *ring : follower;
    follower->next = *ring ? before->next : follower;
    *ring = before->next = follower;
    return ring;
}

/* A page that is seldom swept, or never, would otherwise keep all that ever followed its items. */
void pol__follower_add(struct page *page, struct follower *follower)
{
    struct follower **ring = ring_add(page, follower);
    for (int looks = 0; looks < LOOKS_PER_ADDITION && (*ring)->next != *ring; looks++) {
        struct follower *next = (*ring)->next;
        if (is_useless(next)) {
            (*ring)->next = next->next;
            pol__weak_let_go(next);
        } else {
            *ring = next;
        }
    }
}

/* Empties the rings for the addresses [start, end), and returns their followers as a list. */
static struct follower *take(struct page *page, const char *start, const char *end)
{
    struct follower *list = NULL;
    for (struct follower **ring = ring_for(page, start); ring <= ring_for(page, end - 1); ring++) {
        struct follower *last = *ring, *first = last ? last->next : list;
        if (last)
            last->next = list;
        list = first;
        *ring = NULL;
    }
    size_t empty = 0;
    while (empty < ring_count(page) && !rings_of(page)[empty])
        empty++;
    page->followed = empty < ring_count(page);
    return list;
}

static struct follower *take_all(struct page *page)
{
    return take(page, page->start, page->start + ring_count(page) * KIB);
}

static void end_following(struct region *region, struct follower *follower, bool is_due)
{
    if (follower->kind == FOLLOWS_FOR_CLEANUP)
        pol__cleanup_defer(region, follower, is_due);
    else
        pol__weak_let_go(follower);
}

bool pol__followers_update(struct page *page, const char *slot, enum follower_kinds kinds,
                           item_fate *fate)
{
    struct region *region = page_owner(page);
    struct follower *list = slot ? take(page, slot, slot + page->slot_size) : take_all(page);
    bool fell_due = false;
    for (struct follower *follower = list, *next; follower; follower = next) {
        next = follower->next;
        void *item = atomic_load(&follower->item);
        void *now = is_useless(follower)     ? NULL
                    : follower->kind & kinds ? fate(page, item, slot)
                                             : item;
        if (!now) {
            fell_due |= follower->kind == FOLLOWS_FOR_CLEANUP;
            end_following(region, follower, true);
            continue;
        }
        if (now != item)
            atomic_store(&follower->item, now);
        ring_add(now == item ? page : page_find((uintptr_t)now), follower);
    }
    return fell_due;
}

bool pol__followers_defer_cleanups(struct region *region, struct page *page)
{
    bool had_any = false;
    for (struct follower *follower = take_all(page), *next; follower; follower = next) {
        next = follower->next;
        had_any |= follower->kind == FOLLOWS_FOR_CLEANUP;
        if (follower->kind == FOLLOWS_FOR_CLEANUP)
            end_following(region, follower, false);
        else
            ring_add(page, follower);
    }
    return had_any;
}

/* Only a goroutine that was dropped at the end of a run can have left a clean-up here. */
void pol__followers_end(struct page *page)
{
    for (struct follower *follower = take_all(page), *next; follower; follower = next) {
        next = follower->next;
        end_following(NULL, follower, false);
    }
}

void pol__visit_cleanup_arguments(const struct page *page, root_visitor *visit, void *context)
{
    for (size_t i = 0; i < ring_count(page); i++) {
        const struct follower *last = rings_of(page)[i];
        for (const struct follower *follower = last; follower;) {
            if (follower->kind == FOLLOWS_FOR_CLEANUP)
                visit(context, pol__cleanup_argument(follower), sizeof(void *));
            follower = follower->next == last ? NULL : follower->next;
        }
    }
}
