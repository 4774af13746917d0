/* Source lines for the places of waits, with one call of addr2line for many places of a file. */
#include "tools/common/addr2line.h"
#include "tools/report/why.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define BATCH 256

static int by_file(const void *one, const void *other)
{
    const struct place *first = *(struct place *const *)one,
                       *second = *(struct place *const *)other;
    int order = strcmp(first->file, second->file);
    return order ? order : ORDER(first->modified, second->modified);
}

static void take_line(size_t index, const char *function, const char *line, void *context)
{
    struct place *place = ((struct place **)context)[index];
    free(place->symbol);
    place->symbol = must(strdup(function));
    place->line = must(strdup(line));
}

static void look_up(struct place **places, size_t count)
{
    struct stat status;
    if (stat(places[0]->file, &status) != 0 || !S_ISREG(status.st_mode) ||
        (double)status.st_mtime != places[0]->modified)
        return;
    uint64_t offsets[BATCH];
    for (size_t i = 0; i < count; i++)
        offsets[i] = places[i]->offset;
    addr2line(places[0]->file, offsets, count, take_line, (void *)places);
}

void find_lines_of_waits(struct trace *trace)
{
    struct place **places =
        (struct place **)must(calloc(2 * trace->waits.count + 1, sizeof *places));
    size_t count = 0;
    for (size_t i = 0; i < trace->waits.count; i++) {
        struct wait_total *wait = &trace->waits.items[i];
        if (wait->place.is_call)
            places[count++] = &wait->place;
        if (wait->origin.is_call)
            places[count++] = &wait->origin;
    }
    qsort((void *)places, count, sizeof *places, by_file);
    for (size_t first = 0, end = 0; first < count; first = end) {
        while (end < count && end - first < BATCH &&
               by_file((void *)&places[first], (void *)&places[end]) == 0)
            end++;
        look_up(places + first, end - first);
    }
    free((void *)places);
}
