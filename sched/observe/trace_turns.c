/* A goroutine's turn on a worker is one event, written when the turn ends. The goroutine may be
 * gone by then, so its name is kept here.
 *
 * A worker has an allowance of events. When that is spent, its short turns are added up by
 * goroutine over a slice of time, and the sums are written end to end from the start of the slice.
 */
#include "platform/clock.h"
#include "platform/symbols.h"
#include "sched/observe/trace_buffer.h"
#include "sched/worker.h"

#define FUNCTION_SLOTS 64
#define FIRST_ALLOWANCE 100000
#define TIME_FOR_AN_EVENT POL_MSEC /* the allowance grows by one in this time */
#define SLICE (20 * POL_MSEC)
#define LONG_TURN (2 * POL_MSEC)
#define SUMS 16 /* the last is for all other goroutines */

struct sum {
    uint64_t goroutine, turns;
    int64_t time;
};

/* Of one worker. */
struct turns {
    _Alignas(CACHE_LINE) struct futex_lock lock; /* protects the rest */
    uint64_t running;                            /* a goroutine's id, or 0 */
    int64_t since;
    char name[NAME_BYTES]; /* of `running` */
    int64_t events;
    int64_t slice_began;
    size_t sum_count;
    struct sum sums[SUMS];
    char sum_names[SUMS][NAME_BYTES];
    struct function_slot {
        void (*entry)(void *);
        char name[SYMBOL_TEXT_SIZE];
    } functions[FUNCTION_SLOTS]; /* looking a name up takes system calls */
};

static struct turns *all;

static void write_turn(struct turns *turns, int64_t began, struct sum sum, const char *name)
{
    struct buffer *buffer = pol__trace_lock_buffer((unsigned)(turns - all));
    begin_event(buffer, "X", FIRST_WORKER_TRACK + (uint64_t)(turns - all), began);
    buffer->length += pol__escape(name, buffer->text + buffer->length, NAME_BYTES);
    put_time(buffer, "\",\"cat\":\"run\",\"dur\":", sum.time);
    put_number(buffer, ",\"args\":{\"goroutine\":", sum.goroutine);
    if (sum.turns)
        put_number(buffer, ",\"turns\":", sum.turns);
    put(buffer, "}}");
    pol__unlock(&buffer->lock);
    turns->events++;
}

static void end_slice(struct turns *turns)
{
    for (size_t i = 0; i < turns->sum_count; i++) {
        write_turn(turns, turns->slice_began, turns->sums[i], turns->sum_names[i]);
        turns->slice_began += turns->sums[i].time;
    }
    turns->sum_count = 0;
}

static void add_to_slice(struct turns *turns, int64_t time)
{
    if (!turns->sum_count)
        turns->slice_began = turns->since;
    size_t i = 0;
    while (i < turns->sum_count && i < SUMS - 1 && turns->sums[i].goroutine != turns->running)
        i++;
    if (i == turns->sum_count) {
        bool is_last = ++turns->sum_count == SUMS;
        turns->sums[i] = (struct sum){.goroutine = is_last ? 0 : turns->running};
        const char *name = is_last ? "other goroutines" : turns->name;
        memcpy(turns->sum_names[i], name, strlen(name) + 1);
    }
    turns->sums[i].turns++;
    turns->sums[i].time += time;
}

/* Accounts for the turn so far. */
static void cut_turn(struct turns *turns, int64_t now)
{
    int64_t time = now - turns->since;
    if (turns->running) {
        if (time >= LONG_TURN || now - turns->slice_began >= SLICE)
            end_slice(turns);
        int64_t allowance = FIRST_ALLOWANCE + (now - pol__trace_this_run.began) / TIME_FOR_AN_EVENT;
        if (time >= LONG_TURN || (!turns->sum_count && turns->events < allowance))
            write_turn(turns, turns->since, (struct sum){turns->running, .time = time},
                       turns->name);
        else
            add_to_slice(turns, time);
    }
    turns->since = now;
}

static const char *name_of(struct turns *turns, const struct goroutine *goroutine)
{
    if (goroutine->name || !goroutine->entry)
        return goroutine->name ? goroutine->name : "unnamed";
    uintptr_t address = (uintptr_t)goroutine->entry;
    struct function_slot *slot = &turns->functions[(address >> 4 ^ address >> 10) % FUNCTION_SLOTS];
    if (slot->entry != goroutine->entry) {
        slot->entry = goroutine->entry;
        pol__function_name((const void *)address, slot->name);
    }
    return slot->name;
}

void pol__trace_run(struct worker *worker, const struct goroutine *goroutine)
{
    struct turns *turns = &all[worker->index];
    pol__lock(&turns->lock);
    cut_turn(turns, real_now());
    turns->running = goroutine ? goroutine->id : 0;
    if (goroutine)
        fit_name(name_of(turns, goroutine), turns->name, sizeof turns->name);
    pol__unlock(&turns->lock);
}

static size_t size(void)
{
    return pol__worker_count() * sizeof *all;
}

static void start(void *memory)
{
    all = memory;
}

static void flush(bool is_last)
{
    (void)is_last;
    for (struct turns *turns = all; turns < all + pol__worker_count(); turns++) {
        pol__lock(&turns->lock);
        cut_turn(turns, real_now());
        end_slice(turns);
        pol__unlock(&turns->lock);
    }
}

const struct trace_part pol__trace_turns = {size, start, flush};
