/* From a trace's events to the figures that the page shows. */
#include "tools/report/trace.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void *must(void *allocated)
{
    if (allocated)
        return allocated;
    fputs("polder: out of memory\n", stderr);
    exit(1);
}

void *grow(void *items, size_t count, size_t *capacity, size_t item_size)
{
    if (count == *capacity) {
        *capacity = count + count / 2 + 64;
        items = must(reallocarray(items, *capacity, item_size));
    }
    memset((char *)items + count * item_size, 0, item_size);
    return items;
}

char *format_text(const char *format, ...)
{
    char *text;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return must(length < 0 ? NULL : text);
}

void wait_total_free(struct wait_total *wait)
{
    char *texts[] = {wait->name,          wait->place.symbol, wait->place.file, wait->place.line,
                     wait->origin.symbol, wait->origin.file,  wait->origin.line};
    for (size_t i = 0; i < sizeof texts / sizeof *texts; i++)
        free(texts[i]);
}

static int by_goroutine(const void *one, const void *other)
{
    const struct turn *first = one, *second = other;
    return ORDER(first->goroutine, second->goroutine);
}

static void find_actors(struct trace *trace)
{
    SORT(trace->turns, by_goroutine);
    struct actor *actor = NULL;
    for (size_t i = 0; i < trace->turns.count; i++) {
        const struct turn *turn = &trace->turns.items[i];
        if (!actor || actor->key != turn->goroutine) {
            actor = APPEND(trace->actors);
            *actor = (struct actor){.key = turn->goroutine, .turns = turn};
        }
        actor->turn_count++;
    }
}

static int by_key(const void *key, const void *actor)
{
    return ORDER(*(const uint64_t *)key, ((const struct actor *)actor)->key);
}

const struct actor *trace_actor(const struct trace *trace, uint64_t key)
{
    if (!trace->actors.count)
        return NULL;
    return bsearch(&key, trace->actors.items, trace->actors.count, sizeof(struct actor), by_key);
}

static int by_time(const void *one, const void *other)
{
    const struct resize *first = one, *second = other;
    int order = ORDER(first->time, second->time);
    return order ? order : ORDER(first->position, second->position);
}

static int by_region(const void *one, const void *other)
{
    int order = ORDER(((const struct resize *)one)->region, ((const struct resize *)other)->region);
    return order ? order : by_time(one, other);
}

/* A region stays under its first name, even if a merge gives it another. */
static void find_changes(struct trace *trace)
{
    SORT(trace->resizes, by_region);
    for (size_t i = 0; i < trace->resizes.count; i++) {
        struct resize *resize = &trace->resizes.items[i];
        resize->change = resize->bytes;
        size_t counted = 0;
        if (i > 0 && resize[-1].region == resize->region) {
            resize->change -= resize[-1].bytes;
            resize->name = resize[-1].name;
            counted = resize[-1].regions;
        }
        resize->regions = resize->regions > counted ? resize->regions : counted;
        trace->names.items[resize->name].regions += resize->regions - counted;
    }
    SORT(trace->resizes, by_time);
}

static void find_peaks(struct trace *trace)
{
    double *bytes = must(calloc(trace->names.count + 1, sizeof *bytes));
    double total = 0;
    for (size_t i = 0; i < trace->resizes.count; i++) {
        const struct resize *resize = &trace->resizes.items[i];
        struct name *name = &trace->names.items[resize->name];
        bytes[resize->name] += resize->change;
        total += resize->change;
        if (bytes[resize->name] > name->peak_bytes)
            name->peak_bytes = bytes[resize->name];
        if (total > trace->peak_bytes)
            trace->peak_bytes = total;
    }
    free(bytes);
}

static int longest_first(const void *one, const void *other)
{
    const struct span *first = &((const struct collection *)one)->span;
    const struct span *second = &((const struct collection *)other)->span;
    int order = ORDER(second->to - second->from, first->to - first->from);
    return order ? order : ORDER(first->from, second->from);
}

static void find_pauses(struct trace *trace)
{
    SORT(trace->collections, longest_first);
    for (size_t i = 0; i < trace->collections.count; i++)
        trace->names.items[trace->collections.items[i].name].pauses++;
    size_t *longer = must(calloc(trace->names.count + 1, sizeof *longer));
    for (size_t i = 0; i < trace->collections.count; i++) {
        const struct collection *collection = &trace->collections.items[i];
        struct name *name = &trace->names.items[collection->name];
        double pause = collection->span.to - collection->span.from;
        size_t rank = longer[collection->name]++;
        if (rank == 0)
            name->pause_max = pause;
        if (rank == name->pauses / 100)
            name->pause_p99 = pause;
        if (rank == name->pauses / 2)
            name->pause_p50 = pause;
        name->pause_total += pause;
        name->collections += !collection->partial;
        name->minor_collections += collection->minor && !collection->partial;
        name->bytes_moved += collection->bytes_moved;
    }
    free(longer);
}

void trace_digest(struct trace *trace)
{
    find_actors(trace);
    find_changes(trace);
    find_peaks(trace);
    find_pauses(trace);
}

void trace_free(struct trace *trace)
{
    for (size_t i = 0; i < trace->names.count; i++)
        free(trace->names.items[i].text);
    for (size_t i = 0; i < trace->waits.count; i++)
        wait_total_free(&trace->waits.items[i]);
    free(trace->waits.items);
    free(trace->names.items);
    free(trace->turns.items);
    free(trace->actors.items);
    free(trace->resizes.items);
    free(trace->collections.items);
    free(trace->paused.items);
}
