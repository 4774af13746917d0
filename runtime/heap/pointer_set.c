/* See pointer_set.h. The table is open-addressed and at most half full. */
#include "runtime/heap/pointer_set.h"

#include "platform/meta.h"

static size_t storage_size(size_t capacity)
{
    return 3 * capacity * sizeof(void *);
}

/* Where the member is in the table, or where it would go. */
static void **probe(void **storage, size_t capacity, const void *member)
{
    void **table = storage + capacity;
    size_t mask = 2 * capacity - 1, index = (hash_word((uintptr_t)member) >> 32) & mask;
    while (table[index] && table[index] != member)
        index = (index + 1) & mask;
    return &table[index];
}

bool pol__set_has(const struct pointer_set *set, const void *member)
{
    if (set->grown)
        return *probe(set->grown, set->capacity, member) != NULL;
    for (size_t i = 0; i < set->count; i++) {
        if (set->few[i] == member)
            return true;
    }
    return false;
}

static bool grow(struct pointer_set *set)
{
    size_t capacity = 4 * set->count;
    void **storage = pol__meta_alloc(storage_size(capacity));
    if (!storage)
        return false;
    for (size_t i = 0; i < set->count; i++) {
        void *member = storage[i] = pointer_set_at(set, i);
        *probe(storage, capacity, member) = member;
    }
    pol__meta_free(set->grown, storage_size(set->capacity));
    set->grown = storage;
    set->capacity = capacity;
    return true;
}

bool pol__set_add(struct pointer_set *set, void *member)
{
    if (set->count == (set->grown ? set->capacity : POINTER_SET_INLINE) && !grow(set))
        return false;
    if (set->grown)
        *probe(set->grown, set->capacity, member) = set->grown[set->count] = member;
    else
        set->few[set->count] = member;
    set->count++;
    return true;
}

void pol__set_clear(struct pointer_set *set)
{
    pol__meta_free(set->grown, storage_size(set->capacity));
    set->grown = NULL;
    set->count = set->capacity = 0;
}
