/* Goroutines that are stuck for good while others run, and those that only look so. */
#include "sched/stacks/registry.h"
#include "sched/suspend/suspend.h"
#include "sched/wait_graph.h"
#include "tests/harness/harness.h"

#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static char text[1 << 16];

/* Once `parked` other goroutines wait. The text of the dump is left in `text`. */
static int64_t stuck_among(long parked)
{
    test_await_parked(parked);
    int fd = memfd_create("dump", 0);
    int64_t stuck = pol_dump_stuck(fd);
    ssize_t length = pread(fd, text, sizeof text - 1, 0);
    assert_true(length >= 0);
    text[length] = '\0';
    close(fd);
    return stuck;
}

static pol_chan *chan_in(pol_region *region, size_t capacity)
{
    return pol_chan_new(region, sizeof(int), capacity);
}

/* Starts a receiver in a new region, which the caller still holds. */
static pol_region *strand_receiver(void)
{
    pol_region *region = pol_region_new(NULL);
    assert_ok(POL_GO(test_receive, chan_in(region, 0)));
    return region;
}

TEST(receiver_is_stuck_once_the_last_other_holder_has_left)
{
    pol_region *region = strand_receiver();
    assert_int_equal(stuck_among(1), 0);
    assert_string_equal(text, "");
    pol_region_release(region);
    assert_int_equal(pol_dump_stuck(-1), 1);
    assert_int_equal(stuck_among(1), 1);
    assert_matches(text, "\"test_receive\" waits to receive.*stuck for good");
}

static void receive_then_send(pol_chan *in, pol_chan *out)
{
    pol_recv(in, NULL);
    pol_send(out, &(int){0});
}
POL_ROUTINE(receive_then_send, pol_chan *, pol_chan *);

TEST(chain_of_waiters_is_stuck_only_if_its_head_is)
{
    long length = test_scale(2000);
    pol_region *head = pol_region_new(NULL), *previous = NULL;
    pol_chan *in = chan_in(head, 0);
    for (long i = 0; i < length; i++) {
        pol_region *next = pol_region_new(NULL);
        pol_chan *out = chan_in(next, 0);
        assert_ok(POL_GO(receive_then_send, in, out));
        if (previous)
            pol_region_release(previous);
        previous = next;
        in = out;
    }
    pol_region_release(previous);
    assert_int_equal(stuck_among(length), 0);
    pol_region_release(head);
    assert_int_equal(stuck_among(length), length);
}

TEST(region_at_the_end_of_many_links_is_in_use)
{
    pol_region *region = strand_receiver();
    for (long i = test_scale(20000); i > 0; i--) {
        pol_region *outer = pol_region_new(NULL);
        assert_ok(pol_region_link(outer, region));
        pol_region_release(region);
        region = outer;
    }
    assert_int_equal(stuck_among(1), 0);
    assert_ok(POL_GO(test_receive, chan_in(region, 0)));
    pol_region_release(region);
    assert_int_equal(stuck_among(2), 2);
}

TEST(region_with_a_ticket_is_in_use)
{
    pol_region *region = strand_receiver();
    pol_ticket *ticket = pol_region_ticket(region);
    pol_region_release(region);
    assert_int_equal(stuck_among(1), 0);
    pol_region_release(pol_ticket_redeem(ticket));
    assert_int_equal(stuck_among(1), 1);
}

TEST(region_in_a_buffer_is_in_use_while_that_channel_is)
{
    pol_region *region = strand_receiver(), *outer = strand_receiver();
    assert_ok(pol_give(chan_in(outer, 1), &(int){0}, region));
    assert_int_equal(stuck_among(2), 0);
    pol_region_release(outer);
    assert_int_equal(stuck_among(2), 2);
}

static void receive_for_an_hour(pol_chan *ch)
{
    pol_recv_until(ch, NULL, pol_now() + 3600 * POL_SEC);
}
POL_ROUTINE(receive_for_an_hour, pol_chan *);

static void close_it(void *ch)
{
    pol_close(ch);
}

TEST(wait_that_something_else_can_end_is_not_stuck)
{
    pol_region *regions[4];
    for (int i = 0; i < 3; i++)
        regions[i] = pol_region_new(NULL);
    regions[3] = pol_region_new(&(pol_region_options){.gc = POL_GC_FIXED});
    pol_chan *signals, *cleaned = chan_in(regions[3], 0);
    void *item = pol_alloc(regions[3], 16);
    assert_ok(pol_signal_subscribe(&signals, regions[2], &(int){SIGUSR1}, 1));
    assert_ok(pol_cleanup_add(item, close_it, cleaned));
    assert_ok(POL_GO(receive_for_an_hour, chan_in(regions[0], 0)));
    assert_ok(POL_GO(test_receive, pol_timer_new(regions[1], 3600 * POL_SEC)));
    assert_ok(POL_GO(test_receive, signals));
    assert_ok(POL_GO(test_receive, cleaned));
    assert_ok(POL_GO(test_receive, chan_in(pol_global(), 0)));
    assert_ok(POL_GO(test_receive, NULL));
    test_await_parked(6);
    POL_KEEP_ALIVE(item);
    for (int i = 0; i < 4; i++)
        pol_region_release(regions[i]);
    assert_int_equal(stuck_among(6), 0);
}

TEST(timer_that_is_stopped_ends_no_wait)
{
    pol_region *region = pol_region_new(NULL);
    pol_chan *timer = pol_timer_new(region, 3600 * POL_SEC);
    assert_ok(POL_GO(test_receive, timer));
    pol_timer_stop(timer);
    pol_region_release(region);
    assert_int_equal(stuck_among(1), 1);
}

static void receive_alone(void)
{
    pol_recv(chan_in(pol_local(), 0), NULL);
}
POL_ROUTINE(receive_alone);

static void sleep_an_hour(void)
{
    pol_sleep(3600 * POL_SEC);
}
POL_ROUTINE(sleep_an_hour);

TEST(member_is_stuck_only_if_nobody_can_cancel_it)
{
    pol_region *outer = pol_region_new(NULL), *inner = pol_region_new(NULL);
    pol_group *parent = pol_group_new(outer);
    assert_ok(POL_GO_IN(pol_group_new_in(inner, parent), receive_alone));
    assert_ok(POL_GO(test_receive, pol_group_done(pol_group_new_in(inner, parent))));
    assert_int_equal(stuck_among(2), 0);
    pol_region_release(inner);
    assert_int_equal(stuck_among(2), 0);
    pol_region_release(outer);
    assert_int_equal(stuck_among(2), 2);
}

TEST(deadline_or_live_member_can_cancel_a_group)
{
    pol_region *region = pol_region_new(NULL);
    pol_group *timed = pol_group_new(region), *mixed = pol_group_new(region);
    pol_group_cancel_at(timed, pol_now() + 3600 * POL_SEC);
    assert_ok(POL_GO_IN(timed, receive_alone));
    assert_ok(POL_GO_IN(mixed, receive_alone));
    assert_ok(POL_GO_IN(mixed, sleep_an_hour));
    pol_region_release(region);
    assert_int_equal(stuck_among(3), 0);
}

static void wait_for_members(bool stuck_one)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(pol_group_new_in(pol_local(), group), sleep_an_hour));
    if (stuck_one)
        assert_ok(POL_GO_IN(pol_group_new_in(pol_local(), group), receive_alone));
    pol_group_wait(group);
}
POL_ROUTINE(wait_for_members, bool);

TEST(one_stuck_member_keeps_a_group_from_ending)
{
    assert_ok(POL_GO(wait_for_members, false));
    assert_int_equal(stuck_among(2), 0);
    assert_ok(POL_GO(wait_for_members, true));
    assert_int_equal(stuck_among(5), 2);
}

static void select_two(pol_chan *in, pol_chan *out)
{
    pol_case cases[] = {POL_RECV(in, NULL), POL_SEND(out, &(int){0}),
                        POL_RECV((pol_chan *)NULL, NULL)};
    pol_select(cases, 3, POL_FOREVER);
}
POL_ROUTINE(select_two, pol_chan *, pol_chan *);

TEST(select_is_stuck_only_if_every_case_is)
{
    pol_region *first = pol_region_new(NULL), *second = pol_region_new(NULL);
    pol_chan *in = chan_in(first, 0);
    assert_ok(pol_chan_set_name(in, "jobs"));
    assert_ok(POL_GO(select_two, in, chan_in(second, 0)));
    pol_region_release(first);
    assert_int_equal(stuck_among(1), 0);
    pol_region_release(second);
    assert_int_equal(stuck_among(1), 1);
    assert_matches(text, "case 0: receive from a channel \"jobs\"\n"
                         "  case 1: send on a channel made in [^\n]*\n  case 2: a NULL channel\n");
}

static void note_receiver(struct goroutine *goroutine, void *suspect)
{
    if (goroutine != pol__current())
        *(struct suspect *)suspect =
            (struct suspect){.goroutine = goroutine, .suspicion = SUSPECT_CERTAIN};
}

TEST(suspect_that_the_last_holder_woke_before_leaving_is_not_stuck, .workers = 1, .skip = UNDER_ANY)
{
    pol_region *region = pol_region_new(NULL);
    pol_chan *ch = chan_in(region, 0);
    assert_ok(POL_GO(test_receive, ch));
    test_await_parked(1);
    struct suspect suspect;
    pol__each_goroutine(note_receiver, &suspect);
    assert_true(pol__suspend_begin(NULL));
    pol__suspend_request(suspect.goroutine);
    pol__suspend_commit();
    assert_ok(pol_close(ch));
    pol_region_release(region);
    assert_true(pol__find_stuck(&suspect, 1, false));
    assert_int_equal(suspect.finding, FOUND_NOTHING);
    pol__resume(NULL, suspect.goroutine);
}

/* ---- Locks ---- */

static pol_mutex locks[3];
static pol_rwmutex table;
static pol_waitgroup have_one;

static void meet(void)
{
    pol_waitgroup_done(&have_one);
    pol_waitgroup_wait(&have_one);
}

static void lock_two(pol_mutex *first, pol_mutex *second, int64_t deadline)
{
    pol_mutex_lock(first);
    meet();
    pol_mutex_lock_until(second, deadline);
}
POL_ROUTINE(lock_two, pol_mutex *, pol_mutex *, int64_t);

static void start_ring(int64_t last_deadline)
{
    pol_waitgroup_add(&have_one, 4);
    for (int i = 0; i < 3; i++)
        assert_ok(
            POL_GO(lock_two, &locks[i], &locks[(i + 1) % 3], i < 2 ? POL_FOREVER : last_deadline));
    meet();
}

static void lock_one(pol_mutex *mutex)
{
    pol_mutex_lock(mutex);
}
POL_ROUTINE(lock_one, pol_mutex *);

TEST(ring_of_locks_is_stuck_with_those_behind_it)
{
    start_ring(POL_FOREVER);
    assert_ok(POL_GO(lock_one, &locks[0]));
    assert_int_equal(stuck_among(4), 4);
    assert_matches(text,
                   "lock cycle: goroutine [0-9]+ \"lock_two\" waits for [^\n]*which[^\n]*which");
}

TEST(ring_with_a_deadline_in_it_is_not_stuck)
{
    start_ring(pol_now() + 3600 * POL_SEC);
    assert_int_equal(stuck_among(3), 0);
}

TEST(ring_through_a_mutex_that_serves_as_a_signal_is_not_stuck)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, lock_one, &locks[1]));
    assert_ok(pol_group_wait(group));
    pol_mutex_unlock(&locks[1]);
    start_ring(POL_FOREVER);
    assert_int_equal(stuck_among(3), 0);
}

static void write_then_lock(void)
{
    pol_rwmutex_lock(&table);
    meet();
    pol_mutex_lock(&locks[0]);
}
POL_ROUTINE(write_then_lock);

static void lock_then_read(void)
{
    pol_mutex_lock(&locks[0]);
    meet();
    pol_rwmutex_rlock(&table);
}
POL_ROUTINE(lock_then_read);

TEST(cycle_may_go_through_a_write_lock)
{
    pol_waitgroup_add(&have_one, 3);
    assert_ok(POL_GO(write_then_lock));
    assert_ok(POL_GO(lock_then_read));
    meet();
    assert_int_equal(stuck_among(2), 2);
}

static void lock_twice(pol_mutex *mutex)
{
    pol_mutex_lock(mutex);
    pol_mutex_lock(mutex);
}
POL_ROUTINE(lock_twice, pol_mutex *);

TEST(second_lock_by_the_owner_is_stuck_only_if_nobody_can_unlock)
{
    pol_region *region = pol_region_new(NULL);
    assert_ok(POL_GO(lock_twice, &locks[0]));
    assert_ok(POL_GO(lock_twice, pol_alloc(region, sizeof(pol_mutex))));
    assert_int_equal(stuck_among(2), 0);
    pol_region_release(region);
    assert_int_equal(stuck_among(2), 1);
    assert_matches(text, "goes on only if a lock is unlocked by another than its owner");
}

TEST(quit_signal_marks_those_that_are_stuck, .workers = 2)
{
    start_ring(POL_FOREVER);
    pol_region_release(strand_receiver());
    test_await_parked(4);
    int ends[2], error = dup(STDERR_FILENO);
    assert_int_equal(pipe(ends), 0);
    dup2(ends[1], STDERR_FILENO);
    kill(getpid(), SIGQUIT);
    for (size_t length = 0; !strstr(text, "nobody who") || !strstr(text, "in a lock cycle");)
        length += (size_t)read(ends[0], text + length, sizeof text - 1 - length);
    dup2(error, STDERR_FILENO);
    assert_matches(text, "SIGQUIT: all goroutines\n\nlock cycle: ");
}

/* ---- While holds change hands ---- */

/* The only way to the receiver's region moves from a link to a hold, to a ticket and to a buffer.
 */
static void serve_receivers(_Atomic bool *done)
{
    pol_chan *own = chan_in(pol_local(), 1);
    while (!*done) {
        pol_region *inner = pol_region_new(NULL), *outer = pol_region_new(NULL);
        pol_chan *ch = chan_in(inner, 0);
        assert_ok(POL_GO(test_receive, ch));
        assert_ok(pol_region_link(outer, inner));
        pol_region_release(inner);
        pol_yield();
        assert_ok(pol_region_hold(inner));
        pol_region_release(outer);
        pol_ticket *ticket = pol_region_ticket(inner);
        pol_region_release(inner);
        pol_yield();
        assert_ok(pol_give(own, &(int){0}, pol_ticket_redeem(ticket)));
        pol_yield();
        assert_ok(pol_recv(own, NULL));
        assert_ok(pol_send(ch, &(int){0}));
        pol_region_release(inner);
    }
}
POL_ROUTINE(serve_receivers, _Atomic bool *);

TEST(busy_program_is_never_called_stuck)
{
    static _Atomic bool done;
    for (int i = 0; i < 6; i++)
        assert_ok(POL_GO(serve_receivers, &done));
    for (long i = test_scale(300); i > 0; i--) {
        assert_int_equal(pol_dump_stuck(STDERR_FILENO), 0);
        pol_yield();
    }
    done = true;
}
