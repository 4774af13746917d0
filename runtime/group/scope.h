/* The parts of a goroutine's scope. */
#ifndef POL_RUNTIME_GROUP_SCOPE_H
#define POL_RUNTIME_GROUP_SCOPE_H

#include "runtime/group/tree.h"

/* The time between a pol_group_enter() and its pol_group_leave(). It has a reference to `group`. */
struct stretch {
    struct stretch *outer;
    struct group *group; /* or NULL */
};

static inline struct group *current_group(const struct goroutine *self)
{
    return self->scope ? self->scope->group : NULL;
}

/* Makes it if need be; NULL if there is no memory. */
struct scope *pol__scope_of(struct goroutine *self);

/* Makes `group`, which may be NULL, the one that cancels the caller. */
void pol__scope_move(struct goroutine *self, struct group *group);

/* From values.c. Both ignore NULL, and the first returns its argument. */
struct values *pol__values_share(struct values *values);
void pol__values_release(struct values *values);
/* The bytes under `key`, or NULL. `values` may be NULL. */
const void *pol__values_find(const struct values *values, const void *key);
void pol__values_doom(struct values *values);
bool pol__values_are_doomed(const struct values *values);

/* From scope.c: of any goroutine, which need not have begun. NULL if it has none. */
struct values *pol__values_of(const struct goroutine *goroutine);

#endif
