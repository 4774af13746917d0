/* Prints a snapshot: for a deadlock or a leak, on SIGQUIT, or when the program asks. */
#include "sched/observe/dump.h"

#include "platform/memory.h"
#include "platform/module.h"
#include "platform/output.h"
#include "platform/symbols.h"
#include "polder/observe.h"
#include "sched/observe/snapshot.h"
#include "sched/park.h"
#include "sched/threads/monitor.h"
#include "sched/watch.h"

#include <inttypes.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#define MAX_ID_RANGES 12
#define SYMBOL_SLOTS 1021
#define STARTING_FRAMES 3     /* the context's entry, the scheduler's, and the wrapper */
#define CONTEXT_ENTRY_SIZE 60 /* up to the end of its call */

/* Too large for a small stack. */
struct printer {
    struct snapshot snapshot;
    struct output output;
    /* A lookup takes system calls, and goroutines that differ in name only share their frames. */
    struct symbol_slot {
        const void *address;
        char text[SYMBOL_TEXT_SIZE];
    } frames[SYMBOL_SLOTS], entries[SYMBOL_SLOTS];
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

static void print_owner(struct printer *printer, const struct snapshot_group *group)
{
    const struct snapshot_member *owner =
        pol__snapshot_find(&printer->snapshot, group->traits.owner);
    pol__output(&printer->output, "  locked by goroutine %" PRIu64, group->traits.owner);
    if (owner)
        print_name(printer, &owner->group->traits);
    pol__output(&printer->output, "%s\n",
                owner == group->first && group->count == 1 ? ", which is the waiter itself"
                : owner || printer->snapshot.missed        ? ""
                                                           : ", which has ended");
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
    uint32_t count = frames_worth_showing(traits);
    for (uint32_t i = 0, times; i < count; i += times) {
        for (times = 1; i + times < count && traits->frames[i + times] == traits->frames[i];)
            times++;
        pol__output(&printer->output, "    %s",
                    symbol(printer->frames, traits->frames[i], pol__frame_text));
        if (times > 1)
            pol__output(&printer->output, ", %" PRIu32 " times", times);
        pol__output(&printer->output, "\n");
    }
    if (count == SNAPSHOT_FRAMES)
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
    if (group->traits.owner)
        print_owner(printer, group);
    if (group->traits.site)
        pol__output(output, "  started at %s\n", group->traits.site);
    if (group->traits.made_at)
        pol__output(output, "  what it waits on was made in %s\n",
                    symbol(printer->frames, group->traits.made_at, pol__frame_text));
    print_frames(printer, &group->traits);
}

static size_t printer_size(void)
{
    return round_up(sizeof(struct printer), pol__page_size());
}

/* NULL if there is no memory. Inlined, so that it is not in the caller's backtrace. */
static ALWAYS_INLINE struct printer *prepare(struct goroutine *self, bool with_self)
{
    struct printer *printer = pol__map(printer_size());
    if (!printer || pol__snapshot_take(&printer->snapshot, self, with_self) == POL_OK)
        return printer;
    pol__unmap(printer, printer_size());
    return NULL;
}

/* Frees the printer. */
static int print(struct printer *printer, int fd, const char *headline)
{
    const struct snapshot *snapshot = &printer->snapshot;
    printer->output.fd = fd;
    size_t length = strlen(headline);
    pol__output(&printer->output, "%s%s", headline,
                length && headline[length - 1] == '\n' ? "" : "\n");
    for (size_t i = 0; i < snapshot->count && !printer->output.error; i++)
        if (snapshot->members[i].group->first == &snapshot->members[i])
            print_group(printer, snapshot->members[i].group);
    if (snapshot->missed)
        pol__output(&printer->output, "\nand %zu goroutines that were started meanwhile\n",
                    snapshot->missed);
    int result = pol__output_flush(&printer->output);
    pol__snapshot_free(&printer->snapshot);
    pol__unmap(printer, printer_size());
    return result;
}

void pol__dump_others(struct goroutine *self, const char *headline)
{
    struct printer *printer = prepare(self, false);
    if (printer)
        print(printer, STDERR_FILENO, headline);
    else
        pol__print("%s\n  there is no memory to list the goroutines\n", headline);
}

int pol_dump_goroutines(int fd)
{
    struct goroutine *self = pol__enter("pol_dump_goroutines");
    struct printer *printer = prepare(self, true);
    /* The descriptor may block until another goroutine reads from it. */
    pol__leave(self);
    return printer ? print(printer, fd, "polder: all goroutines") : POL_ENOMEM;
}

static void dump_on_monitor(void)
{
    pol__dump_others(NULL, "polder: SIGQUIT: all goroutines");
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
