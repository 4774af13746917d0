#include "preload/stop.h"

#include "platform/clock.h"
#include "platform/process.h"
#include "polder/base.h"
#include "preload/listing.h"
#include "preload/mutator.h"
#include "preload/protocol.h"
#include "preload/signals.h"
#include "sched/suspend/interrupt.h"

#include <stdlib.h>
#include <string.h>
#include <sys/single_threaded.h>
#include <unistd.h>

/* Until then a thread that has not stopped is not worth a look at /proc. */
#define LOOK_AFTER (100 * POL_USEC)

enum {
    ROUNDS_MAX = 64,
    STAT_BLOCKED_FIELD = 32,
};

/* The kernel's encoding, for a thread whose pthread_t we do not have. */
static clockid_t cpu_clock_of(pid_t id)
{
    return (clockid_t)(~(unsigned)id << 3 | 6);
}

static void *as_member(pid_t id)
{
    return (void *)(uintptr_t)id;
}

static void ask(struct mutator *mutator)
{
    uint32_t state = atomic_load(&mutator->state);
    while ((state == MUTATOR_RUNNING || state == MUTATOR_QUIET) &&
           !atomic_compare_exchange_strong(&mutator->state, &state,
                                           state == MUTATOR_QUIET ? MUTATOR_HELD : MUTATOR_ASKED))
        continue;
    if (state == MUTATOR_RUNNING)
        signals_send_stop(mutator->id);
}

static struct mutator *record_of(pid_t id)
{
    FOR_EACH_MUTATOR(mutator)
    {
        if (atomic_load(&mutator->state) >= MUTATOR_RUNNING && mutator->id == id)
            return mutator;
    }
    return NULL;
}

struct thread_status {
    char state;
    bool blocks_our_signal;
};

static struct thread_status status_of(pid_t id)
{
    char path[64], text[1024];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/stat", (int)id);
    pol__read_text(path, text, sizeof text);
    unsigned long blocked = strtoul(pol__stat_field(text, STAT_BLOCKED_FIELD), NULL, 10);
    return (struct thread_status){*pol__stat_field(text, 3), blocked >> (PRELOAD_SIGNAL - 1) & 1};
}

static void vacate(struct mutator *mutator, pid_t id)
{
    pol__lock(&mutators.lock);
    if (mutator && mutator->id == id && atomic_load(&mutator->state) == MUTATOR_ASKED)
        atomic_store(&mutator->state, MUTATOR_VACANT);
    pol__unlock(&mutators.lock);
}

/* Waits until the thread is held, is gone, or is found to be a sleeper. A main thread that has
 * ended before the others counts as a sleeper. `mutator` is NULL for one that we do not know. */
static bool await(struct stop *stop, pid_t id, struct mutator *mutator)
{
    int64_t began = mutator ? stop->began : real_now();
    struct cpu_samples samples = {.next_look = began + stop->patience / 2};
    for (unsigned attempts = 0;; pol__back_off(&attempts)) {
        if (!mutator)
            mutator = record_of(id);
        if (mutator && (atomic_load(&mutator->state) != MUTATOR_ASKED || mutator->id != id))
            return true;
        if (!thread_exists(id)) {
            vacate(mutator, id);
            return true;
        }
        if (real_now() - began < LOOK_AFTER)
            continue;
        int64_t cpu = clock_read(cpu_clock_of(id));
        struct thread_status status = status_of(id);
        if (status.state == 'Z' && mutator) {
            vacate(mutator, id);
            return true;
        }
        if (status.state == 'Z' ||
            (!mutator && status.state == 'S' && status.blocks_our_signal && !record_of(id))) {
            stop->sleepers_cpu += cpu;
            return pol__set_add(&stop->sleepers, as_member(id));
        }
        if (pol__ignores_interrupt(id, cpu_clock_of(id), &samples, stop->patience))
            return false;
    }
}

struct thread_search {
    struct stop *stop;
    const struct pointer_set *held;
    bool lists_us, is_late;
};

/* A thread that has no record makes one when it gets the signal. */
static bool await_if_unknown(void *context, int directory, const char *name)
{
    (void)directory;
    struct thread_search *search = context;
    pid_t id = (pid_t)strtol(name, NULL, 10);
    search->lists_us |= id == local.mutator->id;
    if (!pol__set_has(search->held, as_member(id)) &&
        !pol__set_has(&search->stop->sleepers, as_member(id))) {
        signals_send_stop(id);
        search->is_late = !await(search->stop, id, NULL);
    }
    return !search->is_late;
}

static enum stop_result await_unknown(struct stop *stop, const struct pointer_set *held)
{
    struct thread_search search = {.stop = stop, .held = held};
    list_numbered("/proc/self/task", await_if_unknown, &search);
    return search.is_late ? STOP_LATE : search.lists_us ? STOP_DONE : STOP_NO_PROC;
}

/* Those that are held stay so, and make no threads. So when the kernel counts no others, all is
 * still. */
static enum stop_result await_round(struct stop *stop, struct pointer_set *held, bool *is_still)
{
    FOR_EACH_MUTATOR(mutator)
    {
        if (atomic_load(&mutator->state) == MUTATOR_ASKED && !await(stop, mutator->id, mutator))
            return STOP_LATE;
        bool counts = mutator == local.mutator || atomic_load(&mutator->state) == MUTATOR_HELD;
        if (counts && !pol__set_has(held, as_member(mutator->id)) &&
            !pol__set_add(held, as_member(mutator->id)))
            return STOP_LATE;
    }
    if (!stop_has_held(stop)) {
        pol__set_clear(&stop->sleepers);
        stop->sleepers_cpu = 0;
    }
    *is_still = pol__process_threads() == held->count + stop->sleepers.count;
    return *is_still ? STOP_DONE : await_unknown(stop, held);
}

enum stop_result stop_others(struct stop *stop)
{
    pol__lock(&mutators.lock);
    mutators.stopping = true;
    FOR_EACH_MUTATOR(mutator)
    {
        if (mutator != local.mutator)
            ask(mutator);
    }
    pol__unlock(&mutators.lock);
    if (__libc_single_threaded)
        return STOP_DONE;
    stop->began = real_now();
    struct pointer_set held = {0};
    enum stop_result result = STOP_DONE;
    bool is_still = false;
    for (int round = 0; result == STOP_DONE && !is_still; round++)
        result = round < ROUNDS_MAX ? await_round(stop, &held, &is_still) : STOP_LATE;
    pol__set_clear(&held);
    return result;
}

bool stop_has_held(const struct stop *stop)
{
    int64_t cpu = 0;
    for (size_t i = 0; i < stop->sleepers.count; i++)
        cpu += clock_read(cpu_clock_of((pid_t)(uintptr_t)pointer_set_at(&stop->sleepers, i)));
    return cpu == stop->sleepers_cpu;
}

void resume_others(struct stop *stop)
{
    pol__set_clear(&stop->sleepers);
    pol__lock(&mutators.lock);
    mutators.stopping = false;
    FOR_EACH_MUTATOR(mutator)
    {
        uint32_t state = MUTATOR_ASKED;
        if (!atomic_compare_exchange_strong(&mutator->state, &state, MUTATOR_RUNNING) &&
            state == MUTATOR_HELD)
            atomic_store(&mutator->state, MUTATOR_QUIET);
    }
    pol__unlock(&mutators.lock);
    atomic_fetch_add(&mutators.resumptions, 1);
    pol__futex_wake(&mutators.resumptions);
}
