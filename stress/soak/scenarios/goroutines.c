/* Goroutines, groups, threads and whole runs. Each operation waits for what it has started, so the
 * number that are alive does not depend on the schedule. */
#include "../scenario.h"

#include <pthread.h>

struct errand {
    pol_chan *done;
    char padding[1000]; /* makes the copied argument a large one */
};

static void report(pol_chan *done)
{
    Node *node = POL_NEW_ARRAY(pol_region_of(done), Node, 16);
    CHECK(node);
    CHECK_OK(pol_send(done, &node));
}
POL_ROUTINE(report, pol_chan *);

static void report_by_pointer(void *done)
{
    report(done);
}

static void report_by_copy(void *errand)
{
    report(((struct errand *)errand)->done);
}

static void starts(struct actor *actor)
{
    pol_chan *done = new_channel(actor->region, sizeof(Node *), 0);
    uint32_t form = roll(&actor->dice, 4);
    struct errand errand = {.done = done};
    if (form == 0)
        CHECK_OK(POL_GO(report, done));
    else if (form == 1)
        CHECK_OK(pol_go(report_by_pointer, done, 0));
    else if (form == 2)
        CHECK_OK(pol_go(report_by_copy, &errand, sizeof errand));
    else /* In parentheses it is the function, not the macro. */
        CHECK_OK((pol_go)(report_by_pointer, done, 0));
    CHECK_OK(pol_recv(done, NULL));
}

static void spawns(struct actor *actor)
{
    char name[32];
    snprintf(name, sizeof name, "request %u", roll(&actor->dice, UINT32_MAX));
    POL_SCOPED pol_region *extra = new_region_of_any_kind(actor);
    pol_chan *done = new_channel(actor->region, sizeof(Node *), 1);
    pol_spawn_options options = {.name = name,
                                 .stack_size = roll(&actor->dice, 64) ? 0 : 512 * KIB,
                                 .group = new_group(actor->region),
                                 .regions = &extra,
                                 .region_count = 1};
    if (roll(&actor->dice, 2))
        CHECK_OK(POL_SPAWN(&options, report, done));
    else
        CHECK_OK(pol_spawn(&options, report_by_pointer, done, 0));
    pol_group_wait(options.group);
}

static void use_local(void)
{
    pol_region *local = pol_local();
    CHECK(local && pol_alloc(local, 3 * KIB));
    new_group(local);
}
POL_ROUTINE(use_local);

static void locals(struct actor *actor)
{
    if (!actor->state)
        actor->state = new_group(actor->region);
    CHECK_OK(POL_GO_IN(actor->state, use_local));
    pol_group_wait(actor->state);
}

static void groups(struct actor *actor)
{
    pol_group *group = keep(actor, pol_group_new(actor->region));
    if (roll(&actor->dice, 2))
        pol_group_cancel_at(group, pol_now() + DISTANT_DELAY);
}

/* Requests with deadlines, under a server's group that outlives them all. */
static void nested_groups(struct actor *actor)
{
    if (!actor->state)
        actor->state = new_group(actor->region);
    pol_group *request = pol_group_new_in(actor->region, actor->state);
    CHECK(request);
    pol_group_cancel_at(request, pol_now() + DISTANT_DELAY);
    pol_group *part = keep(actor, pol_group_new_in(actor->region, request));
    pol_group_cancel_at(part, pol_now() + (roll(&actor->dice, 8) ? DISTANT_DELAY : POL_USEC));
}

static void sleep_until_cancelled(bool with_deadline)
{
    int status = with_deadline ? pol_sleep_until(POL_FOREVER - 1) : pol_sleep(DISTANT_DELAY);
    CHECK(status == POL_ECANCELED);
}
POL_ROUTINE(sleep_until_cancelled, bool);

static void cancellations(struct actor *actor)
{
    POL_SCOPED pol_region *request = new_region_of_any_kind(actor);
    pol_group *group = new_group(request);
    CHECK_OK(POL_GO_IN(group, sleep_until_cancelled, roll(&actor->dice, 2)));
    pol_yield();
    pol_group_cancel(group);
    CHECK_OK(pol_group_wait_until(group, pol_now() + DISTANT_DELAY));
}

static int fail_when_told(bool fails)
{
    if (fails)
        return POL_EINVAL;
    CHECK(pol_recv(pol_group_done(pol_group_current()), NULL) == POL_ECLOSED);
    return POL_OK;
}
POL_ROUTINE(fail_when_told, bool);

static void failures(struct actor *actor)
{
    pol_group *group = new_group(actor->region);
    pol_group_limit(group, 2);
    CHECK_OK(POL_GO_TRY(group, fail_when_told, false));
    CHECK_OK(POL_SPAWN_TRY(&(pol_spawn_options){.group = group}, fail_when_told, true));
    CHECK_OK(POL_GO_TRY(group, fail_when_told, true));
    CHECK(pol_recv(pol_group_done(group), NULL) == POL_ECLOSED);
    pol_group_wait(group);
    CHECK(pol_group_error(group) == POL_EINVAL);
}

/* The group outlives its handle, whose address must be remembered for that long only. */
static void stretches(struct actor *actor)
{
    pol_region *request = new_region_of_any_kind(actor);
    CHECK_OK(pol_group_enter(new_group(request)));
    pol_group *group = pol_group_current();
    pol_region_release(request);
    pol_group_fail(group, POL_EINVAL);
    CHECK(pol_canceled() && pol_group_deadline(group) == POL_FOREVER);
    pol_group_leave();
}

static char turn_key;

static void expect_turn(void *turn)
{
    CHECK(*(const uint64_t *)pol_value_get(&turn_key) == *(uint64_t *)turn);
}

static void pending_functions(struct actor *actor)
{
    uint64_t turn = actor->turn;
    CHECK_OK(pol_value_set(&turn_key, &turn, sizeof turn));
    pol_group *group = new_group(actor->region);
    pol_pending *pending =
        roll(&actor->dice, 2)
            ? pol_go_on_cancel(actor->region, group, expect_turn, &turn, sizeof turn)
            : pol_go_after(actor->region, DISTANT_DELAY, expect_turn, &turn, sizeof turn);
    CHECK(pending);
    if (roll(&actor->dice, 2))
        pol_group_cancel(group);
    pol_pending_stop(pending);
    CHECK_OK(pol_pending_wait(pending, POL_FOREVER));
}

static void allocate_for_each(void *region, size_t begin, size_t end)
{
    for (size_t i = begin; i < end; i++)
        new_node(region);
}

static void parallel_loops(struct actor *actor)
{
    CHECK_OK(pol_parallel_for(1 + roll(&actor->dice, 8), allocate_for_each, actor->region));
}

static void bind_for_a_while(bool unbinds)
{
    pol_bind_thread();
    if (unbinds)
        pol_unbind_thread();
}
POL_ROUTINE(bind_for_a_while, bool);

static void bound_threads(struct actor *actor)
{
    if (!actor->state)
        actor->state = new_group(actor->region);
    pol_spawn_options options = {.group = actor->state, .bind_thread = roll(&actor->dice, 2)};
    CHECK_OK(POL_SPAWN(&options, bind_for_a_while, roll(&actor->dice, 2)));
    pol_group_wait(options.group);
}

static void *visit(void *detaches)
{
    CHECK_OK(pol_attach());
    use_local();
    new_node(pol_global());
    new_node(new_region(POL_GC_MOVING));
    if (*(bool *)detaches)
        pol_detach();
    return NULL;
}

static void attached_threads(struct actor *actor)
{
    pthread_t thread;
    bool detaches = roll(&actor->dice, 2);
    CHECK(pthread_create(&thread, NULL, visit, &detaches) == 0);
    CHECK(pthread_join(thread, NULL) == 0);
}

/* Leaves its regions for the end of the run to reclaim. */
static void small_program(void *unused)
{
    (void)unused;
    pol_region *region = new_region(POL_GC_MOVING);
    pol_group *group = new_group(region);
    new_node(pol_global());
    CHECK_OK(POL_GO_IN(group, report, new_channel(region, sizeof(Node *), 1)));
    CHECK_OK(POL_GO_IN(group, use_local));
    pol_group_wait(group);
    CHECK_OK(pol_region_collect(region));
}

static void runs(struct actor *actor)
{
    pol_config config = {.workers = 1 + (int)roll(&actor->dice, 3)};
    CHECK_OK(pol_run(&config, small_program, NULL));
}

static void explorations(struct actor *actor)
{
    pol_explore_options options = {.runs = 2, .first_seed = 1 + (int64_t)actor->turn};
    CHECK(pol_explore(&options, small_program, NULL) == 0);
}

const struct scenario goroutine_scenarios[] = {
    {"starts", starts, 3000, STEADY},
    {"spawns", spawns, 2000, STEADY},
    {"locals", locals, 3000, STEADY},
    {"groups", groups, 12000, STEADY},
    {"nested-groups", nested_groups, 6000, STEADY},
    {"cancellations", cancellations, 3000, STEADY},
    {"failures", failures, 2000, STEADY},
    {"stretches", stretches, 3000, STEADY},
    {"pending-functions", pending_functions, 2000, STEADY},
    {"parallel-loops", parallel_loops, 2000, STEADY},
    {"bound-threads", bound_threads, 16, STEADY},
    {"attached-threads", attached_threads, 16, STEADY},
    {"runs", runs, 16, OWNS_RUNS},
    {"explorations", explorations, 8, OWNS_RUNS},
    {0},
};
