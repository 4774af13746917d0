#include "preload/mutator.h"

#include "platform/meta.h"
#include "polder/base.h"
#include "preload/interpose.h"
#include "preload/process.h"
#include "preload/signals.h"

#include <sys/syscall.h>
#include <unistd.h>

/* The kernel maps nothing else this close below the main thread's stack. */
#define MAIN_STACK_GAP ((uintptr_t)120 << 20)
#define ENTRY_FRAME_MAX 32 /* what _start pushes */

/* Unlike pthread_cleanup_push(), these cost no setjmp(), and longjmp() knows of them. */
void _pthread_cleanup_push(struct _pthread_cleanup_buffer *buffer, void (*run)(void *), void *arg);
void _pthread_cleanup_pop(struct _pthread_cleanup_buffer *buffer, int execute);

_Thread_local struct local local;
struct mutators mutators;

/* ---- Records ---- */

bool thread_exists(pid_t id)
{
    int saved = errno;
    bool exists = syscall(SYS_tgkill, getpid(), id, 0) == 0 || errno != ESRCH;
    errno = saved;
    return exists;
}

/* A child of vfork() shares our memory, but would not find our threads. */
bool mutator_is_vacant(struct mutator *mutator)
{
    if (atomic_load(&mutator->is_ending) && atomic_load(&mutator->state) == MUTATOR_RUNNING &&
        !thread_exists(mutator->id) && is_own_process())
        atomic_store(&mutator->state, MUTATOR_VACANT);
    return atomic_load(&mutator->state) == MUTATOR_VACANT;
}

static struct mutator *take_record(void)
{
    FOR_EACH_MUTATOR(mutator)
    {
        if (mutator_is_vacant(mutator)) {
            atomic_store(&mutator->is_ending, false);
            mutator->stack_low = mutator->stack_base = mutator->exit_frame = 0;
            mutator->owns_stack = false;
            mutator->quiet = NULL;
            return mutator;
        }
    }
    struct mutator *fresh = pol__meta_alloc(sizeof *fresh);
    if (fresh) {
        fresh->next = atomic_load(&mutators.first);
        atomic_store(&mutators.first, fresh);
    }
    return fresh;
}

struct mutator *mutator_reserve(void *(*start)(void *), void *argument)
{
    busy_begin();
    pol__lock(&mutators.lock);
    struct mutator *mutator = take_record();
    if (mutator) {
        mutator->start = start;
        mutator->argument = argument;
        atomic_store(&mutator->state, MUTATOR_RESERVED);
    }
    pol__unlock(&mutators.lock);
    busy_end();
    return mutator;
}

/* The kernel has given the number out again, so whoever had it is gone. Or a signal found this
 * thread before its start, and it made itself a record then. */
static void vacate_namesakes(pid_t id)
{
    FOR_EACH_MUTATOR(mutator)
    {
        if (mutator->id == id && atomic_load(&mutator->state) >= MUTATOR_RUNNING)
            atomic_store(&mutator->state, MUTATOR_VACANT);
    }
}

struct mutator *mutator_register(struct mutator *reserved)
{
    busy_begin();
    heap_start();
    pid_t id = gettid();
    pol__lock(&mutators.lock);
    vacate_namesakes(id);
    local.allocator = NULL;
    struct mutator *self = local.mutator = reserved ? reserved : take_record();
    if (self) {
        self->id = id;
        self->handle = (uintptr_t)pthread_self();
        if (id == atomic_load(&mutators.process) && !self->next) {
            self->stack_base = (uintptr_t)__libc_stack_end - ENTRY_FRAME_MAX;
            self->stack_low = self->stack_base - MAIN_STACK_GAP;
            self->owns_stack = true;
        }
        atomic_store(&self->state, mutators.stopping ? MUTATOR_ASKED : MUTATOR_RUNNING);
        local.must_catch_up = true;
    }
    pol__unlock(&mutators.lock);
    if (self)
        signals_unblock_ours();
    busy_end();
    if (self)
        watch_for_thread_end(self);
    return self;
}

/* ---- Stopping ---- */

static void wait_while_held(struct mutator *self)
{
    for (;;) {
        uint32_t seen = atomic_load(&mutators.resumptions);
        if (atomic_load(&self->state) != MUTATOR_HELD)
            return;
        pol__futex_wait(&mutators.resumptions, seen, INT64_MAX);
    }
}

static void run_again(struct mutator *self)
{
    for (uint32_t state; (state = atomic_load(&self->state)) >= MUTATOR_QUIET;) {
        if (state == MUTATOR_HELD)
            wait_while_held(self);
        else if (atomic_compare_exchange_strong(&self->state, &state, MUTATOR_RUNNING))
            return;
    }
}

static void on_cancel(void *quiet)
{
    run_again(local.mutator);
    local.mutator->quiet = ((struct quiet *)quiet)->outer;
}

void quiet_begin(struct mutator *self, struct quiet *quiet)
{
    quiet->outer = self->quiet;
    _pthread_cleanup_push(&quiet->on_cancel, on_cancel, quiet);
    self->quiet = quiet;
    uint32_t state = MUTATOR_RUNNING;
    while (!atomic_compare_exchange_strong(&self->state, &state,
                                           state == MUTATOR_ASKED ? MUTATOR_HELD : MUTATOR_QUIET))
        continue;
    if (unlikely(state == MUTATOR_ASKED)) {
        wait_while_held(self);
        (void)sched_yield(); /* takes the signal, should that still be on its way */
    }
}

void quiet_end(struct mutator *self, struct quiet *quiet)
{
    run_again(self);
    self->quiet = quiet->outer;
    _pthread_cleanup_pop(&quiet->on_cancel, 0);
}

NOINLINE void mutator_stop_here(const ucontext_t *interrupted)
{
    struct mutator *self = local.mutator;
    if (!self || atomic_load(&self->state) != MUTATOR_ASKED)
        return;
    struct quiet quiet = {0};
    if (interrupted && !context_in_system_call(interrupted))
        quiet.registers = context_registers(interrupted);
    context_save(&quiet.context);
    quiet_begin(self, &quiet);
    quiet_end(self, &quiet);
}

NOINLINE void mutator_catch_up(void)
{
    local.must_catch_up = false;
    mutator_stop_here(NULL);
    uint64_t put_off = atomic_exchange(&local.put_off, 0);
    if (put_off)
        signals_unblock(put_off);
}

NOINLINE long call_quietly(long first, long second, long third, long fourth, long fifth, long sixth,
                           any_function *function)
{
    struct mutator *self = local.mutator;
    if (!self || local.busy || is_quiet(self))
        return function(first, second, third, fourth, fifth, sixth);
    /* The caller may have kept no copy of what the kernel is about to write to. */
    long arguments[] = {first, second, third, fourth, fifth, sixth};
    __asm__ volatile("" : : "r"(arguments) : "memory");
    struct quiet quiet = {0};
    context_save(&quiet.context);
    quiet_begin(self, &quiet);
    long result = function(arguments[0], arguments[1], arguments[2], arguments[3], arguments[4],
                           arguments[5]);
    quiet_end(self, &quiet);
    __asm__ volatile("" : : "r"(arguments) : "memory");
    return result;
}

/* ---- fork() ---- */

static _Thread_local bool is_forking;

void section_begin(struct mutator *self)
{
    busy_begin();
    atomic_store(&self->in_section, true);
    while (unlikely(atomic_load(&mutators.forking)) && !is_forking) {
        atomic_store(&self->in_section, false);
        pol__futex_wait(&mutators.forking, true, INT64_MAX);
        atomic_store(&self->in_section, true);
    }
}

void section_end(struct mutator *self)
{
    /* Release pairs with the load in mutators_before_fork(). */
    atomic_store_explicit(&self->in_section, false, memory_order_release);
    busy_end();
}

void mutators_before_fork(void)
{
    is_forking = true;
    atomic_store(&mutators.forking, true);
    FOR_EACH_MUTATOR(mutator)
    {
        for (unsigned attempts = 0; mutator != local.mutator && atomic_load(&mutator->in_section);)
            pol__back_off(&attempts);
    }
    pol__lock(&mutators.lock);
}

void mutators_after_fork(bool in_child)
{
    FOR_EACH_MUTATOR(mutator)
    {
        if (in_child && mutator == local.mutator) {
            mutator->id = gettid();
        } else if (in_child) {
            atomic_store(&mutator->state, MUTATOR_VACANT);
            atomic_store(&mutator->in_section, false);
        }
    }
    if (in_child)
        atomic_store(&mutators.process, getpid());
    pol__unlock(&mutators.lock);
    is_forking = false;
    atomic_store(&mutators.forking, false);
    pol__futex_wake(&mutators.forking);
}
