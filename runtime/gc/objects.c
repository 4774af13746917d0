/* Channels, groups and timers in a collection: scanning them, and finalizing the dead. */
#include "runtime/gc/collection.h"

#include "sched/warnings.h"

#include <string.h>

/* Under check: of the objects that one collection finds dead, the oldest and the newest so many
 * bytes keep their slots. A program that still uses one is then not handed another in its place. */
#define TOMBSTONE_BYTES (128 * KIB)

enum {
    /* What another region's young object adds to our budget. It is less than the object's size,
     * because our dead objects add to that region's budget in turn. */
    YOUNG_OBJECT_COST = 32,
};

static const struct object_ops tombstone_ops;

void pol__heap_note_object(struct heap *heap)
{
    heap->young_objects++;
}

/* The page of an object that the collection would free as things stand, else NULL. */
static struct page *page_if_unreached(const struct collection *collection,
                                      const struct object *object)
{
    struct page *page = condemned_page(collection, (uintptr_t)object->body);
    return page && !slot_is_marked(page, slot_index(page, (uintptr_t)object->body)) ? page : NULL;
}

/* Objects on condemned pages are not roots, but may turn out to be alive. */
void pol__scan_own_objects(struct collection *collection, struct region *region)
{
    if (!atomic_load(&region->objects))
        return;
    enum object_pointers pointers = !region->heap             ? POINTERS_AS_WORDS
                                    : collection->incremental ? POINTERS_FOLLOWED
                                                              : POINTERS_LATER;
    spin_lock(&region->objects_lock);
    for (struct object *object = atomic_load(&region->objects); object; object = object->next) {
        if (!page_if_unreached(collection, object))
            collection->cost += pol__trace_object(collection, object, WORDS_ROOT, pointers);
        else if (collection->moves)
            pol__trace_object(collection, object, WORDS_PIN, pointers);
        count_work(collection, OBJECT_COST);
    }
    spin_unlock(&region->objects_lock);
}

/* The newest come first. While it has objects, the region's heap is safe to read under their lock.
 */
void pol__scan_usable_objects(struct region *region, void *context)
{
    struct collection *collection = context;
    size_t pins_before = collection->pins;
    spin_lock(&region->objects_lock);
    struct object *object = atomic_load(&region->objects);
    bool is_collected = object && region->heap;
    for (size_t young = is_collected ? region->heap->young_objects : 0; object;
         object = object->next, young -= young > 0) {
        size_t cost = pol__trace_object(
            collection, object, is_collected ? WORDS_MESSAGE : WORDS_ROOT, POINTERS_AS_WORDS);
        if (young)
            collection->doubtful_cost += YOUNG_OBJECT_COST;
        else
            collection->cost += cost;
        count_work(collection, OBJECT_COST);
    }
    spin_unlock(&region->objects_lock);
    if (is_collected && collection->pins != pins_before && !collection->minor &&
        !pol__set_has(&collection->keepers, region))
        pol__set_add(&collection->keepers, region);
}

void pol__charge_keepers(struct collection *collection)
{
    for (size_t i = 0; i < collection->keepers.count; i++) {
        struct region *keeper = pointer_set_at(&collection->keepers, i);
        atomic_fetch_add(&keeper->debt, (int64_t)collection->kept_by_messages);
    }
    pol__set_clear(&collection->keepers);
}

/* Takes the dead off the region's list, and returns them oldest first. */
static struct object *unlist_dead(const struct collection *collection, struct region *region,
                                  size_t *bytes)
{
    struct object *dead = NULL;
    spin_lock(&region->objects_lock);
    struct object *kept = atomic_load(&region->objects);
    for (struct object **place = &kept, *object; (object = *place);) {
        const struct page *page = page_if_unreached(collection, object);
        if (!page) {
            place = &object->next;
            continue;
        }
        *place = object->next;
        object->next = dead;
        dead = object;
        *bytes += page->slot_size;
    }
    atomic_store(&region->objects, kept);
    region->heap->young_objects = 0;
    spin_unlock(&region->objects_lock);
    return dead;
}

/* Returns the bytes that they take. */
static COLD size_t leave_tombstones(struct region *region, struct object *dead, size_t dead_bytes)
{
    size_t offset = 0, kept = 0;
    spin_lock(&region->objects_lock);
    for (struct object *next; dead; dead = next) {
        next = dead->next;
        struct page *page = page_find((uintptr_t)dead->body);
        size_t index = slot_index(page, (uintptr_t)dead->body), size = page->slot_size;
        if (offset + size <= TOMBSTONE_BYTES || dead_bytes - offset <= TOMBSTONE_BYTES) {
            memset(dead->body, POISON_BYTE, size - sizeof *dead);
            pol__item_died(page, dead->body, ALL_FOLLOWERS);
            slot_set_marked(page, index, true);
            page->old++;
            kept += size;
            *dead = (struct object){atomic_load(&region->objects), &tombstone_ops, dead->body};
            atomic_store(&region->objects, dead);
        }
        offset += size;
    }
    spin_unlock(&region->objects_lock);
    return kept;
}

/* All are off the list before any is finalized, and all are finalized before any is freed. */
void pol__finalize_dead_objects(struct collection *collection, struct region *region)
{
    size_t dead_bytes = 0;
    struct object *dead =
        atomic_load(&region->objects) ? unlist_dead(collection, region, &dead_bytes) : NULL;
    for (const struct object *object = dead; object; object = object->next) {
        if (object->ops->finalize)
            object->ops->finalize(collection->pause.self, object->body);
        count_work(collection, 2 * OBJECT_COST);
    }
    if (likely(!pol__settings.check))
        return;
    size_t kept = region->limit ? 0 : leave_tombstones(region, dead, dead_bytes);
    spin_lock(&region->lock);
    region->heap->tombstone_bytes = kept + (collection->minor ? region->heap->tombstone_bytes : 0);
    spin_unlock(&region->lock);
}

bool pol__object_is_collected(struct region *region, const void *body)
{
    spin_lock(&region->lock);
    const struct page *page = page_find((uintptr_t)body);
    bool collected = page_owner(page) != region;
    if (!collected && page->zone) {
        size_t index = slot_index(page, (uintptr_t)body);
        char *slot = slot_start(page, index);
        collected = page->zone->scan != SCAN_OBJECT || slot != body || !slot_is_live(page, index) ||
                    slot_object(slot, page->slot_size)->ops == &tombstone_ops;
    }
    spin_unlock(&region->lock);
    return collected;
}
