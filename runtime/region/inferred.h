/* Allocating by way of a slot of `polder cc`. All of this is called outside the runtime. */
#ifndef POL_RUNTIME_REGION_INFERRED_H
#define POL_RUNTIME_REGION_INFERRED_H

#include <polder/infer.h>

/* NULL for the handle of a region. */
static inline struct pol_impl_slot *slot_named_by(const pol_region *handle)
{
    uintptr_t word = (uintptr_t)handle;
    return word & POL_IMPL_SLOT_TAG ? (struct pol_impl_slot *)(word - POL_IMPL_SLOT_TAG) : NULL;
}

/* As a run starts. */
void pol__slots_start(void);
/* Memory from the slot's buffer, not zeroed, or NULL. */
void *pol__slot_take(struct pol_impl_slot *slot, size_t size, size_t align);
/* After an allocation in the slot's region. */
void pol__slot_refill(struct pol_impl_slot *slot);

#endif
