#include "sched/threads/loop.h"

#include "platform/fault.h"
#include "platform/limits.h"
#include "platform/memory.h"
#include "platform/meta.h"
#include "platform/process.h"
#include "sched/dispatch.h"
#include "sched/lifecycle.h"
#include "sched/stacks/guards.h"
#include "sched/stacks/special.h"
#include "sched/steal.h"
#include "sched/threads/foreign.h"
#include "sched/threads/hooks.h"
#include "sched/threads/pool.h"

#include <link.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The loop needs little, but the program's signal handlers and thread-local storage go here too. */
#define THREAD_STACK_SIZE ((size_t)512 << 10)
#define SIGNAL_STACK_SIZE ((size_t)256 << 10)

#define SIGNAL_MAPPING_SIZE (STACK_GUARD_SIZE + SIGNAL_STACK_SIZE)

/* Threads that outlive their run end whenever they like. This keeps them from doing it during a
 * fork, and protects the list of those that have left stacks for us to free. */
static struct futex_lock stragglers_lock;
static struct thread *ended_stragglers;

static pthread_key_t exit_key;
static bool has_exit_key;
static size_t own_stack_size;

static struct thread *thread_new(void)
{
    struct thread *thread = pol__meta_alloc(sizeof *thread);
    char *base = thread ? pol__map(SIGNAL_MAPPING_SIZE) : NULL;
    if (base &&
        (pol__guard_freely(base, STACK_GUARD_SIZE) || pol__protect(base, STACK_GUARD_SIZE))) {
        thread->signal_stack = base;
        pol__guards_count_thread(1);
        return thread;
    }
    if (thread)
        pol__name_thread_limit(ENOMEM, SIGNAL_MAPPING_SIZE);
    if (base)
        pol__unmap(base, SIGNAL_MAPPING_SIZE);
    pol__meta_free(thread, sizeof *thread);
    return NULL;
}

static void thread_free(struct thread *thread)
{
    if (thread->shared_stack)
        pol__special_stack_release(thread->shared_stack);
    pol__guards_count_thread(-1);
    pol__unmap(thread->signal_stack, SIGNAL_MAPPING_SIZE);
    pol__meta_free(thread, sizeof *thread);
}

static void thread_set_up(struct thread *thread)
{
    sanitizer_thread_begin();
    sanitizer_fiber_adopt_thread(&thread->loop.fiber);
    thread->words = thread_words();
    thread->errno_location = &errno;
    thread->exceptions = exceptions_of_thread();
    thread->id = gettid();
    pthread_getcpuclockid(pthread_self(), &thread->cpu_clock);
    stack_t ours = {.ss_sp = (char *)thread->signal_stack + STACK_GUARD_SIZE,
                    .ss_size = SIGNAL_STACK_SIZE};
    sigaltstack(&ours, &thread->signal_stack_before);
    pol__signals_unblock(thread);
}

static void thread_tear_down(struct thread *thread)
{
    pol__signals_reblock(thread);
    sigaltstack(&thread->signal_stack_before, NULL);
}

/* The goroutine may be suspended when its turn comes. The thread then runs no other. */
static bool run_reserved(struct thread *thread)
{
    while (thread->reserved_for) {
        if (!pol__pool_await_reserved_turn(thread))
            return false;
        pol__run_from_loop(thread, thread->reserved_for);
        if (thread->reserved_for)
            pol__pool_pass_on(thread, NULL);
    }
    return true;
}

static void thread_loop(struct thread *thread)
{
    while (!thread->dismissed) {
        struct goroutine *goroutine = thread->handed;
        thread->handed = NULL;
        if (!goroutine && thread->worker)
            goroutine = pol__find_work(thread);
        if (goroutine)
            pol__run_from_loop(thread, goroutine);
        else if (!pol__pool_await_worker(thread))
            return;
    }
}

static void leave_pool(struct thread *thread)
{
    struct goroutine *straggler = pol__pool_leave(thread);
    if (straggler) {
        pol__goroutine_clear(straggler);
        pol__stack_release(thread->references);
    }
}

/* A destructor runs only if the thread ends some other way than by returning from its loop. */
static void report_exit(void *unused)
{
    (void)unused;
    if (pol__current()->id != 0 && !pol__is_forked_child())
        pol__misuse("pthread_exit",
                    "return from the goroutine's function; or run that code on a pthread of your "
                    "own, with pol_attach",
                    "has ended its thread, or the thread was cancelled");
}

static void *thread_main(void *argument)
{
    struct thread *thread = argument;
    thread_set_up(thread);
    pol__own_thread_begins(thread);
    REQUIRE(!thread->shared_stack ||
                (char *)__builtin_frame_address(0) > thread->shared_stack->high + STACK_GUARD_SIZE,
            "thread-local storage has left a thread no stack");
    if (has_exit_key)
        pthread_setspecific(exit_key, thread);
    /* The default slack would double a sleep of 50 microseconds. */
    prctl(PR_SET_TIMERSLACK, 1000UL, 0UL, 0UL, 0UL);
    if (run_reserved(thread))
        thread_loop(thread);
    if (thread->awaits_end)
        pol__pool_await_end(thread);
    thread_tear_down(thread);

    pol__stragglers_hold();
    leave_pool(thread);
    /* Nobody joins an abandoned thread. The flag cannot change now that we have left the pool. */
    if (thread->abandoned && thread->shared_stack) {
        thread->next = ended_stragglers;
        ended_stragglers = thread;
    } else if (thread->abandoned) {
        thread_free(thread);
    }
    pol__stragglers_release();
    sanitizer_thread_end(false);
    return NULL;
}

void pol__stragglers_hold(void)
{
    pol__lock(&stragglers_lock);
}

void pol__stragglers_release(void)
{
    pol__unlock(&stragglers_lock);
}

static bool has_ended(const struct thread *thread)
{
    int saved = errno;
    bool ended = syscall(SYS_tgkill, getpid(), thread->id, 0) != 0 && errno == ESRCH;
    errno = saved;
    return ended;
}

static void free_ended_stragglers(void)
{
    pol__stragglers_hold();
    for (struct thread **link = &ended_stragglers, *thread; (thread = *link);) {
        if (has_ended(thread)) {
            *link = thread->next;
            thread_free(thread);
        } else {
            link = &thread->next;
        }
    }
    pol__stragglers_release();
}

static int create_with_stack(struct thread *thread, size_t stack_size)
{
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    if (thread->shared_stack)
        pthread_attr_setstack(&attributes, thread->shared_stack->low, stack_size);
    else if (stack_size)
        pthread_attr_setstacksize(&attributes, stack_size);
    int error = pthread_create(&thread->handle, &attributes, thread_main, thread);
    pthread_attr_destroy(&attributes);
    return error;
}

/* libc takes the program's thread-local storage out of the stack that we ask for. */
static int add_local_storage(struct dl_phdr_info *object, size_t size, void *total)
{
    (void)size;
    for (unsigned i = 0; i < object->dlpi_phnum; i++) {
        if (object->dlpi_phdr[i].p_type == PT_TLS)
            *(size_t *)total += object->dlpi_phdr[i].p_memsz + object->dlpi_phdr[i].p_align;
    }
    return 0;
}

void pol__threads_start(void)
{
    has_exit_key = pthread_key_create(&exit_key, report_exit) == 0;
    if (!own_stack_size) {
        size_t size = THREAD_STACK_SIZE;
        dl_iterate_phdr(add_local_storage, &size);
        own_stack_size = round_up(size, pol__page_size());
    }
    free_ended_stragglers();
    pol__own_threads_start();
}

void pol__threads_stop(void)
{
    if (has_exit_key)
        pthread_key_delete(exit_key);
}

size_t pol__thread_stack_size(void)
{
    return own_stack_size;
}

size_t pol__thread_storage_size(void)
{
    return own_stack_size - THREAD_STACK_SIZE;
}

/* Returns the size of the stack that they share. */
static size_t reserve_for(struct thread *thread, struct goroutine *goroutine)
{
    thread->reserved_for = goroutine;
    thread->shared_stack = goroutine->stack;
    thread->bindings = 1;
    thread->keeps_goroutine = pol__thread_exit_clears_stack();
    return pol__special_stack_retain(goroutine->stack);
}

bool pol__thread_create(struct goroutine *bound)
{
    struct thread *thread = pol__fault(FAULT_THREAD) ? NULL : thread_new();
    if (!thread)
        return false;
    size_t stack_size = bound ? reserve_for(thread, bound) : own_stack_size;
    pol__own_threads_expect(1);
    pol__pool_join(thread);
    int error = create_with_stack(thread, stack_size);
    if (error == EINVAL && !bound)
        error = create_with_stack(thread, 0);
    if (error) {
        pol__name_thread_limit(error, bound ? 0 : stack_size + STACK_GUARD_SIZE);
        pol__pool_leave(thread);
        pol__own_threads_expect(-1);
        thread_free(thread);
    } else if (bound) {
        bound->thread = thread;
    }
    return !error;
}

bool pol__thread_reap(struct thread *thread, bool wait)
{
    if ((wait ? pthread_join(thread->handle, NULL) : pthread_tryjoin_np(thread->handle, NULL)) != 0)
        return false;
    thread_free(thread);
    return true;
}

struct thread *pol__thread_adopt(void)
{
    struct thread *thread = thread_new();
    if (thread) {
        thread->attached = thread->keeps_goroutine = true;
        thread_set_up(thread);
    }
    return thread;
}

void pol__thread_disown(struct thread *thread)
{
    thread_tear_down(thread);
    thread_free(thread);
    sanitizer_thread_end(true);
}

void pol__thread_drop(struct goroutine *self)
{
    struct thread *thread = self->thread;
    pol__pool_give_up_worker(self);
    if (thread->attached) {
        /* Its call cannot return, and it has no loop to switch to, so the thread ends here. */
        *thread->words = pol__outside_words;
        set_activity(self, ACTIVITY_QUIET);
        pol__stragglers_hold();
        leave_pool(thread);
        pol__thread_disown(thread);
        pol__stragglers_release();
        pthread_exit(PTHREAD_CANCELED);
    }
    thread->dismissed = true;
    /* Wait queues may still lead into the stack, which libc may clear as the thread ends. */
    thread->awaits_end = thread->shared_stack != NULL;
    pol__abandon_stack(self);
}
