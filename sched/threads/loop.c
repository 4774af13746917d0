#include "sched/threads/loop.h"

#include "platform/fault.h"
#include "platform/memory.h"
#include "platform/meta.h"
#include "platform/rcu.h"
#include "sched/dispatch.h"
#include "sched/lifecycle.h"
#include "sched/stacks/blocks.h"
#include "sched/steal.h"
#include "sched/threads/hooks.h"
#include "sched/threads/pool.h"

#include <link.h>
#include <sys/prctl.h>
#include <unistd.h>

/* The loop needs little, but the program's signal handlers and thread-local storage go here too. */
#define THREAD_STACK_SIZE ((size_t)512 << 10)
#define SIGNAL_STACK_SIZE ((size_t)256 << 10)

static struct thread *thread_new(void)
{
    struct thread *thread = pol__meta_alloc(sizeof *thread);
    char *base = thread ? pol__map(STACK_GUARD_SIZE + SIGNAL_STACK_SIZE) : NULL;
    if (base && pol__guard(base, STACK_GUARD_SIZE)) {
        thread->signal_stack = base;
        return thread;
    }
    if (base)
        pol__unmap(base, STACK_GUARD_SIZE + SIGNAL_STACK_SIZE);
    pol__meta_free(thread, sizeof *thread);
    return NULL;
}

static void thread_free(struct thread *thread)
{
    pol__unmap(thread->signal_stack, STACK_GUARD_SIZE + SIGNAL_STACK_SIZE);
    pol__meta_free(thread, sizeof *thread);
}

static void thread_set_up(struct thread *thread)
{
    sanitizer_thread_begin();
    sanitizer_fiber_adopt_thread(&thread->loop.fiber);
    thread->words = thread_words();
    thread->errno_location = &errno;
    thread->id = gettid();
    pthread_getcpuclockid(pthread_self(), &thread->cpu_clock);
    stack_t ours = {.ss_sp = (char *)thread->signal_stack + STACK_GUARD_SIZE,
                    .ss_size = SIGNAL_STACK_SIZE};
    sigaltstack(&ours, &thread->signal_stack_before);
    pol__signals_unblock(thread);
    rcu_register_thread();
}

static void thread_tear_down(struct thread *thread)
{
    rcu_unregister_thread();
    pol__signals_reblock(thread);
    sigaltstack(&thread->signal_stack_before, NULL);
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

static void *thread_main(void *argument)
{
    struct thread *thread = argument;
    thread_set_up(thread);
    /* The default slack would double a sleep of 50 microseconds. */
    prctl(PR_SET_TIMERSLACK, 1000UL, 0UL, 0UL, 0UL);
    thread_loop(thread);
    thread_tear_down(thread);
    leave_pool(thread);
    /* Nobody joins an abandoned thread. The flag cannot change now that we have left the pool. */
    if (thread->abandoned)
        thread_free(thread);
    sanitizer_thread_end(false);
    return NULL;
}

static int create_with_stack(struct thread *thread, size_t stack_size)
{
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    if (stack_size)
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

bool pol__thread_create(void)
{
    static size_t stack_size;
    if (!stack_size) {
        stack_size = THREAD_STACK_SIZE;
        dl_iterate_phdr(add_local_storage, &stack_size);
    }
    struct thread *thread = pol__fault(FAULT_THREAD) ? NULL : thread_new();
    if (!thread)
        return false;
    pol__pool_join(thread);
    int error = create_with_stack(thread, round_up(stack_size, pol__page_size()));
    if (error == EINVAL)
        error = create_with_stack(thread, 0);
    if (error) {
        pol__pool_leave(thread);
        thread_free(thread);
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
        thread->attached = true;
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
        leave_pool(thread);
        pol__thread_disown(thread);
        pthread_exit(PTHREAD_CANCELED);
    }
    thread->dismissed = true;
    pol__abandon_stack(self);
}
