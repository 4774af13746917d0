/* See pressure.h.
 *
 * The aim is seven eighths of what is allowed. The rest is for copies during a collection, and for
 * what happens between two looks. A region is collected once it has gained three times the room
 * that is left below the aim. But it always gets to allocate an eighth of what its collection will
 * scan, which bounds the collector's work for each allocated byte however much is alive. Past the
 * limit that share rises to a half, since collecting evidently does not help. It has to rise
 * slowly, or the garbage that it lets through would itself keep the process over the limit. */
#include "runtime/heap/pressure.h"

#include "platform/process.h"
#include "sched/choices.h"
#include "sched/settings.h"

#define LEAST_WORK (128 * KIB) /* what even the smallest collection costs */
#define SMALL_HEAP (2 * MIB)
#define SHORTEST_INTERVAL (10 * POL_MSEC)
#define LONGEST_INTERVAL (500 * POL_MSEC)
#define INTERVAL_WITHOUT_LIMIT (2 * POL_SEC) /* a cgroup may yet get one */
#define LARGEST_LIMIT ((size_t)1 << 60)      /* sums of a few sizes fit a ptrdiff_t */

enum {
    MARGIN_SHARE = 8,
    ROOM_FACTOR = 3,
    /* In 64ths of the work. The share rises by one for each half margin past the limit. */
    LEAST_SHARE = 8,
    GREATEST_SHARE = 32,
    /* Old items can die with nothing promoted, so a full collection follows this many budgets. */
    BUDGETS_PER_FULL = 8,
    /* Bytes a nanosecond. The next look comes before a program this fast can use up the room. */
    FASTEST_GROWTH = 8,
};

struct cgroup_files pol__pressure_cgroup = CGROUP_FILES_OF_SYSTEM;

static _Atomic ptrdiff_t margin; /* from the ceiling up to the limit */
static _Atomic size_t soft_limit, allowed_bytes;

static struct futex_lock lock; /* serializes changes to the above, and protects the next */
static size_t cgroup_allowance;

static _Atomic int64_t next_look;

static ptrdiff_t room_below_aim(void)
{
    return atomic_load(&pol__page_ceiling) - (ptrdiff_t)atomic_load(&pol__page_totals.in_use);
}

size_t pol__pressure_room(void)
{
    ptrdiff_t room = room_below_aim();
    return room > 0 ? (size_t)room : 0;
}

size_t pol__pressure_budget(size_t work)
{
    ptrdiff_t room = room_below_aim(), half_margin = atomic_load(&margin) / 2 + 1;
    ptrdiff_t steps = room < -2 * half_margin ? -room / half_margin - 2 : 0;
    ptrdiff_t share = steps < GREATEST_SHARE - LEAST_SHARE ? LEAST_SHARE + steps : GREATEST_SHARE;
    size_t least = (work > LEAST_WORK ? work : LEAST_WORK) / 64 * (size_t)share;
    size_t most = room <= 0                         ? 0
                  : room > (ptrdiff_t)LARGEST_LIMIT ? SIZE_MAX
                                                    : ROOM_FACTOR * (size_t)room;
    return most > least ? most : least;
}

bool pol__pressure_wants_full(size_t old_bytes, size_t live_after_full, uint64_t allocated)
{
    size_t promoted = old_bytes > live_after_full ? old_bytes - live_after_full : 0;
    return promoted >= pressure_budget(live_after_full) / 4 * 3 ||
           allocated / BUDGETS_PER_FULL >= pressure_budget(old_bytes);
}

/* Pages that are mostly garbage give back far more than their copies take. For the others there has
 * to be room for every region's copies, since any number may be collected at once. */
bool pol__pressure_allows_copying(size_t survivors, size_t condemned)
{
    return survivors <= condemned / 3 ||
           room_below_aim() >= (ptrdiff_t)atomic_load(&pol__page_totals.in_use) / 2;
}

/* The process at one moment. */
struct usage {
    size_t resident, in_use, dirty;
};

/* Without /proc, the heap is all that we know of. */
static struct usage measure(size_t resident)
{
    struct usage usage = {.resident = resident,
                          .in_use = atomic_load(&pol__page_totals.in_use),
                          .dirty = atomic_load(&pol__page_totals.dirty)};
    usage.resident = usage.resident ? usage.resident : usage.in_use + usage.dirty;
    return usage;
}

/* Under the lock. Returns how far the process is below the aim, or NO_CEILING. */
static ptrdiff_t set_ceiling(struct usage usage)
{
    size_t soft = atomic_load(&soft_limit);
    size_t allowed = soft && soft < cgroup_allowance ? soft : cgroup_allowance;
    atomic_store(&allowed_bytes, allowed == SIZE_MAX ? soft : allowed ? allowed : 1);
    if (allowed > LARGEST_LIMIT || collections_are_drawn()) {
        atomic_store(&pol__page_ceiling, NO_CEILING);
        return NO_CEILING;
    }
    ptrdiff_t room = (ptrdiff_t)(allowed - allowed / MARGIN_SHARE) - (ptrdiff_t)usage.resident;
    /* Dirty memory is room too: it will be used again, or given back. */
    size_t dirty = usage.dirty < usage.resident ? usage.dirty : usage.resident;
    atomic_store(&margin, (ptrdiff_t)(allowed / MARGIN_SHARE));
    atomic_store(&pol__page_ceiling, (ptrdiff_t)(usage.in_use + dirty) + room);
    return room;
}

/* If the limit is out of reach even without the dirty memory, giving that back at once would only
 * have it faulted in again after each collection. Then it merely ages faster. */
static void return_memory(struct usage usage, size_t excess)
{
    pol__pages_housekeep();
    size_t aged = usage.dirty - atomic_load(&pol__page_totals.dirty);
    aged = aged <= usage.dirty ? aged : 0;
    if (excess > aged && excess < usage.dirty + (size_t)atomic_load(&margin))
        pol__pages_release(excess - aged);
}

/* A look takes a descriptor for a moment, so a program with nothing to give back is spared it. */
static bool is_worth_a_look(void)
{
    return atomic_load(&pol__page_totals.in_use) + atomic_load(&pol__page_totals.dirty) >=
               SMALL_HEAP ||
           room_below_aim() < (ptrdiff_t)SMALL_HEAP;
}

void pol__pressure_watch(int64_t now)
{
    if (now < atomic_load(&next_look) || collections_are_drawn() || !is_worth_a_look())
        return;
    size_t resident = pol__process_resident();
    if (!resident) { /* out of descriptors, perhaps: what we knew is the best guess */
        atomic_store(&next_look, now + LONGEST_INTERVAL);
        return;
    }
    size_t allowance = pol__cgroup_memory(pol__pressure_cgroup, resident);
    pol__lock(&lock);
    cgroup_allowance = allowance;
    struct usage usage = measure(resident);
    ptrdiff_t room = set_ceiling(usage);
    int64_t interval = room / FASTEST_GROWTH;
    interval = interval < SHORTEST_INTERVAL ? SHORTEST_INTERVAL : interval;
    interval = interval < LONGEST_INTERVAL ? interval : LONGEST_INTERVAL;
    atomic_store(&next_look, now + (room == NO_CEILING ? INTERVAL_WITHOUT_LIMIT : interval));
    pol__unlock(&lock);
    if (room < 0)
        return_memory(usage, (size_t)-room);
}

void pol__pressure_start(void)
{
    struct usage usage =
        collections_are_drawn() ? (struct usage){0} : measure(pol__process_resident());
    pol__lock(&lock);
    cgroup_allowance = collections_are_drawn()
                           ? SIZE_MAX
                           : pol__cgroup_memory(pol__pressure_cgroup, usage.resident);
    atomic_store(&soft_limit, pol__settings.memory_limit);
    atomic_store(&next_look, 0);
    set_ceiling(usage);
    pol__unlock(&lock);
}

size_t pol_set_memory_limit(size_t bytes)
{
    struct goroutine *self = pol__enter("pol_set_memory_limit");
    pol__lock(&lock);
    size_t before = atomic_exchange(&soft_limit, bytes);
    set_ceiling(measure(pol__process_resident()));
    atomic_store(&next_look, 0);
    pol__unlock(&lock);
    pol__leave(self);
    return before;
}

struct memory_limits pol__memory_limits(void)
{
    return (struct memory_limits){atomic_load(&soft_limit), atomic_load(&allowed_bytes)};
}
