/* A collection is the runtime's tracer, run once over the regions of all threads. It works on a
 * stack of its own: the caller's may be a small one, and must not be left with pointers on it. */
#include "preload/collect.h"

#include "platform/clock.h"
#include "platform/memory.h"
#include "preload/allocator.h"
#include "preload/own_memory.h"
#include "preload/process.h"
#include "preload/roots.h"
#include "preload/settings.h"
#include "preload/signals.h"
#include "preload/stop.h"

#include <inttypes.h>
#include <sys/resource.h>
#include <sys/single_threaded.h>

#define STACK_SIZE (256 * KIB)
#define GROWTH_MIN (4 * MIB)
#define HURRIED_GROWTH_MAX (32 * MIB)
#define PATIENCE_MIN (8 * POL_MSEC)
#define ENTRY_PATIENCE (60 * POL_SEC)

enum {
    ATTEMPTS_MAX = 8,  /* for a report, or before a warning */
    DOUBLINGS_MAX = 4, /* of the patience, for collections that can be put off */
    /* A collection was in vain if it freed less than this part of the growth. */
    FRUITFUL_SHARE = 16,
    TIME_SHARE = 16, /* collections of a small heap should take at most this part of the time */
};

static const char late[] = "a thread has SIGSTKFLT blocked, or does not leave a system call";
static const char no_proc[] = "/proc cannot be read, for want of it or of a descriptor";
static const char no_memory[] = "there is no memory";
static const char inside_malloc[] = "a signal handler has interrupted malloc";

struct job {
    inspector *inspect; /* NULL to free the garbage */
    void *context;
    int64_t patience;
    const char *failure;
    bool only_sweeps;
    size_t coming; /* bytes that are about to be allocated */
};

/* In our own memory, where it is no root. It belongs to whoever has set `is_taken`. */
static struct collector {
    char stack[STACK_SIZE];
    struct context own;
    struct job *job;
    struct collection collection;
    struct roots roots;
    int64_t began, ended; /* this collection; the one before */
    unsigned failures;
    bool has_warned;
    struct collector_stats {
        uint64_t collections, freed_bytes, freed_blocks;
        int64_t pause_total, pause_max;
    } stats;
} * collector;

static _Atomic bool is_taken, sweep_is_due;
static _Atomic int64_t next_sweep;          /* at the earliest */
static _Atomic size_t next_at = GROWTH_MIN; /* bytes of pages in use */
static _Atomic size_t allowed_growth = GROWTH_MIN;
/* For collections on request. Without a rest, the threads that one stopped might never run. */
static _Alignas(CACHE_LINE) _Atomic size_t counted;
static _Atomic int64_t rest_until;

bool collector_start(void)
{
    return (collector = pol__map(round_up(sizeof *collector, pol__page_size()))) != NULL;
}

/* ---- Pacing ---- */

/* What the program would allocate, at its latest rate, in many times the length of this pause. */
static size_t least_growth(void)
{
    int64_t pause = real_now() - collector->began, running = collector->began - collector->ended;
    double growth =
        (double)atomic_load(&allowed_growth) * (double)(TIME_SHARE * pause) / (double)(running + 1);
    return growth < HURRIED_GROWTH_MAX ? larger((size_t)growth, GROWTH_MIN) : HURRIED_GROWTH_MAX;
}

/* The heap may grow by what the next collection has to scan, beside the block that is coming. A
 * program that frees what it allocates gets twice that, since collections only cost it time. */
static void plan_next(const struct sweep_totals *totals, size_t coming)
{
    size_t scanned = totals->live_bytes - collector->roots.huge_bytes + collector->roots.bytes;
    bool was_in_vain = totals->freed_bytes < atomic_load(&allowed_growth) / FRUITFUL_SHARE;
    size_t growth = larger(least_growth(), larger(GROWTH_MIN, scanned) << was_in_vain);
    size_t in_use = atomic_load(&pol__page_totals.in_use);
    size_t next = larger(totals->live_bytes + growth, in_use + growth / 4) + coming;
    atomic_store(&next_at, was_in_vain ? larger(next, atomic_load(&next_at)) : next);
    atomic_store(&allowed_growth, growth);
    collector->failures = 0;
}

void collector_follow_shrinking(void)
{
    size_t lower = atomic_load(&pol__page_totals.in_use) + 2 * atomic_load(&allowed_growth);
    if (!collector->failures && lower < atomic_load(&next_at))
        atomic_store(&next_at, lower);
}

static void put_off(const char *failure)
{
    size_t in_use = atomic_load(&pol__page_totals.in_use);
    atomic_store(&next_at, in_use + larger(GROWTH_MIN, in_use / 8));
    if (++collector->failures < ATTEMPTS_MAX || collector->has_warned)
        return;
    collector->has_warned = true;
    pol__print("polder: garbage is not being collected: %s\n", failure);
}

/* ---- One collection ---- */

static const char *mark(struct collection *collection, bool only_sweeps)
{
    FOR_EACH_MUTATOR(mutator)
    {
        struct allocator *allocator = atomic_load(&mutator->allocator);
        if (!allocator)
            continue;
        if (!pol__set_add(&collection->pause.regions, &allocator->region))
            return no_memory;
        allocator_condemn(allocator, collection);
    }
    int error = only_sweeps ? 0 : roots_mark(&collector->roots, collection);
    return !error ? NULL : error == ENOMEM ? no_memory : no_proc;
}

static void collect_stopped(struct job *job, const struct stop *stop)
{
    struct collection *collection = &collector->collection;
    struct range bounds = own_memory_bounds();
    *collection = (struct collection){.deadline = POL_FOREVER,
                                      .blocks_start = bounds.start,
                                      .blocks_span = bounds.end - bounds.start};
    pol__trace_begin(collection);
    job->failure = mark(collection, job->only_sweeps);
    if (!job->failure && !stop_has_held(stop))
        job->failure = late;
    if (!job->failure && job->inspect)
        job->inspect(collection, job->context);
    pol__trace_end(collection);

    bool frees = !job->failure && !job->inspect && !job->only_sweeps;
    struct sweep_totals totals = {0};
    struct region *region;
    for (size_t i = 0; (region = claimed_region(collection, i)); i++)
        allocator_sweep(allocator_of(region), frees, &totals);
    pol__set_clear(&collection->pause.regions);
    if (frees)
        plan_next(&totals, job->coming);
    collector->stats.collections += !job->failure && !job->only_sweeps;
    collector->stats.freed_bytes += totals.freed_bytes;
    collector->stats.freed_blocks += totals.freed_blocks;
}

static void attempt(struct job *job)
{
    struct stop stop = {.patience = job->patience};
    enum stop_result result = stop_others(&stop);
    if (result == STOP_DONE)
        collect_stopped(job, &stop);
    else
        job->failure = result == STOP_LATE ? late : no_proc;
    resume_others(&stop);
}

/* A program that leaks memory may well leak descriptors too. */
static void attempt_with_more_descriptors(struct job *job)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur == limit.rlim_max ||
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max}) != 0)
        return;
    attempt(job);
    (void)setrlimit(RLIMIT_NOFILE, &limit);
}

static void run_job(void)
{
    struct job *job = collector->job;
    int64_t began = collector->began = real_now();
    attempt(job);
    if (job->failure == no_proc)
        attempt_with_more_descriptors(job);
    if (job->failure && !job->inspect && !job->only_sweeps)
        put_off(job->failure);

    int64_t pause = real_now() - began;
    if (job->only_sweeps)
        atomic_store(&next_sweep, began + (job->failure ? POL_SEC : pause));
    else
        collector->ended = began + pause;
    if (!__libc_single_threaded)
        atomic_store(&rest_until, began + 2 * pause);
    collector->stats.pause_total += pause;
    if (pause > collector->stats.pause_max)
        collector->stats.pause_max = pause;
    _Atomic uint8_t unused;
    context_jump(&collector->own, &local.mutator->quiet->context, &unused, 0);
}

/* The switch saves the caller's registers in this frame. */
static NOINLINE void run_on_own_stack(struct mutator *self)
{
    struct quiet quiet = {.outer = self->quiet};
    _Atomic uint8_t unused;
    self->quiet = &quiet;
    context_prepare(&collector->own, collector->stack + STACK_SIZE, run_job);
    context_inherit_modes(&collector->own);
    context_jump(&quiet.context, &collector->own, &unused, 0);
    self->quiet = quiet.outer;
}

static bool try_to_take(void)
{
    return !atomic_load(&is_taken) && !atomic_exchange(&is_taken, true);
}

static bool is_due(size_t coming)
{
    uint64_t every = malloc_settings.collect_every;
    return atomic_load(&pol__page_totals.in_use) + coming >= atomic_load(&next_at) ||
           (every && atomic_load(&counted) >= every);
}

/* False if another thread has the collector. Neither a handler of the program's nor cancellation
 * may come in between. Our own signal cannot be meant for us while we have it. */
static bool try_job(struct job *job)
{
    if (atomic_load(&is_taken))
        return false;
    int saved = errno, cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    uint64_t mask = signals_set_mask(UINT64_MAX);
    bool has_taken = try_to_take();
    if (has_taken) {
        busy_begin();
        if (!job->patience)
            job->patience = PATIENCE_MIN << smaller(collector->failures, DOUBLINGS_MAX);
        collector->job = job;
        run_on_own_stack(local.mutator);
        /* A collection that was asked for stays due while the patience can still grow. */
        if (job->failure != late || collector->failures > DOUBLINGS_MAX)
            atomic_store(&counted, 0);
        busy_end();
        collector_admit();
    }
    signals_set_mask(mask);
    pthread_setcancelstate(cancel_state, NULL);
    errno = saved;
    return has_taken;
}

static bool run_when_free(struct job *job)
{
    int64_t deadline = real_now() + ENTRY_PATIENCE;
    for (unsigned attempts = 0; !try_job(job); pol__back_off(&attempts)) {
        if (real_now() > deadline)
            return false;
    }
    return true;
}

static void sleep_until(int64_t deadline)
{
    for (_Atomic uint32_t nobody = 0; real_now() < deadline;)
        pol__futex_wait(&nobody, 0, deadline);
}

static bool may_collect(void)
{
    return process_has_started() && is_own_process() && !is_quiet(local.mutator);
}

void collector_ask_for_sweep(void)
{
    if (real_now() >= atomic_load(&next_sweep))
        atomic_store(&sweep_is_due, true);
}

void collect_if_due(size_t coming)
{
    if (unlikely(atomic_load(&sweep_is_due)) && atomic_exchange(&sweep_is_due, false) &&
        may_collect())
        try_job(&(struct job){.only_sweeps = true});
    if (!malloc_settings.collects || likely(!is_due(coming)) || !may_collect())
        return;
    if (malloc_settings.collect_every)
        sleep_until(atomic_load(&rest_until));
    if (is_due(coming))
        try_job(&(struct job){.coming = coming});
}

void collect_for_room(void)
{
    atomic_store(&next_at, 0); /* it may have had room for what failed to come */
    if (malloc_settings.collects && may_collect())
        run_when_free(&(struct job){0});
}

void collector_count(size_t bytes)
{
    if (unlikely(malloc_settings.collect_every))
        atomic_fetch_add(&counted, bytes);
}

const char *collector_inspect(inspector *inspect, void *context)
{
    if (local.busy)
        return inside_malloc;
    if (!own_mutator())
        return no_memory;
    struct job job = {
        .inspect = inspect, .context = context, .patience = PATIENCE_MIN, .failure = late};
    for (int tries = 0; job.failure == late && tries < ATTEMPTS_MAX; tries++) {
        if (tries)
            sleep_until(real_now() + job.patience / 4);
        if (!may_collect() || !run_when_free(&job))
            break;
        job.patience *= 2;
    }
    return job.failure;
}

void collector_exclude(void)
{
    for (unsigned attempts = 0; !try_to_take();)
        pol__back_off(&attempts);
}

void collector_admit(void)
{
    atomic_store(&is_taken, false);
}

void collector_forget_stats(void)
{
    collector->stats = (struct collector_stats){0};
}

void collector_print_stats(int fd)
{
    const struct collector_stats *stats = &collector->stats;
    pol__print_to(fd,
                  "polder: %s: %" PRIu64 " collections freed %" PRIu64 " bytes in %" PRIu64
                  " blocks; paused for %" PRId64 " us in all, %" PRId64 " us at most\n",
                  program_name, stats->collections, stats->freed_bytes, stats->freed_blocks,
                  stats->pause_total / POL_USEC, stats->pause_max / POL_USEC);
}
