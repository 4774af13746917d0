/* The pool's lists of threads. */
#include "sched/poller.h"
#include "sched/threads/pool_private.h"

static void list_insert(struct thread **link, struct thread *thread)
{
    thread->next = *link;
    if (thread->next)
        thread->next->link = &thread->next;
    thread->link = link;
    *link = thread;
}

void pol__threads_add_spare(struct thread *thread)
{
    list_insert(&pool->spares, thread);
}

void pol__threads_unlist(struct thread *thread)
{
    if (!thread->link)
        return;
    *thread->link = thread->next;
    if (thread->next)
        thread->next->link = thread->link;
    if (thread->workerless) {
        if (!thread->next)
            pool->requests[thread->computing].end = thread->link;
        atomic_fetch_sub(&pool->request_count, 1);
    }
    thread->link = NULL;
}

void pol__threads_add_request(struct thread *thread)
{
    struct thread_fifo *requests = &pool->requests[thread->computing];
    list_insert(requests->end, thread);
    requests->end = &thread->next;
    atomic_fetch_add(&pool->request_count, 1);
}

struct thread *pol__threads_next_request(void)
{
    pool->computing_turn = !pool->computing_turn;
    struct thread *first = pool->requests[pool->computing_turn].first;
    return first ? first : pool->requests[!pool->computing_turn].first;
}

void pol__thread_set_workerless(struct thread *thread, struct goroutine *goroutine, bool computing)
{
    pool->computing_count += (unsigned)computing - (unsigned)thread->computing;
    if (pol__tracing && (goroutine || thread->workerless))
        pol__trace_without_worker(thread, goroutine);
    thread->workerless = goroutine;
    thread->computing = computing;
}

void pol__threads_add(struct thread *thread)
{
    thread->next_of_all = pool->threads;
    if (pool->threads)
        pool->threads->link_of_all = &thread->next_of_all;
    thread->link_of_all = &pool->threads;
    pool->threads = thread;
    pool->thread_count++;
    thread->starting = !thread->attached && !thread->reserved_for;
    pool->starting_count += thread->starting;
    pool->attached_count += thread->attached;
    pool->threads_started += !thread->attached;
    pool->activations++;
}

void pol__thread_has_started(struct thread *thread)
{
    pool->starting_count -= thread->starting;
    thread->starting = false;
}

void pol__threads_remove(struct thread *thread)
{
    *thread->link_of_all = thread->next_of_all;
    if (thread->next_of_all)
        thread->next_of_all->link_of_all = thread->link_of_all;
    thread->link_of_all = NULL;
    pool->thread_count--;
    pol__thread_has_started(thread);
    pool->attached_count -= thread->attached;
    pool->retiring_count -= thread->retiring;
    pol__thread_set_workerless(thread, NULL, false);
}

void pol__thread_notify(struct thread *thread)
{
    atomic_fetch_add(&thread->notifications, 1);
    if (thread == pool->event_thread && pool->event_thread_polls)
        pol__poller_interrupt();
    else if (thread->sleeping)
        pol__futex_wake(&thread->notifications);
}
