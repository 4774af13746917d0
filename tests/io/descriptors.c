/* Closing, ownership, files, and the end of a run. */
#include "tests/io/fixtures.h"

#include <fcntl.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static bool is_open(int number)
{
    return fcntl(number, F_GETFD) >= 0;
}

static long wait_readable(pol_fd fd)
{
    return pol_fd_wait(fd, POL_READABLE, POL_FOREVER);
}

TEST(close_fails_every_goroutine_that_waits)
{
    struct link link = link_open(LINK_TCP);
    fd_call *calls[] = {read_a_byte, read_a_byte, wait_readable, write_too_much, write_too_much};
    pol_chan *started[5];
    for (int i = 0; i < 5; i++)
        started[i] = call_start(NULL, calls[i], link.in);
    await_waiters(link.in, 5);

    int number = pol_fd_number(link.in);
    assert_ok(pol_fd_close(link.in));
    assert_false(is_open(number));
    for (int i = 0; i < 5; i++)
        assert_status(call_result(started[i]), POL_ECLOSED);
}

TEST(closed_handle_stays_closed_when_its_number_is_reused)
{
    struct link old = link_open(LINK_PIPE);
    int number = pol_fd_number(old.in);
    pol_chan *reader = call_start(NULL, read_a_byte, old.in);
    await_waiters(old.in, 1);
    assert_ok(pol_fd_close(old.in));
    assert_ok(pol_fd_close(old.out));
    struct link fresh = link_open(LINK_PIPE);
    assert_int_equal(pol_fd_number(fresh.in), number);
    write_text(fresh.out, "mine");

    assert_status(call_result(reader), POL_ECLOSED);
    for (int i = 0; i < 2; i++, old = (struct link){0}) {
        assert_status(read_a_byte(old.in), POL_ECLOSED);
        assert_status(pol_write(old.out, "x", 1, NULL, POL_FOREVER), POL_ECLOSED);
        assert_status(wait_readable(old.in), POL_ECLOSED);
        assert_status(pol_fd_number(old.in), POL_ECLOSED);
        assert_status(pol_fd_detach(old.in), POL_ECLOSED);
        assert_status(pol_fd_close_with(old.in, pol_local()), POL_ECLOSED);
        assert_status(pol_fd_close(old.in), POL_ECLOSED);
    }
    expect_text(fresh.in, "mine");
}

static long try_until_closed(pol_fd fd)
{
    ssize_t result;
    while ((result = pol_read(fd, &(char){0}, 1, POL_NOWAIT)) == POL_ETIMEDOUT)
        pol_yield();
    return result;
}

TEST(read_that_races_with_close_never_reaches_the_next_owner)
{
    for (long i = 0; i < test_scale(1000); i++) {
        struct link old = link_open(LINK_PIPE);
        pol_chan *trying = call_start(NULL, try_until_closed, old.in);
        pol_chan *waiting = call_start(NULL, read_a_byte, old.in);
        for (long turns = i % 8; turns > 0; turns--)
            pol_yield();
        assert_ok(pol_fd_close(old.in));
        struct link fresh = link_open(LINK_PIPE);
        write_text(fresh.out, "x");
        assert_status(call_result(trying), POL_ECLOSED);
        assert_status(call_result(waiting), POL_ECLOSED);
        expect_text(fresh.in, "x");
        assert_ok(pol_fd_close(old.out) | pol_fd_close(fresh.in) | pol_fd_close(fresh.out));
    }
}

/* Someone who shares the open file can make it block again, and a read then stays in the kernel. */
TEST(close_leaves_the_number_to_a_call_that_is_stuck_in_the_kernel, .workers = 1)
{
    struct link link = link_open(LINK_PIPE);
    int number = pol_fd_number(link.in);
    assert_ok(fcntl(number, F_SETFL, 0));
    pol_chan *reader = call_start(NULL, read_a_byte, link.in);
    await_use(link.in);
    assert_ok(pol_fd_close(link.in));
    assert_true(is_open(number));
    write_text(link.out, "x");
    assert_int_equal(call_result(reader), 'x');
    assert_false(is_open(number));
}

static void hold_until_told(pol_region *region, pol_chan *told)
{
    (void)region;
    assert_status(pol_recv(told, NULL), POL_ECLOSED);
}
POL_ROUTINE(hold_until_told, pol_region *, pol_chan *);

TEST(region_closes_its_descriptor_when_the_last_holder_leaves)
{
    struct link link = link_open(LINK_TCP);
    pol_region *region = pol_region_new(NULL);
    pol_chan *told = pol_chan_new(pol_local(), 1, 0);
    assert_ok(pol_fd_close_with(link.out, region));
    assert_ok(POL_GO(hold_until_told, region, told));
    pol_region_release(region);
    write_text(link.out, "still open");
    expect_text(link.in, "still open");
    pol_close(told);
    assert_int_equal(read_a_byte(link.in), 0);
}

TEST(region_spares_the_next_owner_of_a_number_that_was_closed_early)
{
    struct link old = link_open(LINK_PIPE);
    pol_region *region = pol_region_new(NULL);
    assert_ok(pol_fd_close_with(old.in, region));
    assert_ok(pol_fd_close(old.in));
    struct link fresh = link_open(LINK_PIPE);
    pol_region_release(region);
    write_text(fresh.out, "x");
    expect_text(fresh.in, "x");
}

TEST(adopted_descriptor_can_be_handed_back)
{
    int ends[2];
    assert_ok(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    int high = fcntl(ends[0], F_DUPFD, 1000);
    for (int round = 0; round < 2; round++) {
        pol_fd fd, again;
        assert_ok(pol_fd_adopt(&fd, high));
        assert_status(pol_fd_adopt(&again, high), -EEXIST);
        pol_chan *reader = call_start(NULL, read_a_byte, fd);
        await_waiters(fd, 1);
        assert_int_equal(write(ends[1], "x", 1), 1);
        assert_int_equal(call_result(reader), 'x');

        reader = call_start(NULL, read_a_byte, fd);
        assert_int_equal(pol_fd_detach(fd), high);
        assert_status(call_result(reader), POL_ECLOSED);
        assert_int_equal(fcntl(high, F_GETFL) & O_NONBLOCK, 0);
    }
}

static bool blocks(int number)
{
    return !(fcntl(number, F_GETFL) & O_NONBLOCK);
}

static void adopt_both_streams_and_close_one(void *shared)
{
    pol_fd input, output;
    assert_ok(pol_fd_adopt(&input, STDIN_FILENO));
    assert_ok(pol_fd_adopt(&output, STDOUT_FILENO));
    assert_ok(pol_fd_close(input));
    assert_false(blocks(*(int *)shared));
}

TEST(standard_streams_block_again_once_the_last_is_closed, .outside = true, .workers = 1)
{
    int ends[2], output = dup(STDOUT_FILENO);
    assert_ok(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    assert_int_equal(dup2(ends[0], STDIN_FILENO), STDIN_FILENO);
    assert_int_equal(dup2(ends[0], STDOUT_FILENO), STDOUT_FILENO);
    assert_ok(pol_run(NULL, adopt_both_streams_and_close_one, &ends[0]));
    assert_int_equal(dup2(output, STDOUT_FILENO), STDOUT_FILENO);
    assert_true(blocks(ends[0]));
}

TEST(dump_names_the_descriptor_that_is_awaited, .workers = 2,
     .prints = "waits to read from a descriptor \\(77\\)")
{
    pol_fd fd;
    assert_ok(pol_fd_adopt(&fd, dup2(pol_fd_number(link_open(LINK_PIPE).in), 77)));
    call_start(NULL, read_a_byte, fd);
    await_waiters(fd, 1);
    assert_ok(pol_dump_goroutines(STDERR_FILENO));
}

TEST(adopting_what_is_not_open_fails)
{
    pol_fd fd;
    int unused = dup(2);
    close(unused);
    assert_status(pol_fd_adopt(&fd, unused), -EBADF);
    assert_status(pol_fd_adopt(&fd, -1), -EBADF);
    assert_status(pol_fd_close(fd), POL_ECLOSED);
}

static int borrowed[2];

static long poll_borrowed(pol_fd unused)
{
    (void)unused;
    return pol_poll(borrowed[0], POL_READABLE, POL_FOREVER);
}

TEST(poll_waits_for_a_descriptor_that_is_not_ours)
{
    (void)link_open(LINK_PIPE);
    int before = open_descriptor_count();
    for (int round = 0; round < 3; round++) {
        assert_ok(pipe(borrowed));
        assert_status(pol_poll(borrowed[0], POL_READABLE, soon()), POL_ETIMEDOUT);
        assert_int_equal(pol_poll(borrowed[1], POL_READABLE | POL_WRITABLE, 0), POL_WRITABLE);
        pol_chan *poller = call_start(NULL, poll_borrowed, (pol_fd){0});
        AWAIT(open_descriptor_count() == before + 3);
        assert_int_equal(write(borrowed[1], "x", 1), 1);
        assert_int_equal(call_result(poller), POL_READABLE);
        assert_int_equal(fcntl(borrowed[0], F_GETFL) & O_NONBLOCK, 0);
        assert_ok(close(borrowed[0]) | close(borrowed[1]));
    }
    assert_int_equal(open_descriptor_count(), before);
    assert_status(pol_poll(borrowed[0], POL_READABLE, POL_FOREVER), -EBADF);
    assert_status(pol_poll(-1, POL_READABLE, POL_FOREVER), -EBADF);
    assert_status(pol_poll(2, 0, POL_FOREVER), POL_EINVAL);
}

TEST(regular_file_is_read_and_written_like_the_rest, .workers = 2)
{
    char path[] = "/tmp/polder-io-XXXXXX";
    pol_fd writer, reader;
    assert_ok(pol_fd_adopt(&writer, mkstemp(path)));
    assert_ok(pol_open(&reader, path, O_RDONLY, 0));
    unlink(path);
    write_text(writer, "on disk");
    assert_int_equal(pol_fd_wait(reader, POL_READABLE, POL_FOREVER), POL_READABLE);
    expect_text(reader, "on disk");
    assert_int_equal(read_a_byte(reader), 0);
    assert_status(pol_write(reader, "x", 1, NULL, POL_FOREVER), -EBADF);
    assert_status(pol_open(&reader, path, O_RDONLY, 0), -ENOENT);
    assert_ok(pol_open(&writer, "/dev/full", O_WRONLY, 0));
    assert_status(pol_write(writer, "x", 1, NULL, POL_FOREVER), -ENOSPC);
}

static void leave_waiters_behind(void *kept)
{
    struct link link = link_open(LINK_PIPE), owned = link_open(LINK_UNIX);
    assert_ok(pol_fd_close_with(owned.in, pol_local()));
    assert_status(read_a_byte(*(pol_fd *)kept), POL_ECLOSED);
    *(pol_fd *)kept = link.in;
    call_start(NULL, read_a_byte, link.in);
    call_start(NULL, read_a_byte, owned.in);
    call_start(NULL, write_too_much, owned.in);
    call_start(NULL, write_too_much, owned.in);
    await_waiters(link.in, 1);
    await_waiters(owned.in, 3);
}

TEST(runs_that_drop_their_waiters_leak_no_descriptor, .outside = true, .workers = 2)
{
    int before = open_descriptor_count();
    pol_fd kept = {0};
    for (long i = 0; i < test_scale(1000); i++)
        assert_ok(pol_run(NULL, leave_waiters_behind, &kept));
    assert_int_equal(open_descriptor_count(), before);
}

static void open_and_close_for_ever(void *unused)
{
    (void)unused;
    for (;;) {
        struct link link = link_open(LINK_PIPE);
        (void)pol_write(link.out, "x", 1, NULL, POL_FOREVER);
        (void)pol_fd_close(link.in);
        (void)pol_fd_close(link.out);
    }
}

static void end_in_the_midst_of_calls(void *unused)
{
    (void)unused;
    assert_ok(pol_go(open_and_close_for_ever, NULL, 0));
    assert_ok(pol_sleep(200 * POL_USEC));
}

TEST(run_that_ends_in_the_midst_of_calls_leaks_no_descriptor, .outside = true, .workers = 2)
{
    int before = open_descriptor_count();
    for (long i = 0; i < test_scale(200); i++)
        assert_ok(pol_run(NULL, end_in_the_midst_of_calls, NULL));
    /* The last goroutine may still be inside a system call, after which it closes what it has. */
    while (open_descriptor_count() != before)
        usleep(1000);
}

static atomic_long opener;

static bool opener_is_in_the_kernel(void)
{
    char path[64], call[32] = "";
    (void)snprintf(path, sizeof path, "/proc/self/task/%ld/syscall", (long)opener);
    int number = open(path, O_RDONLY);
    bool known = read(number, call, sizeof call - 1) > 0;
    close(number);
#ifdef SYS_open /* which musl prefers */
    if (known && strtol(call, NULL, 10) == SYS_open)
        return true;
#endif
    return known && strtol(call, NULL, 10) == SYS_openat;
}

static void open_fifo(void *path)
{
    pol_fd fd;
    opener = gettid();
    (void)pol_open(&fd, path, O_RDONLY, 0);
    pol_yield();
}

static void leave_an_opener_behind(void *path)
{
    assert_ok(pol_spawn(&(pol_spawn_options){.bind_thread = true}, open_fifo, path, 0));
    AWAIT(opener && opener_is_in_the_kernel());
}

TEST(open_that_outlives_the_run_leaks_no_descriptor, .outside = true, .workers = 1, .timeout = 10,
     .skip = UNDER_QEMU | UNDER_VALGRIND)
{
    char directory[] = "/tmp/polder-io-XXXXXX";
    static char path[sizeof directory + sizeof "/fifo"];
    assert_non_null(mkdtemp(directory));
    (void)snprintf(path, sizeof path, "%s/fifo", directory);
    assert_int_equal(mkfifo(path, 0600), 0);
    assert_ok(pol_run(NULL, leave_an_opener_behind, path));

    struct pollfd writer = {.fd = open(path, O_WRONLY)};
    unlink(path);
    rmdir(directory);
    assert_int_equal(poll(&writer, 1, -1), 1);
    assert_true(writer.revents & POLLERR); /* the last reader has closed */
}

TEST(wait_for_another_process_is_no_deadlock)
{
    FILE *child = popen("sleep 0.05; printf x", "r");
    pol_fd fd;
    assert_ok(pol_fd_adopt(&fd, fileno(child)));
    assert_int_equal(read_a_byte(fd), 'x');
    assert_int_equal(pol_fd_detach(fd), fileno(child));
    assert_int_equal(pclose(child), 0);
}

TEST(deadlock_is_reported_once_nobody_waits_on_a_descriptor, .status = POL_EDEADLOCK)
{
    struct link link = link_open(LINK_TCP);
    assert_status(pol_read(link.in, &(char){0}, 1, soon()), POL_ETIMEDOUT);
    pol_recv(pol_chan_new(pol_local(), 1, 0), NULL);
}

TEST(closing_the_number_behind_our_back_is_reported, .aborts = "pol_pipe.*pol_fd_close")
{
    close(pol_fd_number(link_open(LINK_PIPE).in));
    (void)link_open(LINK_PIPE);
}

TEST(reading_outside_the_runtime_aborts, .outside = true, .aborts = "pol_read")
{
    (void)read_a_byte((pol_fd){0});
}
