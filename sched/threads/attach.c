#include "sched/threads/attach.h"

#include "platform/process.h"
#include "polder/goroutine.h"
#include "sched/lifecycle.h"
#include "sched/stacks/special.h"
#include "sched/threads/loop.h"
#include "sched/threads/pool.h"

int pol__attach_thread(struct goroutine **attached)
{
    char *low, *high;
    if (!pol__thread_stack(&low, &high))
        return POL_ENOMEM;

    struct thread *thread = pol__thread_adopt();
    struct goroutine *self = thread ? pol__goroutine_new(NULL, 0) : NULL;
    if (!self || !pol__stack_adopt(self, low, high)) {
        if (self)
            pol__goroutine_discard(NULL, self);
        if (thread)
            pol__thread_disown(thread);
        return POL_ENOMEM;
    }
    sanitizer_fiber_adopt_thread(fiber_of(self));
    self->name = "attached thread";
    self->entry = NULL;
    self->thread = thread;
    self->worker = NULL;
    self->bound = true;
    set_activity(self, ACTIVITY_RUNTIME);
    atomic_fetch_or(&self->attention, ATTENTION_RETAKE);
    atomic_store(&self->phase, GOROUTINE_STARTED);
    *thread->words = (struct thread_words){self->locals, self};
    atomic_fetch_add(&pol__started_outside, 1);
    pol__pool_join(thread);
    pol__safepoint(self);
    *attached = self;
    return POL_OK;
}

void pol__detach_thread(struct goroutine *self)
{
    struct thread *thread = self->thread;
    struct worker *worker = self->worker;
    *thread->words = pol__outside_words;
    atomic_store(&worker->running, NULL);
    pol__goroutine_discard(worker, self);
    thread->worker = worker;
    pol__pool_leave(thread);
    pol__thread_disown(thread);
}

void pol_bind_thread(void)
{
    struct goroutine *self = pol__enter("pol_bind_thread");
    self->thread->bindings++;
    self->bound = true;
    pol__leave(self);
}

void pol_unbind_thread(void)
{
    struct goroutine *self = pol__enter("pol_unbind_thread");
    struct thread *thread = self->thread;
    if (thread->bindings == 0)
        pol__misuse("pol_unbind_thread", "call it once for each pol_bind_thread", "is not bound");
    self->bound = --thread->bindings > 0 || thread->keeps_goroutine;
    pol__leave(self);
}
