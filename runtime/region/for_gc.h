/* All that runtime/gc/ may use of runtime/region/: the descriptor, pauses, followers, and the
 * functions here. runtime/gc/for_regions.h is the other direction. */
#ifndef POL_RUNTIME_REGION_FOR_GC_H
#define POL_RUNTIME_REGION_FOR_GC_H

#include "polder/alloc.h"
#include "runtime/region/followers.h"
#include "runtime/region/pause.h"
#include "runtime/region/region.h"

/* What the handle names. Misuse of `call` unless `self` may use it. */
struct region *pol__region_for_use(struct goroutine *self, const pol_region *handle,
                                   const char *call);
/* Releases the holds that finalizers left to `self`. May wait; runs user code. */
void pol__release_orphans(struct goroutine *self);
/* Whether links lead from one to the other, or they are the same. Takes the topology lock. */
bool pol__is_linked(struct region *from, const pol_region *to);
/* With POLDER_DEBUG=check, before a collection and with nothing claimed: see borrowing.c. May wait.
 */
void pol__check_borrowers(struct goroutine *self, struct region *region, bool last_chance);

/* ---- With the holders stopped ---- */

/* `channel` has the message in its buffer, or had until lately; or it is NULL. */
typedef void parcel_visitor(void *context, const void *channel, const void *start, size_t size);

/* Shows the messages of the region's parcels. Bystanders may be sealing more. If nobody can read
 * the region again unless they receive from one channel, it returns that. */
const void *pol__visit_parcels(struct region *region, parcel_visitor *visit, void *context);
/* Shows its registered roots and the arguments of its deferred functions. */
void pol__visit_attachments(struct region *region, root_visitor *visit, void *context);

/* Visits the regions with channels that the paused goroutines can use, or holders of
 * `more_handles` could, which may be NULL; but not those that are claimed. It may visit one twice,
 * or one that is gone. Returns how many it had to look at. */
size_t pol__each_usable_region(const struct pause *pause, const struct pointer_set *more_handles,
                               void (*visit)(struct region *region, void *context), void *context);

/* Visits the allocation buffers of a goroutine that name a region. */
void pol__each_buffer(struct goroutine *goroutine,
                      void (*visit)(struct pol_impl_buffer *buffer, void *context), void *context);
/* Under the lock of the buffer's region: gives back what is left of it. */
void pol__buffer_empty(struct region *region, struct pol_impl_buffer *buffer);

#endif
