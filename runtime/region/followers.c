/* See followers.h. */
#include "runtime/region/followers.h"

#include "runtime/heap/arena.h"

enum {
    /* Each addition looks at so many others, which keeps the useless ones to a share of the ring.
     */
    LOOKS_PER_ADDITION = 2
};

/* Where the page's ring is entered. It means something only while the page is `followed`. */
static struct follower **ring_of(const struct page *page)
{
    struct chunk *chunk = chunk_of(page);
    return &chunk->followers[page - chunk->pages];
}

static bool is_useless(const struct follower *follower)
{
    return follower->kind == FOLLOWS_WEAK_TARGET && pol__weak_is_gone(follower);
}

static void ring_add(struct page *page, struct follower *follower)
{
    struct follower **ring = ring_of(page), *before = page->followed ? *ring : follower;
    follower->next = page->followed ? before->next : follower;
    *ring = before->next = follower;
    page->followed = true;
}

/* A page that is seldom swept, or never, would otherwise keep all that ever followed its items. */
void pol__follower_add(struct page *page, struct follower *follower)
{
    ring_add(page, follower);
    struct follower **ring = ring_of(page);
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

/* Returns the page's followers as a list, and leaves it none. */
static struct follower *take_all(struct page *page)
{
    struct follower *last = *ring_of(page), *first = last->next;
    last->next = NULL;
    page->followed = false;
    return first;
}

static void end_following(struct region *region, struct follower *follower, bool is_due)
{
    if (follower->kind == FOLLOWS_FOR_CLEANUP)
        pol__cleanup_defer(region, follower, is_due);
    else
        pol__weak_let_go(follower);
}

bool pol__followers_update(struct region *region, struct page *page, enum follower_kinds kinds,
                           item_fate *fate, const void *context)
{
    bool fell_due = false;
    for (struct follower *follower = take_all(page), *next; follower; follower = next) {
        next = follower->next;
        void *item = atomic_load(&follower->item);
        void *now = is_useless(follower)     ? NULL
                    : follower->kind & kinds ? fate(page, item, context)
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
    const struct follower *last = *ring_of(page), *follower = last;
    do {
        follower = follower->next;
        if (follower->kind == FOLLOWS_FOR_CLEANUP)
            visit(context, pol__cleanup_argument(follower), sizeof(void *));
    } while (follower != last);
}
