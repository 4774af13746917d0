/* See support.h. The components are found by Tarjan's algorithm, with a stack of our own. */
#include "compiler/infer/support.h"

#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    CHUNK_BYTES = 1 << 20,
    ALIGNMENT = 16
};

void *lasting(size_t count, size_t size)
{
    static char *cursor;
    static size_t room;
    size_t bytes = (count * size + ALIGNMENT) & ~(size_t)(ALIGNMENT - 1);
    if (bytes > CHUNK_BYTES / 8)
        return allocate_zeroed(count, size);
    if (bytes > room) {
        cursor = allocate_zeroed(1, CHUNK_BYTES);
        room = CHUNK_BYTES;
    }
    room -= bytes;
    return cursor + room;
}

char *lasting_text(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    size_t size = (size_t)vsnprintf(NULL, 0, format, arguments) + 1;
    va_end(arguments);
    char *text = lasting(1, size);
    va_start(arguments, format);
    (void)vsnprintf(text, size, format, arguments);
    va_end(arguments);
    return text;
}

bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

struct visit {
    size_t order; /* 0 until it is visited */
    size_t lowest, next_edge;
    long parent, below; /* in the walk; on the stack of vertices without a component */
};

struct search {
    struct visit *visits;
    size_t visited;
    unsigned components;
    long top;
    unsigned *component;
    bool *is_cyclic;
};

static void enter(struct search *search, long vertex, long parent)
{
    search->visited++;
    search->visits[vertex] =
        (struct visit){search->visited, search->visited, 0, parent, search->top};
    search->top = vertex;
}

static void close_component(struct search *search, long root)
{
    bool has_several = search->top != root;
    for (long member = -1; member != root; search->top = search->visits[member].below) {
        member = search->top;
        search->component[member] = search->components;
        search->is_cyclic[member] |= has_several;
    }
    search->components++;
}

static void search_from(struct search *search, long vertex, edge_reader *read, const void *context)
{
    for (enter(search, vertex, -1); vertex >= 0;) {
        struct visit *visit = &search->visits[vertex];
        long next = read(context, (size_t)vertex, visit->next_edge++);
        if (next == NO_MORE_EDGES) {
            if (visit->lowest == visit->order)
                close_component(search, vertex);
            vertex = visit->parent;
            if (vertex >= 0 && visit->lowest < search->visits[vertex].lowest)
                search->visits[vertex].lowest = visit->lowest;
        } else if (next == vertex) {
            search->is_cyclic[vertex] = true;
        } else if (next >= 0 && !search->visits[next].order) {
            enter(search, next, vertex);
            vertex = next;
        } else if (next >= 0 && search->component[next] == UINT_MAX &&
                   search->visits[next].order < visit->lowest) {
            visit->lowest = search->visits[next].order;
        }
    }
}

void find_components(size_t count, edge_reader *read, const void *context, unsigned *component,
                     bool *is_cyclic)
{
    struct search search = {.visits = allocate_zeroed(count, sizeof *search.visits),
                            .top = -1,
                            .component = component,
                            .is_cyclic = is_cyclic};
    for (size_t i = 0; i < count; i++) {
        component[i] = UINT_MAX;
        is_cyclic[i] = false;
    }
    for (size_t i = 0; i < count; i++) {
        if (!search.visits[i].order)
            search_from(&search, (long)i, read, context);
    }
    free(search.visits);
}
