/* All talk with AddressSanitizer, ThreadSanitizer and Valgrind. In an ordinary build the hooks on
 * fast paths compile to nothing, and a fiber takes no room.
 *
 * ThreadSanitizer has two scopes. In both, each goroutine is a fiber.
 *
 * In the runtime scope the library is instrumented like any code, and the fiber changes with the
 * stack. The only edges are those that our own atomics make, so they are what is checked.
 *
 * In the program scope the library is not instrumented, and the fiber changes at the ends of a
 * runtime call: inside one, a thread is a fiber of its own whose accesses are ignored. So the
 * runtime orders nothing but what it declares with the hooks below, and whoever has claimed a
 * waiting goroutine may act in its name. Memory that is used again has its history forgotten. */
#ifndef POL_PLATFORM_SANITIZER_H
#define POL_PLATFORM_SANITIZER_H

#include "platform/compiler.h"

#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__has_feature)
#define HAS_FEATURE(name) __has_feature(name)
#else
#define HAS_FEATURE(name) 0
#endif

#if defined(__SANITIZE_ADDRESS__) || HAS_FEATURE(address_sanitizer)
#define WITH_ASAN 1
#else
#define WITH_ASAN 0
#endif

#if defined(POL_IMPL_TSAN_PROGRAM)
#define TSAN_PROGRAM 1
#define TSAN_RUNTIME 0
#elif defined(__SANITIZE_THREAD__) || HAS_FEATURE(thread_sanitizer)
#define TSAN_PROGRAM 0
#define TSAN_RUNTIME 1
#else
#define TSAN_PROGRAM 0
#define TSAN_RUNTIME 0
#endif
#define WITH_TSAN (TSAN_PROGRAM + TSAN_RUNTIME)

/* On a function that reads memory which is not its own, as a conservative scan does. */
#define UNSANITIZED __attribute__((no_sanitize("address", "thread")))
/* On a function that must not enter ThreadSanitizer at all, not even to note its frame. */
#if WITH_TSAN && __has_attribute(disable_sanitizer_instrumentation)
#define UNSEEN_BY_TSAN __attribute__((disable_sanitizer_instrumentation))
#elif WITH_TSAN
#define UNSEEN_BY_TSAN UNSANITIZED
#else
#define UNSEEN_BY_TSAN
#endif
/* On a function that never returns, whose frame would stay poisoned for the stack's next user. */
#define LEAVES_NO_POISON __attribute__((no_sanitize("address")))
/* On a function whose variables must be on the stack itself, and not in a fake frame. */
#define NO_FAKE_FRAME __attribute__((no_sanitize("address")))

/* ---- Memory ---- */

/* False unless Valgrind's headers were there at build time. */
extern INTERNAL bool pol__under_valgrind;
/* Also true if only the program was built with AddressSanitizer. */
extern INTERNAL bool pol__memory_is_watched;

void pol__sanitizer_poison(const void *start, size_t size, bool poison);
/* Reads a word that may be poisoned or undefined, without a complaint now or later. */
uintptr_t pol__valgrind_peek(const void *address);

/* Whether poisoning has any effect. */
static inline bool sanitizer_is_watching(void)
{
    return unlikely(pol__memory_is_watched);
}

/* From now on, a use of these bytes is an error. */
static inline void sanitizer_poison(const void *start, size_t size)
{
    if (sanitizer_is_watching())
        pol__sanitizer_poison(start, size, true);
}

static inline void sanitizer_unpoison(const void *start, size_t size)
{
    if (sanitizer_is_watching())
        pol__sanitizer_poison(start, size, false);
}

/* For a mapping that may hold the only pointer to something from malloc. Before it is unmapped it
 * is closed with the same range, which also unpoisons it. */
void pol__sanitizer_mapping_open(const void *start, size_t size);
void pol__sanitizer_mapping_close(const void *start, size_t size);

void pol__tsan_forget(const void *start, size_t size);
void pol__tsan_move(const void *to, const void *from, size_t size);

/* These aligned bytes begin a new life: earlier accesses and releases there no longer count. */
static inline void sanitizer_forget(const void *start, size_t size)
{
    if (TSAN_PROGRAM)
        pol__tsan_forget(start, size);
}

/* An item has moved, and with it any lock or atomic inside. */
static inline void sanitizer_moved(const void *to, const void *from, size_t size)
{
    if (TSAN_PROGRAM)
        pol__tsan_move(to, from, size);
}

/* ---- Runs and threads ---- */

/* Prints why, and returns false, if the program has a sanitizer that this build cannot serve. */
bool pol__sanitizer_is_usable(void);

void pol__tsan_thread_begin(void);
void pol__tsan_thread_end(bool was_goroutine);

/* Around a thread's time in the runtime. */
static inline void sanitizer_thread_begin(void)
{
    if (TSAN_PROGRAM)
        pol__tsan_thread_begin();
}

/* What the thread does next comes after every goroutine that is over; or, for one that was itself
 * a goroutine, what it has done comes before the end of the run. */
static inline void sanitizer_thread_end(bool was_goroutine)
{
    if (TSAN_PROGRAM)
        pol__tsan_thread_end(was_goroutine);
}

/* ---- Stacks ---- */

struct sanitizer_stack {
#if WITH_ASAN
    const void *low;
    size_t size;
    void *fake_frames; /* kept for the stack's next user: making them is slow */
    struct sanitizer_stack *next, **link;
#endif
    unsigned valgrind_id;
};

/* Before a stack is first run on, and when its contents go. */
void pol__sanitizer_stack_open(struct sanitizer_stack *stack, const char *low, const char *high);
void pol__sanitizer_stack_close(struct sanitizer_stack *stack, const char *low, const char *high);

/* ---- Fibers ---- */

/* What a sanitizer knows of a goroutine, or of a thread's own stack. All-zero is nobody. */
struct sanitizer_fiber {
#if WITH_ASAN
    struct sanitizer_stack *stack;
    void *fake_frames; /* as of the last switch or capture */
#elif WITH_TSAN
    void *state;           /* ThreadSanitizer's */
    const void *call_site; /* of the runtime call that it is in */
    uint64_t serial;       /* 0 if `state` is a thread's own */
#endif
};

void pol__fiber_create(struct sanitizer_fiber *fiber, struct sanitizer_fiber *parent,
                       const char *name);
void pol__fiber_adopt_thread(struct sanitizer_fiber *fiber);
void pol__fiber_bind(struct sanitizer_fiber *fiber, struct sanitizer_stack *stack);
void pol__fiber_destroy(struct sanitizer_fiber *fiber);
void pol__fiber_switch_begin(struct sanitizer_fiber *from, const struct sanitizer_fiber *to,
                             void *flag);
void pol__fiber_switch_end(void);
void pol__fiber_capture(struct sanitizer_fiber *fiber);

/* For a new goroutine, which comes after all that `parent` has done; NULL stands for the thread. */
static inline void sanitizer_fiber_create(struct sanitizer_fiber *fiber,
                                          struct sanitizer_fiber *parent, const char *name)
{
    if (WITH_TSAN)
        pol__fiber_create(fiber, parent, name);
}

/* Makes `fiber` stand for the calling thread on its own stack. */
static inline void sanitizer_fiber_adopt_thread(struct sanitizer_fiber *fiber)
{
    if (WITH_ASAN + WITH_TSAN)
        pol__fiber_adopt_thread(fiber);
}

/* Before a goroutine first runs on the stack [low, high). */
static inline void sanitizer_fiber_bind(struct sanitizer_fiber *fiber,
                                        struct sanitizer_stack *stack, const char *low,
                                        const char *high)
{
    if (WITH_ASAN)
        pol__fiber_bind(fiber, stack);
    sanitizer_forget(low, (size_t)(high - low));
}

/* A goroutine may destroy its own, if it then switches away for good. */
static inline void sanitizer_fiber_destroy(struct sanitizer_fiber *fiber)
{
    if (WITH_TSAN)
        pol__fiber_destroy(fiber);
}

/* Around a change of stacks that releases `flag`. The second runs on the new stack. */
static ALWAYS_INLINE void sanitizer_switch_begin(struct sanitizer_fiber *from,
                                                 const struct sanitizer_fiber *to, void *flag)
{
    if (WITH_ASAN + TSAN_RUNTIME)
        pol__fiber_switch_begin(from, to, flag);
}

static ALWAYS_INLINE void sanitizer_switch_end(void)
{
    if (WITH_ASAN)
        pol__fiber_switch_end();
}

/* The caller's stack is about to be read, though it does not switch. */
static ALWAYS_INLINE void sanitizer_capture(struct sanitizer_fiber *fiber)
{
    if (WITH_ASAN)
        pol__fiber_capture(fiber);
}

typedef void range_visitor(void *context, const void *start, size_t size);

void pol__fiber_visit_frames(const struct sanitizer_fiber *fiber, const void *start, size_t size,
                             range_visitor *visit, void *context);

/* AddressSanitizer may keep a function's variables in a fake frame, off the stack. Shows those of
 * a quiet fiber that a word of the given range points to. */
static inline void sanitizer_visit_fake_frames(const struct sanitizer_fiber *fiber,
                                               const void *start, size_t size, range_visitor *visit,
                                               void *context)
{
    if (WITH_ASAN)
        pol__fiber_visit_frames(fiber, start, size, visit, context);
}

/* ---- The ends of a runtime call ---- */

void pol__tsan_enter(struct sanitizer_fiber *fiber, const void *call_site);
void pol__tsan_leave(struct sanitizer_fiber *fiber);

static ALWAYS_INLINE void sanitizer_enter(struct sanitizer_fiber *fiber)
{
    if (TSAN_PROGRAM)
        pol__tsan_enter(fiber, __builtin_return_address(0));
}

static ALWAYS_INLINE void sanitizer_leave(struct sanitizer_fiber *fiber)
{
    if (TSAN_PROGRAM)
        pol__tsan_leave(fiber);
}

/* ---- The memory model ---- */

enum fiber_action {
    ACTION_ACQUIRE,
    ACTION_RELEASE,
    ACTION_READ,
    ACTION_WRITE,
    ACTION_ATOMIC_WRITE
};

/* `fiber` is the caller's, or that of a goroutine which is kept inside a runtime call. */
void pol__tsan_act(struct sanitizer_fiber *fiber, enum fiber_action action, const void *address,
                   size_t size);

/* An edge: what came before a release of `key` happens before what follows a later acquire. */
static inline void sanitizer_release(struct sanitizer_fiber *fiber, const void *key)
{
    if (TSAN_PROGRAM)
        pol__tsan_act(fiber, ACTION_RELEASE, key, 0);
}

static inline void sanitizer_acquire(struct sanitizer_fiber *fiber, const void *key)
{
    if (TSAN_PROGRAM)
        pol__tsan_act(fiber, ACTION_ACQUIRE, key, 0);
}

/* The runtime touches the program's memory for a goroutine. `start` may be NULL. */
static inline void sanitizer_reads(struct sanitizer_fiber *fiber, const void *start, size_t size)
{
    if (TSAN_PROGRAM)
        pol__tsan_act(fiber, ACTION_READ, start, size);
}

static inline void sanitizer_writes(struct sanitizer_fiber *fiber, const void *start, size_t size)
{
    if (TSAN_PROGRAM)
        pol__tsan_act(fiber, ACTION_WRITE, start, size);
}

/* Of one byte, which keeps its value. That races with a read, but not with another such write. */
static inline void sanitizer_writes_atomically(struct sanitizer_fiber *fiber, const void *byte)
{
    if (TSAN_PROGRAM)
        pol__tsan_act(fiber, ACTION_ATOMIC_WRITE, byte, 1);
}

/* Keys for the edges that have no object. */
enum shared_edge {
    EDGE_RUN_END, /* from each goroutine's end */
    EDGE_CANCEL,
    EDGE_IO, /* from a write to a descriptor, to a later read of any */
    SHARED_EDGES
};
extern INTERNAL char pol__shared_edges[SHARED_EDGES];

void pol__tsan_retire(struct sanitizer_fiber *fiber);

/* Releases EDGE_RUN_END for a goroutine that will never run again, as destroying its fiber does. */
static inline void sanitizer_retire(struct sanitizer_fiber *fiber)
{
    if (TSAN_PROGRAM)
        pol__tsan_retire(fiber);
}

/* ---- Signals ---- */

/* ThreadSanitizer puts a signal off until the fiber that got it next calls libc or uses an atomic,
 * which a computation or a restarted system call may never do. */

void pol__tsan_expedite(int number);
void pol__tsan_stop_expediting(int number);
void pol__tsan_bypass(int number, void (*handler)(int));
void pol__tsan_deliver_signals(void);
void *pol__tsan_interrupt(void *resumed);
const ucontext_t *pol__tsan_signal_context(void);

/* After a handler was installed: runs it at once, unless the signal lands in the sanitizer's own
 * code. So a sender has to keep trying. */
static inline void sanitizer_expedite_signal(int number)
{
    if (WITH_TSAN)
        pol__tsan_expedite(number);
}

static inline void sanitizer_stop_expediting(int number)
{
    if (WITH_TSAN)
        pol__tsan_stop_expediting(number);
}

/* After `handler` was installed: always runs it at once. It, and all that it calls, must be
 * UNSEEN_BY_TSAN and keep away from the functions of libc that the sanitizer intercepts. */
static inline void sanitizer_bypass_signal(int number, void (*handler)(int))
{
    if (WITH_TSAN)
        pol__tsan_bypass(number, handler);
}

/* Around a system call that libc has no part in. */
static inline void sanitizer_deliver_signals(void)
{
    if (TSAN_PROGRAM)
        pol__tsan_deliver_signals();
}

/* In the handler of an expedited signal, which was passed `given`: where the thread is interrupted.
 * NULL if the signal was put off after all, and the frames of that moment are gone. */
static inline const ucontext_t *sanitizer_signal_context(const ucontext_t *given)
{
    return WITH_TSAN ? pol__tsan_signal_context() : given;
}

/* Around runtime work in a signal handler. */
static inline void *sanitizer_interrupt_begin(void)
{
    return TSAN_PROGRAM ? pol__tsan_interrupt(NULL) : NULL;
}

static inline void sanitizer_interrupt_end(void *interrupted)
{
    if (TSAN_PROGRAM)
        pol__tsan_interrupt(interrupted);
}

#endif
