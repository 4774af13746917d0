/* The program's threads, and how each comes to a stop.
 *
 * A thread is in one of three places. In the program's code, a signal stops it. Inside malloc it is
 * *busy*: the signal only leaves a note, and it stops on its way out. Only a busy thread takes the
 * heap's locks, so a collector finds them all free. In a call that blocks it is *quiet*: it has
 * saved its registers and changes no pointer, so a collector holds it there and sends no signal,
 * which would cut the call short.
 *
 *   RUNNING <-> QUIET     by the thread       RUNNING -> ASKED, QUIET -> HELD   by a collector
 *   ASKED    -> HELD      by the thread       ASKED -> RUNNING, HELD -> QUIET   as it resumes all
 *
 * A thread calls free() after the last of its destructors, so its record lasts until the kernel
 * says that it is gone. The next thread then gets the record, and the allocator with it. */
#ifndef POL_PRELOAD_MUTATOR_H
#define POL_PRELOAD_MUTATOR_H

#include "platform/context.h"
#include "platform/lock.h"

#include <pthread.h>

enum mutator_state {
    MUTATOR_VACANT,
    MUTATOR_RESERVED, /* for a thread that has yet to start */
    MUTATOR_RUNNING,
    MUTATOR_ASKED,
    MUTATOR_QUIET,
    MUTATOR_HELD,
};

/* On the stack of a quiet thread, in the frame that has its registers. */
struct quiet {
    struct context context;
    const uintptr_t *registers; /* if a signal stopped it between two calls */
    struct quiet *outer;
    struct _pthread_cleanup_buffer on_cancel;
};

struct mutator {
    _Alignas(2 * CACHE_LINE) _Atomic uint32_t state;
    _Atomic bool in_section;
    _Atomic bool is_ending;
    _Atomic pid_t id;
    struct quiet *quiet;
    struct allocator *_Atomic allocator;
    struct mutator *next;

    uintptr_t handle;                /* its pthread_t */
    uintptr_t stack_low, stack_base; /* the program's frames are between; 0 if that is not known */
    uintptr_t exit_frame;            /* those below this are exit()'s; or 0 */
    bool owns_stack;                 /* libc or the kernel made it */
    void *(*start)(void *);          /* these two while it is reserved */
    void *argument;
};

struct local {
    struct allocator *allocator;
    struct mutator *mutator;
    volatile bool busy, must_catch_up;
    _Atomic uint64_t put_off; /* the program's signals that we have blocked until it is not busy */
    void *signal_stack;       /* the kernel may have the only other pointer to it */
};

extern INTERNAL _Thread_local struct local local;

struct mutators {
    struct mutator *_Atomic first; /* records are only ever added, at the front */
    _Atomic pid_t process;
    _Atomic uint32_t resumptions;
    _Atomic uint32_t forking;

    /* Busy threads and the collector take it. It protects the rest, and who has which record. */
    _Alignas(CACHE_LINE) struct futex_lock lock;
    bool stopping;
};

extern INTERNAL struct mutators mutators;

#define FOR_EACH_MUTATOR(mutator) \
    for (struct mutator *mutator = atomic_load(&mutators.first); mutator; mutator = mutator->next)

/* ---- Records ---- */

/* Gives the calling thread the reserved record, or any if that is NULL. NULL if there is no memory.
 * The first call starts the heap. */
struct mutator *mutator_register(struct mutator *reserved);
struct mutator *mutator_reserve(void *(*start)(void *), void *argument);

static inline struct mutator *own_mutator(void)
{
    return likely(local.mutator) ? local.mutator : mutator_register(NULL);
}

bool thread_exists(pid_t id);
/* Under the lock: whether no thread has the record any more. */
bool mutator_is_vacant(struct mutator *mutator);

/* ---- Stopping ---- */

/* Stops, if a collector has asked for it. `interrupted` is NULL outside the signal's handler. */
void mutator_stop_here(const ucontext_t *interrupted);
/* That, and then takes the signals that were put off. */
void mutator_catch_up(void);

static ALWAYS_INLINE void busy_begin(void)
{
    local.busy = true;
    light_fence();
}

static ALWAYS_INLINE void busy_end(void)
{
    light_fence();
    local.busy = false;
    if (unlikely(local.must_catch_up))
        mutator_catch_up();
}

/* A section is busy work that fork() must not find half done: it takes locks, or changes lists. */
void section_begin(struct mutator *self);
void section_end(struct mutator *self);

/* The caller has saved `quiet->context`. */
void quiet_begin(struct mutator *self, struct quiet *quiet);
void quiet_end(struct mutator *self, struct quiet *quiet);

static inline bool is_quiet(const struct mutator *self)
{
    return atomic_load(&self->state) >= MUTATOR_QUIET;
}

/* Calls a function of libc, whose arguments are all integers or pointers, quietly. */
typedef long any_function(long, long, long, long, long, long);
long call_quietly(long first, long second, long third, long fourth, long fifth, long sixth,
                  any_function *function);

/* ---- fork(), for one who keeps collectors out ---- */

void mutators_before_fork(void);
void mutators_after_fork(bool in_child);

#endif
