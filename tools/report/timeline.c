/* Timelines: a row for each worker and for each of the busiest goroutines. A column of a row is
 * filled by the share of its time that was spent running, from below, or paused, from above. */
#include "tools/report/page.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#define ROW_PITCH 19
#define ROW_HEIGHT 14
#define WORKER_ROWS 16
#define GOROUTINE_ROWS 16
#define ROWS_OF_A_ROLE 6
#define LABEL_CHARACTERS 18

enum state {
    RUNNING,
    PAUSED,
    COLLECTING,
    STATES
};

static const char *const state_names[STATES] = {"running", "paused", "collecting"};

struct row {
    uint64_t key; /* of a goroutine, or the number of a worker */
    bool is_worker;
    const char *role; /* in the collection in focus, or NULL */
    double shares[STATES][COLUMNS];
};

struct timeline {
    const struct page *page;
    size_t count;
    struct row rows[WORKER_ROWS + GOROUTINE_ROWS];
};

static void add_span(const struct timeline *timeline, struct row *row, enum state state,
                     struct span span)
{
    double from = fmin(fmax(column_at(timeline->page->window, span.from), 0), COLUMNS);
    double to = fmin(column_at(timeline->page->window, span.to), COLUMNS);
    for (int x = (int)from; from < to && x < to; x++)
        row->shares[state][x] += fmin(to, x + 1) - fmax(from, x);
}

static bool paused_by(const struct trace *trace, const struct collection *collection, uint64_t key)
{
    for (size_t i = 0; i < collection->listed_count; i++)
        if (trace->paused.items[collection->first_listed + i] == key)
            return true;
    return false;
}

static void add_goroutine(struct timeline *timeline, uint64_t key, const char *role)
{
    const struct trace *trace = timeline->page->trace;
    struct row *row = &timeline->rows[timeline->count++];
    row->key = key;
    row->role = role;
    const struct actor *actor = trace_actor(trace, key);
    for (size_t i = 0; actor && i < actor->turn_count; i++)
        add_span(timeline, row, RUNNING, actor->turns[i].span);
    for (size_t i = 0; i < trace->collections.count; i++) {
        const struct collection *collection = &trace->collections.items[i];
        if (collection->collector == key)
            add_span(timeline, row, COLLECTING, collection->span);
        else if (paused_by(trace, collection, key))
            add_span(timeline, row, PAUSED, collection->span);
    }
}

static void add_workers(struct timeline *timeline)
{
    const struct trace *trace = timeline->page->trace;
    for (; timeline->count < trace->workers && timeline->count < WORKER_ROWS; timeline->count++) {
        timeline->rows[timeline->count].key = timeline->count;
        timeline->rows[timeline->count].is_worker = true;
    }
    for (size_t i = 0; i < trace->turns.count; i++) {
        const struct turn *turn = &trace->turns.items[i];
        if (turn->worker < WORKER_ROWS)
            add_span(timeline, &timeline->rows[turn->worker], RUNNING, turn->span);
    }
}

static double time_running(const struct actor *actor, struct span window)
{
    double sum = 0;
    for (size_t i = 0; actor && i < actor->turn_count; i++) {
        struct span span = actor->turns[i].span;
        sum += fmax(0, fmin(span.to, window.to) - fmax(span.from, window.from));
    }
    return sum;
}

/* Adds those who ran most in `window`, apart from the parties to `focus`. Returns how many more
 * ran then. */
static size_t add_busiest(struct timeline *timeline, struct span window,
                          const struct collection *focus)
{
    const struct trace *trace = timeline->page->trace;
    struct ranking busiest = {.limit = focus ? ROWS_OF_A_ROLE : GOROUTINE_ROWS};
    for (size_t i = 0; i < trace->actors.count; i++) {
        const struct actor *actor = &trace->actors.items[i];
        double time = time_running(actor, window);
        if (time > 0 &&
            !(focus && (focus->collector == actor->key || paused_by(trace, focus, actor->key))))
            rank(&busiest, i, time);
    }
    /* Where the trace lists only some holders, one of the others may be on its way to a stop. */
    const char *role = !focus ? NULL : focus->listed_count < focus->paused_count ? "" : "bystander";
    for (size_t i = 0; i < busiest.count; i++)
        add_goroutine(timeline, trace->actors.items[busiest.items[i]].key, role);
    return busiest.offered - busiest.count;
}

static bool has_state(const struct row *row, enum state state)
{
    for (int x = 0; x < COLUMNS; x++)
        if (row->shares[state][x] > 0)
            return true;
    return false;
}

/* Those that collections stopped come first, so that their pauses line up. */
static int by_pauses_then_id(const void *one, const void *other)
{
    const struct row *first = one, *second = other;
    int order = (has_state(second, COLLECTING) || has_state(second, PAUSED)) -
                (has_state(first, COLLECTING) || has_state(first, PAUSED));
    return order ? order : (first->key > second->key) - (first->key < second->key);
}

/* Returns how many holders it leaves out. */
static size_t add_parties(struct timeline *timeline, const struct collection *focus)
{
    const struct trace *trace = timeline->page->trace;
    add_goroutine(timeline, focus->collector, "collector");
    struct ranking holders = {.limit = ROWS_OF_A_ROLE};
    for (size_t i = focus->first_listed; i < focus->first_listed + focus->listed_count; i++)
        rank(&holders, i,
             time_running(trace_actor(trace, trace->paused.items[i]), timeline->page->window));
    for (size_t i = 0; i < holders.count; i++)
        add_goroutine(timeline, trace->paused.items[holders.items[i]], "holder");
    return focus->paused_count > holders.count ? focus->paused_count - holders.count : 0;
}

static void put_shortened(FILE *out, const char *name)
{
    char start[4 * LABEL_CHARACTERS + 1] = {0};
    size_t length = 0;
    for (int characters = 0; name[length]; length++) {
        characters += (name[length] & 0xc0) != 0x80;
        if (characters > LABEL_CHARACTERS)
            break;
        start[length] = name[length];
    }
    put_text(out, start);
    fputs(name[length] ? "&hellip;" : "", out);
}

static void draw_label(const struct page *page, const struct row *row, int y)
{
    FILE *out = page->out;
    if (row->role)
        fprintf(out, "<text x=\"%d\" y=\"%d\">%s</text>", -PLOT_LEFT, y, row->role);
    fprintf(out, "<text class=\"label name\" x=\"-8\" y=\"%d\">", y);
    const struct actor *actor = row->is_worker ? NULL : trace_actor(page->trace, row->key);
    const char *name = actor            ? page->trace->names.items[actor->turns->name].text
                       : row->is_worker ? "worker"
                                        : "goroutine";
    put_shortened(out, name);
    if (row->is_worker || ID_OF(row->key))
        fprintf(out, " %s%" PRIu64, row->is_worker ? "" : "#", ID_OF(row->key));
    fputs("<title>", out);
    put_text(out, name);
    fputs("</title></text>\n", out);
}

static void draw_row(const struct page *page, const struct row *row, int top)
{
    draw_label(page, row, top + ROW_HEIGHT - 3);
    fprintf(page->out, "<rect class=\"idle\" y=\"%d\" width=\"%d\" height=\"%d\"/>\n", top, COLUMNS,
            ROW_HEIGHT);
    double running[COLUMNS], paused[COLUMNS], stopped[COLUMNS];
    for (int x = 0; x < COLUMNS; x++) {
        double collecting = fmin(row->shares[COLLECTING][x], 1);
        /* The collector, and for a moment a paused holder, has a worker but makes no progress. */
        double free_to_run = fmax(1 - collecting - row->shares[PAUSED][x], 0);
        running[x] = ROW_HEIGHT * fmin(row->shares[RUNNING][x], free_to_run);
        paused[x] = -ROW_HEIGHT * fmin(row->shares[PAUSED][x], 1);
        stopped[x] = collecting ? fmax(paused[x] - ROW_HEIGHT * collecting, -ROW_HEIGHT) : 0;
    }
    draw_columns(page->out, state_names[COLLECTING], state_names[COLLECTING], top, stopped);
    draw_columns(page->out, state_names[PAUSED], state_names[PAUSED], top, paused);
    draw_columns(page->out, row->is_worker ? "busy" : state_names[RUNNING], state_names[RUNNING],
                 top + ROW_HEIGHT, running);
}

void draw_timeline(const struct page *page, const struct collection *focus)
{
    struct timeline *timeline = must(calloc(1, sizeof *timeline));
    timeline->page = page;
    size_t left_out = 0;
    if (focus)
        left_out = add_parties(timeline, focus);
    else
        add_workers(timeline);
    size_t first = timeline->count;
    left_out += add_busiest(timeline, focus ? focus->span : page->window, focus);
    qsort(timeline->rows + first, timeline->count - first, sizeof(struct row), by_pauses_then_id);

    if (!focus)
        put_legend(page->out, "busy", "worker busy");
    put_legend(page->out, state_names[RUNNING], "running");
    put_legend(page->out, state_names[PAUSED], "paused: holds the region being collected");
    put_legend(page->out, state_names[COLLECTING], "collecting");
    put_legend(page->out, "idle", "waiting");
    begin_chart(page, "Who ran, and who was paused", (int)timeline->count * ROW_PITCH);
    for (size_t i = 0; i < timeline->count; i++)
        draw_row(page, &timeline->rows[i], (int)i * ROW_PITCH);
    end_chart(page);
    if (left_out)
        fprintf(page->out, "<p class=\"note\">Not shown: %zu more goroutine%s.</p>\n", left_out,
                left_out == 1 ? "" : "s");
    free(timeline);
}
