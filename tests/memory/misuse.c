/* Misuse, and what POLDER_DEBUG=check finds. */
#include "tests/memory/support.h"

static pol_region *foreign;

/* Runs `fn` in a goroutine that does not hold `foreign`. */
static void trespass(void (*fn)(pol_region *, void *), pol_gc gc)
{
    foreign = new_region(gc);
    apart(fn, NULL, NULL);
}

#define NOT_HELD(call) call ": goroutine [0-9]+ .*does not hold region \"subject\".*fix: "

#define TRESPASS(id, call, gc, debugging, ...)              \
    static void commit_##id(pol_region *none, void *unused) \
    {                                                       \
        (void)none, (void)unused;                           \
        (void)(__VA_ARGS__);                                \
    }                                                       \
    TEST(id, .aborts = NOT_HELD(call), .debug = debugging)  \
    {                                                       \
        trespass(commit_##id, gc);                          \
    }

TRESPASS(release_by_a_non_holder_aborts, "pol_region_release", POL_GC_OFF, "",
         pol_region_release(foreign))
TRESPASS(hold_by_a_non_holder_aborts, "pol_region_hold", POL_GC_MOVING, "",
         pol_region_hold(foreign))
TRESPASS(collect_by_a_non_holder_aborts, "pol_region_collect", POL_GC_MOVING, "",
         pol_region_collect(foreign))
TRESPASS(link_by_a_non_holder_aborts, "pol_region_link", POL_GC_OFF, "",
         pol_region_link(pol_local(), foreign))
TRESPASS(merge_by_a_non_holder_aborts, "pol_region_merge", POL_GC_OFF, "",
         pol_region_merge(pol_local(), foreign))
TRESPASS(give_by_a_non_holder_aborts, "pol_give", POL_GC_OFF, "",
         pol_give(new_chan(sizeof(int), 1), &(int){0}, foreign))
TRESPASS(check_names_a_typed_allocation_by_a_non_holder, "(POL_NEW|pol_new)", POL_GC_MOVING,
         "check", pol_new(foreign, node_type))
TRESPASS(check_names_an_untyped_allocation_by_a_non_holder, "pol_alloc", POL_GC_OFF, "check",
         pol_alloc(foreign, 8))

TEST(release_once_too_often_aborts, .aborts = NOT_HELD("pol_region_release"))
{
    pol_region *region = new_region(POL_GC_OFF);
    assert_ok(POL_GO(hold_until_closed, region, new_chan(0, 0)));
    pol_region_release(region);
    pol_region_release(region);
}

TEST(release_of_a_reclaimed_region_aborts, .aborts = "pol_region_release: goroutine.*fix: ")
{
    pol_region *region = new_region(POL_GC_MOVING);
    pol_region_release(region);
    pol_region_release(region);
}

TEST(allocation_after_giving_a_region_away_aborts, .aborts = NOT_HELD(""), .debug = "check")
{
    pol_region *region = new_region(POL_GC_OFF);
    new_node(region, 0);
    assert_ok(pol_give(new_chan(sizeof region, 1), &region, region));
    new_node(region, 1);
}

TEST(region_outside_the_runtime_aborts, .outside = true, .aborts = "pol_region_new.*fix: ")
{
    (void)pol_region_new(NULL);
}

TEST(double_free_aborts, .aborts = "pol_free: goroutine.*fix: ")
{
    pol_region *region = new_region(POL_GC_FIXED);
    void *item = present(pol_alloc(region, 40));
    pol_free(region, item);
    pol_free(region, item);
}

TEST(free_of_the_middle_of_an_item_aborts, .aborts = "pol_free: goroutine.*fix: ")
{
    pol_region *region = new_region(POL_GC_FIXED);
    pol_free(region, (char *)present(pol_alloc(region, 64)) + 16);
}

TEST(free_in_the_wrong_region_aborts, .aborts = "pol_free: goroutine.*fix: ")
{
    pol_free(new_region(POL_GC_FIXED), pol_alloc(new_region(POL_GC_FIXED), 64));
}

TEST(check_names_a_pointer_into_an_unlinked_region, .debug = "check",
     .aborts = "(Node.*other|other.*Node).*fix: .*link")
{
    pol_region *region = new_region(POL_GC_MOVING);
    Node *node = new_node(region, 0);
    node->other = new_node(new_region(POL_GC_MOVING), 1);
    assert_ok(pol_region_collect(region));
    check_node(node, 0);
}

typedef struct Forgetful {
    Node *listed;
    Node *unlisted;
} Forgetful;
POL_TYPE(Forgetful, listed);

TEST(check_names_a_pointer_field_missing_from_its_type, .debug = "check",
     .aborts = "(Forgetful.*offset 8|offset 8.*Forgetful).*fix: .*POL_TYPE")
{
    pol_region *region = new_region(POL_GC_MOVING);
    Forgetful *item = present(POL_NEW(region, Forgetful));
    item->unlisted = new_node(region, 1);
    assert_ok(pol_region_collect(region));
    assert_null(item->listed);
}

typedef struct Frozen {
    Node *late;
} Frozen;
POL_TYPE_ONCE(Frozen, late);

typedef struct Watched {
    Node *unnoted;
} Watched;
POL_TYPE_TRACKED(Watched, unnoted);

static const pol_type *promiser;

static void make_promiser(pol_region *region, void *root)
{
    ((Node *)root)->other = present(pol_new(region, promiser));
}

static void store_plainly(pol_region *region, void *root)
{
    *(Node **)((Node *)root)->other = new_node(region, 1);
}

static void break_promise(const pol_type *type)
{
    pol_region *region = new_region(POL_GC_MOVING);
    Node *root = new_node(region, 0);
    promiser = type;
    apart(make_promiser, region, root);
    shake(region);
    assert_ok(pol_region_collect_minor(region));
    apart(store_plainly, region, root);
    assert_ok(pol_region_collect_minor(region));
    check_node(root, 0);
}

TEST(check_names_a_late_store_into_a_once_item, .debug = "check",
     .aborts = "(Frozen.*late|late.*Frozen).*fix: ")
{
    break_promise(POL_TYPE_OF(Frozen));
}

TEST(check_names_a_plain_store_into_a_tracked_item, .debug = "check",
     .aborts = "(Watched.*unnoted|unnoted.*Watched).*fix: .*POL_STORE")
{
    break_promise(POL_TYPE_OF(Watched));
}

static void note_the_middle(pol_region *region, void *root)
{
    Node *node = ((Node *)root)->next = new_list(region, 5000);
    while (node->id != 2500)
        node = node->next;
    ((Node *)root)->seal = (long)hide(node).bits;
}

/* A sanitizer would report the reads that show the poison. */
TEST(check_poisons_what_moved_or_was_reclaimed, .workers = 1, .debug = "check",
     .skip = UNDER_ASAN | UNDER_VALGRIND)
{
    pol_region *region = new_region(POL_GC_MOVING);
    Node *root = new_node(region, 0);
    apart(note_the_middle, region, root);
    assert_ok(pol_region_collect(region));
    const volatile Node *moved = reveal((hidden){(uintptr_t)root->seal});
    assert_true(moved->id != 2500 && moved->id != 0);

    pol_region *plain = new_region(POL_GC_OFF);
    const volatile Node *dead = new_node(plain, 77);
    pol_region_release(plain);
    assert_true(dead->id != 77 && dead->id != 0);
}

TEST(gcstress_collects_far_more_often, .workers = 1, .debug = "gcstress")
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        check_list(new_list(region, 200), 200);
        assert_true(pol_region_stats(region).collections >= 10);
    }
}
