/* The life of a region: making it, attaching things to it, and reclaiming it. */
#include "runtime/region/region.h"

#include "platform/clock.h"
#include "platform/meta.h"
#include "runtime/gc/zone.h"
#include "runtime/region/buffers.h"
#include "runtime/region/holds.h"
#include "runtime/stats.h"

#include <inttypes.h>
#include <string.h>

/* What is wrong with the options, or NULL. */
static const char *fault_in(const pol_region_options *options)
{
    if ((unsigned)options->gc > POL_GC_FIXED)
        return ".gc must be POL_GC_OFF, POL_GC_MOVING or POL_GC_FIXED";
    if (options->heap_ratio != 0 && !(options->heap_ratio > 1))
        return ".heap_ratio must be above 1, or 0 for the default";
    if (options->trace_leaks && options->gc != POL_GC_FIXED)
        return ".trace_leaks needs .gc = POL_GC_FIXED";
    return NULL;
}

static bool apply_options(pol_region *region, const pol_region_options *options)
{
    const char *fault = fault_in(options);
    if (unlikely(fault)) {
        pol__print("polder: pol_region_new: the option %s\n", fault);
        return false;
    }
    if (options->gc != POL_GC_OFF && !(region->heap = pol__heap_new(options)))
        return false;
    region->gc = (uint8_t)options->gc;
    region->limit = options->limit;
    if (options->name) {
        size_t length = strnlen(options->name, sizeof region->name - 1);
        /* Do not cut a UTF-8 sequence in two. */
        while (length > 0 && (options->name[length] & 0xc0) == 0x80)
            length--;
        memcpy(region->name, options->name, length);
        region->name[length] = '\0';
    }
    return true;
}

static void descriptor_free(struct goroutine *self, pol_region *region)
{
    record_give(&pol__regions.regions, &region_worker(self)->regions, region);
}

pol_region *pol__region_new(struct goroutine *self, const pol_region_options *options)
{
    struct region_worker *worker = region_worker(self);
    pol_region *region = record_take(self->worker, &pol__regions.regions, &worker->regions);
    if (unlikely(!region))
        return NULL;
    sanitizer_forget(region, sizeof(void *));
    region->holds = NULL;
    region->pages = NULL;
    region->gc = POL_GC_OFF;
    region->shuffled = false;
    region->limit = region->used = region->peak_bytes = 0;
    region->name[0] = '\0';
    struct hold *hold = hold_new(self, HOLD_GOROUTINE);
    if (unlikely(!hold || (options && !apply_options(region, options)))) {
        if (hold)
            hold_free(self, hold);
        descriptor_free(self, region);
        return NULL;
    }
    region->id = counter_read(&worker->created) * pol__worker_count() + pol__worker_index(self) + 1;
    counter_add(&worker->created, 1);
    hold->goroutine = self;
    region_add_hold(region, hold);
    holder_add(holder_of(self), hold);
    /* Release pairs with the load in pol__regions_each(). */
    atomic_store_explicit(&region->live, true, memory_order_release);
    return region;
}

pol_region *pol_region_new(const pol_region_options *options)
{
    struct goroutine *self = pol__enter("pol_region_new");
    pol_region *region = pol__region_new(self, options);
    pol__leave(self);
    return region;
}

pol_region *pol_local(void)
{
    struct goroutine *self = pol__enter("pol_local");
    struct locals *locals = locals_for(self);
    if (locals && !locals->local) {
        locals->local = pol__region_new(self, NULL);
        if (locals->local) {
            memcpy(locals->local->name, "local", sizeof "local");
            holder_of(self)->first->is_local = true;
        }
    }
    pol_region *region = locals ? locals->local : NULL;
    pol__leave(self);
    return region;
}

pol_region *pol_global(void)
{
    pol__leave(pol__enter("pol_global"));
    return &pol__regions.global;
}

pol_region *pol_region_of(const void *address)
{
    struct page *page = page_find((uintptr_t)address);
    pol_region *owner = page ? page_owner(page) : NULL;
    return owner && owner != DESCRIPTOR_OWNER ? region_resolve(owner) : NULL;
}

const char *pol__region_label(const pol_region *region, char text[REGION_LABEL_SIZE])
{
    if (region->name[0])
        snprintf(text, REGION_LABEL_SIZE, "region \"%.*s\"", POL_REGION_NAME_SIZE - 1,
                 region->name);
    else
        snprintf(text, REGION_LABEL_SIZE, "region %" PRIu64, region->id);
    return text;
}

static int attach(pol_region *region, struct attachment **list, struct attachment contents)
{
    struct attachment *attachment = pol__meta_alloc(sizeof *attachment);
    if (!attachment)
        return POL_ENOMEM;
    *attachment = contents;
    spin_lock(&region->lock);
    attachment->next = *list;
    *list = attachment;
    spin_unlock(&region->lock);
    return POL_OK;
}

int pol_region_defer(pol_region *region, void (*fn)(void *), void *arg)
{
    struct goroutine *self = pol__enter("pol_region_defer");
    region = region_for_use(self, region, "pol_region_defer");
    struct attachment deferred = {.function = fn, .address = arg, .deferred_at = real_now()};
    int status = fn ? attach(region, &region->deferred, deferred) : POL_EINVAL;
    pol__leave(self);
    return status;
}

int pol_region_add_root(pol_region *region, const void *start, size_t size)
{
    struct goroutine *self = pol__enter("pol_region_add_root");
    region = region_for_use(self, region, "pol_region_add_root");
    struct attachment root = {.address = start, .size = size};
    bool valid = start && size <= REQUEST_MAX && size <= UINTPTR_MAX - (uintptr_t)start;
    int status = valid ? attach(region, &region->roots, root) : POL_EINVAL;
    pol__leave(self);
    return status;
}

int pol_region_remove_root(pol_region *region, const void *start)
{
    struct goroutine *self = pol__enter("pol_region_remove_root");
    region = region_for_use(self, region, "pol_region_remove_root");
    spin_lock(&region->lock);
    struct attachment **place = &region->roots;
    while (*place && (*place)->address != start)
        place = &(*place)->next;
    struct attachment *root = *place;
    if (root)
        *place = root->next;
    spin_unlock(&region->lock);
    int status = root ? POL_OK : POL_EINVAL;
    pol__meta_free(root, sizeof *root);
    pol__leave(self);
    return status;
}

/* A stable merge sort. */
static struct attachment *newest_first(struct attachment *list)
{
    if (!list || !list->next)
        return list;
    struct attachment *middle = list;
    for (struct attachment *ahead = list->next; ahead && ahead->next; ahead = ahead->next->next)
        middle = middle->next;
    struct attachment *back = newest_first(middle->next), *sorted = NULL, **end = &sorted;
    middle->next = NULL;
    struct attachment *front = newest_first(list);
    while (front && back) {
        struct attachment **newer = back->deferred_at > front->deferred_at ? &back : &front;
        *end = *newer;
        end = &(*newer)->next;
        *newer = *end;
    }
    *end = front ? front : back;
    return sorted;
}

void pol__region_run_deferred(struct goroutine *self, pol_region *region)
{
    if (unlikely(region->shuffled))
        region->deferred = newest_first(region->deferred);
    region->shuffled = false;
    struct attachment deferred = *region->deferred;
    pol__meta_free(region->deferred, sizeof deferred);
    region->deferred = deferred.next;
    spin_unlock(&region->lock);
    pol__leave(self);
    deferred.function((void *)deferred.address);
    pol__enter("a deferred function");
}

void pol__region_finalize_objects(struct goroutine *self, pol_region *region)
{
    spin_lock(&region->objects_lock);
    struct object *object = atomic_load(&region->objects);
    /* Relaxed: a collector that reads it without the lock only wants to know if it is empty. */
    atomic_store_explicit(&region->objects, NULL, memory_order_relaxed);
    spin_unlock(&region->objects_lock);
    for (; object; object = object->next) {
        if (object->ops->finalize)
            object->ops->finalize(self, object->body);
    }
}

static COLD void note_final_figures(pol_region *region)
{
    pol_region_info info;
    spin_lock(&region->lock);
    pol__region_describe(region, &info);
    spin_unlock(&region->lock);
    pol__stats_note_region(&info);
}

void pol__region_free_memory(struct goroutine *self, pol_region *region)
{
    if (unlikely(pol__settings.stats))
        note_final_figures(region);
    for (struct attachment *root; (root = region->roots);) {
        region->roots = root->next;
        pol__meta_free(root, sizeof *root);
    }
    if (region->heap)
        pol__heap_dissolve(region);
    for (struct page *page = region->pages, *next; page; page = next) {
        next = page->next;
        if (unlikely(region->abandoned)) {
            page_set_owner(page, NULL);
            page_list_push(&pol__regions.abandoned, page);
        } else {
            pol__page_give(self->worker, page);
        }
    }
    region->pages = NULL;
    region->abandoned = region->lingers = false;
    region_set_bytes(self, region, 0);
}

void pol__region_reclaim(struct goroutine *self, pol_region *region)
{
    if (unlikely(atomic_load(&region->links)))
        pol__unlink_all(self, region);
    if (atomic_load(&region->objects))
        pol__region_finalize_objects(self, region);
    if (unlikely(region->lingers))
        return;
    pol__region_free_memory(self, region);
    for (pol_region *alias; (alias = region->next_alias);) {
        region->next_alias = alias->next_alias;
        alias->next_alias = NULL;
        atomic_store(&alias->merged_into, NULL);
        descriptor_free(self, alias);
    }
    region->merges = 0;
    descriptor_free(self, region);
    counter_add(&region_worker(self)->reclaimed, 1);
}
