/* The goroutine, and the two functions that begin and end every runtime call.
 *
 * Between pol__enter() and pol__leave() a goroutine is "inside the runtime": it has a worker to
 * itself and no signal stops it. It must not run the user's code there, nor malloc or stdio, whose
 * locks a suspended goroutine may own. Entering and leaving are safepoints, so it holds no lock of
 * the runtime's at either.
 *
 * A thread that wants something of a goroutine sets one of its attention bits and issues the heavy
 * fence. After that, either the thread sees that the goroutine is inside the runtime, or the
 * goroutine sees the bit before it does anything there. */
#ifndef POL_SCHED_GOROUTINE_H
#define POL_SCHED_GOROUTINE_H

#include "platform/context.h"
#include "platform/lock.h"
#include "platform/print.h"
#include "polder/base.h"

enum activity {
    ACTIVITY_QUIET,   /* `context` is saved and the stack above it does not change */
    ACTIVITY_RUNTIME, /* in a runtime call */
    ACTIVITY_USER,    /* in the user's code, perhaps blocked in the kernel */
};

enum attention {
    ATTENTION_RETAKE = 1,    /* its worker is wanted, or has been taken */
    ATTENTION_SUSPEND = 2,   /* `suspensions` is not zero */
    ATTENTION_DROPPED = 4,   /* its run is over */
    ATTENTION_STEP = 8,      /* every call is a step: see sched/choices.h */
    ATTENTION_FORKED = 16,   /* this is a forked child */
    ATTENTION_OUTSIDE = 32,  /* the stand-in for threads that run no goroutine */
    ATTENTION_STACK = 64,    /* its stack may be worked on, or have no guard */
    ATTENTION_DORMANT = 128, /* it must not run before the `rouse` hook has been called */
};

enum goroutine_phase {
    GOROUTINE_FREE,
    GOROUTINE_FRESH,
    GOROUTINE_STARTED
};

#define INLINE_ARGUMENT_BYTES 64

/* Wide enough that a large frame, from code built without stack probes, still lands in it. */
#define STACK_GUARD_SIZE ((size_t)64 << 10)

enum guard {
    GUARD_NONE,
    GUARD_REGION, /* it costs nothing, and stays */
    GUARD_MAPPING /* see sched/stacks/guards.h */
};

struct stack {
    char *low, *high;                /* the guard is below `low` */
    struct block *block;             /* NULL: see sched/stacks/special.h */
    struct wait_memory *wait_memory; /* of the goroutine that runs on it */
    uint16_t colour;                 /* the bytes below `high` that its goroutine leaves unused */
    uint8_t guard;
    bool warm;                        /* has been run on since its pages were last given back */
    struct sanitizer_stack sanitizer; /* open while it is warm */
};

/* Whether a goroutine's stack has pages that an earlier one dirtied. */
enum inheritance {
    INHERITED_NOTHING,
    INHERITED_LATELY,
    INHERITED_LONG_AGO
};

struct wait_reason;

struct goroutine {
    struct context context;
    _Atomic uint8_t attention; /* outlives the goroutine: its record may be marked while free */
    _Atomic uint8_t activity;
    _Atomic uint8_t phase;
    _Atomic bool canceled;
    bool stopped_by_signal;       /* then `thread->interrupted` says where */
    bool bound;                   /* only `thread` runs it, and runs nothing else */
    uint8_t at_gate;              /* how it waits to be resumed; under the gate lock */
    _Atomic bool has_run;         /* since its guard was last thought of as one to take */
    _Atomic int32_t outcome;      /* of its wait: see sched/park.h */
    _Atomic uint32_t suspensions; /* changes under the gate lock */
    struct worker *worker;        /* NULL while it runs without one */
    void *locals;                 /* what pol_impl_locals() returns */

    struct thread *thread;  /* the one that runs it, or last did; NULL if it waits for its own */
    struct goroutine *next; /* in a run queue, a wake list or a free list */
    union {
        struct goroutine *previous; /* among fresh goroutines */
        struct actor *actor;        /* what a seeded run keeps for it */
    };
    struct stack *stack;
    const struct wait_reason *wait_reason; /* meaningful while it is parked */
    const void *wait_object;
    uint64_t id;
    const char *name; /* or NULL: then the name of `entry` */

    const char *site; /* "file:line" of its start, or NULL */
    void (*entry)(void *);
    uint32_t argument_size; /* 0: `argument_pointer` is the argument itself */
    /* Once it has started, only the goroutine itself changes these three. */
    bool owns_name : 1;           /* `name` is from pol__meta_alloc() */
    bool has_deadline : 1;        /* its wait has */
    uint8_t foreign_locks : 6;    /* see sched/suspend/access.c */
    _Atomic bool sleeps_on_stack; /* while it is quiet: its thread has not switched away */
    _Atomic uint8_t inheritance;
    uint8_t slot;                          /* in its block of records */
    struct scope *scope;                   /* its groups and values, or NULL: see runtime/group.h */
    _Alignas(8) unsigned char runtime[32]; /* for the layer above; zero at first */

    union {
        _Alignas(CACHE_LINE) unsigned char argument_bytes[INLINE_ARGUMENT_BYTES];
        void *argument_pointer; /* also to a copy that does not fit above */
    };
};

static inline struct sanitizer_fiber *fiber_of(struct goroutine *goroutine)
{
    return &goroutine->context.fiber;
}

/* For a goroutine that is about to run, and may be in another core's cache or in none. The first
 * takes any address, and the second a goroutine that is queued or admitted. */
static inline void prefetch_record(const struct goroutine *goroutine)
{
    prefetch_to_write(goroutine);
    prefetch_to_write((const void *)((uintptr_t)goroutine + CACHE_LINE));
}

static inline void prefetch_stack(const struct goroutine *goroutine)
{
    /* Relaxed: the goroutine may still be leaving its stack, and then any value will do. */
    uintptr_t sp = __atomic_load_n(&goroutine->context.sp, __ATOMIC_RELAXED);
    for (uintptr_t line = 0; line < 5; line++)
        prefetch_to_write((const void *)(sp + line * CACHE_LINE));
}

/* What `entry` is called with. */
static inline void *goroutine_argument(struct goroutine *goroutine)
{
    bool is_inline = goroutine->argument_size - 1 < INLINE_ARGUMENT_BYTES;
    return is_inline ? goroutine->argument_bytes : goroutine->argument_pointer;
}

/* The layout of the thread-local pol_impl_thread, which is only ever reached through assembly. */
struct thread_words {
    void *locals;
    struct goroutine *current;
};

static ALWAYS_INLINE struct thread_words *thread_words(void)
{
    struct thread_words *words;
#if defined(__x86_64__)
    __asm__ volatile("movq %%fs:0, %0\n\taddq pol_impl_thread@gottpoff(%%rip), %0"
                     : "=r"(words)
                     :
                     : "cc");
#else
    uintptr_t offset;
    __asm__ volatile("adrp %1, :gottprel:pol_impl_thread\n\t"
                     "ldr %1, [%1, #:gottprel_lo12:pol_impl_thread]\n\t"
                     "mrs %0, tpidr_el0\n\tadd %0, %0, %1"
                     : "=r"(words), "=r"(offset));
#endif
    return words;
}

/* Never NULL: a thread outside the runtime gets a stand-in with ATTENTION_OUTSIDE and id 0. */
static ALWAYS_INLINE struct goroutine *pol__current(void)
{
    return thread_words()->current;
}

/* The caller's fiber, for telling ThreadSanitizer of a happens-before edge. NULL, at no cost, in
 * other builds. */
static ALWAYS_INLINE struct sanitizer_fiber *own_fiber(void)
{
    return TSAN_PROGRAM ? fiber_of(pol__current()) : NULL;
}

/* NULL restores the 512 zero bytes that a goroutine starts with. */
void pol__set_locals(struct goroutine *self, void *locals);

void pol__enter_slow(struct goroutine *self, const char *call);
void pol__leave_slow(struct goroutine *self);

static ALWAYS_INLINE bool needs_attention(struct goroutine *goroutine)
{
    light_fence();
    /* Acquire pairs with the clearing of ATTENTION_SUSPEND: we see what a collector moved. */
    return unlikely(atomic_load_explicit(&goroutine->attention, memory_order_acquire) != 0);
}

static inline bool has_attention(const struct goroutine *goroutine, unsigned bits)
{
    return atomic_load(&goroutine->attention) & bits;
}

static inline bool is_dropped(const struct goroutine *goroutine)
{
    return has_attention(goroutine, ATTENTION_DROPPED);
}

static ALWAYS_INLINE void set_activity(struct goroutine *goroutine, enum activity activity)
{
    /* Release pairs with the loads of whoever suspends it, runs it or takes its worker. */
    atomic_store_explicit(&goroutine->activity, (uint8_t)activity, memory_order_release);
}

/* `call` is the public name, for messages. Aborts outside the runtime. The goroutine stays on its
 * thread, but may get a different worker at each safepoint. */
static ALWAYS_INLINE struct goroutine *pol__enter(const char *call)
{
    struct goroutine *self = pol__current();
    set_activity(self, ACTIVITY_RUNTIME);
    sanitizer_enter(fiber_of(self));
    if (needs_attention(self))
        pol__enter_slow(self, call);
    return self;
}

static ALWAYS_INLINE void pol__leave(struct goroutine *self)
{
    set_activity(self, ACTIVITY_USER);
    if (needs_attention(self))
        pol__leave_slow(self);
    sanitizer_leave(fiber_of(self));
}

/* Inside a call, with no lock held: waits here for as long as the goroutine is suspended. This and
 * the two slow functions above are in sched/suspend/safepoint.c. */
void pol__safepoint(struct goroutine *self);

/* From sched/misuse.c. Aborts with "polder: CALL: goroutine 12 "name" CAUSE", where it was started,
 * and the fix. */
_Noreturn void pol__misuse(const char *call, const char *fix, const char *cause, ...)
    PRINTF_LIKE(3, 4) __attribute__((cold));

/* Writes `goroutine 12 "name"`, and returns `text`. */
#define GOROUTINE_LABEL_SIZE 128
const char *pol__goroutine_label(const struct goroutine *goroutine,
                                 char text[GOROUTINE_LABEL_SIZE]);

#endif
