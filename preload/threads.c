/* Threads that come and go. */
#include "preload/process.h"

#include "platform/process.h"
#include "polder/base.h"
#include "preload/ended_stacks.h"
#include "preload/interpose.h"
#include "preload/mutator.h"
#include "preload/reporter.h"
#include "preload/settings.h"
#include "preload/signals.h"

#include <string.h>
#include <threads.h>
#include <unistd.h>

DECLARE_NEXT(pthread_create);
DECLARE_NEXT(pthread_join);
DECLARE_NEXT(pthread_tryjoin_np);
DECLARE_NEXT(pthread_timedjoin_np);
DECLARE_NEXT(pthread_detach);

static pthread_key_t end_key;
static _Atomic bool has_key;
static _Atomic unsigned program_threads = 1; /* the main one, and those that we saw made */
static _Thread_local bool is_counted;

bool program_has_threads(void)
{
    return atomic_load(&program_threads) != 0;
}

static void uncount(void)
{
    if (atomic_fetch_sub(&program_threads, 1) == 1)
        reporter_wake();
}

static void on_thread_end(void *mutator)
{
    struct mutator *self = mutator;
    if (malloc_settings.records && self->owns_stack && self->id != getpid())
        ended_stacks_add(self);
    atomic_store(&self->is_ending, true);
    if (is_counted)
        uncount();
}

void watch_for_thread_end(struct mutator *self)
{
    if (atomic_load(&has_key))
        pthread_setspecific(end_key, self);
}

void threads_start(void)
{
    atomic_store(&has_key, pthread_key_create(&end_key, on_thread_end) == 0);
    watch_for_thread_end(local.mutator);
    is_counted = true;
}

void threads_after_fork(void)
{
    atomic_store(&program_threads, 1);
    is_counted = true;
}

NOINLINE void wipe_stack(size_t size)
{
    char below[size];
    explicit_bzero(below, size);
}

static NOINLINE void find_stack(struct mutator *self, uintptr_t base)
{
    char *low, *high;
    if (pol__thread_stack(&low, &high)) {
        self->stack_low = (uintptr_t)low;
        self->stack_base = base;
    }
    if (malloc_settings.records)
        ended_stacks_forget(self);
}

/* The record's argument is a root until the thread has the record. */
static void *run_thread(struct mutator *self, uintptr_t base)
{
    void *(*start)(void *) = self->start;
    void *argument = self->argument;
    __asm__ volatile("" : "+r"(argument) : : "memory");
    mutator_register(self);
    find_stack(self, base);
    if (malloc_settings.records)
        wipe_stack(WIPED_AT_START);
    return start(argument);
}

static void *run_program_thread(void *mutator)
{
    is_counted = true;
    void *result = run_thread(mutator, (uintptr_t)__builtin_frame_address(0));
    __asm__ volatile("" ::: "memory"); /* no tail call: this frame is the base */
    return result;
}

static void *run_own_thread(void *mutator)
{
    void *result = run_thread(mutator, (uintptr_t)__builtin_frame_address(0));
    __asm__ volatile("" ::: "memory");
    return result;
}

/* For attributes without a stack, libc gives the address that ends at zero. */
static bool brings_stack(const pthread_attr_t *attributes)
{
    void *low = NULL;
    size_t size = 0;
    return attributes && pthread_attr_getstack(attributes, &low, &size) == 0 &&
           (uintptr_t)low + size != 0;
}

static int create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                  struct mutator *mutator)
{
    if (!mutator)
        return EAGAIN;
    mutator->owns_stack = !brings_stack(attributes);
    int error = NEXT(pthread_create)(thread, attributes, run, mutator);
    if (error)
        atomic_store(&mutator->state, MUTATOR_VACANT);
    return error;
}

EXPORT int pthread_create(pthread_t *restrict thread, const pthread_attr_t *restrict attributes,
                          void *(*start)(void *), void *restrict argument)
{
    process_start();
    atomic_fetch_add(&program_threads, 1);
    int error = create(thread, attributes, run_program_thread, mutator_reserve(start, argument));
    if (error)
        uncount();
    return error;
}

bool start_own_thread(void *(*start)(void *))
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    bool started = create(&thread, NULL, run_own_thread, mutator_reserve(start, NULL)) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return started && pthread_detach(thread) == 0;
}

/* After these, nobody can ask for the thread's result. */
static int let_go(pthread_t thread, int error)
{
    if (!error && malloc_settings.records)
        ended_stacks_note_join((uintptr_t)thread);
    return error;
}

EXPORT int pthread_join(pthread_t thread, void **result)
{
    return let_go(thread, NEXT(pthread_join)(thread, result));
}

EXPORT int pthread_tryjoin_np(pthread_t thread, void **result)
{
    return let_go(thread, NEXT(pthread_tryjoin_np)(thread, result));
}

EXPORT int pthread_timedjoin_np(pthread_t thread, void **result, const struct timespec *deadline)
{
    return let_go(thread, NEXT(pthread_timedjoin_np)(thread, result, deadline));
}

EXPORT int pthread_detach(pthread_t thread)
{
    return let_go(thread, NEXT(pthread_detach)(thread));
}

/* libc's own does not call ours. The int comes back in the low half of the result, where
 * thrd_join() looks for it. */
EXPORT int thrd_create(thrd_t *thread, thrd_start_t start, void *argument)
{
    int error = pthread_create(thread, NULL, (void *(*)(void *))(void (*)(void))start, argument);
    return !error ? thrd_success : error == ENOMEM ? thrd_nomem : thrd_error;
}
