/* Any goroutine may be suspended inside malloc or stdio, so a snapshot calls neither. Its memory is
 * mapped at the start, for the worst case; only the pages that it touches cost anything. */
#include "sched/observe/snapshot.h"

#include "platform/backtrace.h"
#include "platform/clock.h"
#include "platform/memory.h"
#include "platform/process.h"
#include "platform/text.h"
#include "sched/park.h"
#include "sched/stacks/registry.h"
#include "sched/suspend/suspend.h"
#include "sched/thread.h"
#include "sched/threads/counts.h"

#include <stdio.h>
#include <string.h>

#define COMPUTING_TIME (2 * POL_MSEC)
#define PATIENCE POL_SEC

struct builder {
    struct snapshot *snapshot;
    struct goroutine *self;
    size_t capacity;
    int64_t patience_ends; /* when to stop waiting for threads that get too little CPU time */
    struct goroutine **suspended;
    size_t suspended_count;
    struct suspect *certain, *likely; /* two findings for each of those */
    enum snapshot_scope scope;
    struct snapshot_group **table; /* open addressing, with twice `capacity` slots */
    char *unused;                  /* where the next group goes */
};

static size_t traits_size(const struct snapshot_traits *traits)
{
    return offsetof(struct snapshot_traits, frames) + traits->frame_count * sizeof(void *);
}

static struct snapshot_group **slot_for(struct builder *builder,
                                        const struct snapshot_traits *traits)
{
    size_t size = traits_size(traits);
    uint64_t hash = 0;
    for (size_t at = 0; at < size; at += sizeof hash) {
        uint64_t word;
        memcpy(&word, (const char *)traits + at, sizeof word);
        word ^= hash;
        hash = random_next(&word);
    }
    for (;; hash++) {
        struct snapshot_group **slot = &builder->table[hash % (2 * builder->capacity)];
        if (!*slot || memcmp(&(*slot)->traits, traits, size) == 0)
            return slot;
    }
}

static void add_member(struct builder *builder, const struct goroutine *goroutine,
                       struct snapshot_traits *traits, uint64_t next_in_cycle)
{
    struct snapshot *snapshot = builder->snapshot;
    size_t first_detail = snapshot->details.count;
    if (traits->reason)
        traits->details_hash = pol__details_add(&snapshot->details, goroutine);
    traits->site = goroutine->site;
    traits->entry = goroutine->entry;
    if (goroutine->name)
        pol__escape(goroutine->name, traits->name, sizeof traits->name);
    const void *object =
        traits->reason && !traits->reason->describe_case ? goroutine->wait_object : NULL;

    struct snapshot_group **slot = slot_for(builder, traits);
    if (!*slot) {
        *slot = (struct snapshot_group *)(void *)builder->unused;
        builder->unused += offsetof(struct snapshot_group, traits) + traits_size(traits);
        memcpy(&(*slot)->traits, traits, traits_size(traits));
        (*slot)->object = object;
        (*slot)->first_detail = first_detail;
        (*slot)->detail_count = snapshot->details.count - first_detail;
    } else {
        snapshot->details.count = first_detail;
    }
    struct snapshot_group *group = *slot;
    group->count++;
    if (group->object != object)
        group->object = NULL;
    snapshot->members[snapshot->count++] = (struct snapshot_member){
        .id = goroutine->id, .next_in_cycle = next_in_cycle, .group = group};
    snapshot->stuck += traits->finding && !traits->is_presumed;
}

static void read_stack(const struct goroutine *goroutine, struct foreign_stack stack,
                       struct snapshot_traits *traits)
{
    if (!goroutine->stack)
        return;
    stack.low = (uintptr_t)goroutine->stack->low;
    stack.high = (uintptr_t)goroutine->stack->high;
    traits->frame_count = (uint32_t)pol__backtrace_of(&stack, traits->frames, SNAPSHOT_FRAMES);
}

/* A name that does not fit is left out. */
static void add_name(struct snapshot_traits *traits, const char *before, const char *name)
{
    char escaped[2 * POL_NAME_SIZE];
    size_t used = strlen(traits->waits_on), room = sizeof traits->waits_on - used;
    if (name[0] && strlen(before) + pol__escape(name, escaped, sizeof escaped) + 2 < room)
        (void)snprintf(traits->waits_on + used, room, "%s\"%s\"", before, escaped);
}

static void look_at_subject(const void *object, struct snapshot_traits *traits)
{
    const struct wait_reason *reason = traits->reason;
    struct wait_subject subject = {0};
    if (reason->describe) {
        reason->describe(object, &subject);
        add_name(traits, " ", subject.name);
        traits->made_at = subject.name[0] ? NULL : subject.made_at;
        traits->first_use = subject.name[0] ? NULL : pol__first_use(object);
    }
    for (size_t i = 0; reason->describe_case && reason->describe_case(object, i, &subject); i++) {
        add_name(traits, traits->waits_on[0] ? ", " : " on ", subject.name);
        subject = (struct wait_subject){0};
    }
}

static void look_at_quiet(const struct goroutine *goroutine, struct snapshot_traits *traits)
{
    if (atomic_load(&goroutine->phase) != GOROUTINE_STARTED) {
        traits->state = SNAPSHOT_NOT_BEGUN;
        return;
    }
    if (pol__stopped_by_signal(goroutine)) {
        read_stack(goroutine, interrupted_stack(goroutine->thread->interrupted), traits);
        return;
    }
    traits->state = SNAPSHOT_RUNNABLE;
    if (outcome_is_pending(atomic_load(&goroutine->outcome))) {
        traits->state = SNAPSHOT_WAITING;
        traits->reason = goroutine->wait_reason;
        if (traits->reason->owner)
            traits->owner = traits->reason->owner(goroutine->wait_object);
        look_at_subject(goroutine->wait_object, traits);
    }
    read_stack(goroutine, saved_stack(&goroutine->context), traits);
}

/* The stop signal would end a sleep or a poll of the user's early. So a goroutine in the user's
 * code is signalled only if it is seen to compute, and the kernel is asked where a blocked one is.
 * Being suspended, it can neither end nor leave its thread. Returns whether it is blocked; if not,
 * the caller may wait for it to stop. */
static bool look_in_kernel(const struct builder *builder, const struct goroutine *goroutine,
                           struct snapshot_traits *traits)
{
    int64_t enough_cpu = 0;
    for (unsigned attempts = 0; atomic_load(&goroutine->activity) == ACTIVITY_USER;) {
        const struct thread *thread = goroutine->thread;
        struct foreign_stack stack = {0};
        if (pol__thread_is_blocked_at(thread->id, &stack.sp, &stack.pc)) {
            /* It may have come to the runtime meanwhile, and be waiting there for us. */
            if (atomic_load(&goroutine->activity) != ACTIVITY_USER)
                return false;
            traits->state = SNAPSHOT_IN_KERNEL;
            if (stack.pc)
                read_stack(goroutine, stack, traits);
            return true;
        }
        int64_t cpu = clock_read(thread->cpu_clock);
        enough_cpu = enough_cpu ? enough_cpu : cpu + COMPUTING_TIME;
        if (cpu >= enough_cpu || real_now() > builder->patience_ends)
            return false;
        pol__back_off(&attempts);
    }
    return false;
}

static void look_at(struct builder *builder, size_t index)
{
    struct goroutine *goroutine = builder->suspended[index];
    const struct suspect *certain = &builder->certain[index], *likely = &builder->likely[index];
    const struct suspect *found =
        certain->finding == FOUND_IN_CYCLE || !likely->finding ? certain : likely;
    if (builder->scope == SNAPSHOT_STUCK && !found->finding)
        return;
    struct snapshot_traits traits = {.state = SNAPSHOT_RUNNING,
                                     .finding = found->finding,
                                     .is_presumed = found->finding && !certain->finding};
    if (!look_in_kernel(builder, goroutine, &traits) &&
        pol__suspend_await(builder->self, &(void *){goroutine}, 1,
                           &(struct stop_attempt){.patience = PATIENCE})) {
        /* What a dropped goroutine waited on may have been reclaimed. */
        if (atomic_load(&goroutine->phase) == GOROUTINE_FREE || is_dropped(goroutine))
            return;
        look_at_quiet(goroutine, &traits);
    }
    add_member(builder, goroutine, &traits,
               found->finding == FOUND_IN_CYCLE ? found->next_in_cycle : 0);
}

/* A goroutine that is quiet now stays as it is until we resume it. */
static bool find_stuck(struct builder *builder)
{
    bool has_lock_waiters = false;
    for (size_t i = 0; i < builder->suspended_count; i++) {
        struct goroutine *goroutine = builder->suspended[i];
        bool is_suspect =
            atomic_load(&goroutine->activity) == ACTIVITY_QUIET && waits_indefinitely(goroutine);
        has_lock_waiters |= is_suspect && goroutine->wait_reason->blockers;
        builder->certain[i] = (struct suspect){
            .goroutine = goroutine, .suspicion = is_suspect ? SUSPECT_CERTAIN : SUSPECT_NOTHING};
        builder->likely[i] = (struct suspect){
            .goroutine = goroutine, .suspicion = is_suspect ? SUSPECT_LIKELY : SUSPECT_NOTHING};
    }
    return pol__find_stuck(builder->certain, builder->suspended_count, false) &&
           (!has_lock_waiters || pol__find_stuck(builder->likely, builder->suspended_count, false));
}

static void request(struct goroutine *goroutine, void *context)
{
    struct builder *builder = context;
    if (goroutine == builder->self || is_dropped(goroutine))
        return;
    if (builder->suspended_count + 1 == builder->capacity) {
        builder->snapshot->missed++;
        return;
    }
    pol__suspend_request(goroutine);
    builder->suspended[builder->suspended_count++] = goroutine;
}

/* False if there was no memory to find those that are stuck. */
static bool look_at_others(struct builder *builder)
{
    while (!pol__suspend_begin(builder->self))
        pol__safepoint(builder->self);
    pol__each_goroutine(request, builder);
    pol__suspend_commit();
    bool has_findings = find_stuck(builder);
    builder->patience_ends = real_now() + PATIENCE;
    for (size_t i = 0; i < builder->suspended_count; i++)
        look_at(builder, i);
    for (size_t i = 0; i < builder->suspended_count; i++)
        pol__resume(builder->self, builder->suspended[i]);
    if (builder->self)
        pol__regain_worker(builder->self);
    return has_findings;
}

static void sift_down(struct snapshot_member *members, size_t parent, size_t count)
{
    struct snapshot_member sinking = members[parent];
    for (size_t child; (child = 2 * parent + 1) < count; parent = child) {
        child += child + 1 < count && members[child + 1].id > members[child].id;
        if (members[child].id <= sinking.id)
            break;
        members[parent] = members[child];
    }
    members[parent] = sinking;
}

/* A heap sort, as qsort calls malloc. */
static void put_in_order(struct snapshot *snapshot)
{
    struct snapshot_member *members = snapshot->members;
    for (size_t i = snapshot->count / 2; i-- > 0;)
        sift_down(members, i, snapshot->count);
    for (size_t last = snapshot->count; last-- > 0;) {
        struct snapshot_member largest = members[0];
        members[0] = members[last];
        sift_down(members, 0, last);
        largest.next = largest.group->first;
        largest.group->first = &members[last];
        members[last] = largest;
    }
}

static bool make_room(struct builder *builder)
{
    struct snapshot *snapshot = builder->snapshot;
    size_t capacity = builder->capacity = pol__scheduler_counts().goroutines * 5 / 4 + 4096;
    size_t each = sizeof(struct snapshot_member) + 2 * sizeof(struct suspect) + 3 * sizeof(void *) +
                  sizeof(struct snapshot_group);
    snapshot->memory_size = round_up(capacity * each, pol__page_size());
    snapshot->memory = snapshot->members = pol__map(snapshot->memory_size);
    if (!snapshot->memory)
        return false;
    builder->certain = (void *)(snapshot->members + capacity);
    builder->likely = builder->certain + capacity;
    builder->suspended = (void *)(builder->likely + capacity);
    builder->table = (void *)(builder->suspended + capacity);
    builder->unused = (void *)(builder->table + 2 * capacity);
    return true;
}

int pol__snapshot_take(struct snapshot *snapshot, struct goroutine *self, enum snapshot_scope scope)
{
    *snapshot = (struct snapshot){0};
    struct builder builder = {.snapshot = snapshot, .self = self, .scope = scope};
    if (!make_room(&builder))
        return POL_ENOMEM;
    if (!look_at_others(&builder) && scope == SNAPSHOT_STUCK) {
        pol__snapshot_free(snapshot);
        return POL_ENOMEM;
    }
    if (scope == SNAPSHOT_ALL) {
        struct snapshot_traits traits = {.state = SNAPSHOT_RUNNING};
        traits.frame_count = (uint32_t)pol__backtrace(traits.frames, SNAPSHOT_FRAMES, 1);
        add_member(&builder, self, &traits, 0);
    }
    snapshot->has_all = scope != SNAPSHOT_STUCK && !snapshot->missed;
    put_in_order(snapshot);
    return POL_OK;
}

void pol__snapshot_free(struct snapshot *snapshot)
{
    pol__unmap(snapshot->memory, snapshot->memory_size);
    pol__growing_free(&snapshot->details.array);
}

const struct snapshot_member *pol__snapshot_find(const struct snapshot *snapshot, uint64_t id)
{
    for (size_t low = 0, high = snapshot->count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (snapshot->members[middle].id == id)
            return &snapshot->members[middle];
        if (snapshot->members[middle].id < id)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}
