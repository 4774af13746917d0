/* Ordinary threads as goroutines. They cannot be dropped as others are, since their calls must
 * return to code that the run knows nothing of; so a run waits for them. */
#include "runtime/attach.h"

#include "polder/goroutine.h"
#include "runtime/group.h"
#include "runtime/hooks.h"
#include "sched/lifecycle.h"
#include "sched/suspend/signals.h"
#include "sched/thread.h"
#include "sched/threads/attach.h"
#include "sched/wait_queue.h"

static struct {
    struct spinlock lock; /* protects the rest */
    bool open;
    size_t count;               /* with those that are still attaching */
    struct wait_queue entries;  /* for cancelling */
    struct wait_queue finisher; /* waiting for `count` to reach zero */
} threads;

static _Thread_local struct waiter own_entry;

static pthread_key_t exit_key;
static _Atomic bool has_exit_key;

static void detach_at_exit(void *unused)
{
    (void)unused;
    if (pol__current()->thread)
        pol_detach();
}

static void create_exit_key(void)
{
    has_exit_key = pthread_key_create(&exit_key, detach_at_exit) == 0;
}

/* After a dlclose, a thread that was once attached must not call detach_at_exit(). The priority
 * puts this after the other destructors of a module that has us inside. */
__attribute__((destructor(101))) static void delete_exit_key(void)
{
    if (has_exit_key)
        pthread_key_delete(exit_key);
}

void pol__attach_open(void)
{
    spin_lock(&threads.lock);
    threads.open = true;
    threads.count = 0;
    threads.entries.first = threads.finisher.first = NULL;
    spin_unlock(&threads.lock);
}

/* Returns false if attaching had been closed already. */
static bool close_and_cancel(struct worker *here)
{
    struct wake_list woken = {0};
    spin_lock(&threads.lock);
    bool was_open = threads.open;
    threads.open = false;
    for (struct waiter *entry = threads.entries.first; was_open && entry;
         entry = wait_queue_after(&threads.entries, entry))
        pol__cancel(entry->goroutine, &woken);
    spin_unlock(&threads.lock);
    pol__wake_all(here, &woken);
    return was_open;
}

void pol__attach_close(struct goroutine *self)
{
    static const struct wait_reason reason = {.text = "for attached threads to detach"};
    if (!close_and_cancel(self->worker))
        return;
    spin_lock(&threads.lock);
    if (threads.count == 0) {
        spin_unlock(&threads.lock);
        return;
    }
    struct waiter waiter;
    wait_in_queue(self, &waiter,
                  (struct wait){.queue = &threads.finisher,
                                .lock = queue_spinlock(&threads.lock),
                                .reason = &reason,
                                .deadline = POL_FOREVER});
}

bool pol__attach_is_closed(void)
{
    spin_lock(&threads.lock);
    bool closed = !threads.open;
    spin_unlock(&threads.lock);
    return closed;
}

/* The run may end as soon as this thread has given up its worker, or at once if it has none. */
static void count_out(struct worker *here)
{
    struct wake_list woken = {0};
    spin_lock(&threads.lock);
    wait_queue_remove(&threads.entries, &own_entry);
    if (--threads.count == 0)
        wait_queue_claim_all(&threads.finisher, POL_OK, &woken);
    spin_unlock(&threads.lock);
    pol__wake_all(here, &woken);
}

int pol_attach(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    if (pol__current()->id != 0)
        return POL_EINVAL;
    if (pol__is_forked_child())
        return POL_ECLOSED;
    pthread_once(&once, create_exit_key);
    if (!has_exit_key || pthread_setspecific(exit_key, &own_entry) != 0)
        return POL_ENOMEM;

    spin_lock(&threads.lock);
    bool open = threads.open;
    threads.count += open;
    spin_unlock(&threads.lock);
    if (!open)
        return POL_ECLOSED;

    struct goroutine *self;
    own_entry = (struct waiter){0};
    int result = pol__attach_thread(&self);
    if (result != POL_OK) {
        count_out(NULL);
        return result;
    }
    own_entry.goroutine = self;
    spin_lock(&threads.lock);
    wait_queue_append(&threads.entries, &own_entry);
    atomic_store(&self->canceled, !threads.open);
    spin_unlock(&threads.lock);
    pol__holds_begin(self);
    pol__leave(self);
    return POL_OK;
}

void pol_detach(void)
{
    struct goroutine *self = pol__enter("pol_detach");
    if (!self->thread->attached)
        pol__misuse("pol_detach", "call it only on a thread that called pol_attach",
                    "is not an attached thread");
    pol__holds_end(self);
    pol__safepoint(self);
    pol__count_finished(self);
    pol__scope_end(self, self);
    count_out(self->worker);
    pol__detach_thread(self);
}
