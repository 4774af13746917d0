#include "sched/wait_memory.h"

#include "platform/meta.h"

/* A goroutine has more than one only if a deferred function waits while its caller has memory. */
struct wait_memory {
    struct wait_memory *next;
    size_t size : 63, in_use : 1;
    max_align_t memory[];
};

static void free_first(struct wait_memory **list)
{
    struct wait_memory *first = *list;
    *list = first->next;
    pol__meta_free(first, sizeof *first + (size_t)first->size);
}

void *pol__wait_memory_take(struct goroutine *self, size_t size)
{
    struct wait_memory **link = &self->stack->wait_memory;
    while (*link && (*link)->in_use)
        link = &(*link)->next;
    while (*link && (*link)->size < size)
        free_first(link);
    if (!*link) {
        /* With room to spare, for a select that grows by a case at a time. */
        size += size / 4;
        *link = pol__meta_alloc(sizeof **link + size);
        if (!*link)
            return NULL;
        (*link)->size = size;
    }
    (*link)->in_use = true;
    return (*link)->memory;
}

void pol__wait_memory_put(void *memory)
{
    CONTAINER_OF(memory, struct wait_memory, memory)->in_use = false;
}

void pol__wait_memory_free(struct goroutine *goroutine)
{
    while (goroutine->stack->wait_memory)
        free_first(&goroutine->stack->wait_memory);
}
