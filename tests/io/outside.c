/* What a seeded run thinks may answer the real descriptors that it waits on. */
#include "tests/io/fixtures.h"

#include "io/address.h"
#include "sched/goroutine.h"
#include "sched/poller.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>
#include <sys/wait.h>
#include <unistd.h>

#define SEEDED_TEST(name, ...)                                                                  \
    static void name##_body(void *unused);                                                      \
    TEST(name, .outside = true, .workers = 1, __VA_ARGS__)                                      \
    {                                                                                           \
        assert_int_equal(pol_explore(&(pol_explore_options){.runs = 2}, name##_body, NULL), 0); \
    }                                                                                           \
    static void name##_body(__attribute__((unused)) void *unused)

static long wait_readable(pol_fd fd)
{
    return pol_fd_wait(fd, POL_READABLE, POL_FOREVER);
}

static enum outside verdict_on(pol_fd fd)
{
    pol_group *group = test_group();
    pol_chan *call = call_start(group, wait_readable, fd);
    await_waiters(fd, 1);
    enum outside verdict = pol__descriptors_outside();
    pol_group_cancel(group);
    assert_status(call_result(call), POL_ECANCELED);
    assert_int_equal(pol__descriptors_outside(), OUTSIDE_NONE);
    return verdict;
}

static pol_fd adopted(int number)
{
    pol_fd fd;
    assert_ok(pol_fd_adopt(&fd, number));
    return fd;
}

SEEDED_TEST(both_ends_in_this_process_keep_virtual_time, .skip = 0)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++)
        assert_int_equal(verdict_on(link_open(kind).in), OUTSIDE_NONE);
    int ends[2];
    assert_ok(pipe(ends));
    int far = fcntl(ends[1], F_DUPFD, 900);
    assert_ok(close(ends[1]));
    assert_int_equal(verdict_on(adopted(ends[0])), OUTSIDE_NONE);
    assert_ok(close(far) | socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));
    assert_int_equal(verdict_on(adopted(ends[0])), OUTSIDE_NONE);
    assert_int_equal(verdict_on(adopted(eventfd(0, 0))), OUTSIDE_NONE);

    pol_fd unaccepted;
    struct endpoint server = endpoint_open(POL_TCP, "127.0.0.1:0");
    assert_ok(pol_dial(&unaccepted, POL_TCP, server.text, POL_FOREVER));
    assert_int_equal(verdict_on(unaccepted), OUTSIDE_NONE);
}

/* A child process that connects to `to` if that is not NULL, sends a byte, and then waits. */
static pid_t start_stranger(const pol_address *to, int type)
{
    pid_t child = fork();
    if (child != 0)
        return child;
    if (to) {
        int number = socket(address_family(to), type, 0);
        if (connect(number, address_raw(to), to->size) != 0 || write(number, "x", 1) != 1)
            _exit(1);
    }
    sleep(60);
    _exit(1);
}

static void end_stranger(pid_t child)
{
    assert_ok(kill(child, SIGKILL));
    assert_int_equal(waitpid(child, NULL, 0), child);
}

SEEDED_TEST(pipe_to_another_process_and_a_timer_of_the_kernel_are_outside, .skip = UNDER_TOOL)
{
    assert_int_equal(verdict_on(adopted(timerfd_create(CLOCK_MONOTONIC, 0))), OUTSIDE_SURELY);
    int ends[2];
    assert_ok(pipe(ends));
    pid_t child = start_stranger(NULL, 0);
    assert_ok(close(ends[1]));
    (void)adopted(dup(ends[0])); /* a second reader is not the other end */
    assert_int_equal(verdict_on(adopted(ends[0])), OUTSIDE_SURELY);
    end_stranger(child);
}

SEEDED_TEST(listener_is_judged_by_who_has_called, .skip = UNDER_SIMULATION | UNDER_TOOL)
{
    for (int is_tcp = 0; is_tcp < 2; is_tcp++) {
        pol_network network = is_tcp ? POL_TCP : POL_UNIX;
        struct endpoint server =
            endpoint_open(network, is_tcp ? "127.0.0.1:0" : unique_unix_name());
        assert_int_equal(verdict_on(server.fd), OUTSIDE_PERHAPS);
        pol_fd fd;
        assert_ok(pol_dial(&fd, network, server.text, POL_FOREVER));
        assert_ok(pol_fd_close(fd));
        assert_ok(accept_one(server.fd));
        assert_int_equal(verdict_on(server.fd), OUTSIDE_NONE);

        /* As a library in this process would. */
        int number = socket(address_family(&server.address), SOCK_STREAM, 0);
        assert_ok(connect(number, address_raw(&server.address), server.address.size));
        assert_ok(accept_one(server.fd));
        assert_int_equal(verdict_on(server.fd), OUTSIDE_NONE);

        pid_t child = start_stranger(&server.address, SOCK_STREAM);
        assert_ok(pol_accept(server.fd, &fd, NULL, POL_FOREVER));
        assert_int_equal(read_a_byte(fd), 'x');
        assert_int_equal(verdict_on(fd), OUTSIDE_SURELY);
        assert_int_equal(verdict_on(server.fd), OUTSIDE_SURELY);
        end_stranger(child);
    }
}

SEEDED_TEST(datagram_socket_is_judged_by_who_has_sent, .skip = UNDER_SIMULATION | UNDER_TOOL)
{
    struct endpoint server = endpoint_open(POL_UDP, "127.0.0.1:0");
    assert_int_equal(verdict_on(server.fd), OUTSIDE_PERHAPS);
    pol_fd client;
    assert_ok(pol_dial(&client, POL_UDP, server.text, POL_FOREVER));
    assert_int_equal(verdict_on(client), OUTSIDE_NONE);
    write_text(client, "x");
    assert_int_equal(read_a_byte(server.fd), 'x');
    assert_int_equal(verdict_on(server.fd), OUTSIDE_NONE);

    pid_t child = start_stranger(&server.address, SOCK_DGRAM);
    assert_int_equal(pol_recvfrom(server.fd, &(char){0}, 1, NULL, POL_FOREVER), 1);
    assert_int_equal(verdict_on(server.fd), OUTSIDE_SURELY);
    end_stranger(child);
}

SEEDED_TEST(closing_a_descriptor_takes_its_waiters_off_the_count, .skip = 0)
{
    pol_fd timer = adopted(timerfd_create(CLOCK_MONOTONIC, 0));
    pol_chan *call = call_start(NULL, wait_readable, timer);
    await_waiters(timer, 1);
    assert_ok(pol_fd_close(timer));
    assert_int_equal(pol__descriptors_outside(), OUTSIDE_NONE);
    assert_int_equal(verdict_on(link_open(LINK_PIPE).in), OUTSIDE_NONE);
    assert_status(call_result(call), POL_ECLOSED);
}

SEEDED_TEST(end_that_is_handed_on_under_a_waiter_is_outside, .skip = UNDER_TOOL | UNDER_SIMULATION)
{
    for (int is_pipe = 0; is_pipe < 2; is_pipe++) {
        int ends[2];
        assert_ok(is_pipe ? pipe(ends) : socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
        pol_fd near = adopted(ends[0]), far = adopted(ends[1]);
        pol_chan *call = call_start(NULL, wait_readable, near);
        await_waiters(near, 1);
        assert_int_equal(pol__descriptors_outside(), OUTSIDE_NONE);
        pid_t child = start_stranger(NULL, 0);
        assert_ok(pol_fd_close(far));
        if (pol__descriptors_outside() != OUTSIDE_SURELY) {
            end_stranger(child);
            assert_false(is_pipe);
            test_skip("this kernel does not name the peer of a Unix socket");
        }
        end_stranger(child);
        assert_int_equal(call_result(call), POL_READABLE);
    }
}

SEEDED_TEST(datagram_socket_is_judged_by_whom_it_has_asked, .skip = UNDER_TOOL | UNDER_SIMULATION)
{
    struct endpoint server = endpoint_open(POL_UDP, "127.0.0.1:0");
    pol_fd client = endpoint_open(POL_UDP, "127.0.0.1:0").fd, connected;
    assert_ok(pol_dial(&connected, POL_UDP, server.text, POL_FOREVER));
    assert_int_equal(pol_sendto(client, "x", 1, &server.address, POL_FOREVER), 1);

    pol_address address;
    int number = socket(AF_INET, SOCK_DGRAM, 0);
    assert_int_equal(pol_resolve(&address, 1, POL_UDP, "127.0.0.1:0", POL_FOREVER), 1);
    assert_ok(bind(number, address_raw(&address), address.size));
    assert_ok(getsockname(number, address_raw(&address), &address.size));
    assert_ok(pol_fd_close(server.fd));
    assert_int_equal(verdict_on(client), OUTSIDE_NONE);
    assert_int_equal(verdict_on(connected), OUTSIDE_NONE);

    pid_t child = start_stranger(NULL, 0);
    assert_ok(close(number));
    assert_int_equal(pol_sendto(client, "x", 1, &address, POL_FOREVER), 1);
    assert_int_equal(verdict_on(client), OUTSIDE_SURELY);
    end_stranger(child);
}
