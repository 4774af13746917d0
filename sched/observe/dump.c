/* Prints a snapshot: for a deadlock or a leak, on SIGQUIT, or when the program asks. */
#include "sched/observe/dump.h"

#include "platform/memory.h"
#include "platform/module.h"
#include "platform/output.h"
#include "platform/symbols.h"
#include "platform/text.h"
#include "polder/observe.h"
#include "sched/observe/snapshot.h"
#include "sched/park.h"
#include "sched/seeded/call_site.h"
#include "sched/seeded/step_log.h"
#include "sched/threads/monitor.h"
#include "sched/watch.h"

#include <inttypes.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#define MAX_ID_RANGES 12
#define MAX_CASES 16
#define MAX_CYCLES 8
#define MAX_CYCLE_LENGTH 16
#define SYMBOL_SLOTS 1021
#define STARTING_FRAMES 3     /* the context's entry, the scheduler's, and the wrapper */
#define CONTEXT_ENTRY_SIZE 60 /* up to the end of its call */

/* Too large for a small stack. */
struct printer {
    struct snapshot snapshot;
    struct output output;
    bool marks_stuck;
    bool is_for_a_hunt; /* the run is seeded, or under `polder stress` */
    /* A lookup takes system calls, and goroutines that differ in name only share their frames. */
    struct symbol_slot {
        const void *address;
        char text[SYMBOL_TEXT_SIZE];
    } frames[SYMBOL_SLOTS], entries[SYMBOL_SLOTS], variables[SYMBOL_SLOTS];
};

static const char *symbol(struct symbol_slot *slots, const void *address,
                          const char *(*look_up)(const void *, char[SYMBOL_TEXT_SIZE]))
{
    struct symbol_slot *slot = &slots[(uintptr_t)address % SYMBOL_SLOTS];
    if (slot->address != address) {
        slot->address = address;
        look_up(address, slot->text);
    }
    return slot->text;
}

static void print_name(struct printer *printer, const struct snapshot_traits *traits)
{
    const void *entry = (const void *)(uintptr_t)traits->entry;
    if (traits->name[0])
        pol__output(&printer->output, " \"%s\"", traits->name);
    else if (entry)
        pol__output(&printer->output, " \"%s\"",
                    symbol(printer->entries, entry, pol__function_name));
}

static void print_state(struct output *output, const struct snapshot_group *group)
{
    static const char *const states[] = {
        [SNAPSHOT_WAITING] = "waits",
        [SNAPSHOT_RUNNABLE] = "is ready to run",
        [SNAPSHOT_NOT_BEGUN] = "has not run yet",
        [SNAPSHOT_RUNNING] = "is running",
        [SNAPSHOT_IN_KERNEL] = "is blocked in a system call",
    };
    pol__output(output, "%s %s", group->count > 1 ? ": each" : "", states[group->traits.state]);
    if (group->traits.reason)
        pol__output(output, " %s%s", group->traits.reason->text, group->traits.waits_on);
    if (group->object && group->traits.reason && group->traits.reason->on_watch)
        pol__output(output, " (%d)", atomic_load(&((const struct watch *)group->object)->number));
    else if (group->object)
        pol__output(output, " (%p)", group->object);
    pol__output(output, "\n");
}

static void print_owner(struct printer *printer, const struct snapshot_group *group,
                        const struct lock_owner *known)
{
    const struct snapshot_member *owner = pol__snapshot_find(&printer->snapshot, known->id);
    pol__output(&printer->output, "  %slocked by goroutine %" PRIu64, known->reads ? "read-" : "",
                known->id);
    struct snapshot_traits as_it_was = {.entry = known->entry};
    pol__escape(known->name, as_it_was.name, sizeof as_it_was.name);
    print_name(printer, owner ? &owner->group->traits : &as_it_was);
    pol__output(&printer->output, "%s\n",
                owner == group->first && group->count == 1 ? ", which is the waiter itself"
                : owner || !printer->snapshot.has_all      ? ""
                                                           : ", which has ended");
}

static void print_case(struct printer *printer, size_t index, const struct wait_subject *subject)
{
    struct output *output = &printer->output;
    char name[2 * POL_NAME_SIZE];
    pol__escape(subject->name, name, sizeof name);
    pol__output(output, "  case %zu: ", index);
    if (subject->is_timer)
        pol__output(output, "receive from a timer");
    else if (subject->kind)
        pol__output(output, "%s %s a channel", subject->kind,
                    subject->kind[0] == 's' ? "on" : "from");
    else
        pol__output(output, "a NULL channel");
    if (name[0])
        pol__output(output, " \"%s\"", name);
    else if (subject->made_at)
        pol__output(output, " made in %s",
                    symbol(printer->frames, subject->made_at, pol__frame_text));
    pol__output(output, "\n");
}

/* An ordinary run knows one owner at most. */
static void print_details(struct printer *printer, const struct snapshot_group *group)
{
    if (group->traits.owner && !group->detail_count)
        print_owner(printer, group, &(struct lock_owner){.id = group->traits.owner});
    const struct detail *details = detail_at(&printer->snapshot.details, group->first_detail);
    for (size_t i = 0; i < group->detail_count; i++) {
        if (!details[i].is_case)
            print_owner(printer, group, &details[group->detail_count - 1 - i].owner);
        else if (i < MAX_CASES)
            print_case(printer, i, &details[i].subject);
        else
            pol__output(&printer->output, "  and more cases\n");
    }
}

static void print_origin(struct printer *printer, const struct snapshot_group *group)
{
    const struct snapshot_traits *traits = &group->traits;
    struct output *output = &printer->output;
    bool may_be_variable =
        printer->is_for_a_hunt && group->object && traits->reason->describe && !traits->waits_on[0];
    const char *variable = may_be_variable && !traits->made_at
                               ? symbol(printer->variables, group->object, pol__variable_name)
                               : "";
    if (variable[0])
        pol__output(output, "  what it waits on is the variable %s\n", variable);
    else if (traits->made_at || traits->first_use)
        pol__output(output, "  what it waits on was %s in %s\n",
                    traits->made_at ? "made" : "first used",
                    symbol(printer->frames, traits->made_at ? traits->made_at : traits->first_use,
                           pol__frame_text));
}

static void print_finding(struct printer *printer, const struct snapshot_traits *traits)
{
    if (!traits->finding || !printer->marks_stuck)
        return;
    pol__output(&printer->output, "  %s\n",
                traits->is_presumed ? "goes on only if a lock is unlocked by another than its owner"
                : traits->finding == FOUND_IN_CYCLE
                    ? "stuck for good, in a lock cycle"
                    : "stuck for good: nobody who could wake it can ever run");
}

/* NULL at a member of the cycle whose id is lower than that of `start`, so each is printed once. */
static const struct snapshot_member *next_in_cycle(const struct snapshot *snapshot,
                                                   const struct snapshot_member *member,
                                                   const struct snapshot_member *start)
{
    return member->next_in_cycle >= start->id ? pol__snapshot_find(snapshot, member->next_in_cycle)
                                              : NULL;
}

static bool starts_cycle(const struct snapshot *snapshot, const struct snapshot_member *start)
{
    const struct snapshot_member *member = start;
    for (size_t length = 0; length < snapshot->count; length++) {
        member = next_in_cycle(snapshot, member, start);
        if (!member || member == start)
            break;
    }
    return member == start;
}

static void print_cycle(struct printer *printer, const struct snapshot_member *start)
{
    struct output *output = &printer->output;
    pol__output(output, "\nlock cycle: goroutine %" PRIu64, start->id);
    print_name(printer, &start->group->traits);
    const struct snapshot_member *member = start;
    for (int length = 0; length == 0 || member != start; length++) {
        if (length == MAX_CYCLE_LENGTH) {
            pol__output(output, ", and so on");
            break;
        }
        member = next_in_cycle(&printer->snapshot, member, start);
        pol__output(output, "%s waits for ", length ? ", which" : "");
        if (member == start && length == 0) {
            pol__output(output, "itself");
        } else {
            pol__output(output, "%" PRIu64, member->id);
            print_name(printer, &member->group->traits);
        }
    }
    pol__output(output, "\n");
}

/* In a run that has not failed, one that waits for itself may only be waiting for a signal. */
static void print_cycles(struct printer *printer, bool has_failed)
{
    const struct snapshot *snapshot = &printer->snapshot;
    struct step_log *log = has_failed ? pol__step_log_for_failure() : NULL;
    if (log && snapshot->stuck)
        log->has_stuck = true;
    for (size_t i = 0, printed = 0; i < snapshot->count && printed < MAX_CYCLES; i++) {
        const struct snapshot_member *member = &snapshot->members[i];
        if (!member->next_in_cycle || (member->group->traits.is_presumed && !has_failed) ||
            !starts_cycle(snapshot, member))
            continue;
        print_cycle(printer, member);
        printed++;
        if (log)
            log->has_lock_cycle = true;
    }
}

static void print_ids(struct output *output, const struct snapshot_group *group)
{
    size_t left = group->count;
    const struct snapshot_member *member = group->first;
    for (int ranges = 0; member && ranges < MAX_ID_RANGES; ranges++, member = member->next) {
        uint64_t first = member->id;
        while (member->next && member->next->id == member->id + 1)
            member = member->next;
        pol__output(output, "%s%" PRIu64, ranges ? ", " : "  ids ", first);
        if (member->id > first)
            pol__output(output, "-%" PRIu64, member->id);
        left -= member->id - first + 1;
    }
    if (left)
        pol__output(output, " and %zu more", left);
    pol__output(output, "\n");
}

/* Every goroutine's stack starts with the same frames of the runtime's, which tell nothing. */
static uint32_t frames_worth_showing(const struct snapshot_traits *traits)
{
    uint32_t count = traits->frame_count;
    if (count <= STARTING_FRAMES)
        return count;
    uintptr_t offset = (uintptr_t)traits->frames[count - 1] - (uintptr_t)pol__context_entry;
    return offset <= CONTEXT_ENTRY_SIZE ? count - STARTING_FRAMES : count;
}

static void print_frames(struct printer *printer, const struct snapshot_traits *traits)
{
    void *frames[SNAPSHOT_FRAMES];
    uint32_t all = frames_worth_showing(traits);
    memcpy((void *)frames, (const void *)traits->frames, all * sizeof *frames);
    size_t count = printer->is_for_a_hunt ? pol__drop_own_frames(frames, all) : all;
    for (uint32_t i = 0, times; i < count; i += times) {
        for (times = 1; i + times < count && frames[i + times] == frames[i];)
            times++;
        pol__step_log_note_module(frames[i]);
        pol__output(&printer->output, "    %s",
                    symbol(printer->frames, frames[i], pol__frame_text));
        if (times > 1)
            pol__output(&printer->output, ", %" PRIu32 " times", times);
        pol__output(&printer->output, "\n");
    }
    if (all == SNAPSHOT_FRAMES)
        pol__output(&printer->output, "    ...\n");
}

static void print_group(struct printer *printer, const struct snapshot_group *group)
{
    struct output *output = &printer->output;
    if (group->count == 1)
        pol__output(output, "\ngoroutine %" PRIu64, group->first->id);
    else
        pol__output(output, "\n%zu goroutines", group->count);
    print_name(printer, &group->traits);
    print_state(output, group);
    if (group->count > 1)
        print_ids(output, group);
    print_details(printer, group);
    if (group->traits.site)
        pol__output(output, "  started at %s\n", group->traits.site);
    print_origin(printer, group);
    print_frames(printer, &group->traits);
    print_finding(printer, &group->traits);
}

static size_t printer_size(void)
{
    return round_up(sizeof(struct printer), pol__page_size());
}

/* NULL if there is no memory. Inlined, so that it is not in the caller's backtrace. */
static ALWAYS_INLINE struct printer *prepare(struct goroutine *self, enum snapshot_scope scope)
{
    struct printer *printer = pol__map(printer_size());
    if (!printer)
        return NULL;
    printer->marks_stuck = true;
    printer->is_for_a_hunt = calls_are_steps() || pol__step_log_is_shared();
    if (pol__snapshot_take(&printer->snapshot, self, scope) == POL_OK)
        return printer;
    pol__unmap(printer, printer_size());
    return NULL;
}

static void discard(struct printer *printer)
{
    pol__snapshot_free(&printer->snapshot);
    pol__unmap(printer, printer_size());
}

/* Frees the printer. */
static int print(struct printer *printer, int fd, const char *headline, bool has_failed)
{
    const struct snapshot *snapshot = &printer->snapshot;
    printer->output.fd = fd;
    size_t length = strlen(headline);
    pol__output(&printer->output, "%s%s", headline,
                length && headline[length - 1] == '\n' ? "" : "\n");
    print_cycles(printer, has_failed);
    for (size_t i = 0; i < snapshot->count && !printer->output.error; i++)
        if (snapshot->members[i].group->first == &snapshot->members[i])
            print_group(printer, snapshot->members[i].group);
    if (snapshot->missed)
        pol__output(&printer->output, "\nand %zu goroutines that were started meanwhile\n",
                    snapshot->missed);
    int result = pol__output_flush(&printer->output);
    discard(printer);
    return result;
}

static void dump(struct goroutine *self, const char *headline, bool others_run, bool has_failed)
{
    struct printer *printer = prepare(self, SNAPSHOT_OTHERS);
    if (!printer) {
        pol__print("%s\n  there is no memory to list the goroutines\n", headline);
        return;
    }
    printer->marks_stuck = others_run;
    print(printer, STDERR_FILENO, headline, has_failed);
}

void pol__dump_others(struct goroutine *self, const char *headline, bool others_run)
{
    dump(self, headline, others_run, true);
}

int pol_dump_goroutines(int fd)
{
    struct goroutine *self = pol__enter("pol_dump_goroutines");
    struct printer *printer = prepare(self, SNAPSHOT_ALL);
    /* The descriptor may block until another goroutine reads from it. */
    pol__leave(self);
    return printer ? print(printer, fd, "polder: all goroutines", false) : POL_ENOMEM;
}

int64_t pol_dump_stuck(int fd)
{
    struct goroutine *self = pol__enter("pol_dump_stuck");
    struct printer *printer = prepare(self, SNAPSHOT_STUCK);
    pol__leave(self);
    if (!printer)
        return POL_ENOMEM;
    int64_t stuck = (int64_t)printer->snapshot.stuck;
    if (fd < 0 || stuck == 0) {
        discard(printer);
        return stuck;
    }
    int result = print(printer, fd, "polder: goroutines are stuck for good", false);
    return result == POL_OK ? stuck : result;
}

/* `polder stress` sends the signal to a program that has hung. */
static void dump_on_monitor(void)
{
    dump(NULL, "polder: SIGQUIT: all goroutines", true, pol__step_log_is_shared());
}

static void on_quit(int number)
{
    (void)number;
    pol__monitor_call(dump_on_monitor);
}

static bool replace_quit_handler(void (*expected)(int), void (*wanted)(int))
{
    struct sigaction action;
    if (sigaction(SIGQUIT, NULL, &action) != 0 || action.sa_handler != expected)
        return false;
    action = (struct sigaction){.sa_handler = wanted, .sa_flags = SA_RESTART | SA_ONSTACK};
    return sigaction(SIGQUIT, &action, NULL) == 0;
}

static bool handles_quit;

void pol__dump_start(void)
{
    handles_quit = replace_quit_handler(SIG_DFL, on_quit);
}

void pol__dump_stop(void)
{
    if (!replace_quit_handler(on_quit, SIG_DFL) && handles_quit)
        pol__stay_loaded(); /* the handler that replaced ours may pass signals on to it */
}
