/* What the scheduler knows of a thread. sched/threads/pool.h has a diagram of its states. */
#ifndef POL_SCHED_THREAD_H
#define POL_SCHED_THREAD_H

#include "platform/exceptions.h"
#include "sched/worker.h"

#include <pthread.h>
#include <signal.h>

/* The blocks that keep a straggler's record and stack mapped. */
struct stack_references {
    struct block *record_block, *stack_block;
};

/* The stop signals of one thread: see sched/suspend/signals.c and await.c. */
struct stop_signals {
    _Atomic uint64_t begun, sent; /* counted before and after the system call */
    _Atomic uint64_t handled;     /* by the thread, with those that the kernel merged */
    _Atomic bool unmarked;        /* one had to be sent without our mark */

    _Atomic uint32_t lingers; /* a futex: a suspender gave up, and will try again */
    _Atomic uint64_t lingerer_id;
    _Atomic int64_t linger_until;
};

struct thread {
    struct stop_signals stops;

    /* The thread's own. */
    struct thread_words *words;
    int *errno_location;
    struct exception_state *exceptions; /* NULL in a program without C++ */
    struct worker *worker;              /* while the loop runs; otherwise the goroutine has it */
    struct goroutine *handed;           /* for the loop to run next */
    struct goroutine *finished;         /* for the loop to free, now that it is off its stack */
    struct context loop, discarded;
    _Atomic uint8_t loop_activity; /* written by the switch, and never read */
    bool searching;                /* counted among the searchers */
    bool dismissed;                /* the loop must end */
    bool attached;
    bool keeps_goroutine; /* which stays bound whatever it asks for */
    unsigned last_worker; /* its index */
    struct {
        const void *lock;
        uint64_t goroutine_id;
    } last_hand_over; /* see sched/sync/rwmutex.c */
    unsigned bindings;
    struct goroutine *reserved_for; /* it was started for this one, which has yet to run */
    struct stack *shared_stack;     /* that goroutine's stack, which is the lower part of ours */
    bool awaits_end;                /* it must not end before the run does */
    const ucontext_t *interrupted;
    _Atomic bool awaits_turn;               /* its bound goroutine is parked or queued */
    _Atomic uint32_t *_Atomic awaited_word; /* what it sleeps on in pol__wait_while() */
    void *signal_stack;
    stack_t signal_stack_before;
    sigset_t signals_before;

    /* Set before it runs a goroutine. */
    pthread_t handle;
    pid_t id;
    clockid_t cpu_clock;

    /* Under the pool's lock. */
    _Atomic uint32_t notifications; /* a futex, raised to make it look at the pool again */
    struct worker *granted;         /* a worker that it has yet to notice */
    struct goroutine *workerless;   /* the goroutine that it keeps without a worker */
    struct chore *chore;            /* that it has been invited to */
    bool computing;                 /* `workerless` lost its worker by running, not by blocking */
    bool starting, sleeping, retiring;
    bool is_set_aside; /* it will do nothing until another thread hands it a worker, if ever */
    bool abandoned;    /* a straggler whose run is over: it frees itself */
    struct stack_references references; /* of an abandoned one */
    struct thread *next, **link; /* among the spares or the requests; `link` is NULL otherwise */
    struct thread *next_of_all, **link_of_all;
};

/* What a thread that runs no goroutine has in its thread_words. */
extern INTERNAL const struct thread_words pol__outside_words;

#endif
