#include "tools/leaks/frames.h"

#include "platform/symbols.h"
#include "tools/common/addr2line.h"
#include "tools/leaks/memory.h"

#include <search.h>

enum {
    BATCH_MAX = 4096 /* addresses on one command line */
};

static void *modules, *frames, *call_stacks; /* trees */
static struct frame **unnamed;
static size_t unnamed_count;

/* Returns the tree's own, and frees `fresh` if that is another. */
static void *intern(void *fresh, void **tree, int (*compare)(const void *, const void *))
{
    void *kept = *(void **)needed(tsearch(needed(fresh), tree, compare));
    if (kept != fresh)
        free(fresh);
    return kept;
}

static int compare_texts(const void *one, const void *other)
{
    return strcmp(one, other);
}

const char *module_for(const char *path)
{
    return intern(strdup(path), &modules, compare_texts);
}

static int compare_frames(const void *first, const void *second)
{
    const struct frame *one = first, *other = second;
    return one->module != other->module
               ? strcmp(one->module, other->module)
               : (one->offset > other->offset) - (one->offset < other->offset);
}

struct frame *frame_for(const char *module, uint64_t offset)
{
    struct frame wanted = {.module = module, .offset = offset};
    struct frame **known = (struct frame **)tfind(&wanted, &frames, compare_frames);
    if (known)
        return *known;
    struct frame *frame = needed(malloc(sizeof *frame));
    *frame = wanted;
    *APPEND(unnamed, unnamed_count) = frame;
    return intern(frame, &frames, compare_frames);
}

int call_stack_compare(const struct call_stack *one, const struct call_stack *other)
{
    for (size_t i = 0; i < one->count && i < other->count; i++) {
        if (one->frames[i] != other->frames[i])
            return compare_frames(one->frames[i], other->frames[i]);
    }
    return (one->count > other->count) - (one->count < other->count);
}

static int compare_call_stacks(const void *one, const void *other)
{
    return call_stack_compare(one, other);
}

const struct call_stack *call_stack_for(struct frame *const *list, size_t count)
{
    struct call_stack *stack = needed(malloc(sizeof *stack + count * sizeof *list));
    stack->count = count;
    memcpy((void *)stack->frames, (const void *)list, count * sizeof *list);
    return intern(stack, &call_stacks, compare_call_stacks);
}

static void take_level(size_t index, const char *function, const char *line, void *batch)
{
    struct frame *frame = ((struct frame **)batch)[index];
    struct source_place *place = APPEND(frame->places, frame->place_count);
    const char *colon = strrchr(line, ':');
    place->line = colon ? strtoul(colon + 1, NULL, 10) : 0;
    if (place->line)
        place->file = needed(strndup(line, (size_t)(colon - line)));
    if (strcmp(function, "??") != 0)
        place->function = needed(strdup(function));
}

/* Without a line, addr2line gives the nearest symbol before the address, however far that is. */
static void check_name(struct frame *frame)
{
    if (!frame->place_count)
        (void)APPEND(frame->places, frame->place_count);
    struct source_place *place = frame->places;
    if (place->file || !frame->module[0])
        return;
    struct symbol symbol = pol__symbol_in_file(frame->module, frame->offset);
    if (!symbol.name[0]) {
        free(place->function);
        place->function = NULL;
    } else if (!place->function) {
        place->function = needed(strdup(symbol.name));
    }
}

static int compare_places_of_frames(const void *one, const void *other)
{
    return compare_frames(*(struct frame *const *)one, *(struct frame *const *)other);
}

void frames_name(void)
{
    if (unnamed_count)
        qsort((void *)unnamed, unnamed_count, sizeof *unnamed, compare_places_of_frames);
    for (size_t first = 0, count; first < unnamed_count; first += count) {
        struct frame **batch = unnamed + first;
        uint64_t offsets[BATCH_MAX];
        for (count = 0; count < BATCH_MAX && first + count < unnamed_count &&
                        batch[count]->module == batch[0]->module;
             count++)
            offsets[count] = batch[count]->offset;
        if (batch[0]->module[0])
            addr2line_levels(batch[0]->module, offsets, count, take_level, (void *)batch);
        for (size_t i = 0; i < count; i++)
            check_name(batch[i]);
    }
    unnamed_count = 0;
}
