/* Where a simulated run meets real descriptors, and where it does not. */
#include "tests/simulated/support.h"

#include "io/address.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/wait.h>
#include <unistd.h>

static int real_listener(pol_address *address)
{
    int number = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    assert_int_equal(pol_resolve(address, 1, POL_TCP, "127.0.0.1:0", POL_FOREVER), 1);
    assert_ok(bind(number, address_raw(address), address->size) | listen(number, 8));
    assert_ok(getsockname(number, address_raw(address), &address->size));
    return number;
}

CALM_TEST(no_port_is_taken_and_no_real_one_is_reached)
{
    pol_address address;
    char text[POL_ADDRESS_TEXT_SIZE];
    int number = real_listener(&address);
    pol_address_text(&address, text, sizeof text);
    assert_status(pol_dial(&(pol_fd){0}, POL_TCP, text, POL_FOREVER), -ECONNREFUSED);
    struct endpoint server = endpoint_open(POL_TCP, text);
    pol_fd own;
    assert_ok(pol_fd_adopt(&own, socket(AF_INET, SOCK_STREAM, 0)));
    assert_ok(pol_connect(own, &address, POL_FOREVER));
    assert_ok(accept_one(server.fd));
    assert_true(accept(number, NULL, NULL) < 0 && errno == EAGAIN);
    assert_ok(close(number));
}

CALM_TEST(adopted_listener_stays_real_and_can_be_dialled, .prints = "adopted, so it is real")
{
    pol_address address;
    char text[POL_ADDRESS_TEXT_SIZE];
    pol_fd listener, near, far;
    assert_ok(pol_fd_adopt(&listener, real_listener(&address)));
    assert_ok(pol_dial(&near, POL_TCP, pol_address_text(&address, text, sizeof text), POL_FOREVER));
    assert_ok(pol_accept(listener, &far, NULL, POL_FOREVER));
    assert_int_equal(write(pol_fd_number(near), "real", 4), 4);
    expect_text(far, "real");
}

CALM_TEST(number_of_a_socket_takes_options_and_says_what_it_cannot_do,
          .prints = "^polder: note: descriptor [0-9]+ is simulated[^:]*:[^:]*OpenSSL[^:]*:[^:]*$")
{
    struct link link = link_between_hosts(&(pol_fd){0});
    int number = pol_fd_number(link.in);
    assert_ok(setsockopt(number, IPPROTO_TCP, TCP_NODELAY, &(int){0}, sizeof(int)));
    assert_status(pol_poll(number, POL_READABLE, soon()), POL_ETIMEDOUT);
    write_text(link.out, "x");
    assert_int_equal(pol_poll(number, POL_READABLE, POL_FOREVER), POL_READABLE);
    assert_true(read(number, &(char){0}, 1) < 0 && errno == ENOTCONN);
    assert_int_equal(read_a_byte(link.in), 'x');

    struct linger rude = {1, 0};
    assert_ok(setsockopt(number, SOL_SOCKET, SO_LINGER, &rude, sizeof rude));
    assert_ok(pol_fd_close(link.in));
    assert_status(read_a_byte(link.out), -ECONNRESET);
}

static void read_as_a_library_would(void)
{
    pol_fd fd = link_between_hosts(&(pol_fd){0}).in;
    write_text(fd, "a greeting");
    if (read(pol_fd_number(fd), &(char){0}, 1) < 0)
        (void)pol_fd_close(fd);
}

TEST(library_that_fails_on_a_stand_in_does_not_pass_unseen, .outside = true,
     .aborts = "is simulated, after a call that needs a real descriptor")
{
    simulate(1, 0, read_as_a_library_would);
}

static void detach_a_socket(void)
{
    (void)pol_fd_detach(endpoint_open(POL_TCP, ":80").fd);
}

TEST(detaching_a_simulated_socket_is_reported, .outside = true,
     .aborts = "pol_fd_detach.*needs a real descriptor")
{
    simulate(1, 0, detach_a_socket);
}

static void pass_a_descriptor(void)
{
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {0};
    struct msghdr message = {.msg_control = control, .msg_controllen = sizeof control};
    (void)pol_sendmsg(link_open(LINK_UNIX).out, &message, 0, POL_FOREVER);
}

TEST(control_message_is_reported, .outside = true, .aborts = "pol_sendmsg.*needs a real descriptor")
{
    simulate(1, 0, pass_a_descriptor);
}

CALM_TEST(pipe_becomes_real_with_its_bytes_and_its_waiters, .prints = "no longer simulated")
{
    struct link link = link_open(LINK_PIPE);
    pol_chan *reader = call_start(NULL, read_a_byte, link.in);
    await_waiters(link.in, 1);
    assert_int_equal(write(pol_fd_number(link.out), "x", 1), 1);
    assert_int_equal(call_result(reader), 'x');

    link = link_open(LINK_PIPE);
    write_text(link.out, "kept");
    assert_ok(pol_fd_close(link.out));
    char text[8] = "";
    int number = pol_fd_detach(link.in);
    assert_int_equal(read(number, text, sizeof text), 4);
    assert_string_equal(text, "kept");
    assert_int_equal(read(number, text, sizeof text), 0);
    assert_ok(close(number));
}

static void wait_for_good(void *unused)
{
    (void)unused;
    (void)pol_network_faults(0);
    pol_fd listener;
    struct link link = link_between_hosts(&listener);
    call_start(NULL, accept_one, listener);
    (void)read_a_byte(link.in);
}

TEST(waiting_for_good_on_a_simulated_socket_is_a_deadlock, .outside = true, .workers = 1,
     .prints = "deadlock.*waits to read from a descriptor")
{
    assert_int_equal(pol_explore(&(pol_explore_options){.simulate = true}, wait_for_good, NULL), 1);
}

static void leave_everything_in_flight(void *kept)
{
    assert_status(read_a_byte(*(pol_fd *)kept), POL_ECLOSED);
    (void)pol_network_faults(POL_FAULT_DELAY);
    struct link link = link_between_hosts(kept);
    assert_ok(pol_host_partition("client", NULL));
    write_text(link.out, "held");
    call_start(NULL, read_a_byte, link.in);
    call_start(NULL, accept_one, *(pol_fd *)kept);
}

static void use_the_real_network(void *unused)
{
    (void)unused;
    struct link link = link_open(LINK_TCP);
    assert_int_equal(write(pol_fd_number(link.out), "x", 1), 1);
    assert_int_equal(read_a_byte(link.in), 'x');
}

TEST(run_leaves_nothing_of_its_network_to_the_next, .outside = true, .workers = 1)
{
    pol_explore_options options = {.runs = test_scale(100), .simulate = true, .allow_leaks = true};
    assert_int_equal(pol_explore(&options, leave_everything_in_flight, &(pol_fd){0}), 0);
    assert_ok(pol_run(NULL, use_the_real_network, NULL));
}

static void time_out_and_fail(void *unused)
{
    (void)unused;
    (void)pol_network_faults(0);
    struct link link = link_open(LINK_PIPE);
    write_text(link.out, "abc");
    expect_text(link.in, "abc");
    pol_explore_fail("with %d", (int)pol_read(link.in, &(char){0}, 1, soon()));
}

TEST(steps_name_their_descriptor_and_result, .outside = true, .workers = 1,
     .prints =
         "calls pol_write[^\n]* on descriptor [0-9]+: ok\n[^\n]*calls pol_read[^\n]* on "
         "descriptor [0-9]+: 3\n.*returns from pol_read on descriptor [0-9]+: [^\n]*(time|dead)")
{
    assert_int_equal(pol_explore(&(pol_explore_options){.simulate = true}, time_out_and_fail, NULL),
                     1);
}

CALM_TEST(forked_child_can_use_a_pipe, .skip = UNDER_TOOL)
{
    struct link link = link_open(LINK_PIPE);
    write_text(link.out, "a");
    pid_t child = fork();
    if (child == 0)
        _exit(write(pol_fd_number(link.out), "b", 1) != 1);
    assert_int_equal(waitpid(child, NULL, 0), child);
    assert_ok(pol_fd_close(link.out));
    expect_text(link.in, "ab");
}

CALM_TEST(error_on_another_descriptor_is_not_held_against_a_stand_in)
{
    pol_fd fd = link_between_hosts(&(pol_fd){0}).in, other;
    assert_true(pol_fd_number(fd) >= 0);
    assert_ok(pol_fd_adopt(&other, socket(AF_INET, SOCK_STREAM, 0)));
    assert_status(read_a_byte(other), -ENOTCONN);
    assert_ok(pol_fd_close(fd));
}

/* ---- Options ---- */

static void set_option(pol_fd fd, int level, int name, int value)
{
    assert_ok(setsockopt(pol_fd_number(fd), level, name, &value, sizeof value));
}

static size_t fill(pol_fd fd)
{
    static const char zeroes[1 << 16];
    size_t total = 0, done;
    for (int result = POL_OK; result == POL_OK; total += done)
        result = pol_write(fd, zeroes, sizeof zeroes, &done, pol_now() + POL_SEC);
    return total;
}

static void fill_buffers_of_a_set_size(void)
{
    struct endpoint server = endpoint_open(POL_TCP, "127.0.0.1:0");
    set_option(server.fd, SOL_SOCKET, SO_RCVBUF, 30000);
    int number = socket(AF_INET, SOCK_STREAM, 0);
    assert_ok(setsockopt(number, SOL_SOCKET, SO_SNDBUF, &(int){30000}, sizeof(int)));
    pol_fd out, in;
    assert_ok(pol_fd_adopt(&out, number));
    assert_ok(pol_connect(out, &server.address, POL_FOREVER));
    assert_ok(pol_accept(server.fd, &in, NULL, POL_FOREVER));
    assert_true(pol_fd_number(in) >= 0);
    assert_in_range(fill(out), 110000, 120000);
}

TEST(sizes_of_buffers_are_inherited_and_no_fault_shrinks_them, .outside = true, .workers = 1)
{
    simulate(test_scale(40), POL_FAULT_SHORT, fill_buffers_of_a_set_size);
}

CALM_TEST(options_say_how_soon_a_partition_is_noticed)
{
    struct link link = link_between_hosts(&(pol_fd){0});
    set_option(link.in, IPPROTO_TCP, TCP_KEEPIDLE, 3);
    set_option(link.in, IPPROTO_TCP, TCP_KEEPINTVL, 1);
    set_option(link.in, IPPROTO_TCP, TCP_KEEPCNT, 2);
    set_option(link.out, IPPROTO_TCP, TCP_USER_TIMEOUT, 40000);
    int64_t start = pol_now();
    assert_ok(pol_host_partition("client", "server"));
    assert_status(read_a_byte(link.in), -ETIMEDOUT);
    assert_int_equal((pol_now() - start) / POL_SEC, 5);
    write_text(link.out, "x");
    assert_status(read_a_byte(link.out), -ETIMEDOUT);
    assert_int_equal((pol_now() - start) / POL_SEC, 45);
}

CALM_TEST(writer_with_a_full_window_learns_of_a_restart_without_keep_alive)
{
    struct link link = link_between_hosts(&(pol_fd){0});
    set_option(link.out, SOL_SOCKET, SO_KEEPALIVE, 0);
    (void)fill(link.out);
    assert_ok(pol_host_crash("server"));
    assert_ok(pol_host_enter("server"));
    assert_status(pol_write(link.out, "x", 1, NULL, POL_FOREVER), -ECONNRESET);
}
