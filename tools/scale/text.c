/* The findings as text, and as JSON. docs/observing.md describes the fields. */
#include "tools/scale/scale.h"

#include "platform/figures.h"
#include "platform/text.h"

#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#define POOR_FIT 0.1

void put_law(FILE *out, const struct findings *findings)
{
    if (!findings->has_law) {
        fprintf(out, "Fitting the universal scalability law takes %d numbers of CPUs or more.",
                LAW_LEAST_POINTS);
        return;
    }
    const struct law *law = &findings->law;
    fprintf(out, "Universal scalability law: contention %.3g, coherence %.3g, error %.1f%%. ",
            law->contention, law->coherence, 100 * law->error);
    double peak = law_peak(law);
    if (law->error > POOR_FIT)
        fputs("It fits too poorly to predict anything.", out);
    else if (peak > 0)
        fprintf(out, "It peaks at %.1fx, on %.0f CPU%s.", law_speedup(law, peak), peak,
                peak > 1 ? "s" : "");
    else if (law->contention > 1e-6)
        fprintf(out, "It levels off towards %.1fx.", 1 / law->contention);
    else
        fputs("It shows no limit yet.", out);
}

void print_points(FILE *out, const struct findings *findings)
{
    fprintf(out, "\n%s: the median of %u run%s\n\n", findings->command, findings->runs,
            findings->runs == 1 ? "" : "s");
    fputs("CPUs       time  spread  speed-up  efficiency  CPUs busy      memory\n", out);
    for (size_t i = 0; i < findings->point_count; i++) {
        const struct point *point = &findings->points[i];
        char spread[32] = "-";
        if (findings->runs > 1)
            (void)snprintf(spread, sizeof spread, "%.1f%%", 100 * point->spread);
        fprintf(out, "%4u %8.3f s %7s %8.2fx %10.0f%% %10.2f %11s\n", point->cpus, point->time,
                spread, point->speedup, 100 * point->efficiency, point_busy(point, findings->runs),
                bytes_figure(point->memory).text);
    }
    fputs("\n", out);
    put_law(out, findings);
    fputs("\n", out);
}

void print_why(FILE *out, const struct findings *findings)
{
    if (findings->has_why) {
        unsigned cpus = findings->points[findings->point_count - 1].cpus;
        fprintf(out, "\nWhy: the longest waits of a traced run on %u CPU%s, which took %.3f s\n\n",
                cpus, cpus == 1 ? "" : "s", findings->traced_time);
        why_print(out, &findings->why);
    }
    for (size_t i = 0; i < findings->notes.count; i++)
        fprintf(out, "%sNote: %s\n", i ? "" : "\n", findings->notes.items[i]);
}

/* An argument or a file's name need not be UTF-8. */
static json_t *any_string(const char *text)
{
    size_t size = 6 * strlen(text) + 16;
    char *escaped = must(malloc(size));
    pol__escape(text, escaped, size);
    char *quoted = format_text("\"%s\"", escaped);
    json_t *string = must(json_loads(quoted, JSON_DECODE_ANY, NULL));
    free(quoted);
    free(escaped);
    return string;
}

static json_t *point_json(const struct findings *findings, const struct point *point)
{
    json_t *times = json_array(), *numbers = json_array();
    for (size_t i = 0; i < findings->runs; i++)
        json_array_append_new(times, json_real(point->times[i]));
    for (size_t i = 0; i < point->cpus; i++)
        json_array_append_new(numbers, json_integer(findings->cpus->numbers[i]));
    return must(json_pack("{si so so sf sf sf sf sf sI}", "cpus", (int)point->cpus, "cpu_list",
                          numbers, "times", times, "time", point->time, "spread", point->spread,
                          "speedup", point->speedup, "efficiency", point->efficiency, "cpu_time",
                          point->cpu_time, "memory", (json_int_t)point->memory));
}

static json_t *law_json(const struct law *law)
{
    double peak = law_peak(law);
    return must(json_pack("{sf sf sf so}", "contention", law->contention, "coherence",
                          law->coherence, "error", law->error, "peak_cpus",
                          peak > 0 ? json_integer((json_int_t)peak) : json_null()));
}

static json_t *thing_json(const struct why_thing *thing)
{
    json_t *places = json_array();
    for (const struct why_place *place = thing->places; place < thing->places + thing->place_count;
         place++)
        json_array_append_new(places,
                              json_pack("{so sI sf}", "place", any_string(place->place), "waits",
                                        (json_int_t)place->waits, "time", place->time / 1e6));
    json_t *object = must(json_pack("{so ss sI sf so}", "name", any_string(thing->places->name),
                                    "kind", thing->places->what, "waits", (json_int_t)thing->waits,
                                    "time", thing->time / 1e6, "places", places));
    if (thing->is_channel) {
        json_object_set_new(object, "state", json_string(why_state(thing)));
        json_object_set_new(object, "full", json_real(thing->full));
        json_object_set_new(object, "empty", json_real(thing->empty));
    }
    return object;
}

static json_t *why_json(const struct findings *findings)
{
    const struct why *why = &findings->why;
    json_t *things = json_array();
    for (size_t i = 0; i < why->things.count; i++)
        json_array_append_new(things, thing_json(&why->things.items[i]));
    return must(json_pack("{si sf so s{sI sf sf}}", "cpus",
                          (int)findings->points[findings->point_count - 1].cpus, "time",
                          findings->traced_time, "waits", things, "collections", "count",
                          (json_int_t)why->collections, "pause_time", why->pause_time / 1e6,
                          "goroutine_time", why->holder_time / 1e6));
}

void write_scale_json(FILE *out, const struct findings *findings)
{
    json_t *command = json_array(), *points = json_array(), *notes = json_array();
    for (char **word = findings->options->command; *word; word++)
        json_array_append_new(command, any_string(*word));
    for (size_t i = 0; i < findings->point_count; i++)
        json_array_append_new(points, point_json(findings, &findings->points[i]));
    for (size_t i = 0; i < findings->notes.count; i++)
        json_array_append_new(notes, json_string(findings->notes.items[i]));
    json_t *all = must(
        json_pack("{ss si so si so so so so}", "format", "polder-scale", "version",
                  SCALE_FORMAT_VERSION, "command", command, "runs", (int)findings->runs, "points",
                  points, "law", findings->has_law ? law_json(&findings->law) : json_null(), "why",
                  findings->has_why ? why_json(findings) : json_null(), "notes", notes));
    json_dumpf(all, out, JSON_INDENT(1) | JSON_REAL_PRECISION(9));
    fputs("\n", out);
    json_decref(all);
}
