/* Ordinary threads that use the runtime, and goroutines that keep to one thread. */
#include "platform/process.h"
#include "tests/harness/harness.h"

#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

static pol_chan *_Atomic requests;
static atomic_long finished;

static pthread_t start_thread(void *(*fn)(void *))
{
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, fn, NULL), 0);
    return thread;
}

typedef struct Note {
    struct Note *next;
    long value;
} Note;
POL_TYPE(Note, next);

static void *give_notes(void *unused)
{
    pthread_t self = pthread_self();
    for (long round = 0; round < 3; round++) {
        assert_int_equal(pol_goroutine_id(), 0);
        assert_ok(pol_attach());
        for (long i = 1; i <= 20; i++) {
            pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
            Note *note = POL_NEW(region, Note);
            note->next = POL_NEW(region, Note);
            note->next->value = i;
            assert_ok(pol_region_collect(region));
            assert_ok(pol_give(requests, &note, region));
        }
        assert_ok(pol_sleep(100 * POL_USEC));
        assert_int_equal(test_thread(), (uintptr_t)self);
        pol_detach();
    }
    return unused;
}

TEST(attached_threads_allocate_collect_and_give)
{
    requests = pol_chan_new(pol_global(), sizeof(Note *), 0);
    pthread_t threads[] = {start_thread(give_notes), start_thread(give_notes)};
    long sum = 0;
    for (int i = 0; i < 2 * 3 * 20; i++) {
        Note *note;
        assert_ok(pol_recv(requests, &note));
        sum += note->next->value;
        pol_region_release(pol_region_of(note));
    }
    assert_int_equal(sum, 2 * 3 * 210);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
    assert_int_equal(pol_stats().goroutines, 1);
}

static void count_finished(void *unused)
{
    (void)unused;
    finished++;
}

static void *exit_while_attached(void *unused)
{
    assert_ok(pol_attach());
    assert_status(pol_attach(), POL_EINVAL);
    assert_ok(pol_region_defer(pol_local(), count_finished, NULL));
    assert_ok(pol_go(count_finished, NULL, 0));
    return unused;
}

TEST(thread_that_exits_attached_is_detached)
{
    assert_status(pol_attach(), POL_EINVAL);
    pthread_join(start_thread(exit_while_attached), NULL);
    AWAIT(finished == 2);
}

static void *outlive_first_goroutine(void *unused)
{
    assert_ok(pol_attach());
    finished++;
    assert_status(pol_sleep(3600 * POL_SEC), POL_ECANCELED);
    usleep(2000);
    assert_non_null(pol_alloc(pol_local(), 8));
    finished++;
    pol_detach();
    return unused;
}

static void leave_thread_attached(void *thread)
{
    *(pthread_t *)thread = start_thread(outlive_first_goroutine);
    AWAIT(finished == 1);
}

TEST(run_cancels_attached_threads_and_waits_for_them, .outside = true)
{
    assert_status(pol_attach(), POL_ECLOSED);
    static pthread_t thread;
    assert_ok(pol_run(NULL, leave_thread_attached, &thread));
    assert_int_equal(finished, 2);
    pthread_join(thread, NULL);
    assert_status(pol_attach(), POL_ECLOSED);
}

static atomic_bool stop;

static void *attach_at_any_moment(void *unused)
{
    while (!stop) {
        int status = pol_attach();
        if (status == POL_OK) {
            assert_non_null(pol_alloc(pol_local(), 8));
            finished++;
            pol_detach();
        } else {
            assert_status(status, POL_ECLOSED);
        }
        usleep(10);
    }
    return unused;
}

static void await_a_visit(void *unused)
{
    (void)unused;
    long before = finished;
    AWAIT(finished > before);
}

TEST(attach_may_race_with_the_start_and_end_of_runs, .outside = true)
{
    pthread_t thread = start_thread(attach_at_any_moment);
    for (long i = 0; i < test_scale(50); i++)
        assert_ok(pol_run(NULL, await_a_visit, NULL));
    stop = true;
    pthread_join(thread, NULL);
}

static _Atomic uintptr_t reserved_thread;

static void keep_off_the_reserved_thread(pol_chan *work)
{
    while (pol_recv(work, NULL) == POL_OK) {
        assert_true(test_thread() != reserved_thread);
        pol_yield();
    }
}
POL_ROUTINE(keep_off_the_reserved_thread, pol_chan *);

static void stay_on_thread(pol_chan *work)
{
    static _Thread_local long library_state;
    reserved_thread = test_thread();
    for (long i = 0; i < 200; i++) {
        assert_int_equal(library_state++, i);
        assert_ok(pol_send(work, NULL));
        if (i % 20 == 0)
            pol_sleep(50 * POL_USEC);
        if (i == 100)
            usleep(20000);
        pol_yield();
        assert_int_equal(test_thread(), reserved_thread);
    }
    reserved_thread = 0;
}
POL_ROUTINE(stay_on_thread, pol_chan *);

static pol_chan *start_crowd(void)
{
    pol_chan *work = test_chan(0, 0);
    for (int i = 0; i < 4; i++)
        assert_ok(POL_GO(keep_off_the_reserved_thread, work));
    return work;
}

TEST(spawned_bound_goroutine_has_its_thread_to_itself)
{
    pol_spawn_options options = {.bind_thread = true, .group = test_group()};
    assert_ok(POL_SPAWN(&options, stay_on_thread, start_crowd()));
    pol_group_wait(options.group);
}

TEST(binding_nests)
{
    pol_bind_thread();
    pol_bind_thread();
    pol_unbind_thread();
    pol_chan *work = start_crowd();
    stay_on_thread(work);
    pol_unbind_thread();
    assert_ok(pol_send(work, NULL));
}

static pthread_key_t state_key;

static void leave_state_behind(void)
{
    pol_bind_thread();
    pthread_setspecific(state_key, &finished);
}
POL_ROUTINE(leave_state_behind);

TEST(goroutine_that_ends_bound_takes_its_thread_with_it)
{
    assert_int_equal(pthread_key_create(&state_key, count_finished), 0);
    for (int i = 0; i < 10; i++)
        assert_ok(POL_GO(leave_state_behind));
    AWAIT(finished == 10);
}

static __attribute__((noinline)) void expect_deep_frame_within(const char *low, const char *high)
{
    volatile char frame[1 << 20];
    frame[0] = 0;
    assert_in_range((uintptr_t)frame, (uintptr_t)low, (uintptr_t)high);
}

/* The collector reads an attached thread's stack only within these bounds. */
TEST(main_threads_stack_has_room_for_frames_yet_to_come, .outside = true, .workers = 1,
     .skip = UNDER_TOOL)
{
    char *low, *high;
    assert_true(pol__thread_stack(&low, &high));
    expect_deep_frame_within(low, high);
}
