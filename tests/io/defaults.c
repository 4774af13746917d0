/* The options and retries that sockets get unasked, service names, and the causes of errors. */
#include "tests/io/fixtures.h"

#include "io/socket.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

static int option_of(pol_fd fd, int level, int name)
{
    int value = 0;
    assert_ok(getsockopt(pol_fd_number(fd), level, name, &value, &(socklen_t){sizeof value}));
    return value;
}

static void expect_tcp_defaults(pol_fd fd)
{
    assert_true(option_of(fd, IPPROTO_TCP, TCP_NODELAY));
    assert_true(option_of(fd, SOL_SOCKET, SO_KEEPALIVE));
    assert_int_equal(option_of(fd, IPPROTO_TCP, TCP_KEEPIDLE), 15);
    assert_int_equal(option_of(fd, IPPROTO_TCP, TCP_KEEPINTVL), 15);
    assert_int_equal(option_of(fd, IPPROTO_TCP, TCP_KEEPCNT), 9);
}

static pol_address address_of(pol_network network, const char *text)
{
    pol_address address;
    assert_int_equal(pol_resolve(&address, 1, network, text, POL_FOREVER), 1);
    return address;
}

TEST(connections_are_kept_alive_and_datagrams_may_broadcast, .workers = 1)
{
    struct link link = link_open(LINK_TCP);
    expect_tcp_defaults(link.in);
    expect_tcp_defaults(link.out);
    assert_true(option_of(endpoint_open(POL_UDP, "127.0.0.1:0").fd, SOL_SOCKET, SO_BROADCAST));
}

static pol_fd accept_from(pol_fd listener)
{
    pol_address address;
    pol_fd accepted;
    char text[POL_ADDRESS_TEXT_SIZE];
    assert_ok(pol_local_address(listener, &address));
    assert_ok(pol_dial(&(pol_fd){0}, POL_TCP, pol_address_text(&address, text, sizeof text),
                       POL_FOREVER));
    assert_ok(pol_accept(listener, &accepted, NULL, POL_FOREVER));
    return accepted;
}

TEST(adopted_listener_gives_the_defaults_but_keeps_its_own_keep_alive, .workers = 1)
{
    pol_address address = address_of(POL_TCP, "127.0.0.1:0");
    int number = socket(AF_INET, SOCK_STREAM, 0);
    pol_fd listener;
    assert_ok(bind(number, address_raw(&address), address.size));
    assert_ok(listen(number, 8));
    assert_ok(pol_fd_adopt(&listener, number));
    expect_tcp_defaults(accept_from(listener));

    assert_ok(setsockopt(number, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int)));
    assert_ok(setsockopt(number, IPPROTO_TCP, TCP_KEEPIDLE, &(int){99}, sizeof(int)));
    assert_int_equal(option_of(accept_from(listener), IPPROTO_TCP, TCP_KEEPIDLE), 99);
}

/* ---- Accepting ---- */

static _Atomic int next_accept_error;

/* Stands in for libc's, since loopback never fails in these ways. ThreadSanitizer needs its own. */
#if !WITH_TSAN
int failing_accept4(int number, void *peer, void *size, int flags) __asm__("accept4");
int failing_accept4(int number, void *peer, void *size, int flags)
{
    int error = atomic_exchange(&next_accept_error, 0);
    if (!error)
        return (int)syscall(SYS_accept4, number, peer, size, flags);
    errno = error;
    return -1;
}
#endif

TEST(accept_passes_over_the_failure_of_one_connection, .workers = 1,
     .skip = UNDER_SIMULATION | UNDER_TSAN)
{
    int errors[] = {ENETDOWN,   EPROTO,      ENOPROTOOPT,  EHOSTDOWN,  ENONET,    EHOSTUNREACH,
                    EOPNOTSUPP, ENETUNREACH, ECONNABORTED, ECONNRESET, ETIMEDOUT, EINTR};
    pol_fd listener = endpoint_open(POL_TCP, "127.0.0.1:0").fd;
    for (size_t i = 0; i < sizeof errors / sizeof *errors; i++) {
        next_accept_error = errors[i];
        (void)accept_from(listener);
        assert_int_equal(next_accept_error, 0);
    }
    assert_status(accept_one(endpoint_open(POL_UDP, "127.0.0.1:0").fd), -EOPNOTSUPP);
}

/* ---- Dialling ---- */

static struct endpoint endpoint_on_ipv6(void)
{
    if (pol_listen(&(pol_fd){0}, POL_TCP, "[::1]:0") != POL_OK)
        test_skip("this machine has no IPv6");
    return endpoint_open(POL_TCP, "[::1]:0");
}

/* With its queue full, it answers nobody. */
static struct endpoint silenced(struct endpoint server)
{
    assert_ok(listen(pol_fd_number(server.fd), 0));
    assert_ok(pol_dial(&(pol_fd){0}, POL_TCP, server.text, POL_FOREVER));
    assert_int_equal(pol_fd_wait(server.fd, POL_READABLE, POL_FOREVER), POL_READABLE);
    return server;
}

static int dial_either(pol_address first, pol_address second, int64_t deadline)
{
    pol_fd fd;
    pol_address peer;
    int before = open_descriptor_count();
    int result = pol__dial(&fd, POL_TCP, &(struct address_list){2, {first, second}}, deadline);
    assert_int_equal(open_descriptor_count(), before + (result == POL_OK));
    if (result != POL_OK)
        return result;
    assert_ok(pol_peer_address(fd, &peer));
    return memcmp(peer.storage, first.storage, first.size) == 0 ? 1 : 2;
}

TEST(silent_family_does_not_hold_up_the_other, .workers = 2, .skip = UNDER_SIMULATION)
{
    struct endpoint v6 = endpoint_on_ipv6(), v4 = endpoint_open(POL_TCP, "127.0.0.1:0");
    assert_int_equal(dial_either(v6.address, v4.address, POL_FOREVER), 1);
    pol_address silent = silenced(endpoint_on_ipv6()).address;
    assert_int_equal(dial_either(silent, v4.address, POL_FOREVER), 2);
    pol_address also_silent = silenced(endpoint_open(POL_TCP, "127.0.0.1:0")).address;
    assert_status(dial_either(silent, also_silent, pol_now() + 350 * POL_MSEC), POL_ETIMEDOUT);
}

TEST(silent_family_does_not_keep_the_first_from_its_next_address, .workers = 1,
     .skip = UNDER_SIMULATION)
{
    struct address_list list = {3,
                                {silenced(endpoint_on_ipv6()).address,
                                 silenced(endpoint_open(POL_TCP, "127.0.0.1:0")).address,
                                 endpoint_on_ipv6().address}};
    int64_t deadline = pol_now() + 4 * POL_SEC;
    assert_ok(pol__dial(&(pol_fd){0}, POL_TCP, &list, deadline));
    /* Over loopback, even an attempt that begins after the deadline succeeds. */
    assert_true(pol_now() < deadline);
}

TEST(dial_reports_the_failure_that_concerns_the_peer, .workers = 1)
{
    struct endpoint server = endpoint_open(POL_TCP, "127.0.0.1:0");
    pol_address unusable = server.address;
    address_raw(&unusable)->sa_family = UINT16_MAX;
    assert_int_equal(dial_either(unusable, server.address, POL_FOREVER), 2);

    /* The port that a connection was made from is taken, and nobody listens there. */
    pol_address deaf;
    assert_ok(pol_local_address(link_open(LINK_TCP).out, &deaf));
    assert_status(dial_either(unusable, deaf, POL_FOREVER), -ECONNREFUSED);
}

/* ---- Names ---- */

static int port_of(pol_network network, const char *text)
{
    pol_address address;
    int count = pol_resolve(&address, 1, network, text, POL_FOREVER);
    return count < 0 ? count : pol_address_port(&address);
}

TEST(service_name_stands_for_its_port, .workers = 2, .skip = UNDER_QEMU)
{
    assert_int_equal(port_of(POL_TCP, "127.0.0.1:http"), 80);
    assert_int_equal(port_of(POL_TCP, "localhost:HTTPS"), 443);
    assert_int_equal(port_of(POL_UDP, "[::1]:domain"), 53);
    assert_int_equal(port_of(POL_TCP, ":ssh"), 22);
    assert_status(port_of(POL_TCP, "127.0.0.1:no-such-service"), POL_EINVAL);
    assert_status(port_of(POL_TCP, "127.0.0.1:ht tp"), POL_EINVAL);
    if (!getservbyname("ntp", "udp"))
        test_skip("this machine has no list of services");
    assert_int_equal(port_of(POL_UDP, "127.0.0.1:ntp"), 123);
}

static void use_up_descriptors(void)
{
    struct rlimit limit;
    assert_ok(getrlimit(RLIMIT_NOFILE, &limit));
    assert_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, limit.rlim_max}));
}

TEST(first_lookup_without_descriptors_says_so, .workers = 2, .skip = UNDER_TOOL)
{
    use_up_descriptors();
    assert_status(port_of(POL_TCP, "localhost:1"), -EMFILE);
    assert_status(port_of(POL_UDP, "127.0.0.1:ntp"), -EMFILE);
    assert_int_equal(port_of(POL_TCP, "127.0.0.1:http"), 80);
}

TEST(later_lookup_without_descriptors_says_so, .workers = 2, .skip = UNDER_SIMULATION | UNDER_TOOL)
{
    assert_int_equal(port_of(POL_TCP, "localhost:1"), 1);
    use_up_descriptors();
    assert_status(port_of(POL_TCP, "localhost:1"), -EMFILE);
}

TEST(trace_without_descriptors_says_so, .outside = true, .workers = 1, .skip = UNDER_TOOL)
{
    assert_ok(setenv("POLDER_TRACE", "/dev/null", 1));
    use_up_descriptors();
    assert_status(pol_run(NULL, free, NULL), -EMFILE);
}
