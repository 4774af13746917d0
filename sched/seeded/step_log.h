/* The last steps of a seeded run, and what it knows of its failure. `polder stress` hands its child
 * a log in shared memory, which it can still read after a crash or a hang. Logging changes no
 * choice of the run. The log holds addresses as numbers, and whoever prints it looks up their
 * names. */
#ifndef POL_SCHED_SEEDED_STEP_LOG_H
#define POL_SCHED_SEEDED_STEP_LOG_H

#include "sched/seeded/schedule.h"
#include "sched/steps.h"

/* Names the descriptor of the shared log. */
#define STEP_LOG_VARIABLE "POLDER_STEPS_FD"
/* Changes with the layout, since the command and the library may be of different versions. */
#define STEP_LOG_MAGIC UINT64_C(0x32737065744c4f50)
#define STEP_LOG_LENGTH 1024
#define STEP_LOG_DECISIONS 64
#define STEP_LOG_MODULES 64
#define STEP_LOG_FRAMES 32
#define STEP_OUTER_PLACES 3
#define STEP_LOG_NO_DETAIL UINT64_MAX

enum step_kind {
    STEP_CALL,
    STEP_RETURN, /* from a call that had to wait */
    STEP_CASE,
    STEP_ACCESS,
    STEP_PARK,
    STEP_END,
    STEP_START,
    STEP_WAKE,
    STEP_IDLE,
    STEP_DECISION,
};

struct step_subject {
    uint32_t noun;
    uint32_t number;  /* among those of its noun; of a descriptor, its own; of memory, its size */
    uint64_t address; /* which may be that of a variable */
    uint64_t origin;  /* a return address, or 0 */
    uint8_t was_made; /* at `origin`; else it was first used there */
    char name[POL_NAME_SIZE];
};

struct step {
    int64_t time; /* since the start of the run */
    uint64_t goroutine;
    uint64_t place; /* a return address, or 0 */
    /* Of the calls around that, for when it lies in one of our headers. Valid if there is a place.
     */
    uint64_t outer_places[STEP_OUTER_PLACES];
    int64_t number; /* the result; the index of a case; the value of a decision */
    uint8_t kind;
    uint8_t variety; /* an `enum result_kind`, `enum access_kind` or `enum decision_kind` */
    char name[30];
    char text[48];
    struct step_subject subject;
};

struct step_module {
    uint64_t bias;
    char path[1016];
};

struct step_log {
    /* Set by whoever reads the log. */
    uint64_t magic;
    uint64_t detail_from; /* calls get a place, which is slow, once `count` has reached this */
    int64_t time_limit;   /* of the process, on the real clock; 0 if there is none */
    uint32_t records;     /* whether `taken` is wanted */
    _Atomic uint32_t is_sealed; /* no more steps are: the process is taken to have hung */

    int32_t failure; /* the first POL_EDEADLOCK or POL_ELEAK, after which the log is left alone */
    uint64_t runs;
    uint64_t count; /* of all steps in the run; the ring has the last ones */
    uint32_t decision_count, module_count, frame_count;
    uint32_t has_lock_cycle, has_stuck;
    uint32_t was_given_up; /* goroutines went on for too long, and would in another run too */
    char cause[256];       /* of the failure, if the runtime knows it */
    char outside[128];     /* why the run may not replay */
    char program[64];      /* the name that it was started by */
    uint64_t frames[STEP_LOG_FRAMES]; /* of a crash, without our own */

    struct step_module modules[STEP_LOG_MODULES];
    struct step decisions[STEP_LOG_DECISIONS]; /* the first, of a run that follows a schedule */
    struct step steps[STEP_LOG_LENGTH];
    struct schedule given, taken;
};

/* Has runs write to `log` if there is no shared one. NULL ends that. */
void pol__step_log_offer(struct step_log *log);
/* Whether runs write to a shared log. */
bool pol__step_log_is_shared(void);

void pol__step_log_start(int64_t start_time);
void pol__step_log_stop(int result);
/* Logs no more steps of this run: what follows a failure would only hide its cause. */
void pol__step_log_freeze(void);
/* NULL if the run has none, or that is frozen. */
struct step_log *pol__step_log_current(void);
/* The same, frozen or not. On any thread. */
struct step_log *pol__step_log_for_failure(void);

/* Returns the new entry, or NULL. `goroutine` and `text` may be NULL. */
struct step *pol__step_log_add(enum step_kind kind, const struct goroutine *goroutine,
                               const char *text);
/* The entry of the call that the goroutine is in, or NULL. */
struct step *pol__step_log_open_call(struct goroutine *self);

struct actor;

/* `cause` is that of the step at which the decision was made, or NULL. */
void pol__step_log_decision(const struct actor *actor, const struct decision *decision,
                            const struct step_cause *cause, bool is_scripted);

/* Keeps the first cause of a run. On any thread. */
void pol__step_log_note_cause(const char *format, ...) PRINTF_LIKE(1, 2);
/* Returns whether `polder stress` will pass it on. */
bool pol__step_log_note_outside(const char *because);
/* Sees that the file with this address is among the modules. */
void pol__step_log_note_module(const void *address);

#define USUAL_TIME_LIMIT (10 * POL_SEC)

/* How long the run may take on the real clock; the usual, if nobody has said. */
int64_t pol__step_log_time_limit(void);

#endif
