/* A collection, or a stop of a cycle, at each instruction of an operation. The processor's trap
 * flag counts the instructions; at a chosen one, the trap's handler waits for the collector's
 * signal, which then lands exactly there. Only x86-64 lets a program set that flag. */
#include "sched/goroutine.h"
#include "tests/memory/steering.h"

#include <poll.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <unistd.h>

#if defined(__x86_64__)

#define TRAP_FLAG "0x100"
#define POINTERS 80

typedef Node *NodePointer;
typedef Node OnceNode, TrackedNode;
typedef struct Scene {
    Node *node, *spare;
    NodePointer *from, *to;
    pol_slice slice, other_slice;
    pol_map *map;
} Scene;
POL_TYPE_POINTER(NodePointer);
POL_TYPE_ONCE(OnceNode, next, other);
POL_TYPE_TRACKED(TrackedNode, next, other);
POL_TYPE(Scene, node, spare, from, to, slice, other_slice, map);

typedef void act(pol_region *region, void *scene);

static struct {
    act *prepare, *operation, *verify;
    long period, countdown; /* in instructions of the program's own code */
    sem_t turn;             /* the collector's */
    int stop_signal;        /* readable while one is pending */
    atomic_bool ended;
} play;

static void on_trap(int number)
{
    (void)number;
    if (atomic_load(&pol__current()->activity) != ACTIVITY_USER || play.countdown-- != 0)
        return;
    play.countdown = play.period - 1;
    sem_post(&play.turn);
    poll(&(struct pollfd){.fd = play.stop_signal, .events = POLLIN}, 1, -1);
}

/* The first allocations give each type a buffer with room, for the inline path. */
static void perform(pol_region *region, Scene *scene)
{
    present(POL_NEW(region, OnceNode));
    present(POL_NEW(region, TrackedNode));
    new_node(region, 0);
    wipe_stack();
    __asm__ volatile("pushf; orq $" TRAP_FLAG ", (%%rsp); popf" ::: "memory", "cc");
    play.operation(region, scene);
    __asm__ volatile("pushf; andq $~" TRAP_FLAG ", (%%rsp); popf" ::: "memory", "cc");
    play.ended = true;
    sem_post(&play.turn);
}
POL_ROUTINE(perform, pol_region *, Scene *);

/* Fills what a collection has freed. */
static void overwrite(pol_region *region, void *unused)
{
    (void)unused;
    for (int i = 0; i < 300; i++) {
        new_node(region, -1);
        present(POL_NEW(region, OnceNode));
        present(POL_NEW(region, TrackedNode));
    }
    for (size_t i = 0; i < 40; i++)
        present(POL_NEW_ARRAY(region, NodePointer, i % 2 ? POINTERS : i / 2));
}

enum disturbance {
    FULL_COLLECTION,
    MINOR_COLLECTION,
    END_OF_MARKING,   /* of a cycle that had scanned all there was before the operation */
    START_OF_MARKING, /* with all that it can scan; the cycle ends after the operation */
    DISTURBANCES
};

static void scan_all(pol_region *region, void *unused)
{
    (void)unused;
    cycle_begin(region);
    cycle_scan_all(region);
}

static void disturb(pol_region *region, enum disturbance disturbance)
{
    if (disturbance == FULL_COLLECTION)
        assert_ok(pol_region_collect(region));
    if (disturbance == MINOR_COLLECTION)
        assert_ok(pol_region_collect_minor(region));
    if (disturbance == END_OF_MARKING && cycle_is_marking(region))
        cycle_end(region);
    else if (disturbance >= END_OF_MARKING)
        cycle_stop_and_scan_all(region);
}

/* Returns the number of stops. */
static long play_once(long first_stop, enum disturbance disturbance)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Scene *scene = present(POL_NEW(region, Scene));
    pol_group *group = new_group();
    apart(play.prepare, region, scene);
    if (disturbance == END_OF_MARKING)
        apart(scan_all, region, NULL);
    play.countdown = first_stop;
    play.ended = false;
    assert_ok(POL_GO_IN(group, perform, region, scene));
    long stops = 0;
    for (; sem_wait(&play.turn) == 0 && !play.ended; stops++)
        disturb(region, disturbance);
    assert_ok(pol_group_wait(group));
    cycle_end(region);
    apart(overwrite, region, NULL);
    assert_ok(pol_region_collect_minor(region));
    apart(overwrite, region, NULL);
    apart(play.verify, region, scene);
    return stops;
}

/* A collection promotes all that there is, which can hide a fault from the next. So each play stops
 * only once in `period` instructions. */
static void stop_everywhere(long period, act *prepare, act *operation, act *verify)
{
    struct sigaction action = {.sa_handler = on_trap};
    sigaddset(&action.sa_mask, SIGURG);
    assert_int_equal(sigaction(SIGTRAP, &action, NULL), 0);
    assert_int_equal(sem_init(&play.turn, 0, 0), 0);
    play.stop_signal = signalfd(-1, &action.sa_mask, 0);
    assert_true(play.stop_signal >= 0);
    play.period = period;
    play.prepare = prepare;
    play.operation = operation;
    play.verify = verify;
    /* The first call of a function of libc's goes through the loader. */
    assert_int_equal(play_once(-1, FULL_COLLECTION), 0);
    long stops = 0;
    for (long first = 0; first < period; first++) {
        for (enum disturbance disturbance = 0; disturbance < DISTURBANCES; disturbance++)
            stops += play_once(first, disturbance);
    }
    assert_true(stops > 40);
    close(play.stop_signal);
}

/* Under check, allocation is never inline. */
#define STEP_TEST(id) TEST(id, .workers = 2, .debug = "", .skip = UNDER_TOOL, .timeout = 120)

/* ---- Allocation and stores ---- */

static ALWAYS_INLINE Node *numbered(Node *node, long id)
{
    node->id = id;
    node->seal = ~id;
    return node;
}

static void make_an_old_tracked_item(pol_region *region, void *argument)
{
    Scene *scene = argument;
    scene->node = numbered(present(POL_NEW(region, TrackedNode)), 0);
    assert_ok(pol_region_collect(region));
}

static void build_a_chain(pol_region *region, void *argument)
{
    OnceNode *once = numbered(POL_NEW(region, OnceNode), 1);
    TrackedNode *tracked = numbered(POL_NEW(region, TrackedNode), 2);
    once->next = tracked;
    POL_STORE(tracked, next, numbered(POL_NEW(region, TrackedNode), 3));
    POL_STORE(((Scene *)argument)->node, next, once);
}

static void check_the_chain(pol_region *region, void *argument)
{
    (void)region;
    check_list(((Scene *)argument)->node, 4);
}

STEP_TEST(signal_may_land_anywhere_in_an_allocation_or_a_store)
{
    stop_everywhere(32, make_an_old_tracked_item, build_a_chain, check_the_chain);
}

/* ---- Copies ---- */

static NodePointer *new_pointers(pol_region *region)
{
    NodePointer *array = present(POL_NEW_ARRAY(region, NodePointer, POINTERS));
    for (long i = 0; i < POINTERS; i++)
        array[i] = new_node(region, i);
    return array;
}

static void make_two_arrays(pol_region *region, void *argument)
{
    Scene *scene = argument;
    new_list(region, 5);
    scene->from = new_pointers(region);
    /* Or the buffers of the goroutine that copies would pin the pages of these. */
    for (int i = 0; i < 5; i++)
        overwrite(region, NULL);
    scene->to = (NodePointer *)present(POL_NEW_ARRAY(region, NodePointer, POINTERS + 1)) + 1;
}

static void copy_with_libc(pol_region *region, void *argument)
{
    (void)region;
    Scene *scene = argument;
    static volatile size_t size = POINTERS * sizeof(NodePointer);
    NodePointer *from = scene->from;
    scene->from = NULL;
    memmove(scene->to, from, size);
}

/* The flag traps after each byte of this one instruction. */
static void copy_by_bytes(pol_region *region, void *argument)
{
    (void)region;
    Scene *scene = argument;
    void *from = scene->from, *to = scene->to;
    size_t size = 2 * sizeof(NodePointer);
    __asm__ volatile("rep movsb" : "+S"(from), "+D"(to), "+c"(size) : : "memory");
}

static void check_the_copy(pol_region *region, void *argument)
{
    (void)region;
    Scene *scene = argument;
    for (long i = 0; i < (play.operation == copy_by_bytes ? 2 : POINTERS); i++) {
        check_node(scene->to[i], i);
        assert_true(!scene->from || scene->from[i] == scene->to[i]);
    }
}

STEP_TEST(signal_may_land_anywhere_in_a_copy_of_pointers)
{
    stop_everywhere(32, make_two_arrays, copy_with_libc, check_the_copy);
    stop_everywhere(32, make_two_arrays, copy_by_bytes, check_the_copy);
}

/* ---- Slices and maps ---- */

static void make_two_windows(pol_region *region, void *argument)
{
    Scene *scene = argument;
    scene->slice = (pol_slice){new_pointers(region) + 40, 1, 1};
    scene->other_slice = (pol_slice){new_pointers(region) + 10, 3, 3};
    scene->spare = new_node(region, 13);
}

static void assign_and_append(pol_region *region, void *argument)
{
    Scene *scene = argument;
    scene->slice = scene->other_slice;
    scene->other_slice = (pol_slice){0};
    if (POL_SLICE_APPEND(region, &scene->slice, NodePointer, &scene->spare) == POL_OK)
        scene->spare = NULL;
}

static void check_the_slice(pol_region *region, void *argument)
{
    (void)region;
    Scene *scene = argument;
    assert_int_equal(scene->slice.len, 4);
    for (size_t i = 0; i < 4; i++)
        check_node(POL_SLICE_AT(scene->slice, NodePointer, i), 10 + (long)i);
}

STEP_TEST(signal_may_land_anywhere_in_a_change_to_a_slice)
{
    stop_everywhere(8, make_two_windows, assign_and_append, check_the_slice);
}

#define FULL_SEGMENT 8

static void make_a_full_map(pol_region *region, void *argument)
{
    Scene *scene = argument;
    scene->map = present(POL_MAP_NEW(region, POL_KEY_INT, TrackedNode));
    for (long i = 0; i < FULL_SEGMENT; i++)
        assert_ok(pol_map_put(scene->map, pol_key_int(i), &(Node){.next = new_node(region, i)}));
    assert_ok(pol_region_collect(region));
    scene->spare = new_node(region, FULL_SEGMENT);
}

static void grow_the_map(pol_region *region, void *argument)
{
    (void)region;
    Scene *scene = argument;
    if (pol_map_put(scene->map, pol_key_int(FULL_SEGMENT), &(Node){.next = scene->spare}) == POL_OK)
        scene->spare = NULL;
}

static void check_the_map(pol_region *region, void *argument)
{
    (void)region;
    for (long i = 0; i <= FULL_SEGMENT; i++)
        check_node(((Node *)present(pol_map_get(((Scene *)argument)->map, pol_key_int(i))))->next,
                   i);
}

STEP_TEST(signal_may_land_anywhere_in_the_growth_of_a_map)
{
    stop_everywhere(3, make_a_full_map, grow_the_map, check_the_map);
}

#endif
