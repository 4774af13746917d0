/* The pool decides which thread has which worker, and keeps the other threads asleep.
 * sched/hooks.h declares the verbs that the core uses, and this header the rest.
 *
 * The states of a thread:
 *
 *   RETIRED: the monitor joins it
 *      ^
 *      | it was surplus for a second, or the run ends
 *      |
 *      |        a worker is idle, and no thread sleeps for it
 *    SPARE  ------------------------------------------------------>  EVENT THREAD
 *     ^  |  <------------------------------------------------------       |
 *     |  |                 no worker is idle any more                     |
 *     |  | is granted a worker                                            |
 *     |  v                                     a timer, a descriptor or a queue needs a worker
 *     |  WORKING  <-------------------------------------------------------+
 *     |   |   |                                                           |
 *     +---+   | its goroutine blocks, computes for long,                  | is granted a worker
 *   finds no  | or is bound and parks                                     |
 *   work      v                                                           |
 *         WORKERLESS  ----------------------------------------------->  REQUESTING
 *             |                   its goroutine makes a call
 *             | the run ends while its goroutine is in the user's code
 *             v
 *         ABANDONED: frees itself at its goroutine's next call
 *
 * A new thread begins as a spare, and an attached one by requesting. A bound goroutine that is
 * parked makes no request: the thread that picks it hands over its worker. So it is with one that
 * is bound from its start, once a thread has been started for it. A worker is never idle while a
 * thread requests one, except while the finisher is taking them all. */
#ifndef POL_SCHED_THREADS_POOL_H
#define POL_SCHED_THREADS_POOL_H

#include "sched/idle.h"
#include "sched/thread.h"

/* ---- For a thread ---- */

void pol__pool_join(struct thread *thread);
/* For a thread that ends, detaches or could not be started. Passes on its worker, if it has one.
 * Returns its goroutine if the thread was abandoned, and so must free that itself. */
struct goroutine *pol__pool_leave(struct thread *thread);
/* Gives up the thread's worker, if any, and sleeps until it has one. False if it should end. */
bool pol__pool_await_worker(struct thread *thread);
/* The same for a thread that is reserved for a goroutine, and gets a worker only to run that. */
bool pol__pool_await_reserved_turn(struct thread *thread);
/* For a thread whose goroutine has been dropped. */
void pol__pool_await_end(struct thread *thread);

/* ---- For a goroutine, which keeps its thread ---- */

/* Does nothing if it has none. */
void pol__pool_give_up_worker(struct goroutine *self);
/* Answers ATTENTION_RETAKE: gives up the worker if that is still wanted. */
void pol__pool_answer_retake(struct goroutine *self);
/* These two return with a worker, unless the goroutine is dropped. The caller is quiet. */
void pol__pool_acquire(struct goroutine *self);
void pol__pool_await_hand_over(struct goroutine *self);

/* ---- Looking, on any thread ---- */

struct pool_status {
    unsigned idle_workers, threads;
    unsigned attached;     /* of those threads */
    unsigned computing;    /* threads whose goroutine lost its worker by computing */
    bool blocked_requests; /* a thread whose goroutine had blocked is requesting */
    bool ended;
    uint64_t activations; /* rises whenever an idle worker is taken or a thread joins */
    uint64_t retakes, threads_started, lockings;
    size_t old_stragglers; /* abandoned threads, of any run, that have not ended */
};

/* All as of one moment. */
struct pool_status pol__pool_status(void);

/* Counts the threads for which `test` is true. That runs under the pool's lock, so it may read
 * what sched/thread.h keeps there, and must not call the pool. */
size_t pol__pool_count_threads(bool (*test)(struct thread *thread, void *context), void *context);

/* Gets the id and CPU clock of the thread that has the worker. False if it is idle. */
bool pol__pool_thread_of(const struct worker *worker, pid_t *id, clockid_t *cpu_clock);

/* ---- For the monitor ---- */

/* At the start of a run, when pol__workers is set. */
void pol__pool_start(void);
/* At its end: abandons the threads that are left, having called `retain` for each. */
void pol__pool_stop(void (*retain)(struct thread *thread));

/* Takes the worker, if it is still at that dispatch and its goroutine is in the user's code.
 * One that is in a call is asked to give it up as it leaves, if `computing`. Returns whether it was
 * taken. */
bool pol__pool_retake(struct worker *worker, uint64_t dispatches, bool computing);

/* Whether the monitor, which saw every worker idle at that count of activations, may sleep. If so
 * it is notified when one becomes busy. */
bool pol__pool_let_monitor_rest(uint64_t activations);

/* Whether a new thread is wanted. The caller undertakes to start it. */
bool pol__pool_take_thread_request(void);
/* After failing to. Returns whether it is still wanted. */
bool pol__pool_thread_failed(void);
/* The goroutine that has waited longest for a thread of its own, or NULL. */
struct goroutine *pol__pool_first_order(void);
/* After the attempt to start that. If it is `settled`, the goroutine waits no more, and is queued.
 */
void pol__pool_note_order(bool settled);
/* Makes room under the cap for that goroutine: a thread that has no work ends, now or when it can.
 */
void pol__pool_retire_one(void);
/* The threads that have retired since the last call, linked by `next`. */
struct thread *pol__pool_take_retired(void);

/* In a child that was forked between runs, which has only the one thread. */
void pol__pool_forget_stragglers(bool is_straggler);

/* ---- For the finisher ---- */

/* From the first call on, nobody else gets a worker. Returns whether all others have given theirs
 * up, and none is inside a call. */
bool pol__pool_try_to_be_alone(struct goroutine *self);
/* On any thread: whether that has begun, and not been undone. */
bool pol__pool_is_finishing(void);
/* Lets others have workers again. */
void pol__pool_share_again(void);
/* Makes the threads that wait for a worker notice that their goroutines were dropped. */
void pol__pool_notify_dropped(void);
/* Tells every thread, and the monitor, that the run is over. */
void pol__pool_end(void);

#endif
