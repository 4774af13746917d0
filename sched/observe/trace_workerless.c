/* Goroutines that go on without a worker. Whether one computes or is blocked can change unseen, so
 * its thread's CPU clock decides: a stretch in which that advanced is an event. */
#include "platform/clock.h"
#include "platform/symbols.h"
#include "sched/observe/trace_buffer.h"
#include "sched/thread.h"

#define SPELLS (FIRST_REGION_TRACK - FIRST_WORKERLESS_TRACK)
#define LEAST_CPU (200 * POL_USEC) /* less is the cost of a system call, or of being woken */

struct spell {
    const struct thread *thread; /* only compared; NULL in a free record */
    clockid_t clock;
    uint64_t goroutine;
    void (*entry)(void *);
    int64_t since, cpu_then;
    char name[NAME_BYTES]; /* escaped; empty until that of `entry` is needed */
};

static struct {
    struct futex_lock lock; /* protects the rest */
    size_t used;            /* all later records are free */
    struct spell spells[SPELLS];
} * state;

static void cut_spell(struct spell *spell)
{
    int64_t now = real_now(), cpu_now = clock_read(spell->clock), cpu = cpu_now - spell->cpu_then;
    if (cpu >= LEAST_CPU) {
        char symbol[SYMBOL_TEXT_SIZE];
        if (!spell->name[0])
            pol__escape(spell->entry
                            ? pol__function_name((const void *)(uintptr_t)spell->entry, symbol)
                            : "unnamed",
                        spell->name, sizeof spell->name);
        /* A thread that shares its CPU still computes all the time. One that got little has slept.
         */
        int64_t time = now - spell->since;
        struct buffer *buffer = pol__trace_lock_buffer(NO_WORKER);
        begin_event(buffer, "X", FIRST_WORKERLESS_TRACK + (uint64_t)(spell - state->spells),
                    spell->since);
        put(buffer, spell->name);
        put_time(buffer, "\",\"cat\":\"compute\",\"dur\":", cpu > time / 16 ? time : cpu);
        put_number(buffer, ",\"args\":{\"goroutine\":", spell->goroutine);
        put_time(buffer, ",\"cpu\":", cpu);
        put(buffer, "}}");
        pol__unlock(&buffer->lock);
    }
    spell->since = now;
    spell->cpu_then = cpu_now;
}

/* NULL if there is none. */
static struct spell *spell_of(const struct thread *thread)
{
    for (size_t i = 0; i < state->used; i++)
        if (state->spells[i].thread == thread)
            return &state->spells[i];
    return !thread && state->used < SPELLS ? &state->spells[state->used++] : NULL;
}

void pol__trace_without_worker(const struct thread *thread, const struct goroutine *goroutine)
{
    int saved = errno;
    pol__lock(&state->lock);
    struct spell *spell = spell_of(thread);
    if (spell) {
        cut_spell(spell);
        spell->thread = NULL;
    }
    if (goroutine && (spell = spell_of(NULL))) {
        *spell = (struct spell){.thread = thread,
                                .clock = thread->cpu_clock,
                                .goroutine = goroutine->id,
                                .entry = goroutine->entry,
                                .since = real_now(),
                                .cpu_then = clock_read(thread->cpu_clock)};
        if (goroutine->name)
            pol__escape(goroutine->name, spell->name, sizeof spell->name);
    }
    pol__unlock(&state->lock);
    errno = saved;
}

static size_t size(void)
{
    return sizeof *state;
}

static void start(void *memory)
{
    state = memory;
}

static void flush(bool is_last)
{
    (void)is_last;
    pol__lock(&state->lock);
    for (size_t i = 0; i < state->used; i++)
        if (state->spells[i].thread)
            cut_spell(&state->spells[i]);
    pol__unlock(&state->lock);
}

const struct trace_part pol__trace_workerless = {size, start, flush};
