#include "tools/report/why.h"

#include "platform/figures.h"
#include "tools/report/page.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define THINGS_SHOWN 10
#define JOINS_SHOWN 3
#define PLACES_SHOWN 4
#define NOTABLE_SHARE 0.25
#define ROUTINE_PREFIX "pol_impl_entry_"

static const char explanation[] =
    "Time adds up over all waiters. A channel counts as full while a sender waits, and as empty "
    "while a receiver does.";

/* A name from a trace must not steer the terminal. */
static char *harmless(char *text)
{
    for (char *at = text; *at; at++) {
        if ((unsigned char)at[0] == 0xc2 && (at[1] & 0xe0) == 0x80)
            at[0] = at[1] = '?';
        else if ((unsigned char)*at < ' ' || *at == 0x7f)
            *at = '?';
    }
    return text;
}

static char *place_text(const char *before, const char *joint, const struct place *place)
{
    if (!place->symbol)
        return harmless(format_text("%s", before));
    const char *symbol = place->symbol;
    if (strncmp(symbol, ROUTINE_PREFIX, strlen(ROUTINE_PREFIX)) == 0)
        symbol += strlen(ROUTINE_PREFIX);
    if (place->line)
        return harmless(format_text("%s%s%s (%s)", before, joint, symbol, place->line));
    if (!place->is_call)
        return harmless(format_text("%s%s%s", before, joint, symbol));
    return harmless(format_text("%s%s%s (%s+0x%llx)", before, joint, symbol, basename(place->file),
                                (unsigned long long)place->offset));
}

static struct why_place describe(const struct wait_total *wait)
{
    const struct wait_kind *kind = wait->kind;
    struct why_place place = {
        .role = kind->role, .waits = wait->waits, .time = wait->time, .blocked = wait->blocked};
    place.place = place_text(kind->verb, " in ", &wait->place);
    if (wait->name[0])
        place.name = harmless(format_text("\"%s\"", wait->name));
    else if (wait->origin.symbol)
        place.name = place_text(wait->origin.is_call ? "made in " : "", "", &wait->origin);
    else
        place.name = place_text("unnamed", ", in ", &wait->place);
    if (kind->role != ROLE_SEND && kind->role != ROLE_RECEIVE)
        place.what = format_text("%s", kind->noun);
    else if (wait->capacity > 0)
        place.what = format_text("channel of %.0f", wait->capacity);
    else
        place.what =
            format_text(wait->name[0] || wait->origin.symbol ? "unbuffered channel" : "channel");
    return place;
}

void why_add(struct why *why, const struct trace *trace)
{
    for (size_t i = 0; i < trace->waits.count; i++)
        if (trace->waits.items[i].waits > 0)
            *APPEND(why->places) = describe(&trace->waits.items[i]);
    for (size_t i = 0; i < trace->collections.count; i++) {
        const struct collection *collection = &trace->collections.items[i];
        double pause = collection->span.to - collection->span.from;
        why->pause_time += pause;
        why->holder_time += pause * (double)(collection->paused_count + 1);
    }
    why->collections += trace->collections.count;
    why->duration += trace->end;
    why->runs += trace->runs;
}

static int by_thing(const struct why_place *first, const struct why_place *second)
{
    int order = strcmp(first->name, second->name);
    return order ? order : strcmp(first->what, second->what);
}

static int by_thing_and_place(const void *one, const void *other)
{
    const struct why_place *first = one, *second = other;
    int order = by_thing(first, second);
    return order ? order : strcmp(first->place, second->place);
}

static int by_thing_and_time(const void *one, const void *other)
{
    const struct why_place *first = one, *second = other;
    int order = by_thing(first, second);
    order = order ? order : ORDER(second->time, first->time);
    return order ? order : strcmp(first->place, second->place);
}

/* Waiting for others to end takes as long as they do, and seldom explains anything. */
static bool is_join(const struct why_thing *thing)
{
    return thing->places->role == ROLE_JOIN;
}

static int by_interest(const void *one, const void *other)
{
    const struct why_thing *first = one, *second = other;
    int order = is_join(first) - is_join(second);
    order = order ? order : ORDER(second->time, first->time);
    return order ? order : by_thing(first->places, second->places);
}

static void free_place(struct why_place *place)
{
    free(place->name);
    free(place->what);
    free(place->place);
}

static void merge_places(struct why *why)
{
    SORT(why->places, by_thing_and_place);
    size_t kept = 0;
    for (size_t i = 0; i < why->places.count; i++) {
        struct why_place *place = &why->places.items[i];
        if (!kept || by_thing_and_place(&why->places.items[kept - 1], place) != 0) {
            why->places.items[kept++] = *place;
            continue;
        }
        why->places.items[kept - 1].waits += place->waits;
        why->places.items[kept - 1].time += place->time;
        why->places.items[kept - 1].blocked += place->blocked;
        free_place(place);
    }
    why->places.count = kept;
}

static double share_of_run(const struct why *why, double time)
{
    return fmin(time / fmax(why->duration, 1), 1);
}

void why_finish(struct why *why)
{
    merge_places(why);
    SORT(why->places, by_thing_and_time);
    struct why_thing *thing = NULL;
    for (size_t i = 0; i < why->places.count; i++) {
        const struct why_place *place = &why->places.items[i];
        if (!thing || by_thing(thing->places, place) != 0) {
            thing = APPEND(why->things);
            thing->places = place;
        }
        thing->place_count++;
        thing->waits += place->waits;
        thing->time += place->time;
        if (place->role == ROLE_SEND || place->role == ROLE_RECEIVE) {
            double *share = place->role == ROLE_SEND ? &thing->full : &thing->empty;
            *share = fmin(*share + share_of_run(why, place->blocked), 1);
            thing->is_channel = true;
        }
    }
    SORT(why->things, by_interest);
}

void why_free(struct why *why)
{
    for (size_t i = 0; i < why->places.count; i++)
        free_place(&why->places.items[i]);
    free(why->places.items);
    free(why->things.items);
}

const char *why_state(const struct why_thing *thing)
{
    return !thing->is_channel                           ? ""
           : thing->full + thing->empty < NOTABLE_SHARE ? "seldom full or empty"
           : thing->full >= 2 * thing->empty            ? "mostly full"
           : thing->empty >= 2 * thing->full            ? "mostly empty"
                                                        : "full and empty by turns";
}

/* ---- The table, as text or HTML ---- */

struct line {
    bool is_place;
    const char *label, *what, *state;
    double waits, time;
};

static void print_line(FILE *out, struct line line)
{
    fprintf(out, "%10s %10.0f  %s%s%s%s%s%s\n", time_figure(line.time * 1000).text, line.waits,
            line.is_place ? "  " : "", line.what, line.what[0] ? " " : "", line.label,
            line.state[0] ? ": " : "", line.state);
}

static void write_line(FILE *out, struct line line)
{
    fprintf(out, "<tr class=\"%s\"><td>", line.is_place ? "place" : "thing");
    put_text(out, line.label);
    fprintf(out, "</td><td>%s</td><td>%s</td><td>%.0f</td><td>", line.what, line.state, line.waits);
    put_time(out, line.time);
    fputs("</td></tr>\n", out);
}

static void put_thing(FILE *out, const struct why_thing *thing, void (*put)(FILE *, struct line))
{
    char state[80] = "";
    if (thing->is_channel)
        (void)snprintf(state, sizeof state, "%s (%.0f%% full, %.0f%% empty)", why_state(thing),
                       100 * thing->full, 100 * thing->empty);
    put(out, (struct line){false, thing->places->name, thing->places->what, state, thing->waits,
                           thing->time});
    struct line rest = {true, "elsewhere", "", "", 0, 0};
    for (size_t i = 0; i < thing->place_count; i++) {
        const struct why_place *place = &thing->places[i];
        if (i < PLACES_SHOWN) {
            put(out, (struct line){true, place->place, "", "", place->waits, place->time});
        } else {
            rest.waits += place->waits;
            rest.time += place->time;
        }
    }
    if (rest.waits > 0)
        put(out, rest);
}

/* Returns how many it leaves out. */
static size_t put_things(FILE *out, const struct why *why, void (*put)(FILE *, struct line))
{
    size_t room[] = {THINGS_SHOWN, JOINS_SHOWN}, left_out = 0;
    for (size_t i = 0; i < why->things.count; i++) {
        size_t *left = &room[is_join(&why->things.items[i])];
        if (*left) {
            --*left;
            put_thing(out, &why->things.items[i], put);
        } else {
            left_out++;
        }
    }
    return left_out;
}

static void put_notes(FILE *out, const struct why *why, size_t left_out, const char *before,
                      const char *after)
{
    if (left_out)
        fprintf(out, "%sNot shown: %zu more, with shorter waits.%s", before, left_out, after);
    fprintf(out, "%s%s%s%s", before,
            why->things.count ? explanation : "No goroutine waited on a channel, lock or group.",
            after, before);
    if (why->collections)
        fprintf(out,
                "Lost to collections: %s in %zu pause%s, %.1f%% of the run; %s added up over "
                "the holders, counting those that were parked anyway.",
                time_figure(why->pause_time * 1000).text, why->collections,
                why->collections == 1 ? "" : "s", 100 * share_of_run(why, why->pause_time),
                time_figure(why->holder_time * 1000).text);
    else
        fputs("No time was lost to collections.", out);
    fputs(after, out);
}

void why_print(FILE *out, const struct why *why)
{
    if (why->things.count)
        fprintf(out, "%10s %10s  %s\n", "waited", "waits", "on what, and where");
    size_t left_out = put_things(out, why, print_line);
    fputs("\n", out);
    put_notes(out, why, left_out, "", "\n");
}

void why_write_html(FILE *out, const struct why *why)
{
    size_t left_out = 0;
    if (why->things.count) {
        fputs("<table><tr><th>on what, and where</th><th>kind</th><th>state</th><th>waits</th>"
              "<th>waited</th></tr>\n",
              out);
        left_out = put_things(out, why, write_line);
        fputs("</table>\n", out);
    }
    put_notes(out, why, left_out, "<p class=\"note\">", "</p>\n");
}
