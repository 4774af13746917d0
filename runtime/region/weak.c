/* Weak references. The pol_weak is an item, which names a record outside all regions. That follows
 * both the target and the pol_weak itself, and is freed once neither follower is on a page. So the
 * two may be in any regions, and die in any order. */
#include "polder/weak.h"

#include "platform/meta.h"
#include "runtime/gc/for_regions.h"
#include "runtime/region/followers.h"
#include "runtime/region/holds.h"

struct weak_record {
    struct follower of_target, of_itself;
    _Atomic unsigned followers;
    bool is_outside; /* the target is in no region */
};

struct pol_weak {
    struct weak_record *record;
};
POL_TYPE(pol_weak);

static struct weak_record *record_of(const struct follower *follower)
{
    return follower->kind == FOLLOWS_WEAK_TARGET
               ? CONTAINER_OF(follower, struct weak_record, of_target)
               : CONTAINER_OF(follower, struct weak_record, of_itself);
}

void pol__weak_let_go(struct follower *follower)
{
    struct weak_record *record = record_of(follower);
    atomic_store(&follower->item, NULL);
    if (atomic_fetch_sub(&record->followers, 1) == 1)
        pol__meta_free(record, sizeof *record);
}

bool pol__weak_is_gone(const struct follower *follower)
{
    return !atomic_load(&record_of(follower)->of_itself.item);
}

/* The record's memory counts towards a collection that may free it. */
static void follow(struct region *region, struct follower *follower, void *item, uint8_t kind)
{
    follower->kind = kind;
    spin_lock(&region->lock);
    pol__follower_add(page_find((uintptr_t)item), follower);
    if (region->heap && kind == FOLLOWS_WEAK_ITSELF)
        pol__heap_note_follower(region->heap, sizeof(struct weak_record));
    spin_unlock(&region->lock);
}

pol_weak *pol_weak_new(pol_region *region, void *item)
{
    pol_weak *weak = POL_NEW(region, pol_weak);
    struct goroutine *self = pol__enter("pol_weak_new");
    const pol_region *home = pol_region_of(item);
    struct region *owner = home ? region_for_use(self, home, "pol_weak_new") : NULL;
    struct weak_record *record = weak ? pol__meta_alloc(sizeof *record) : NULL;
    if (record) {
        *record = (struct weak_record){.of_target.item = item,
                                       .of_itself.item = weak,
                                       .followers = owner ? 2 : 1,
                                       .is_outside = !owner};
        weak->record = record;
        follow(region_resolve(region), &record->of_itself, weak, FOLLOWS_WEAK_ITSELF);
        if (owner)
            follow(owner, &record->of_target, item, FOLLOWS_WEAK_TARGET);
    }
    pol__leave(self);
    return record ? weak : NULL;
}

/* If we do not hold the target's region, the target may die or move, and its page go to a region
 * that we do hold, while we look. It has changed in the record by then. */
static void *target_of(struct goroutine *self, const struct weak_record *record)
{
    void *item = atomic_load(&record->of_target.item);
    if (!item || record->is_outside)
        return item;
    struct region *region = pol__region_for_word((uintptr_t)item);
    if (!region || !can_reach(self, region) || atomic_load(&record->of_target.item) != item)
        return NULL;
    const struct page *page = page_find((uintptr_t)item);
    if (likely(!atomic_load(&page->condemned)))
        return atomic_load(&record->of_target.item);
    spin_lock(&region->lock);
    item = atomic_load(&record->of_target.item);
    bool is_dead = !item || pol__item_is_doomed(page, item);
    spin_unlock(&region->lock);
    return is_dead ? NULL : item;
}

void *pol_weak_get(pol_weak *weak)
{
    if (!weak)
        return NULL;
    struct goroutine *self = pol__enter("pol_weak_get");
    void *item = target_of(self, weak->record);
    pol__leave(self);
    return item;
}
