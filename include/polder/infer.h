/* Regions that the compiler places. */
#ifndef POL_INFER_H
#define POL_INFER_H

#include "channel.h"
#include "goroutine.h"
#include "region.h"

#ifdef __cplusplus
extern "C" {
#endif

#if defined(POL_IMPL_INFER) && !defined(__cplusplus)
#define POL_IMPL_AUTO pol_impl_auto()
#else
#define POL_IMPL_AUTO pol_global()
#endif

/** A region argument that means "work it out". It is pol_global(), except that `polder cc` puts the
 * item in a region of its own making wherever it can prove that the program cannot tell. */
#define POL_AUTO POL_IMPL_AUTO

/* The rest is called by what `polder cc` compiles. */

/* pol_global(), under a name that the compiler looks for. */
POL_API pol_region *pol_impl_auto(void);

enum {
    POL_IMPL_SLOT_REGION = 1, /* without this it stands for memory that needs no region */
    POL_IMPL_SLOT_COLLECTED = 2,
    POL_IMPL_SLOT_LINKS_GLOBAL = 4,
    POL_IMPL_SLOT_GIVEN = 8,   /* its region goes with the next message, or came with the last */
    POL_IMPL_SLOT_MARKER = 16, /* it has no region, but says what kind each message is to have */
    POL_IMPL_SLOT_TAKES_MERGES = 32, /* it is collected, and not shared */

    POL_IMPL_SLOT_FRAME_SIZE = 512,
    /* Added to the address of a slot that is not collected, this gives a handle to allocate with.
     */
    POL_IMPL_SLOT_TAG = 2
};

/* Where a frame keeps an inferred region, from its first use until its release. A pointer to a slot
 * that is NULL stands for pol_global(). */
struct pol_impl_slot {
    pol_region *region;
    uint32_t flags;
    uint32_t link_count;
    uintptr_t cursor, limit; /* for its next items: in the frame, or in a plain region */
    const char *name;
    struct pol_impl_slot *const *links; /* those that its items may point into */
    size_t to_skip; /* after a merge into it, this many structures come here from the start */
};

/* How much of the POL_IMPL_SLOT_FRAME_SIZE bytes after a slot its first items may use. Those who
 * check or watch a run get a region for everything. */
POL_API extern size_t pol_impl_frame_room;

/* The first function of a goroutine, with its own copies of the slots that it was started with. */
typedef void pol_impl_slot_entry(void *arg, struct pol_impl_slot *const *slots);

POL_API pol_region *pol_impl_slot_open(struct pol_impl_slot *slot);
POL_API void pol_impl_slot_close(struct pol_impl_slot *slot);
/* Whether the next structure is to begin in `young`, from where it may be merged into `home`. */
POL_API int pol_impl_slot_young(struct pol_impl_slot *young, struct pol_impl_slot *home);
POL_API void pol_impl_slot_merge(struct pol_impl_slot *young, struct pol_impl_slot *home);
POL_API int pol_impl_slot_send(pol_chan *ch, const void *value, size_t size, int64_t deadline,
                               struct pol_impl_slot *slot);
POL_API int pol_impl_slot_recv(pol_chan *ch, void *value, size_t size, int64_t deadline,
                               struct pol_impl_slot *slot);
POL_API int pol_impl_slot_start(const pol_impl_routine *routine, void *arg, size_t size,
                                const char *site, pol_group *group,
                                const pol_spawn_options *options, pol_impl_slot_entry *entry,
                                struct pol_impl_slot *const *slots, size_t count);
POL_API int pol_impl_slot_spawn(const char *site, const pol_spawn_options *options,
                                const char *name, const void *arg, size_t size,
                                pol_impl_slot_entry *entry, struct pol_impl_slot *const *slots,
                                size_t count);
/* For --count. A size of SIZE_MAX means that the item is a string. */
POL_API void pol_impl_count(const void *item, size_t size);

#ifdef __cplusplus
}
#endif

#endif
