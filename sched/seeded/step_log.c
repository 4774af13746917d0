/* Writing the log of steps. Only the thread that has the worker writes steps. */
#include "sched/seeded/step_log.h"

#include "platform/module.h"
#include "platform/symbols.h"
#include "platform/text.h"
#include "sched/clock.h"
#include "sched/seeded/actors.h"
#include "sched/seeded/call_site.h"

#include <limits.h>
#include <stdio.h>
#include <stdio_ext.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

static struct step_log *offered, *shared;
static struct step_log *_Atomic current;
static int64_t run_began;
static _Atomic bool frozen;

void pol__step_log_offer(struct step_log *log)
{
    offered = log;
}

bool pol__step_log_is_shared(void)
{
    return shared != NULL;
}

/* The program may have closed the descriptor and opened something else under its number. */
static struct step_log *map_shared_log(void)
{
    const char *text = secure_getenv(STEP_LOG_VARIABLE);
    if (!text)
        return NULL;
    char *end;
    long fd = strtol(text, &end, 10);
    struct stat file;
    if (end == text || *end || fd < 0 || fd > INT_MAX || fstat((int)fd, &file) != 0 ||
        file.st_size != sizeof(struct step_log))
        return NULL;
    struct step_log *log = mmap(NULL, sizeof *log, PROT_READ | PROT_WRITE, MAP_SHARED, (int)fd, 0);
    if (log == MAP_FAILED)
        return NULL;
    if (log->magic == STEP_LOG_MAGIC)
        return log;
    munmap(log, sizeof *log);
    return NULL;
}

static void add_module(struct step_log *log, uintptr_t bias, const char *path)
{
    uint32_t count = log->module_count;
    for (uint32_t i = 0; i < count && i < STEP_LOG_MODULES; i++) {
        if (log->modules[i].bias == bias)
            return;
    }
    if (count >= STEP_LOG_MODULES)
        return;
    struct step_module *module = &log->modules[count];
    int error = errno;
    module->bias = bias;
    memset(module->path, 0, sizeof module->path);
    if (path && path[0])
        fit_name(path, module->path, sizeof module->path);
    else if (readlink("/proc/self/exe", module->path, sizeof module->path - 1) < 0)
        module->path[0] = '\0';
    errno = error;
    log->module_count = count + 1;
}

static int add_loaded_module(struct dl_phdr_info *module, size_t size, void *log)
{
    (void)size;
    add_module(log, module->dlpi_addr, module->dlpi_name);
    return 0;
}

void pol__step_log_note_module(const void *address)
{
    struct step_log *log = pol__step_log_for_failure();
    struct module module;
    if (log && log == shared && pol__module_at((uintptr_t)address, &module))
        add_module(log, module.bias, module.path);
}

void pol__step_log_start(int64_t start_time)
{
    int error = errno;
    if (!shared) {
        shared = map_shared_log();
        /* Our output is then a pipe, and a crash would lose all that is in a full buffer. */
        if (shared && __fbufsize(stdout) != 1 && fflush(stdout) == 0)
            (void)setvbuf(stdout, NULL, _IOLBF, 0);
    }
    errno = error;
    struct step_log *log = shared ? shared : offered;
    if (!log || log->failure || atomic_load(&log->is_sealed))
        return;
    atomic_store(&frozen, false);
    run_began = start_time;
    log->runs++;
    log->count = 0;
    log->decision_count = log->module_count = log->frame_count = 0;
    log->has_lock_cycle = log->has_stuck = false;
    log->cause[0] = '\0';
    fit_name(program_invocation_short_name, log->program, sizeof log->program);
    if (shared)
        dl_iterate_phdr(add_loaded_module, log);
    atomic_store(&current, log);
}

void pol__step_log_stop(int result)
{
    struct step_log *log = atomic_exchange(&current, NULL);
    if (log && (result == POL_EDEADLOCK || result == POL_ELEAK))
        log->failure = result;
}

void pol__step_log_freeze(void)
{
    atomic_store(&frozen, true);
}

struct step_log *pol__step_log_for_failure(void)
{
    return atomic_load(&current);
}

struct step_log *pol__step_log_current(void)
{
    struct step_log *log = atomic_load(&current);
    return !log || atomic_load(&frozen) || atomic_load(&log->is_sealed) ? NULL : log;
}

int64_t pol__step_log_time_limit(void)
{
    return shared && shared->time_limit > 0 ? shared->time_limit : USUAL_TIME_LIMIT;
}

void pol__step_log_note_cause(const char *format, ...)
{
    struct step_log *log = pol__step_log_for_failure();
    if (!log || log->cause[0])
        return;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(log->cause, sizeof log->cause, format, arguments);
    va_end(arguments);
}

bool pol__step_log_note_outside(const char *because)
{
    if (shared && !shared->outside[0])
        fit_name(because, shared->outside, sizeof shared->outside);
    return shared != NULL;
}

/* ---- Steps ---- */

static const char *name_of(const struct goroutine *goroutine)
{
    static struct {
        void (*entry)(void *);
        char name[SYMBOL_TEXT_SIZE];
    } known[31];
    if (goroutine->name || !goroutine->entry)
        return goroutine->name ? goroutine->name : "";
    size_t slot = (uintptr_t)goroutine->entry % (sizeof known / sizeof *known);
    if (known[slot].entry != goroutine->entry)
        pol__function_name((const void *)goroutine->entry, known[slot].name);
    known[slot].entry = goroutine->entry;
    return known[slot].name;
}

struct step *pol__step_log_add(enum step_kind kind, const struct goroutine *goroutine,
                               const char *text)
{
    struct step_log *log = pol__step_log_current();
    if (!log)
        return NULL;
    struct step *step = &log->steps[log->count++ % STEP_LOG_LENGTH];
    step->time = pol__virtual_now() - run_began;
    step->goroutine = goroutine ? goroutine->id : 0;
    step->place = 0;
    step->kind = (uint8_t)kind;
    step->variety = 0;
    step->subject.noun = NOUN_NONE;
    fit_name(goroutine ? name_of(goroutine) : "", step->name, sizeof step->name);
    fit_name(text ? text : "", step->text, sizeof step->text);
    return step;
}

static ALWAYS_INLINE void find_place(struct step *step)
{
    const void *sites[1 + STEP_OUTER_PLACES];
    pol__call_sites(sites, 1 + STEP_OUTER_PLACES);
    step->place = (uintptr_t)sites[0];
    for (int i = 0; i < STEP_OUTER_PLACES; i++)
        step->outer_places[i] = (uintptr_t)sites[1 + i];
    pol__step_log_note_module(sites[0]);
}

static bool wants_places(void)
{
    const struct step_log *log = pol__step_log_for_failure();
    return log->count > log->detail_from;
}

static void describe_access(struct step *step, const struct access *access)
{
    step->place = (uintptr_t)access->place;
    step->subject = (struct step_subject){.noun = NOUN_MEMORY,
                                          .number = (uint32_t)access->size,
                                          .address = (uintptr_t)access->address};
    memset(step->outer_places, 0, sizeof step->outer_places);
    if (wants_places())
        pol__step_log_note_module(access->place);
}

/* The runtime also enters itself, with a phrase for a name. Those are not the program's calls. */
static bool is_programs(const char *call)
{
    return (call[0] | 0x20) == 'p' && strncasecmp(call, "pol_", 4) == 0;
}

void pol__chooser_note_step(struct goroutine *self, const struct step_cause *cause)
{
    struct step *step = NULL;
    if (cause->access && (step = pol__step_log_add(STEP_ACCESS, self, NULL))) {
        step->variety = (uint8_t)cause->access->kind;
        describe_access(step, cause->access);
    } else if (cause->call) {
        struct actor *actor = actor_of(self);
        actor->call = is_programs(cause->call) ? cause->call : NULL;
        step = actor->call ? pol__step_log_add(STEP_CALL, self, cause->call) : NULL;
        actor->call_entry = step ? pol__step_log_for_failure()->count : 0;
        if (step && wants_places())
            find_place(step);
    }
}

struct step *pol__step_log_open_call(struct goroutine *self)
{
    struct step_log *log = pol__step_log_current();
    uint64_t entry = actor_of(self)->call_entry;
    return log && entry && log->count - entry < STEP_LOG_LENGTH
               ? &log->steps[(entry - 1) % STEP_LOG_LENGTH]
               : NULL;
}

/* For a call that takes several steps, as those of io/ do. */
static bool was_interrupted(uint64_t call_entry)
{
    const struct step_log *log = pol__step_log_current();
    for (uint64_t i = call_entry; log && i < log->count; i++) {
        uint8_t kind = log->steps[i % STEP_LOG_LENGTH].kind;
        if (kind == STEP_PARK || kind == STEP_CALL || kind == STEP_RETURN)
            return true;
    }
    return false;
}

void pol__step_result(struct goroutine *self, enum result_kind kind, int64_t result)
{
    struct actor *actor = actor_of(self);
    struct step *step = pol__step_log_open_call(self);
    if (actor->call_entry && (actor->picks > 0 || was_interrupted(actor->call_entry))) {
        struct step_subject subject = step ? step->subject : (struct step_subject){0};
        if ((step = pol__step_log_add(STEP_RETURN, self, actor->call)))
            step->subject = subject;
    }
    if (step) {
        step->variety = (uint8_t)kind;
        step->number = result;
    }
}

void pol__step_log_decision(const struct actor *actor, const struct decision *decision,
                            const struct step_cause *cause, bool is_scripted)
{
    char text[sizeof((struct step *)NULL)->text] = "";
    const char *call = cause && cause->call     ? cause->call
                       : cause && cause->access ? NULL
                                                : actor->call;
    if (call && is_programs(call))
        (void)snprintf(text, sizeof text, "%s %s",
                       !cause        ? "in"
                       : cause->call ? "before"
                                     : "after",
                       call);
    struct step *step = pol__step_log_add(STEP_DECISION, actor->goroutine, text);
    if (!step)
        return;
    step->goroutine = actor->id;
    step->variety = (uint8_t)decision->kind;
    step->number = (int64_t)decision->value;
    struct step_log *log = pol__step_log_for_failure();
    bool is_listed = is_scripted && log->decision_count < STEP_LOG_DECISIONS;
    if (cause && cause->access)
        describe_access(step, cause->access);
    else if (text[0] && actor->goroutine == pol__current() && (is_listed || wants_places()))
        find_place(step);
    if (is_listed)
        log->decisions[log->decision_count++] = *step;
}
