/* Inherited values. Neither a value nor a set of them ever changes, so goroutines share them by
 * counting references, and one that sets a value makes itself a new set. */
#include "platform/meta.h"
#include "runtime/group/scope.h"

#include <string.h>

struct value {
    _Atomic size_t references;
    const void *key;
    size_t size;
    max_align_t bytes[];
};

struct values {
    _Atomic size_t references;
    size_t count;
    bool is_doomed; /* see pol__doom_by_value() */
    struct value *each[];
};

static size_t size_of_set(size_t count)
{
    return sizeof(struct values) + count * sizeof(struct value *);
}

static struct value *value_new(const void *key, const void *bytes, size_t size)
{
    struct value *value = size <= SIZE_MAX / 2 ? pol__meta_alloc(sizeof *value + size) : NULL;
    if (value) {
        atomic_init(&value->references, 1);
        value->key = key;
        value->size = size;
        memcpy(value->bytes, bytes, size);
    }
    return value;
}

static void value_release(struct value *value)
{
    if (value && atomic_fetch_sub(&value->references, 1) == 1)
        pol__meta_free(value, sizeof *value + value->size);
}

struct values *pol__values_share(struct values *values)
{
    if (values)
        atomic_fetch_add(&values->references, 1);
    return values;
}

void pol__values_release(struct values *values)
{
    if (!values || atomic_fetch_sub(&values->references, 1) != 1)
        return;
    for (size_t i = 0; i < values->count; i++)
        value_release(values->each[i]);
    pol__meta_free(values, size_of_set(values->count));
}

static struct value *find(const struct values *values, const void *key)
{
    for (size_t i = 0; values && i < values->count; i++) {
        if (values->each[i]->key == key)
            return values->each[i];
    }
    return NULL;
}

/* `added` may be NULL. If this succeeds, it has taken over the caller's reference to that. */
static int replace(struct scope *scope, const void *key, struct value *added)
{
    struct values *old = scope->values;
    size_t old_count = old ? old->count : 0;
    size_t count = old_count - (find(old, key) != NULL) + (added != NULL);
    struct values *set = count ? pol__meta_alloc(size_of_set(count)) : NULL;
    if (count && !set)
        return POL_ENOMEM;
    if (set) {
        atomic_init(&set->references, 1);
        set->is_doomed = old && old->is_doomed;
        if (added)
            set->each[set->count++] = added;
        for (size_t i = 0; i < old_count; i++) {
            if (old->each[i]->key != key) {
                atomic_fetch_add(&old->each[i]->references, 1);
                set->each[set->count++] = old->each[i];
            }
        }
    }
    scope->values = set;
    pol__values_release(old);
    return POL_OK;
}

int pol__value_set(struct goroutine *self, const void *key, const void *bytes, size_t size)
{
    if (!key || (size && !bytes))
        return POL_EINVAL;
    struct value *added = bytes ? value_new(key, bytes, size) : NULL;
    if (added)
        sanitizer_reads(fiber_of(self), bytes, size);
    struct scope *scope = added || !bytes ? pol__scope_of(self) : NULL;
    int result = scope ? replace(scope, key, added) : POL_ENOMEM;
    if (result != POL_OK)
        value_release(added);
    return result;
}

int pol_value_set(const void *key, const void *value, size_t size)
{
    struct goroutine *self = pol__enter("pol_value_set");
    int result = pol__value_set(self, key, value, size);
    pol__leave(self);
    return result;
}

const void *pol__values_find(const struct values *values, const void *key)
{
    const struct value *value = find(values, key);
    return value ? value->bytes : NULL;
}

void pol__values_doom(struct values *values)
{
    values->is_doomed = true;
}

bool pol__values_are_doomed(const struct values *values)
{
    return values && values->is_doomed;
}

const void *pol_value_get(const void *key)
{
    struct goroutine *self = pol__enter("pol_value_get");
    const void *value = self->scope ? pol__values_find(self->scope->values, key) : NULL;
    pol__leave(self);
    return value;
}
