/* See attachments.h. */
#include "runtime/region/attachments.h"

#include "platform/clock.h"
#include "platform/meta.h"
#include "runtime/region/for_gc.h"
#include "runtime/region/holds.h"

enum {
    FEW_DEFERRED = 16
};

struct root {
    struct table_entry by_start;
    const void *start;
    size_t size;
};

/* Returns how many are left. */
static size_t drop_needless(struct deferred **list)
{
    size_t count = 0;
    for (struct deferred *deferred; (deferred = *list);) {
        if (!deferred->is_needed || deferred->is_needed(deferred->argument)) {
            list = &deferred->next;
            count++;
        } else {
            *list = deferred->next;
            pol__meta_free(deferred, sizeof *deferred);
        }
    }
    return count;
}

void pol__deferred_add(struct region *region, struct deferred *deferred)
{
    size_t left = region->deferred ? region->deferred->additions_left : FEW_DEFERRED;
    deferred->additions_left = left ? left - 1 : drop_needless(&region->deferred) + FEW_DEFERRED;
    deferred->next = region->deferred;
    region->deferred = deferred;
}

int pol__region_defer_while(pol_region *handle, void (*fn)(void *), void *arg,
                            bool (*is_needed)(const void *arg), const char *call)
{
    struct goroutine *self = pol__enter(call);
    struct region *region = region_for_use(self, handle, call);
    struct deferred *deferred = fn ? pol__meta_alloc(sizeof *deferred) : NULL;
    int status = deferred ? POL_OK : fn ? POL_ENOMEM : POL_EINVAL;
    if (deferred) {
        *deferred = (struct deferred){.function = fn, .argument = arg, .is_needed = is_needed};
        spin_lock(&region->lock);
        deferred->deferred_at = real_now();
        pol__deferred_add(region, deferred);
        spin_unlock(&region->lock);
    }
    pol__leave(self);
    return status;
}

int pol_region_defer(pol_region *handle, void (*fn)(void *), void *arg)
{
    return pol__region_defer_while(handle, fn, arg, NULL, "pol_region_defer");
}

/* A stable merge sort. */
static struct deferred *newest_first(struct deferred *list)
{
    if (!list || !list->next)
        return list;
    struct deferred *middle = list;
    for (struct deferred *ahead = list->next; ahead && ahead->next; ahead = ahead->next->next)
        middle = middle->next;
    struct deferred *back = newest_first(middle->next), *sorted = NULL, **end = &sorted;
    middle->next = NULL;
    struct deferred *front = newest_first(list);
    while (front && back) {
        struct deferred **newer = back->deferred_at > front->deferred_at ? &back : &front;
        *end = *newer;
        end = &(*newer)->next;
        *newer = *end;
    }
    *end = front ? front : back;
    return sorted;
}

static void run(struct goroutine *self, struct region *region, struct deferred **place)
{
    struct deferred deferred = **place;
    sanitizer_acquire(fiber_of(self), *place);
    pol__meta_free(*place, sizeof deferred);
    *place = deferred.next;
    spin_unlock(&region->lock);
    pol__leave(self);
    deferred.function(deferred.argument);
    pol__enter("a deferred function");
}

void pol__region_run_deferred(struct goroutine *self, struct region *region)
{
    if (unlikely(atomic_load(&region->deferred_flags) & DEFERRED_SHUFFLED)) {
        region->deferred = newest_first(region->deferred);
        atomic_fetch_and(&region->deferred_flags, (uint8_t)~DEFERRED_SHUFFLED);
    }
    run(self, region, &region->deferred);
}

bool pol__region_run_due(struct goroutine *self, struct region *region)
{
    struct deferred **place = &region->deferred;
    while (*place && !(*place)->is_due)
        place = &(*place)->next;
    if (!*place)
        return false;
    run(self, region, place);
    return true;
}

static uintptr_t start_of_root(const struct table_entry *entry)
{
    return (uintptr_t)CONTAINER_OF(entry, struct root, by_start)->start;
}

int pol__add_root(struct region *region, const void *start, size_t size)
{
    struct root *root = pol__meta_alloc(sizeof *root);
    spin_lock(&region->lock);
    bool added = root && pol__table_prepare(&region->roots, start_of_root);
    if (added) {
        *root = (struct root){.start = start, .size = size};
        pol__table_add(&region->roots, &root->by_start);
    }
    spin_unlock(&region->lock);
    if (!added)
        pol__meta_free(root, sizeof *root);
    return added ? POL_OK : POL_ENOMEM;
}

int pol_region_add_root(pol_region *handle, const void *start, size_t size)
{
    struct goroutine *self = pol__enter("pol_region_add_root");
    struct region *region = region_for_use(self, handle, "pol_region_add_root");
    bool valid = start && size <= REQUEST_MAX && size <= UINTPTR_MAX - (uintptr_t)start;
    int status = valid ? pol__add_root(region, start, size) : POL_EINVAL;
    pol__leave(self);
    return status;
}

static void free_root(struct table_entry *entry, void *unused)
{
    (void)unused;
    pol__meta_free(CONTAINER_OF(entry, struct root, by_start), sizeof(struct root));
}

int pol__remove_root(struct region *region, const void *start)
{
    spin_lock(&region->lock);
    struct table_entry *entry = pol__table_find(region->roots, (uintptr_t)start, NULL);
    if (entry)
        pol__table_remove(&region->roots, entry);
    spin_unlock(&region->lock);
    if (entry)
        free_root(entry, NULL);
    return entry ? POL_OK : POL_EINVAL;
}

int pol_region_remove_root(pol_region *handle, const void *start)
{
    struct goroutine *self = pol__enter("pol_region_remove_root");
    int status = pol__remove_root(region_for_use(self, handle, "pol_region_remove_root"), start);
    pol__leave(self);
    return status;
}

void pol__roots_free(struct region *region)
{
    pol__table_each(region->roots, free_root, NULL);
    pol__table_free(&region->roots);
}

void pol__attachments_move(struct region *survivor, struct region *absorbed)
{
    size_t left = survivor->deferred ? survivor->deferred->additions_left : FEW_DEFERRED;
    struct deferred **end = &absorbed->deferred;
    for (; *end; end = &(*end)->next)
        left -= left > 0;
    *end = survivor->deferred;
    survivor->deferred = absorbed->deferred;
    left = left ? left : drop_needless(&survivor->deferred) + FEW_DEFERRED;
    if (survivor->deferred)
        survivor->deferred->additions_left = left;
    absorbed->deferred = NULL;
    atomic_fetch_or(&survivor->deferred_flags,
                    DEFERRED_SHUFFLED |
                        (atomic_load(&absorbed->deferred_flags) & CLEANUPS_ARE_DUE));
    pol__table_move(&survivor->roots, &absorbed->roots);
}

struct root_visit {
    root_visitor *visit;
    void *context;
};

static void visit_root(struct table_entry *entry, void *context)
{
    const struct root_visit *outer = context;
    const struct root *root = CONTAINER_OF(entry, struct root, by_start);
    outer->visit(outer->context, root->start, root->size);
}

void pol__visit_attachments(struct region *region, root_visitor *visit, void *context)
{
    for (struct deferred *deferred = region->deferred; deferred; deferred = deferred->next)
        visit(context, &deferred->argument, sizeof deferred->argument);
    pol__table_each(region->roots, visit_root, &(struct root_visit){visit, context});
}
