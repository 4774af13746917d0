/* The dump of a live program. */
#include "tests/harness/harness.h"

#include "platform/compiler.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static char text[1 << 16];
static pol_waitgroup gate;
static atomic_bool finished;
static atomic_long arrived;

static const char *read_back(int fd)
{
    ssize_t length = pread(fd, text, sizeof text - 1, 0);
    assert_true(length >= 0);
    text[length] = '\0';
    return text;
}

static const char *dump(void)
{
    int fd = memfd_create("dump", 0);
    assert_ok(pol_dump_goroutines(fd));
    read_back(fd);
    close(fd);
    return text;
}

static NOINLINE void wait_deep_down(int depth)
{
    if (depth > 0) {
        wait_deep_down(depth - 1);
    } else {
        arrived++;
        pol_waitgroup_wait(&gate);
    }
    __asm__ volatile("" ::: "memory");
}
POL_ROUTINE(wait_deep_down, int);

static void unnamed_entry(void *unused)
{
    (void)unused;
    wait_deep_down(0);
}

TEST(dump_shows_the_caller_and_the_waiters)
{
    pol_waitgroup_add(&gate, 1);
    assert_ok(POL_SPAWN(&(pol_spawn_options){.name = "two\nlines\x1b"}, wait_deep_down, 100));
    assert_ok(pol_go(unnamed_entry, NULL, 0));
    AWAIT(strstr(dump(), "\"unnamed_entry\" waits") && strstr(text, "001b\" waits"));
    assert_matches(
        text, "is running\n(  started[^\n]*\n)?    pol_dump_goroutines .*\n    dump_shows_the");
    assert_matches(text, "\"two.u000alines.u001b\" waits .*    wait_deep_down [^\n]*, [34][0-9] "
                         "times\n    \\.\\.\\.\n");
    assert_null(strstr(text, "pol__context_entry"));
}

static NOINLINE void spin(void)
{
    arrived++;
    while (!atomic_load(&finished)) {
    }
}

static NOINLINE void compute(void)
{
    spin();
    pol_waitgroup_done(&gate);
}
POL_ROUTINE(compute);

TEST(dump_shows_where_a_goroutine_spins)
{
    pol_waitgroup_add(&gate, 1);
    assert_ok(POL_GO(compute));
    AWAIT(arrived == 1);
    /* Under ThreadSanitizer the load is a call, with frames of its own. */
    assert_matches(dump(), test_under(UNDER_TSAN)
                               ? "\"compute\" is running\n.*\n    spin [^\n]*\n    compute"
                               : "\"compute\" is running\n  started at [^\n]*\n    spin [^\n]*\n"
                                 "    compute");
    finished = true;
    assert_ok(pol_waitgroup_wait(&gate));
}

/* poll is never restarted after a signal. */
static NOINLINE void block_in_poll(int fd)
{
    arrived++;
    assert_int_equal(poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, -1), 1);
    pol_waitgroup_done(&gate);
}
POL_ROUTINE(block_in_poll, int);

TEST(dump_does_not_interrupt_a_system_call)
{
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    pol_waitgroup_add(&gate, 1);
    assert_ok(POL_GO(block_in_poll, ends[0]));
    AWAIT(arrived == 1 && strstr(dump(), "is blocked in a system call"));
    if (LIBC_UNWINDS && !test_under(UNDER_TOOL))
        assert_matches(text, "\"block_in_poll\" is blocked .*\n    poll .*\n    block_in_poll ");
    assert_int_equal(write(ends[1], "", 1), 1);
    assert_ok(pol_waitgroup_wait(&gate));
}

TEST(dump_of_many_goroutines_is_short, .workers = 2)
{
    long count = test_under(UNDER_TSAN) ? 500 : test_scale(10000);
    pol_waitgroup_add(&gate, 1);
    for (long i = 0; i < count; i++)
        assert_ok(POL_GO(wait_deep_down, 1));
    char line[64];
    (void)snprintf(line, sizeof line, "\n%ld goroutines \"wait_deep_down\": each waits", count);
    AWAIT(arrived == count && strstr(dump(), line));
    assert_in_range(strlen(text), 100, 4096);
}

static void end_at_once(void)
{
}
POL_ROUTINE(end_at_once);

static void churn(pol_region *region)
{
    pol_spawn_options special = {.name = "brief", .stack_size = 1 << 19};
    while (!finished) {
        assert_ok(POL_SPAWN(&special, end_at_once));
        assert_ok(POL_GO(end_at_once));
        assert_non_null(pol_alloc(region, 64));
        assert_ok(pol_region_collect(region));
        pol_yield();
    }
}
POL_ROUTINE(churn, pol_region *);

static void dump_often(pol_region *held)
{
    (void)held;
    int fd = open("/dev/null", O_WRONLY);
    for (long i = test_scale(30); i > 0; i--) {
        assert_ok(pol_dump_goroutines(fd));
        pol_yield();
    }
    close(fd);
    pol_waitgroup_done(&gate);
}
POL_ROUTINE(dump_often, pol_region *);

TEST(dumps_overlap_with_each_other_and_with_spawns_and_collections)
{
    pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    pol_waitgroup_add(&gate, 2);
    for (int i = 0; i < 2; i++) {
        assert_ok(POL_GO(churn, region));
        assert_ok(POL_GO(dump_often, region));
    }
    assert_ok(pol_waitgroup_wait(&gate));
    finished = true;
}

TEST(failed_dump_returns_the_error_and_raises_no_signal, .workers = 1)
{
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    close(ends[0]);
    assert_status(pol_dump_goroutines(ends[1]), -EPIPE);
    assert_status(pol_dump_goroutines(-1), -EBADF);
}

static void quit_and_go_on(void *unused)
{
    (void)unused;
    int capture = memfd_create("stderr", 0), original = dup(STDERR_FILENO);
    pol_waitgroup_add(&gate, 1);
    assert_ok(POL_GO(wait_deep_down, 0));
    AWAIT(strstr(dump(), "\"wait_deep_down\" waits"));
    dup2(capture, STDERR_FILENO);
    kill(getpid(), SIGQUIT);
    AWAIT(strstr(read_back(capture), "    wait_deep_down "));
    dup2(original, STDERR_FILENO);
    assert_matches(text, "^polder: SIGQUIT");
}

TEST(sigquit_dumps_and_is_default_again_after_the_run, .outside = true)
{
    (void)signal(SIGQUIT, SIG_DFL);
    assert_ok(pol_run(NULL, quit_and_go_on, NULL));
    assert_true(signal(SIGQUIT, SIG_DFL) == SIG_DFL);
}

static void note_quit(int number)
{
    arrived = number;
}

static void raise_quit(void *unused)
{
    (void)unused;
    (void)raise(SIGQUIT);
    AWAIT(arrived == SIGQUIT);
}

TEST(own_sigquit_handler_is_left_alone, .outside = true, .workers = 1, .prints = "^$")
{
    sigaction(SIGQUIT, &(struct sigaction){.sa_handler = note_quit}, NULL);
    assert_ok(pol_run(NULL, raise_quit, NULL));
    assert_true(signal(SIGQUIT, SIG_DFL) == note_quit);
}
