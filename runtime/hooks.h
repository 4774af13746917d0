/* What the rest of the runtime needs from regions.
 *
 * Unless a comment says otherwise, a function that takes `self` is called between pol__enter()
 * and pol__leave(), with no lock held, and keeps its thread. One that "may wait" is a safepoint:
 * collections can happen inside it. One that "runs user code" leaves and re-enters the runtime to
 * call deferred functions, which may park.
 *
 * Lock order: topology -> a region's objects -> an object's own lock (a channel's) -> a region
 * -> page pools. */
#ifndef POL_RUNTIME_HOOKS_H
#define POL_RUNTIME_HOOKS_H

#include <polder/region.h>
#include <polder/type.h>

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct goroutine;

/* ---- A run ---- */

/* Before any goroutine exists, once the worker count and the debug flags are known. */
int pol__regions_start(unsigned workers);

/* On the first goroutine, after its function: forbids collections and waits out those that run. */
void pol__regions_quiesce(struct goroutine *self);

/* Before that: gives the goroutines that run clean-ups about a second to end, and starts no more.
 */
void pol__cleanups_await(struct goroutine *self);

/* After quiescing, once the others are dropped: reclaims every region. Runs user code. */
void pol__regions_finish(struct goroutine *self);

/* After the workers have stopped: frees all memory that no straggler can reach. */
void pol__regions_stop(void);

/* After that: forgets the tickets that nobody redeemed. */
void pol__tickets_stop(void);

/* For the monitor, a few times a second: returns idle pages to the system. True while some are
 * left for a later call. */
bool pol__regions_housekeep(void);

struct region_totals {
    uint64_t created, reclaimed; /* pol_global() is not counted; a merge reclaims one */
    uint64_t collections, minor_collections, bytes_moved;
    int64_t pause_max, pause_total;
    uint64_t work; /* of all collections, in bytes scanned or their worth */
    size_t bytes;  /* pages in use by all regions */
};

/* From any thread. After a run it gives that run's final figures. */
struct region_totals pol__region_totals(void);

/* From any thread, during a run: reports each live region, with no lock held. */
void pol__regions_each(void (*visit)(const pol_region_info *info, void *context), void *context);

/* Inside the runtime: whether the address is in a moving region. No other becomes one. */
bool pol__may_move(const void *address);

/* The scheduler's hook of that name. */
bool pol__rouse(struct goroutine *goroutine);

/* For what only POLDER_DEBUG=strict forbids: reports it, and aborts unless pol_explore is running.
 */
void pol__fail_strictly(const char *call, const char *cause, const char *fix);

/* ---- Holds ---- */

/* Gives `child`, which cannot run yet, a hold on each region that `self` can reach and that an
 * aligned word of `arguments` names or points into, and on each of `regions` (misuse of `call`
 * unless `self` can reach them). Never waits. All or nothing: POL_OK or POL_ENOMEM.
 *
 * From here on collectors may suspend `child` and visit its roots, so its arguments must be in
 * place, the spawn must not fail any more, and `self` must finish it before its next safepoint. */
int pol__holds_inherit(struct goroutine *self, struct goroutine *child, const void *arguments,
                       size_t size, pol_region *const *regions, size_t region_count,
                       const char *call);

/* Counts the regions that `self` holds itself, other than `except`, and stores their handles if
 * `handles` is not NULL. Never waits. */
size_t pol__holds_list(struct goroutine *self, const pol_region *except, pol_region **handles);

/* Before a goroutine's (or an attached thread's) first user code. May wait. */
void pol__holds_begin(struct goroutine *self);

/* After its last: releases all that it holds. May wait; runs user code. */
void pol__holds_end(struct goroutine *self);

/* Whether `address` is in a region that `self` holds, or reaches through a link. */
bool pol__may_use(struct goroutine *self, const void *address);

/* Misuse of `call` unless `self` holds the region or reaches it through a link. */
void pol__require_holder(struct goroutine *self, pol_region *handle, const char *call);

/* With POLDER_DEBUG=check: the same for a channel's region, and unless the channel is alive. */
void pol__require_holder_of(struct goroutine *self, const void *channel, const char *call);

/* The second half alone, for any object. */
void pol__require_live_object(struct goroutine *self, const void *body, const char *noun,
                              const char *call);

/* Outside the runtime: pol_region_defer() of a function that may be dropped once `is_needed` is
 * false. That is called under the region's lock, so it must take no lock itself. */
int pol__region_defer_while(pol_region *handle, void (*fn)(void *), void *arg,
                            bool (*is_needed)(const void *arg), const char *call);

/* ---- Types ---- */

/* Outside the runtime: a description like `type` that outlasts its library, or NULL. */
const pol_type *pol__type_to_keep(const pol_type *type, const char *call);

/* ---- Objects: channels, groups, timers, descriptors ---- */

/* Reports memory whose aligned words may be pointers. */
typedef void object_visitor(const void *start, size_t size, void *context);

/* All are called with no lock of the object held, on a goroutine that may have lent its worker
 * (`self` is then good only for pol__parcel_drop). They must not park, wait, allocate in a region
 * or call malloc. Any may be NULL. */
struct object_ops {
    /* Reports all that the object keeps alive, under its own lock: bystanders may be using it. */
    void (*scan)(void *object, object_visitor *visit, void *context);
    /* Runs once, when the object is collected, or after the region's deferred functions. It must
     * see to it that nothing (a timer, a late waker) touches the object afterwards. */
    void (*finalize)(struct goroutine *self, void *object);
    /* Used instead of `scan` when all who can use the object are stopped. It reports to `pointers`
     * the memory that is known to hold nothing else, and the collector may then update that. */
    void (*scan_exactly)(void *object, object_visitor *words, object_visitor *pointers,
                         void *context);
};

/* Zeroed memory in the region that is aligned to 64 and never moves, or NULL. The ops may be called
 * while it is still all zero. Checks that `self` is a holder. May wait; runs user code. */
void *pol__object_new(struct goroutine *self, pol_region *handle, size_t size,
                      const struct object_ops *ops, const char *call);

/* The object has come to keep so many more bytes alive outside its region, or so many fewer. In a
 * collected region they count towards the next collection. Takes no lock. */
void pol__object_keeps(const void *body, int64_t bytes);

/* ---- Parcels: a hold in transit, with its message as roots ---- */

struct parcel;

/* By the sender, before it offers the message; its own hold is untouched. Misuse of `call` unless
 * it holds the region itself. NULL if there is no memory. Never waits. */
struct parcel *pol__parcel_new(struct goroutine *self, pol_region *handle, const void *message,
                               size_t size, const char *call);

/* For a new parcel that may have to wait in the buffer of `channel`. */
void pol__parcel_weigh(struct parcel *parcel, const void *channel);

/* Under the channel's lock, as the parcel leaves its buffer. */
void pol__parcel_unbuffer(struct parcel *parcel);

/* An identity for the hold by which `self` keeps the object alive. KEEPER_UNKNOWN if it has none on
 * the object's own region, so that any of its holds may be the one, through links. */
void *pol__keeper_of(struct goroutine *self, const void *object);
#define KEEPER_UNKNOWN NULL

/* For a parcel that is not sealed: the identity of the hold that it would take; and taking that
 * hold once more. */
void *pol__parcel_keeper(struct parcel *parcel);
void pol__parcel_hold_again(struct goroutine *self, struct parcel *parcel);

/* The send failed, or another case fired: frees a parcel that was not sealed. */
void pol__parcel_cancel(struct goroutine *self, struct parcel *parcel);

/* Moves one hold from the sender into the parcel. Called under the channel's lock as the message
 * is copied, by the sender or by whoever completes the send while the sender is parked. Never
 * waits. From then on the region may be reclaimed at any time: a sender that must still touch a
 * channel in it has to keep a second hold until then. `channel` is NULL unless the message goes
 * into its buffer. */
void pol__parcel_seal(struct parcel *parcel, const void *channel);

/* By the sender, after its parcel was sealed and before it returns to user code. */
void pol__parcel_sent(struct goroutine *self);

/* By the receiver, once it has the message: it now has the hold. Cannot fail. May wait. */
void pol__parcel_open(struct goroutine *self, struct parcel *parcel);

/* From a finalizer: nobody will receive this sealed parcel. Its hold is released soon after. */
void pol__parcel_drop(struct goroutine *self, struct parcel *parcel);

#endif
