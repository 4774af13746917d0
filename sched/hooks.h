/* What the core of the scheduler asks of the code above it. The core includes nothing from the
 * folders inside sched/, so each call that goes upwards is declared here. The exceptions are the
 * safepoints of sched/goroutine.h, and the chooser and clock of sched/choices.h and sched/clock.h.
 */
#ifndef POL_SCHED_HOOKS_H
#define POL_SCHED_HOOKS_H

#include "sched/goroutine.h"

struct thread;
struct wake_list;
struct worker;

/* ---- From sched/stacks/ ---- */

/* The slow halves of sched/goroutine_cache.h. */
struct goroutine *pol__goroutine_cache_take_slow(struct worker *here);
void pol__goroutine_cache_put_slow(struct worker *here, struct goroutine *record);
/* Before a stack that is not warm, or may have lost its guard, is run on. False if the process has
 * no mappings left for a guard. */
bool pol__stack_warm_up(struct stack *stack);
/* Notes that a goroutine begins on a stack that was warm. */
void pol__stack_inherit(struct goroutine *goroutine);
/* For a goroutine that is about to sleep on its stack: gives back what it inherited. */
void pol__stack_shed_own(struct goroutine *self);
/* Answers ATTENTION_STACK, for a goroutine that is inside the runtime. If it was resting, its stack
 * must then be warmed up. */
void pol__stack_regain(struct goroutine *goroutine);
/* Gives a record a stack of a special size, with `thread_part` more bytes above it. False if out of
 * memory. */
bool pol__stack_map(struct goroutine *record, size_t size, size_t thread_part);
/* Frees a stack that is not from a block, and gives the record its own again. */
void pol__stack_restore(struct goroutine *record);

/* ---- From sched/threads/ ---- */

/* Gives an idle worker to a thread, if the idle set still needs that. */
void pol__pool_start_worker(void);
/* For a thread without a worker: queues woken goroutines, or a fresh one, and sees that a worker
 * looks for them. */
void pol__pool_queue_woken(const struct wake_list *list);
void pol__pool_queue_fresh(struct goroutine *goroutine);
/* Moves the goroutines of the caller's worker to another, unless that is idle. */
void pol__pool_hand_down(struct worker *from, struct worker *to);
/* Whether some thread has asked for a worker and waits for one. */
bool pol__pool_has_requests(void);
/* Whether the caller should give up its worker even if that has work. */
bool pol__pool_wants_worker(const struct worker *worker);
/* From a thread's loop: passes its worker to `heir`, the thread of a bound goroutine; or, if that
 * is NULL, to whoever has a use for it. */
void pol__pool_pass_on(struct thread *thread, struct thread *heir);
/* From a thread's loop: has a thread started for a fresh bound goroutine, which is then queued
 * again. */
void pol__pool_order_thread(struct goroutine *goroutine);
/* How much stack a thread needs for itself. */
size_t pol__thread_stack_size(void);

/* In a seeded run: what threads there are besides those that wait for us. */
enum foreign_threads {
    FOREIGN_NONE,
    FOREIGN_DORMANT,  /* the program's or a library's, which wait with no time limit */
    FOREIGN_ACTIVE,   /* one of those may still do something */
    FOREIGN_GOROUTINE /* one of ours has a goroutine that goes on without a worker */
};

enum foreign_threads pol__foreign_threads(void);

/* Makes the event thread, if there is one, look again at what to wait for. */
void pol__event_thread_notify(void);
/* The same, but only if it would sleep past a timer that was just set. */
void pol__event_thread_note_timer(int64_t when);

/* ---- From sched/suspend/ ---- */

/* What parking is for a bound goroutine: returns when a dispatcher hands it a worker. */
void pol__await_turn_bound(struct goroutine *self);
/* For a dispatcher that has picked a suspended goroutine: leaves it to be woken when it is resumed,
 * or returns false if it has been. */
bool pol__leave_at_gate(struct goroutine *goroutine);

/* ---- From sched/observe/ ---- */

extern INTERNAL bool pol__tracing;

/* Only if pol__tracing: from now on `worker` runs `goroutine`, or nothing if that is NULL. The
 * caller has the worker, or is taking it away; it may hold scheduler locks, or be in the handler of
 * the stop signal. */
void pol__trace_run(struct worker *worker, const struct goroutine *goroutine);
/* Likewise, under the pool's lock: from now on `thread` keeps `goroutine` without a worker, or
 * nothing if that is NULL. */
void pol__trace_without_worker(const struct thread *thread, const struct goroutine *goroutine);

struct traced_wait {
    struct wait_row *row; /* NULL if it is not counted */
    int64_t began;
};

/* Likewise, around a park. The outcome of a select is twice the index of its case, or one more. */
struct traced_wait pol__trace_wait_begins(struct goroutine *self);
void pol__trace_wait_ends(struct goroutine *self, struct traced_wait wait);
/* Likewise, before a park on an object that may be freed as soon as it is unlocked: describes it
 * now, for the wait that the goroutine begins next. */
void pol__trace_subject(struct goroutine *self, const struct wait_reason *reason,
                        const void *object);

/* ---- From runtime/, at the start of each run ---- */

struct scheduler_hooks {
    /* The body of every goroutine. It is called, and returns, inside the runtime. */
    void (*wrapper)(struct goroutine *self);
    /* Called on the monitor's thread when no goroutine can ever run again. It starts one to end
     * the run; or returns false, and is called again later. */
    bool (*stuck)(void);
    /* Called on the monitor's thread, which has no worker, about four times a second while
     * goroutines run, and after that for as long as it returns true. It should be brief. */
    bool (*housekeeping)(void);
    /* Called on the monitor's thread whenever it wakes, which is every few milliseconds while
     * goroutines run. `now` is the real time. */
    void (*tick)(int64_t now);
    /* Whether a collector could ever move what is there. It is called inside the runtime. */
    bool (*may_move)(const void *address);
    /* Answers ATTENTION_DORMANT, in a thread's loop, for a goroutine that has been picked. If it
     * returns false, the goroutine is on no queue, and will be woken again. */
    bool (*rouse)(struct goroutine *goroutine);
    /* Called by the chooser now and then, to look for goroutines that are stuck. It may start one
     * to end the run. */
    void (*audit)(struct worker *here);
};

extern INTERNAL struct scheduler_hooks pol__hooks;

#endif
