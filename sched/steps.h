/* What a call tells a seeded run about itself, for its reports: the object that it concerns, its
 * result, and the locks that it takes. None of this changes a choice of the run, and in an ordinary
 * run each function is one test of a flag. All are called inside the runtime, with a worker and no
 * lock. sched/seeded/ supplies those that begin with pol__. */
#ifndef POL_SCHED_STEPS_H
#define POL_SCHED_STEPS_H

#include "sched/choices.h"

enum noun {
    NOUN_NONE,
    NOUN_CHANNEL,
    NOUN_MUTEX,
    NOUN_RWMUTEX,
    NOUN_COND,
    NOUN_WAITGROUP,
    NOUN_SEMAPHORE,
    NOUN_ONCE,
    NOUN_GROUP,
    NOUN_DESCRIPTOR,
    NOUN_MEMORY,
    NOUNS
};

struct step_object {
    enum noun noun;
    bool is_new;         /* whatever was known by its address was another */
    const void *address; /* NULL for a NULL channel */
    void (*describe)(const void *address, struct wait_subject *subject); /* or NULL */
};

enum result_kind {
    RESULT_NONE,
    RESULT_STATUS, /* POL_OK or an error */
    RESULT_COUNT,  /* a number or an error */
    RESULT_CASE,   /* an index or an error */
};

void pol__step_on(struct goroutine *self, const struct step_object *object);
void pol__step_on_descriptor(struct goroutine *self, int64_t number);
/* For each case of a select, in order. */
void pol__step_case(struct goroutine *self, size_t index, bool sends,
                    const struct step_object *object);
void pol__step_result(struct goroutine *self, enum result_kind kind, int64_t result);

static ALWAYS_INLINE void step_on_descriptor(struct goroutine *self, int64_t number)
{
    if (unlikely(calls_are_steps()))
        pol__step_on_descriptor(self, number);
}

/* pol__leave() for a call with a result, which it returns. */
static ALWAYS_INLINE int64_t leave_with(struct goroutine *self, enum result_kind kind,
                                        int64_t result)
{
    if (unlikely(calls_are_steps()))
        pol__step_result(self, kind, result);
    pol__leave(self);
    return result;
}

static ALWAYS_INLINE int leave_with_status(struct goroutine *self, int status)
{
    return (int)leave_with(self, RESULT_STATUS, status);
}

/* ---- The owners of locks, which only a seeded run keeps ---- */

struct lock_owner {
    uint64_t id;
    void (*entry)(void *);
    bool reads;
    char name[POL_NAME_SIZE]; /* empty for the name of `entry` */
};

void pol__owner_add(struct goroutine *self, const void *lock, bool reads);
/* Returns false if the caller was no owner. Another is taken off in its place. */
bool pol__owner_remove(struct goroutine *self, const void *lock);

/* The last two are for any thread that has every goroutine suspended, and for any run. */
void pol__each_owner(const void *lock, void (*visit)(const struct lock_owner *owner, void *context),
                     void *context);
/* The return address of the call that first used the object, or NULL. */
const void *pol__first_use(const void *object);

#endif
