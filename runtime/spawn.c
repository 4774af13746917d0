/* Starting a goroutine: its arguments, name, group and holds. */
#include "platform/meta.h"
#include "runtime/group.h"
#include "runtime/hooks.h"
#include "sched/lifecycle.h"
#include "sched/settings.h"
#include "sched/steps.h"

#include <string.h>

static const pol_spawn_options default_options;

static ALWAYS_INLINE bool copy_argument(struct goroutine *child, const void *arg, size_t size)
{
    if (size == 0) {
        child->argument_pointer = (void *)arg;
        return true;
    }
    if (unlikely(size > INLINE_ARGUMENT_BYTES)) {
        child->argument_pointer = size <= UINT32_MAX ? pol__meta_alloc(size) : NULL;
        if (!child->argument_pointer)
            return false;
    }
    child->argument_size = (uint32_t)size;
    memcpy(goroutine_argument(child), arg, size);
    return true;
}

static bool copy_name(struct goroutine *child, const char *name)
{
    size_t size = strlen(name) + 1;
    char *copy = pol__meta_alloc(size);
    if (copy) {
        child->name = memcpy(copy, name, size);
        child->owns_name = true;
    }
    return copy != NULL;
}

static ALWAYS_INLINE int spawn(struct goroutine *self, const pol_impl_routine *routine,
                               const void *arg, size_t size, const char *site,
                               const struct admission *admission, const pol_spawn_options *options,
                               const char *call)
{
    size_t stack_size = options->stack_size;
    if (!routine->entry || (size && !arg) || (options->region_count && !options->regions))
        return POL_EINVAL;
    if ((stack_size && !pol__stack_size_fit(&stack_size)) || start_is_refused())
        return POL_ENOMEM;
    struct goroutine *child = options->bind_thread
                                  ? pol__goroutine_new_bound(self->worker, stack_size)
                                  : pol__goroutine_new(self->worker, stack_size);
    if (unlikely(!child))
        return POL_ENOMEM;
    child->entry = routine->entry;
    child->name = routine->name;
    child->site = site;

    int result = POL_ENOMEM;
    if (copy_argument(child, arg, size) && (!options->name || copy_name(child, options->name)) &&
        ((!self->scope && !options->bind_thread) || pol__scope_prepare(self, child)))
        result = pol__holds_inherit(
            self, child, size ? goroutine_argument(child) : &child->argument_pointer,
            size ? size : sizeof arg, options->regions, options->region_count, call);
    if (unlikely(result != POL_OK)) {
        pol__scope_end(self, child);
        pol__goroutine_discard(self->worker, child);
        return result;
    }
    if (admission->group)
        pol__scope_join(child, admission);
    sanitizer_forget(child->argument_bytes, sizeof child->argument_bytes);
    sanitizer_reads(fiber_of(self), arg, size);
    sanitizer_fiber_create(fiber_of(child), fiber_of(self), child->name);
    pol__goroutine_start(self->worker, child);
    return POL_OK;
}

/* `group` may be NULL. */
static ALWAYS_INLINE int spawn_in(pol_group *group, bool tries, const pol_impl_routine *routine,
                                  const void *arg, size_t size, const char *site,
                                  const pol_spawn_options *options, const char *call)
{
    struct goroutine *self = pol__enter(call);
    struct admission admission = {.tries = tries};
    int result = group ? pol__group_admit(self, group, !options->no_wait, &admission) : POL_OK;
    if (likely(result == POL_OK))
        result = spawn(self, routine, arg, size, site, &admission, options, call);
    if (unlikely(result != POL_OK) && admission.has_place)
        pol__group_withdraw(self, &admission);
    return leave_with_status(self, result);
}

static NOINLINE int spawn_with_options(const pol_impl_routine *routine, const void *arg,
                                       size_t size, const char *site,
                                       const pol_spawn_options *options, const char *call)
{
    options = options ? options : &default_options;
    return spawn_in(options->group, false, routine, arg, size, site, options, call);
}

/* Work that cannot be started fails the group too, or waiting for it would seem to succeed. */
static NOINLINE int spawn_trying(pol_group *group, const pol_impl_routine *routine, const void *arg,
                                 size_t size, const char *site, const pol_spawn_options *options)
{
    if (!group)
        pol__misuse("POL_GO_TRY", "check the result of pol_group_new",
                    "passed NULL as the group, so an error would be lost");
    int result = spawn_in(group, true, routine, arg, size, site, options, "POL_GO_TRY");
    if (result != POL_OK && result != -EAGAIN)
        pol_group_fail(group, result);
    return result;
}

/* `arg` is the scratch space of POL_GO, in the caller's frame. We clear it, or it would be a root
 * until that function returned. */
int pol_impl_start(const pol_impl_routine *routine, const void *arg, size_t size, const char *site,
                   pol_group *group, const pol_spawn_options *options)
{
    int result;
    if (options == POL_IMPL_TRYING(pol_spawn_options))
        result = spawn_trying(group, routine, size ? arg : NULL, size, site, &default_options);
    else if (unlikely(group == POL_IMPL_TRYING(pol_group)))
        result = spawn_trying(options ? options->group : NULL, routine, size ? arg : NULL, size,
                              site, options);
    else if (unlikely(options))
        result = spawn_with_options(routine, arg, size, site, options, "POL_SPAWN");
    else
        result = spawn_in(group, false, routine, size ? arg : NULL, size, site, &default_options,
                          "POL_GO");
    for (size_t word = 0; word < size / sizeof(uintptr_t); word++)
        ((volatile uintptr_t *)arg)[word] = 0;
    return result;
}

int pol_impl_spawn(const char *site, const pol_spawn_options *options, void (*fn)(void *),
                   const void *arg, size_t size)
{
    return spawn_with_options(&(pol_impl_routine){.entry = fn}, arg, size, site, options,
                              options ? "pol_spawn" : "pol_go");
}

int(pol_go)(void (*fn)(void *), const void *arg, size_t size)
{
    return pol_impl_spawn(NULL, NULL, fn, arg, size);
}

int(pol_spawn)(const pol_spawn_options *options, void (*fn)(void *), const void *arg, size_t size)
{
    return pol_impl_spawn(NULL, options, fn, arg, size);
}
