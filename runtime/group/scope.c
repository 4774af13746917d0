/* Which groups a goroutine is under, from its start to its end.
 *
 * A member keeps its scope on its stack, so that starting one allocates nothing. Until it has a
 * stack, its `scope` is instead the address of its group, with tags in the low bits. Every other
 * scope is allocated. */
#include "runtime/group/scope.h"

#include "platform/meta.h"
#include "runtime/attach.h"
#include "sched/stacks/registry.h"

enum {
    TAG_GROUP = 1,
    TAG_TRIES = 2,
    TAGS = TAG_GROUP | TAG_TRIES
};

/* Returns the goroutine's scope, which it writes to `storage` if it is only a tagged group. */
static struct scope *expand(const struct goroutine *goroutine, struct scope *storage)
{
    uintptr_t word = (uintptr_t)goroutine->scope;
    if (!(word & TAG_GROUP))
        return goroutine->scope;
    *storage = (struct scope){.home = (struct group *)(word & ~(uintptr_t)TAGS),
                              .tries = word & TAG_TRIES};
    return storage;
}

struct values *pol__values_of(const struct goroutine *goroutine)
{
    struct scope storage, *scope = expand(goroutine, &storage);
    return scope ? scope->values : NULL;
}

struct scope *pol__scope_of(struct goroutine *self)
{
    if (!self->scope && (self->scope = pol__meta_alloc(sizeof *self->scope)))
        self->scope->allocated = true;
    return self->scope;
}

/* The stack of one that is bound from its start is part of its thread's, which libc may clear when
 * the goroutine is dropped. So its scope is not kept there. */
bool pol__scope_prepare(struct goroutine *self, struct goroutine *child)
{
    struct values *values = self->scope ? self->scope->values : NULL;
    if (likely(!values && !child->bound))
        return true;
    if (!pol__scope_of(child))
        return false;
    child->scope->values = pol__values_share(values);
    if (pol__values_are_doomed(values))
        atomic_store(&child->canceled, true);
    return true;
}

void pol__scope_join(struct goroutine *child, const struct admission *admission)
{
    if (unlikely(child->scope)) {
        child->scope->home = admission->group;
        child->scope->tries = admission->tries;
    } else {
        child->scope = (struct scope *)((uintptr_t)admission->group | TAG_GROUP |
                                        (admission->tries ? TAG_TRIES : 0));
    }
    pol__group_add_member(admission);
}

static void unlist(struct scope *scope)
{
    if (!scope->group)
        return;
    spin_lock(&scope->group->lock);
    wait_queue_remove(&scope->group->running, &scope->entry);
    spin_unlock(&scope->group->lock);
}

static ALWAYS_INLINE void list(struct goroutine *self, struct group *group)
{
    self->scope->group = group;
    if (!group)
        return;
    self->scope->entry.goroutine = self;
    spin_lock(&group->lock);
    wait_queue_append(&group->running, &self->scope->entry);
    if (atomic_load(&group->error) != POL_OK)
        atomic_store(&self->canceled, true);
    spin_unlock(&group->lock);
}

void pol__scope_move(struct goroutine *self, struct group *group)
{
    unlist(self->scope);
    atomic_store(&self->canceled, pol__values_are_doomed(self->scope->values));
    if (self->bound && self->thread->attached && pol__attach_is_closed())
        atomic_store(&self->canceled, true);
    list(self, group);
}

bool pol__scope_begin(struct goroutine *self, struct scope *storage)
{
    self->scope = expand(self, storage);
    struct group *home = self->scope->home;
    list(self, home);
    return home && home->is_pending;
}

int pol_group_enter(pol_group *group)
{
    struct goroutine *self = pol__enter("pol_group_enter");
    struct group *entered = group ? pol__group_of(self, group, "pol_group_enter") : NULL;
    struct stretch *stretch = pol__scope_of(self) ? pol__meta_alloc(sizeof *stretch) : NULL;
    if (stretch) {
        if (entered) {
            group_ref(entered);
            atomic_store(&entered->was_entered, true);
        }
        *stretch = (struct stretch){self->scope->stretches, entered};
        self->scope->stretches = stretch;
        pol__scope_move(self, entered);
    }
    pol__leave(self);
    return stretch ? POL_OK : POL_ENOMEM;
}

static void free_stretch(struct scope *scope)
{
    struct stretch *stretch = scope->stretches;
    scope->stretches = stretch->outer;
    pol__group_unref(stretch->group);
    pol__meta_free(stretch, sizeof *stretch);
}

void pol_group_leave(void)
{
    struct goroutine *self = pol__enter("pol_group_leave");
    struct scope *scope = self->scope;
    if (!scope || !scope->stretches)
        pol__misuse("pol_group_leave", "call it once for each pol_group_enter that succeeded",
                    "has entered no group");
    struct stretch *outer = scope->stretches->outer;
    struct group *home = scope->home && !scope->home->is_pending ? scope->home : NULL;
    pol__scope_move(self, outer ? outer->group : home);
    free_stretch(scope);
    pol__leave(self);
}

void pol_impl_routine_failed(int error)
{
    struct goroutine *self = pol__enter("POL_GO_TRY");
    if (self->scope && self->scope->tries)
        pol__group_cancel(self, self->scope->home, error == GROUP_STOPPED ? POL_ECANCELED : error);
    pol__leave(self);
}

static void release_to_waiters(struct goroutine *self, struct group *home)
{
    sanitizer_release(fiber_of(self), &home->places);
    for (struct group *each = home; each; each = group_above(each))
        sanitizer_release(fiber_of(self), each);
}

void pol__scope_end(struct goroutine *self, struct goroutine *goroutine)
{
    struct scope storage, *scope = expand(goroutine, &storage);
    if (!scope)
        return;
    /* It may yet be dropped at its last safepoint, and must not leave the group twice. */
    goroutine->scope = NULL;
    struct group *home = scope->home;
    if (unlikely(scope->group != home))
        unlist(scope);
    while (unlikely(scope->stretches))
        free_stretch(scope);
    if (unlikely(scope->values))
        pol__values_release(scope->values);
    if (home) {
        if (TSAN_PROGRAM && goroutine == self)
            release_to_waiters(self, home);
        spin_lock(&home->lock);
        wait_queue_remove(&home->running, &scope->entry);
        pol__group_remove_member(self->worker, home);
    }
    if (unlikely(scope->allocated))
        pol__meta_free(scope, sizeof *scope);
}

/* A scope on its stack is still there: stacks last as long as the run. */
static void forget_if_dropped(struct goroutine *goroutine, void *self)
{
    if (!goroutine->scope || !is_dropped(goroutine))
        return;
    /* A straggler may go on reading its values, so those are never freed. */
    if (atomic_load(&goroutine->activity) == ACTIVITY_USER)
        goroutine->scope->values = NULL;
    pol__scope_end(self, goroutine);
}

void pol__groups_forget_dropped(struct goroutine *self)
{
    pol__each_goroutine(forget_if_dropped, self);
}
