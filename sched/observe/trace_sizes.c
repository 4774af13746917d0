/* The memory of regions. Those of one name are added up, and the sum is written only so often: for
 * each interval, its highest value and its last. So no peak of a name is lost. */
#include "platform/clock.h"
#include "sched/observe/trace_buffer.h"

#define SLOTS 512
#define MOST_NAMES (SLOTS / 2)
#define SHORTEST_INTERVAL POL_MSEC
#define INTERVALS_SO_FAR 50 /* an interval is this part of the run so far */

struct sample {
    int64_t time, bytes;
};

struct series {
    _Alignas(CACHE_LINE) _Atomic bool is_used; /* then `name` is set for good */
    char name[POL_REGION_NAME_SIZE];
    struct futex_lock lock; /* protects the rest */
    uint64_t regions;
    bool has_news;
    int64_t interval_ends, written_bytes;
    struct sample peak, last;
};

static struct {
    struct futex_lock lock; /* for adding a name */
    _Atomic size_t names;
    struct series series[SLOTS + 1]; /* the last is for the names that came too late */
} * state;

static struct series *series_of(const char *name)
{
    size_t slot = 0;
    for (const char *at = name; *at; at++)
        slot = slot * 131 + (unsigned char)*at;
    for (;; slot++) {
        struct series *series = &state->series[slot % SLOTS];
        if (!atomic_load(&series->is_used)) {
            pol__lock(&state->lock);
            if (!atomic_load(&series->is_used) && state->names < MOST_NAMES) {
                memcpy(series->name, name, strnlen(name, sizeof series->name - 1));
                atomic_store(&series->is_used, true);
                state->names++;
            }
            pol__unlock(&state->lock);
            if (!atomic_load(&series->is_used))
                return &state->series[SLOTS];
        }
        if (strcmp(series->name, name) == 0)
            return series;
    }
}

static void write_sample(struct series *series, struct sample sample)
{
    struct buffer *buffer = pol__trace_lock_buffer(NO_WORKER);
    begin_event(buffer, "C", 0, sample.time);
    put_region_name(buffer,
                    series == &state->series[SLOTS] ? "regions of other names" : series->name);
    put_number(buffer, "\",\"cat\":\"region\",\"id\":\"", (uint64_t)(series - state->series));
    put_number(buffer, "\",\"regions\":", series->regions);
    put_number(buffer, ",\"args\":{\"bytes\":", sample.bytes > 0 ? (uint64_t)sample.bytes : 0);
    put(buffer, "}}");
    pol__unlock(&buffer->lock);
    series->written_bytes = sample.bytes;
}

static void end_interval(struct series *series)
{
    if (!series->has_news)
        return;
    if (series->peak.bytes > series->last.bytes && series->peak.bytes > series->written_bytes)
        write_sample(series, series->peak);
    write_sample(series, series->last);
    series->has_news = false;
}

void pol__trace_region_size(const char name[POL_REGION_NAME_SIZE], int64_t change, bool is_first)
{
    if (!change)
        return;
    struct series *series = series_of(name);
    pol__lock(&series->lock);
    int64_t now = real_now();
    if (now >= series->interval_ends) {
        end_interval(series);
        int64_t interval = (now - pol__trace_this_run.began) / INTERVALS_SO_FAR;
        series->interval_ends = now + (interval > SHORTEST_INTERVAL ? interval : SHORTEST_INTERVAL);
    }
    series->regions += is_first;
    series->last = (struct sample){now, series->last.bytes + change};
    if (!series->has_news || series->last.bytes > series->peak.bytes)
        series->peak = series->last;
    series->has_news = true;
    pol__unlock(&series->lock);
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
    for (struct series *series = state->series; series <= state->series + SLOTS; series++) {
        pol__lock(&series->lock);
        end_interval(series);
        pol__unlock(&series->lock);
    }
}

const struct trace_part pol__trace_sizes = {size, start, flush};
