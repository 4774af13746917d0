/* Addresses, listening, dialling and datagrams. */
#include "tests/io/fixtures.h"

#include "io/address.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

static const char *text_of(const pol_address *address)
{
    static char text[POL_ADDRESS_TEXT_SIZE];
    return pol_address_text(address, text, sizeof text);
}

static void expect_resolved(pol_network network, const char *text, const char *expected)
{
    pol_address address;
    assert_int_equal(pol_resolve(&address, 1, network, text, POL_FOREVER), 1);
    assert_string_equal(text_of(&address), expected);
}

TEST(addresses_survive_the_trip_through_text, .workers = 1)
{
    expect_resolved(POL_TCP, "127.0.0.1:80", "127.0.0.1:80");
    expect_resolved(POL_UDP, "[0:0::1]:65535", "[::1]:65535");
    expect_resolved(POL_TCP, ":0", "127.0.0.1:0");
    expect_resolved(POL_UNIX, "/run/some:where", "/run/some:where");
    expect_resolved(POL_UNIX_PACKET, "@name", "@name");
    assert_string_equal(text_of(&(pol_address){0}), "");
    assert_status(pol_address_port(&(pol_address){0}), POL_EINVAL);

    struct address_list any;
    assert_int_equal(pol__resolve(&any, POL_TCP, ":80", EMPTY_IS_ANY, POL_FOREVER), 2);
    assert_string_equal(text_of(&any.addresses[0]), "[::]:80");
    assert_string_equal(text_of(&any.addresses[1]), "0.0.0.0:80");
}

TEST(malformed_address_is_refused, .workers = 1)
{
    const char *malformed[] = {
        "",         "80",        "127.0.0.1",       "127.0.0.1:",  "::1:80",         "[::1]",
        "[::1:80",  "[::1]x:80", "[]:80",           "[::g]:80",    "[127.0.0.1]:80", "[:80",
        ":-1",      ":80x",      "127.0.0.1:65536", ":4294967376", "a]b:80",         "127.0.0.1: 1",
        "[::1[:80", NULL};
    pol_address address;
    for (size_t i = 0; i < sizeof malformed / sizeof *malformed; i++)
        if (pol_resolve(&address, 1, POL_TCP, malformed[i], POL_FOREVER) != POL_EINVAL)
            fail_msg("\"%s\" was not refused", malformed[i]);
    const char *too_long = pol_sprintf(pol_local(), "%0300d:80", 1);
    assert_status(pol_resolve(&address, 1, POL_TCP, too_long, POL_FOREVER), POL_EINVAL);
    assert_status(pol_resolve(&address, 1, POL_UNIX, too_long, POL_FOREVER), -ENAMETOOLONG);
    assert_status(pol_resolve(&address, 1, POL_UNIX, "", POL_FOREVER), POL_EINVAL);
    assert_status(pol_resolve(&address, 1, (pol_network)0, ":80", POL_FOREVER), POL_EINVAL);
    assert_status(pol_resolve(&address, 0, POL_TCP, ":80", POL_FOREVER), POL_EINVAL);
}

static void expect_connection(pol_network network, struct endpoint server, const char *dialled)
{
    pol_fd near, far;
    pol_address peer, local;
    assert_ok(pol_dial(&near, network, dialled, POL_FOREVER));
    assert_ok(pol_accept(server.fd, &far, &peer, POL_FOREVER));
    assert_ok(pol_local_address(near, &local));
    assert_int_equal(peer.size, local.size);
    assert_memory_equal(peer.storage, local.storage, local.size);
    assert_ok(pol_peer_address(near, &peer));
    assert_string_equal(text_of(&peer), server.text);
    write_text(near, "hello");
    expect_text(far, "hello");

    for (int i = 0; i < 2; i++) {
        int number = pol_fd_number(i ? near : far), no_delay = 0;
        assert_int_equal(fcntl(number, F_GETFD), FD_CLOEXEC);
        getsockopt(number, IPPROTO_TCP, TCP_NODELAY, &no_delay, &(socklen_t){sizeof no_delay});
        assert_int_equal(no_delay != 0, network == POL_TCP);
    }
}

TEST(dial_reaches_listen_on_every_network)
{
    struct endpoint server = endpoint_open(POL_TCP, "127.0.0.1:0");
    expect_connection(POL_TCP, server, server.text);
    expect_connection(POL_TCP, server, strchr(server.text, ':'));
    server = endpoint_open(POL_UNIX_PACKET, unique_unix_name());
    expect_connection(POL_UNIX_PACKET, server, server.text);

    char directory[] = "/tmp/polder-io-XXXXXX";
    server = endpoint_open(POL_UNIX, pol_sprintf(pol_local(), "%s/socket", mkdtemp(directory)));
    expect_connection(POL_UNIX, server, server.text);
    assert_int_equal(unlink(server.text), pol_simulated() ? -1 : 0);
    assert_ok(rmdir(directory));
}

TEST(dial_reaches_listen_on_ipv6)
{
    int result = pol_listen(&(pol_fd){0}, POL_TCP, "[::1]:0");
    if (result == -EAFNOSUPPORT || result == -EADDRNOTAVAIL)
        test_skip("this machine has no IPv6");
    struct endpoint server = endpoint_open(POL_TCP, "[::1]:0");
    expect_connection(POL_TCP, server, server.text);
}

TEST(name_is_looked_up, .skip = UNDER_QEMU)
{
    struct endpoint server = endpoint_open(POL_TCP, "localhost:0");
    int port = pol_address_port(&server.address);
    expect_connection(POL_TCP, server, pol_sprintf(pol_local(), "localhost:%d", port));
}

/* A socket that is bound and does not listen keeps its port from everyone else. */
static struct endpoint bound_only(void)
{
    struct endpoint endpoint;
    assert_ok(pol_fd_adopt(&endpoint.fd, socket(AF_INET, SOCK_STREAM, 0)));
    assert_int_equal(pol_resolve(&endpoint.address, 1, POL_TCP, "127.0.0.1:0", POL_FOREVER), 1);
    assert_ok(
        bind(pol_fd_number(endpoint.fd), address_raw(&endpoint.address), endpoint.address.size));
    assert_ok(pol_local_address(endpoint.fd, &endpoint.address));
    pol_address_text(&endpoint.address, endpoint.text, sizeof endpoint.text);
    return endpoint;
}

TEST(failed_dial_or_listen_says_why_and_leaks_nothing)
{
    struct endpoint deaf = bound_only(), server = endpoint_open(POL_TCP, "127.0.0.1:0");
    int before = open_descriptor_count();
    pol_fd fd;
    assert_status(pol_dial(&fd, POL_TCP, deaf.text, POL_FOREVER), -ECONNREFUSED);
    assert_status(pol_fd_number(fd), POL_ECLOSED);
    assert_status(pol_dial(&fd, POL_UNIX, unique_unix_name(), POL_FOREVER), -ECONNREFUSED);
    assert_status(pol_listen(&fd, POL_TCP, server.text), -EADDRINUSE);
    assert_status(pol_listen(&fd, POL_TCP, "no port"), POL_EINVAL);
    assert_int_equal(open_descriptor_count(), before);
}

TEST(own_socket_can_be_connected)
{
    struct endpoint client = bound_only(), server = endpoint_open(POL_TCP, "127.0.0.1:0");
    pol_fd accepted;
    pol_address peer;
    assert_ok(pol_connect(client.fd, &server.address, POL_FOREVER));
    assert_ok(pol_accept(server.fd, &accepted, &peer, POL_FOREVER));
    assert_string_equal(text_of(&peer), client.text);
}

static struct endpoint busy_server;

static long dial_busy_server(pol_fd unused)
{
    pol_network network = busy_server.text[0] == '@' ? POL_UNIX : POL_TCP;
    return pol_dial(&unused, network, busy_server.text, POL_FOREVER);
}

TEST(dial_to_a_full_queue_waits, .workers = 2, .skip = UNDER_SIMULATION)
{
    for (int is_tcp = 0; is_tcp < 2; is_tcp++) {
        pol_network network = is_tcp ? POL_TCP : POL_UNIX;
        busy_server = endpoint_open(network, is_tcp ? "127.0.0.1:0" : unique_unix_name());
        assert_ok(listen(pol_fd_number(busy_server.fd), 0));
        assert_ok(dial_busy_server((pol_fd){0}));
        assert_int_equal(pol_fd_wait(busy_server.fd, POL_READABLE, POL_FOREVER), POL_READABLE);

        int before = open_descriptor_count();
        assert_status(pol_dial(&(pol_fd){0}, network, busy_server.text, soon()), POL_ETIMEDOUT);
        pol_group *group = pol_group_new(pol_local());
        pol_group_cancel_at(group, soon());
        assert_status(call_result(call_start(group, dial_busy_server, (pol_fd){0})), POL_ECANCELED);
        assert_int_equal(open_descriptor_count(), before);

        pol_chan *dialler = call_start(NULL, dial_busy_server, (pol_fd){0});
        assert_ok(accept_one(busy_server.fd));
        assert_ok(call_result(dialler));
    }
}

TEST(closing_a_listener_ends_accept_and_frees_the_port)
{
    struct endpoint server = endpoint_open(POL_UNIX, unique_unix_name());
    for (long i = 0; i < test_scale(300); i++) {
        pol_chan *acceptor = call_start(NULL, accept_one, server.fd);
        if (i % 2)
            pol_yield();
        assert_ok(pol_fd_close(server.fd));
        assert_ok(pol_listen(&server.fd, POL_UNIX, server.text));
        assert_status(call_result(acceptor), POL_ECLOSED);
    }
}

TEST(accept_loop_out_of_descriptors_neither_spins_nor_loses_anyone, .skip = UNDER_VALGRIND)
{
    struct endpoint server = endpoint_open(POL_TCP, "127.0.0.1:0");
    pol_fd client, accepted;
    assert_ok(pol_fd_adopt(&client, socket(AF_INET, SOCK_STREAM, 0)));
    struct rlimit limit;
    assert_ok(getrlimit(RLIMIT_NOFILE, &limit));
    assert_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, limit.rlim_max}));
    int last = -1;
    for (int number; (number = dup(2)) >= 0;)
        last = number;

    assert_status(pol_accept(server.fd, &accepted, NULL, soon()), POL_ETIMEDOUT);
    assert_ok(pol_connect(client, &server.address, POL_FOREVER));
    write_text(client, "patient");
    int64_t start = pol_now();
    for (int i = 0; i < 3; i++)
        assert_status(pol_accept(server.fd, &accepted, NULL, POL_FOREVER), -EMFILE);
    assert_true(pol_now() - start >= 30 * POL_MSEC);

    close(last);
    assert_ok(pol_accept(server.fd, &accepted, NULL, POL_FOREVER));
    expect_text(accepted, "patient");
    assert_ok(setrlimit(RLIMIT_NOFILE, &limit));
}

TEST(first_use_with_no_descriptor_to_spare_fails_cleanly, .workers = 2, .skip = UNDER_VALGRIND)
{
    int before = open_descriptor_count(), lowest = dup(2);
    close(lowest);
    struct rlimit limit;
    assert_ok(getrlimit(RLIMIT_NOFILE, &limit));
    for (int spare = 0; spare < 2; spare++) {
        assert_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){lowest + spare, limit.rlim_max}));
        assert_status(pol_listen(&(pol_fd){0}, POL_TCP, "127.0.0.1:0"), -EMFILE);
        assert_int_equal(open_descriptor_count(), before);
    }
    assert_ok(setrlimit(RLIMIT_NOFILE, &limit));
    assert_status(pol_read(link_open(LINK_TCP).in, &(char){0}, 1, soon()), POL_ETIMEDOUT);
}

static long echo_a_datagram(pol_fd fd)
{
    char buffer[4];
    pol_address from;
    ssize_t size = pol_recvfrom(fd, buffer, sizeof buffer, &from, POL_FOREVER);
    size_t kept = size < 4 ? (size_t)size : 4;
    assert_int_equal(pol_sendto(fd, buffer, kept, &from, POL_FOREVER), kept);
    return size;
}

TEST(datagrams_keep_their_bounds_and_report_truncation)
{
    struct endpoint server = endpoint_open(POL_UDP, "127.0.0.1:0");
    pol_fd client;
    assert_ok(pol_dial(&client, POL_UDP, server.text, POL_FOREVER));
    pol_chan *first = call_start(NULL, echo_a_datagram, server.fd);
    await_waiters(server.fd, 1);
    write_text(client, "ab");
    write_text(client, "");
    assert_int_equal(pol_sendto(client, "too long", 8, NULL, POL_FOREVER), 8);
    assert_int_equal(call_result(first), 2);
    assert_int_equal(echo_a_datagram(server.fd), 0);
    assert_int_equal(echo_a_datagram(server.fd), 8);
    expect_text(client, "ab");
    expect_text(client, "");
    expect_text(client, "too ");
    assert_status(pol_recvfrom(client, &(char){0}, 1, NULL, soon()), POL_ETIMEDOUT);
}

static long send_to_busy_server(pol_fd fd)
{
    return pol_sendto(fd, "y", 1, &busy_server.address, POL_FOREVER);
}

static int fill_with_datagrams(pol_fd fd)
{
    int sent = 0;
    while (pol_sendto(fd, "x", 1, &busy_server.address, POL_NOWAIT) == 1)
        sent++;
    return sent;
}

TEST(datagram_to_a_receiver_that_others_filled_waits_for_room)
{
    busy_server = endpoint_open(POL_UNIX_DATAGRAM, unique_unix_name());
    pol_fd filler;
    do
        filler = endpoint_open(POL_UNIX_DATAGRAM, unique_unix_name()).fd;
    while (fill_with_datagrams(filler) > 0);

    pol_chan *sender = call_start(NULL, send_to_busy_server, filler);
    assert_status(pol_recv_until(sender, NULL, pol_now() + 5 * POL_MSEC), POL_ETIMEDOUT);
    assert_int_equal(read_a_byte(busy_server.fd), 'x');
    assert_int_equal(call_result(sender), 1);
}

TEST(descriptor_can_be_passed_in_a_control_message, .workers = 2, .skip = UNDER_SIMULATION)
{
    struct link carrier = link_open(LINK_UNIX), cargo = link_open(LINK_PIPE);
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {0};
    struct msghdr message = {.msg_iov = &(struct iovec){&(char){'x'}, 1},
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof control};
    assert_status(pol_recvmsg(carrier.in, &message, MSG_DONTWAIT, POL_FOREVER), POL_ETIMEDOUT);
    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    *header = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    int number = pol_fd_number(cargo.out);
    memcpy(CMSG_DATA(header), &number, sizeof number);
    assert_int_equal(pol_sendmsg(carrier.out, &message, 0, POL_FOREVER), 1);
    assert_int_equal(pol_recvmsg(carrier.in, &message, 0, POL_FOREVER), 1);

    pol_fd received;
    memcpy(&number, CMSG_DATA(header), sizeof number);
    assert_ok(pol_fd_adopt(&received, number));
    write_text(received, "passed");
    expect_text(cargo.in, "passed");
}
