/* Cancelling goroutines by a value that they have inherited, whatever groups they are in. */
#include "runtime/group/scope.h"
#include "sched/stacks/registry.h"

#include <string.h>

struct doom {
    const void *key, *bytes;
    size_t size;
    struct wake_list woken;
};

const void *pol__value_of(const struct goroutine *goroutine, const void *key)
{
    return pol__values_find(pol__values_of(goroutine), key);
}

bool pol__is_doomed(const struct goroutine *goroutine)
{
    return pol__values_are_doomed(pol__values_of(goroutine));
}

static void doom_if_marked(struct goroutine *goroutine, void *context)
{
    struct doom *doom = context;
    const void *value = is_dropped(goroutine) ? NULL : pol__value_of(goroutine, doom->key);
    if (value && memcmp(value, doom->bytes, doom->size) == 0) {
        pol__values_doom(pol__values_of(goroutine));
        pol__cancel(goroutine, &doom->woken);
    }
}

/* Takes `length` goroutines off the front of `*rest`, and returns them in order of their ids. */
static struct goroutine *sort_by_id(struct goroutine **rest, size_t length)
{
    struct goroutine *first = *rest;
    if (length == 1) {
        *rest = first->next;
        first->next = NULL;
        return first;
    }
    struct goroutine *one = sort_by_id(rest, length / 2);
    struct goroutine *other = sort_by_id(rest, length - length / 2), **end = &first;
    for (; one && other; end = &(*end)->next) {
        struct goroutine **lower = one->id < other->id ? &one : &other;
        *end = *lower;
        *lower = (*lower)->next;
    }
    *end = one ? one : other;
    return first;
}

void pol__doom_by_value(struct goroutine *self, const void *key, const void *bytes, size_t size)
{
    struct doom doom = {key, bytes, size, {0}};
    sanitizer_release(fiber_of(self), &pol__shared_edges[EDGE_CANCEL]);
    pol__each_goroutine(doom_if_marked, &doom);
    if (!doom.woken.length)
        return;
    /* The registry's order is not the seed's. */
    for (struct goroutine *each = sort_by_id(&doom.woken.first, doom.woken.length), *next; each;
         each = next) {
        next = each->next;
        pol__wake(self->worker, each);
    }
}
