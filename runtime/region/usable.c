/* The regions whose channels a collector must look into, since the paused goroutines can receive
 * from them. Their other holders run on, and may merge them meanwhile. */
#include "runtime/region/for_gc.h"
#include "runtime/region/link.h"

struct survey {
    const struct pause *pause;
    const struct pointer_set *more_handles; /* or NULL */
    void (*visit)(struct region *region, void *context);
    void *context;
    struct pointer_set seen;
    size_t looked_at;
    bool follows_links;
};

/* Without the memory to remember a region, we visit it each time that it comes up. */
static void look_at(struct survey *survey, struct region *region)
{
    survey->looked_at++;
    if (!leads_to_channels(region))
        return;
    survey->follows_links |= has_links(region);
    if (!atomic_load(&region->objects) || pol__set_has(&survey->pause->regions, region) ||
        pol__set_has(&survey->seen, region))
        return;
    pol__set_add(&survey->seen, region);
    survey->visit(region, survey->context);
}

/* NULL after the last. */
static struct region *further_region(const struct survey *survey, size_t index)
{
    const struct pointer_set *handles = survey->more_handles;
    return handles && index < handles->count ? region_resolve(pointer_set_at(handles, index))
                                             : NULL;
}

static void look_at_held(struct survey *survey)
{
    look_at(survey, &pol__regions.global);
    struct region *region;
    for (size_t i = 0; (region = further_region(survey, i)); i++)
        look_at(survey, region);
    struct goroutine *goroutine;
    for (size_t i = 0; (goroutine = paused_goroutine(survey->pause, i)); i++) {
        for (struct hold *hold = holder_of(goroutine)->first; hold; hold = hold->set_next) {
            look_at(survey, hold_region(hold));
            if (survey->looked_at % 512 == 0)
                pol__lend_worker(survey->pause->self);
        }
    }
}

static void look_at_linked(struct survey *survey)
{
    struct link_walk walk = pol__walk_begin();
    walk.only_to_channels = true;
    struct goroutine *goroutine;
    for (size_t i = 0; (goroutine = paused_goroutine(survey->pause, i)); i++)
        pol__walk_add_holds(&walk, goroutine);
    struct region *region;
    for (size_t i = 0; (region = further_region(survey, i)); i++)
        pol__walk_add(&walk, region);
    while ((region = pol__walk_next(&walk)))
        look_at(survey, region);
}

/* A merge can move channels into a region that we have been through. So if there was one, we go
 * through all again, under the lock that keeps merges out. */
size_t pol__each_usable_region(const struct pause *pause, const struct pointer_set *more_handles,
                               void (*visit)(struct region *region, void *context), void *context)
{
    struct survey survey = {
        .pause = pause, .more_handles = more_handles, .visit = visit, .context = context};
    uint64_t sequence = atomic_load(&pol__regions.merge_sequence);
    look_at_held(&survey);
    if (survey.follows_links || sequence % 2 ||
        atomic_load(&pol__regions.merge_sequence) != sequence) {
        pol__lock(&pol__regions.topology);
        if (atomic_load(&pol__regions.merge_sequence) != sequence)
            pol__set_clear(&survey.seen);
        look_at_linked(&survey);
        pol__unlock(&pol__regions.topology);
    }
    pol__set_clear(&survey.seen);
    return survey.looked_at;
}
