/* The life of a region: making it and reclaiming it. */
#include "runtime/region/region.h"

#include "platform/text.h"
#include "runtime/gc/for_regions.h"
#include "runtime/region/aliases.h"
#include "runtime/region/attachments.h"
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
    if (options->pause_goal < 0)
        return ".pause_goal must be a time in nanoseconds, POL_FOREVER, or 0 for the default";
    if (options->trace_leaks && options->gc != POL_GC_FIXED)
        return ".trace_leaks needs .gc = POL_GC_FIXED";
    return NULL;
}

static bool apply_options(struct region *region, const pol_region_options *options)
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
    if (options->name)
        fit_name(options->name, region->name, sizeof region->name);
    return true;
}

struct region *pol__region_new(struct goroutine *self, const pol_region_options *options)
{
    struct region_worker *worker = region_worker(self);
    struct region *region = record_take(self->worker, &pol__regions.regions, &worker->regions);
    if (unlikely(!region))
        return NULL;
    sanitizer_forget(region, sizeof(void *));
    region->holds = NULL;
    region->pages = NULL;
    region->gc = POL_GC_OFF;
    /* Relaxed: nobody else knows of the region yet. */
    atomic_store_explicit(&region->deferred_flags, 0, memory_order_relaxed);
    region->limit = region->used = region->peak_bytes = 0;
    region->name[0] = '\0';
    /* Relaxed: nobody has a use for these until we hand out the handle. */
    atomic_store_explicit(&region->channels, 0, memory_order_relaxed);
    atomic_store_explicit(&region->debt, 0, memory_order_relaxed);
    if (unlikely(!region_handle(region)))
        atomic_store(&region->handle, (uintptr_t)region);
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
    struct region *region = pol__region_new(self, options);
    pol_region *handle = region ? region_handle(region) : NULL;
    pol__leave(self);
    return handle;
}

pol_region *pol_local(void)
{
    struct goroutine *self = pol__enter("pol_local");
    struct locals *locals = locals_for(self);
    struct region *region = locals && !locals->local ? pol__region_new(self, NULL) : NULL;
    if (region) {
        memcpy(region->name, "local", sizeof "local");
        holder_of(self)->first->is_local = true;
        locals->local = region_handle(region);
    }
    pol_region *handle = locals ? locals->local : NULL;
    pol__leave(self);
    return handle;
}

pol_region *pol_global(void)
{
    pol__leave(pol__enter("pol_global"));
    return region_handle(&pol__regions.global);
}

/* Merges may move the page, and give its owner's descriptor to another region, as we read. */
pol_region *pol_region_of(const void *address)
{
    struct page *page = page_find((uintptr_t)address);
    for (struct region *owner; page && (owner = page_owner(page)) && owner != DESCRIPTOR_OWNER;) {
        pol_region *handle = region_handle(owner);
        if (likely(page_owner(page) == owner && region_handle(owner) == handle))
            return handle;
    }
    return NULL;
}

const char *pol__region_label(const struct region *region, char text[REGION_LABEL_SIZE])
{
    if (region->name[0])
        snprintf(text, REGION_LABEL_SIZE, "region \"%.*s\"", POL_REGION_NAME_SIZE - 1,
                 region->name);
    else
        snprintf(text, REGION_LABEL_SIZE, "region %" PRIu64, region->id);
    return text;
}

void pol__object_keeps(const void *body, int64_t bytes)
{
    const struct page *page = page_find((uintptr_t)body);
    struct region *owner = page_owner(page);
    if (owner && page->zone)
        atomic_fetch_add(&owner->debt, bytes);
}

void pol__region_finalize_objects(struct goroutine *self, struct region *region)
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

static COLD void note_final_figures(struct region *region)
{
    pol_region_info info;
    spin_lock(&region->lock);
    pol__region_describe(region, &info);
    spin_unlock(&region->lock);
    pol__stats_note_region(&info);
}

void pol__region_free_memory(struct goroutine *self, struct region *region)
{
    if (unlikely(pol__settings.stats))
        note_final_figures(region);
    if (unlikely(region->roots))
        pol__roots_free(region);
    if (unlikely(region->resized))
        pol__table_free(&region->resized);
    if (unlikely(region->aliases))
        pol__aliases_free(self, region);
    if (region->heap) {
        pol__heap_settle(self, region);
        pol__heap_dissolve(region);
    }
    for (struct page *page = region->pages, *next; page; page = next) {
        next = page->next;
        if (unlikely(page->followed))
            pol__followers_end(page);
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

void pol__region_reclaim(struct goroutine *self, struct region *region)
{
    if (unlikely(pol__settings.check))
        pol__check_borrowers(self, region, true);
    if (unlikely(has_links(region)))
        pol__unlink_all(self, region);
    if (atomic_load(&region->objects))
        pol__region_finalize_objects(self, region);
    if (unlikely(region->lingers))
        return;
    pol__region_free_memory(self, region);
    descriptor_free(self, region);
    counter_add(&region_worker(self)->reclaimed, 1);
}
