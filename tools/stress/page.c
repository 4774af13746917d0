/* `-o FILE.html`: the failing schedule as a table, with a lane for each goroutine. Time runs down.
 * The page needs no script and no other file. */
#include "tools/stress/stress.h"

#include <inttypes.h>
#include <string.h>

#define MOST_LANES 24 /* the last is shared by all that do not fit */

static const char style[] =
    "body{font:14px/1.4 system-ui,sans-serif;margin:24px;color:#1c2430;background:#fff}"
    "h1{font-size:20px;margin:0 0 4px}h2{font-size:16px;margin:24px 0 8px}"
    "pre{background:#f4f6f8;padding:10px;overflow-x:auto;margin:0}"
    "table{border-collapse:collapse}"
    "th{position:sticky;top:0;background:#1c2430;color:#fff;text-align:left;padding:5px 8px}"
    "td{padding:2px 8px;vertical-align:top;font-size:13px}"
    "td.n{color:#5f6b7a;text-align:right;font-variant-numeric:tabular-nums}"
    "td.l{border-left:5px solid transparent;min-width:130px;max-width:420px;overflow-wrap:anywhere}"
    ".key span{border-left:5px solid;padding:0 14px 0 6px}"
    "td.ready,.key .ready{border-left-color:#b7d3f5}"
    "td.waits,.key .waits{border-left:5px dotted #aab3bf}"
    "td.runs,.key .runs{border-left-color:#1f66c1;background:#eef4fc}"
    "td.forced,.key .forced{border-left-color:#c2410c;background:#ffe9d6;font-weight:600}"
    "td.all{color:#5f6b7a;font-style:italic;text-align:center;background:#f4f6f8}";

struct lane {
    uint64_t goroutine;
    const char *state; /* a class of the style */
};

struct lanes {
    struct lane lanes[MOST_LANES];
    const struct step *first_steps[MOST_LANES];
    size_t count;
    bool is_crowded;
};

static const struct step *step_at(const struct step_log *log, uint64_t number)
{
    return &log->steps[number % STEP_LOG_LENGTH];
}

static size_t lane_of(const struct lanes *lanes, uint64_t goroutine)
{
    size_t lane = 0;
    while (lane < lanes->count && lanes->lanes[lane].goroutine != goroutine)
        lane++;
    return lane < MOST_LANES ? lane : MOST_LANES - 1;
}

/* Those of the last steps come first for a lane of their own. */
static void assign_lanes(struct lanes *lanes, const struct step_log *log, uint64_t first)
{
    for (uint64_t i = log->count; i-- > first;) {
        const struct step *step = step_at(log, i);
        size_t lane = lane_of(lanes, step->goroutine);
        if (step->goroutine && lane == lanes->count)
            lanes->lanes[lanes->count++].goroutine = step->goroutine;
        lanes->is_crowded |= step->goroutine && lanes->lanes[lane].goroutine != step->goroutine;
    }
    size_t own = lanes->count - lanes->is_crowded;
    for (size_t i = 1; i < own; i++) {
        for (size_t at = i; at > 0 && lanes->lanes[at].goroutine < lanes->lanes[at - 1].goroutine;
             at--) {
            struct lane swapped = lanes->lanes[at];
            lanes->lanes[at] = lanes->lanes[at - 1];
            lanes->lanes[at - 1] = swapped;
        }
    }
    for (uint64_t i = first; i < log->count; i++) {
        const struct step *step = step_at(log, i);
        size_t lane = lane_of(lanes, step->goroutine);
        if (!step->goroutine || lanes->first_steps[lane])
            continue;
        lanes->first_steps[lane] = step;
        lanes->lanes[lane].state = step->kind == STEP_START  ? ""
                                   : step->kind == STEP_WAKE ? "waits"
                                                             : "ready";
    }
}

static bool is_shared(const struct lanes *lanes, size_t lane)
{
    return lanes->is_crowded && lane == MOST_LANES - 1;
}

static void write_name(FILE *to, const struct step *step)
{
    fprintf(to, "%" PRIu64 " ", step->goroutine);
    write_markup_text(to, step->name, strnlen(step->name, sizeof step->name));
}

static void write_row(FILE *to, const struct failure *failure, struct lanes *lanes, uint64_t number)
{
    const struct step *step = step_at(failure->trial->log, number);
    char text[STEP_TEXT_SIZE];
    pol__step_text(step, &failure->lines.reader, text);
    fprintf(to, "<tr id=s%" PRIu64 "><td class=n>%" PRIu64 "<td class=n>%" PRId64, number + 1,
            number + 1, step->time / POL_USEC);
    if (!step->goroutine) {
        fprintf(to, "<td class=all colspan=%zu>", lanes->count);
        write_markup(to, text);
    }
    size_t own = lane_of(lanes, step->goroutine);
    bool is_passive = step->kind == STEP_START || step->kind == STEP_WAKE;
    for (size_t lane = 0; step->goroutine && lane < lanes->count; lane++) {
        if (lane != own) {
            fprintf(to, "<td class=\"l %s\">",
                    is_shared(lanes, lane) ? "" : lanes->lanes[lane].state);
            continue;
        }
        fprintf(to, "<td class=\"l %s\">",
                step->kind == STEP_DECISION ? "forced"
                : is_passive                ? "ready"
                                            : "runs");
        if (is_shared(lanes, lane)) {
            write_name(to, step);
            fputs(": ", to);
        }
        write_markup(to, text);
        if (step->kind != STEP_DECISION)
            lanes->lanes[lane].state = step->kind == STEP_END    ? ""
                                       : step->kind == STEP_PARK ? "waits"
                                                                 : "ready";
    }
    fputc('\n', to);
}

static void write_schedule(FILE *to, const struct failure *failure)
{
    const struct step_log *log = failure->trial->log;
    uint64_t first = pol__first_step_shown(log, STEP_LOG_LENGTH);
    struct lanes lanes = {0};
    assign_lanes(&lanes, log, first);
    fprintf(to, "<h2>Steps %" PRIu64 " to %" PRIu64 "</h2>\n", first + 1, log->count);
    fputs("<p class=key><span class=runs>runs</span><span class=ready>could run</span>"
          "<span class=waits>waits</span><span class=forced>forced switch or fault</span>\n"
          "<table><thead><tr><th>step<th>&micro;s",
          to);
    for (size_t lane = 0; lane < lanes.count; lane++) {
        fputs("<th>", to);
        if (is_shared(&lanes, lane))
            fputs("others", to);
        else if (lanes.first_steps[lane])
            write_name(to, lanes.first_steps[lane]);
    }
    fputs("<tbody>\n", to);
    for (uint64_t i = first; i < log->count; i++)
        write_row(to, failure, &lanes, i);
    fputs("</table>\n", to);
}

static void write_line(void *to, const char *line)
{
    write_markup(to, line);
    fputc('\n', to);
}

static void write_failure(FILE *to, const struct failure *failure)
{
    const struct step_log *log = failure->trial->log;
    if (!failure->options->unseeded) {
        fputs("<h2>Replay</h2>\n<pre>", to);
        write_markup(to, failure->command);
        fputs("</pre>\n", to);
    }
    if (failure->replay == REPLAY_BY_SCHEDULE) {
        fputs("<h2>Forced switches and faults</h2>\n<pre>", to);
        pol__print_decisions(log, &failure->lines.reader, write_line, to);
        fputs(log->taken.length ? "</pre>\n" : "It needs none.</pre>\n", to);
    }
    if (log->count > 0)
        write_schedule(to, failure);
    if (failure->output_size) {
        fputs("<h2>Output</h2>\n<pre>", to);
        write_markup_text(to, failure->output, failure->output_size);
        fputs("</pre>\n", to);
    }
}

static void write_headline(FILE *to, const struct hunt_summary *summary)
{
    const struct failure *failure = summary->failure;
    if (failure) {
        fprintf(to, "%s %" PRIu64 " failed: ", summary->options->unseeded ? "Run" : "Seed",
                failure->trial->seed);
        write_markup(to, failure->cause);
    } else {
        fprintf(to, "Nothing found in %" PRIu64 " runs", summary->runs);
    }
}

void write_lanes_page(FILE *to, const struct hunt_summary *summary)
{
    fputs("<!DOCTYPE html>\n<html lang=en><meta charset=utf-8><title>", to);
    write_headline(to, summary);
    fprintf(to, "</title>\n<style>%s</style>\n<h1>", style);
    write_headline(to, summary);
    fputs("</h1>\n<code>", to);
    write_markup_command(to, summary->options);
    fputs("</code>\n", to);
    if (summary->failure)
        write_failure(to, summary->failure);
    fputs("</html>\n", to);
}
