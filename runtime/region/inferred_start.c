/* Starts a goroutine with slots. Its argument is the program's own, behind copies of the slots.
 * Those name their regions, so it holds them by the ordinary rule, until it ends. */
#include <polder/infer.h>
#include <string.h>

#define IS_ABSENT UINT32_MAX /* as the flags of a copy: the slot was NULL */

struct envelope {
    pol_impl_slot_entry *entry;
    void *pointer; /* the argument, if it has no size */
    size_t size, count;
    struct pol_impl_slot slots[]; /* and then the argument */
};

static void open_envelope(void *argument)
{
    struct envelope *envelope = argument;
    struct pol_impl_slot *slots[envelope->count];
    for (size_t i = 0; i < envelope->count; i++)
        slots[i] = envelope->slots[i].flags == IS_ABSENT ? NULL : &envelope->slots[i];
    envelope->entry(envelope->size ? &envelope->slots[envelope->count] : envelope->pointer, slots);
}

/* The compiler has bounded `size` and `count`. */
static int start(const char *name, const void *arg, size_t size, const char *site, pol_group *group,
                 const pol_spawn_options *options, pol_impl_slot_entry *entry,
                 struct pol_impl_slot *const *slots, size_t count)
{
    size_t total = sizeof(struct envelope) + count * sizeof **slots + size;
    uintptr_t words[total / sizeof(uintptr_t) + 1];
    struct envelope *envelope = (struct envelope *)words;
    *envelope = (struct envelope){entry, size ? NULL : (void *)arg, size, count};
    for (size_t i = 0; i < count; i++) {
        uint32_t flags = slots[i] ? slots[i]->flags : IS_ABSENT;
        bool has_region =
            slots[i] && flags & POL_IMPL_SLOT_REGION && !(flags & POL_IMPL_SLOT_MARKER);
        envelope->slots[i] = (struct pol_impl_slot){
            .region = has_region ? pol_impl_slot_open(slots[i]) : NULL, .flags = flags};
    }
    if (size)
        memcpy(&envelope->slots[count], arg, size);
    return pol_impl_start(&(pol_impl_routine){open_envelope, name}, envelope, total, site, group,
                          options);
}

int pol_impl_slot_start(const pol_impl_routine *routine, void *arg, size_t size, const char *site,
                        pol_group *group, const pol_spawn_options *options,
                        pol_impl_slot_entry *entry, struct pol_impl_slot *const *slots,
                        size_t count)
{
    int result = start(routine->name, arg, size, site, group, options, entry, slots, count);
    if (size)
        explicit_bzero(arg, size); /* as pol_impl_start() does */
    return result;
}

int pol_impl_slot_spawn(const char *site, const pol_spawn_options *options, const char *name,
                        const void *arg, size_t size, pol_impl_slot_entry *entry,
                        struct pol_impl_slot *const *slots, size_t count)
{
    return size && !arg ? POL_EINVAL
                        : start(name, arg, size, site, NULL, options, entry, slots, count);
}
