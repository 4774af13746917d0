/* Hosts, partitions and crashes. */
#include "tests/simulated/support.h"

#include <string.h>
#include <sys/socket.h>

static const char *text_of(const pol_address *address)
{
    static char text[POL_ADDRESS_TEXT_SIZE];
    return pol_address_text(address, text, sizeof text);
}

static int dial(const char *address, int64_t patience)
{
    return pol_dial(&(pol_fd){0}, POL_TCP, address,
                    patience == POL_FOREVER ? patience : pol_now() + patience);
}

static long is_on_left(pol_fd unused)
{
    (void)unused;
    return strcmp(pol_host_name(), "left") == 0;
}

static long child_is_on_left(pol_fd unused)
{
    return call_result(call_start(test_group(), is_on_left, unused));
}

CALM_TEST(host_is_inherited)
{
    assert_string_equal(pol_host_name(), "main");
    assert_ok(pol_host_enter("left"));
    pol_chan *call = call_start(NULL, child_is_on_left, (pol_fd){0});
    assert_ok(pol_host_enter(NULL));
    assert_true(call_result(call));
    assert_false(child_is_on_left((pol_fd){0}));
}

CALM_TEST(each_host_has_its_own_ports_loopback_and_paths)
{
    assert_ok(pol_host_enter("10.1.2.3"));
    struct endpoint open = endpoint_open(POL_TCP, "0.0.0.0:80");
    (void)endpoint_open(POL_TCP, "localhost:81");
    (void)endpoint_open(POL_UNIX, "/run/socket");
    assert_status(pol_listen(&(pol_fd){0}, POL_TCP, ":80"), -EADDRINUSE);

    assert_ok(pol_host_enter("other"));
    assert_status(dial("127.0.0.1:80", POL_SEC), -ECONNREFUSED);
    assert_status(dial("10.1.2.3:81", POL_SEC), -ECONNREFUSED);
    assert_status(pol_dial(&(pol_fd){0}, POL_UNIX, "/run/socket", POL_FOREVER), -ENOENT);
    assert_status(pol_listen(&(pol_fd){0}, POL_TCP, "10.1.2.3:82"), -EADDRNOTAVAIL);
    (void)endpoint_open(POL_TCP, "other:80");

    pol_address peer;
    assert_ok(dial("10.1.2.3:80", POL_SEC));
    assert_ok(pol_accept(open.fd, &(pol_fd){0}, &peer, POL_FOREVER));
    assert_matches(text_of(&peer), "^198.18.0.2:327..$");
    assert_int_equal(pol_resolve(&peer, 1, POL_TCP, "OTHER:http", POL_FOREVER), 1);
    assert_string_equal(text_of(&peer), "198.18.0.2:80");
}

CALM_TEST(unknown_host_is_named, .prints = "has no host \"nobody\"")
{
    assert_status(dial("nobody:80", POL_SEC), POL_ENOHOST);
    assert_status(dial("198.18.9.9:80", POL_SEC), -ENETUNREACH);
    assert_status(pol_host_partition("main", "nobody"), POL_ENOHOST);
    assert_status(pol_host_heal("nobody", NULL), POL_ENOHOST);
    assert_status(pol_host_crash("nobody"), POL_ENOHOST);
    assert_status(pol_host_crash(NULL), POL_EINVAL);
    const char *bad[] = {"", "a b", "a:1", "localhost", "127.0.0.1", "0.0.0.0", "1", "10.1"};
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++)
        assert_status(pol_host_enter(bad[i]), POL_EINVAL);
    assert_status(pol_host_enter(pol_sprintf(pol_local(), "a%0300d", 1)), POL_EINVAL);
}

TEST(hosts_need_a_simulated_run, .aborts = "pol_host_enter.*needs a simulated network")
{
    assert_false(pol_simulated());
    (void)pol_host_enter("left");
}

/* ---- Partitions ---- */

CALM_TEST(partition_holds_tcp_back_until_it_heals)
{
    struct link link = link_between_hosts(&(pol_fd){0});
    assert_ok(pol_host_partition("client", "server"));
    write_text(link.out, "there");
    write_text(link.in, "back");
    assert_status(pol_read(link.in, &(char){0}, 1, pol_now() + 60 * POL_SEC), POL_ETIMEDOUT);
    assert_status(pol_read(link.out, &(char){0}, 1, POL_NOWAIT), POL_ETIMEDOUT);
    assert_ok(dial("server:80", POL_SEC));
    assert_ok(pol_host_heal("server", "client"));
    expect_text(link.in, "there");
    expect_text(link.out, "back");
}

static long dial_server(pol_fd unused)
{
    (void)unused;
    return dial("server:80", POL_FOREVER);
}

CALM_TEST(dial_waits_for_a_partition_to_heal_as_long_as_the_kernel_would)
{
    (void)link_between_hosts(&(pol_fd){0});
    assert_ok(pol_host_partition("server", NULL));
    int64_t start = pol_now();
    assert_status(dial_server((pol_fd){0}), -ETIMEDOUT);
    assert_int_equal((pol_now() - start) / POL_SEC, 127);
    pol_chan *call = call_start(NULL, dial_server, (pol_fd){0});
    assert_status(pol_recv_until(call, NULL, pol_now() + 100 * POL_SEC), POL_ETIMEDOUT);
    assert_ok(pol_host_heal(NULL, NULL));
    assert_ok(call_result(call));
}

CALM_TEST(long_partition_times_each_end_out_and_the_survivor_is_reset)
{
    struct link link = link_between_hosts(&(pol_fd){0});
    int64_t start = pol_now();
    assert_ok(pol_host_partition("client", "server"));
    write_text(link.out, "lost");
    assert_status(read_a_byte(link.in), -ETIMEDOUT);
    assert_int_equal((pol_now() - start) / POL_SEC, 150);
    assert_ok(pol_host_heal(NULL, NULL));
    assert_status(read_a_byte(link.out), -ECONNRESET);
    assert_int_equal(read_a_byte(link.in), 0);
}

CALM_TEST(partition_loses_datagrams_and_broadcasts)
{
    assert_ok(pol_host_enter("server"));
    struct endpoint server = endpoint_open(POL_UDP, ":53");
    assert_ok(pol_host_enter("client"));
    pol_fd one, all;
    assert_ok(pol_dial(&one, POL_UDP, "server:53", POL_FOREVER));
    assert_ok(pol_dial(&all, POL_UDP, "255.255.255.255:53", POL_FOREVER));
    assert_ok(pol_host_partition("client", "server"));
    write_text(one, "lost");
    write_text(all, "lost");
    assert_ok(pol_host_heal("client", NULL));
    write_text(one, "one");
    write_text(all, "all");
    expect_text(server.fd, "one");
    expect_text(server.fd, "all");
    assert_ok(pol_fd_close(server.fd));
    write_text(one, "nobody");
    assert_status(read_a_byte(one), -ECONNREFUSED);
}

CALM_TEST(closed_socket_does_not_keep_its_data_for_ever)
{
    struct link link = link_between_hosts(&(pol_fd){0});
    assert_ok(pol_host_partition("client", "server"));
    write_text(link.out, "x");
    assert_ok(pol_fd_close(link.out));
    assert_ok(pol_sleep(120 * POL_SEC));
    assert_ok(pol_host_heal(NULL, NULL));
    assert_status(read_a_byte(link.in), -ECONNRESET);
}

static long stale_datagrams;

static void leave_datagrams_on_their_way(void)
{
    for (int is_cut = 0; is_cut < 2; is_cut++) {
        assert_ok(pol_host_enter("server"));
        pol_fd server = endpoint_open(POL_UDP, ":53").fd, client;
        assert_ok(pol_host_enter("client"));
        assert_ok(pol_dial(&client, POL_UDP, "server:53", POL_FOREVER));
        for (int i = 0; i < 10; i++)
            write_text(client, "x");
        assert_ok(is_cut ? pol_host_partition("client", "server") : POL_OK);
        assert_ok(pol_host_crash("server"));
        assert_ok(pol_host_enter("server"));
        server = endpoint_open(POL_UDP, ":53").fd;
        while (pol_read(server, &(char){0}, 1, pol_now() + POL_SEC) == 1) {
            assert_false(is_cut);
            stale_datagrams++;
        }
        assert_ok(pol_fd_close(server));
    }
}

TEST(late_datagram_reaches_the_next_life_but_crosses_no_partition, .outside = true, .workers = 1)
{
    simulate(60, POL_FAULT_DELAY, leave_datagrams_on_their_way);
    assert_true(stale_datagrams > 0);
}

CALM_TEST(unix_datagram_socket_is_not_connected_to_a_name)
{
    pol_fd server = endpoint_open(POL_UNIX_DATAGRAM, "@log").fd, client;
    assert_ok(pol_dial(&client, POL_UNIX_DATAGRAM, "@log", POL_FOREVER));
    assert_ok(pol_fd_close(server));
    (void)endpoint_open(POL_UNIX_DATAGRAM, "@log");
    assert_status(pol_write(client, "x", 1, NULL, POL_FOREVER), -ECONNREFUSED);
}

/* ---- Crashes ---- */

CALM_TEST(crash_is_silent_until_the_host_is_back)
{
    pol_fd listener;
    struct link link = link_between_hosts(&listener);
    int before = open_descriptor_count();
    write_text(link.in, "last words");
    assert_ok(pol_host_crash("server"));
    assert_status(read_a_byte(link.in), POL_ECLOSED);
    assert_status(accept_one(listener), POL_ECLOSED);
    assert_int_equal(open_descriptor_count(), before - 2);
    expect_text(link.out, "last words");
    write_text(link.out, "hello?");
    assert_status(pol_read(link.out, &(char){0}, 1, pol_now() + 60 * POL_SEC), POL_ETIMEDOUT);
    assert_status(dial("server:80", POL_SEC), POL_ETIMEDOUT);

    assert_ok(pol_host_enter("server"));
    assert_status(pol_read(link.out, &(char){0}, 1, POL_NOWAIT), -ECONNRESET);
    (void)endpoint_open(POL_TCP, ":80");
    assert_ok(dial("server:80", POL_SEC));
}

CALM_TEST(idle_peer_learns_of_a_restart_from_its_keep_alive)
{
    struct link link = link_between_hosts(&(pol_fd){0});
    int64_t start = pol_now();
    assert_ok(pol_host_crash("server"));
    assert_ok(pol_host_enter("server"));
    assert_status(read_a_byte(link.out), -ECONNRESET);
    assert_int_equal((pol_now() - start) / POL_SEC, 15);
}

static long sleep_for_ever(pol_fd unused)
{
    (void)unused;
    return pol_sleep_until(POL_FOREVER);
}

static void never_called(void *unused)
{
    (void)unused;
    fail_msg("a goroutine of a crashed host began");
}

static long try_to_outlive_a_crash(pol_fd unused)
{
    pol_pending *later = pol_go_after(pol_local(), 3600 * POL_SEC, never_called, NULL, 0);
    assert_status(sleep_for_ever(unused), POL_ECANCELED);
    assert_ok(pol_pending_wait(later, POL_FOREVER));
    assert_ok(pol_group_enter(NULL));
    assert_true(pol_canceled());
    pol_group *group = test_group();
    pol_chan *child = call_start(group, sleep_for_ever, unused);
    pol_group_wait(group);
    assert_status(call_result(child), POL_ECANCELED);
    assert_status(pol_host_enter("elsewhere"), POL_ECANCELED);
    assert_status(pol_pipe(&(pol_fd){0}, &(pol_fd){0}), POL_ECANCELED);
    return pol_listen(&(pol_fd){0}, POL_TCP, ":80");
}

CALM_TEST(crash_cancels_its_goroutines_for_good_but_not_those_of_the_next_life)
{
    assert_ok(pol_host_enter("server"));
    pol_chan *victims[5];
    for (int i = 0; i < 5; i++)
        victims[i] = call_start(NULL, try_to_outlive_a_crash, (pol_fd){0});
    assert_ok(pol_host_enter("bystander"));
    (void)pol_sleep(POL_MSEC);
    assert_ok(pol_host_crash("server"));
    assert_ok(pol_host_enter("server"));
    for (int i = 0; i < 5; i++)
        assert_status(call_result(victims[i]), POL_ECANCELED);
    assert_ok(pol_sleep(POL_SEC));
    (void)endpoint_open(POL_TCP, ":80");
}

/* ---- All at once ---- */

static void echo(pol_fd fd)
{
    char bytes[64];
    for (ssize_t count; (count = pol_read(fd, bytes, sizeof bytes, POL_FOREVER)) > 0 &&
                        pol_write(fd, bytes, (size_t)count, NULL, POL_FOREVER) == POL_OK;)
        continue;
    (void)pol_fd_close(fd);
}
POL_ROUTINE(echo, pol_fd);

static void serve(void *unused)
{
    (void)unused;
    pol_fd listener, fd;
    if (pol_listen(&listener, POL_TCP, ":80") != POL_OK)
        return;
    while (pol_accept(listener, &fd, NULL, POL_FOREVER) == POL_OK)
        assert_ok(POL_GO(echo, fd));
}

static long echoes;

static long call_again_and_again(pol_fd fd)
{
    for (int i = 0; i < 10; i++, (void)pol_sleep(10 * POL_MSEC)) {
        char reply[4];
        if (pol_dial(&fd, POL_TCP, "server:80", pol_now() + 30 * POL_MSEC) == POL_OK &&
            pol_write(fd, "ping", 4, NULL, POL_FOREVER) == POL_OK && i % 3 &&
            pol_read_full(fd, reply, 4, NULL, POL_FOREVER) == POL_OK) {
            assert_memory_equal(reply, "ping", 4);
            echoes++;
        }
        (void)pol_fd_close(fd);
    }
    return 0;
}

static void restart_server(void)
{
    assert_ok(pol_host_crash("server"));
    assert_ok(pol_host_enter("server"));
    assert_ok(pol_go(serve, NULL, 0));
}

static void play_havoc(void)
{
    assert_ok(pol_host_enter("server"));
    assert_ok(pol_go(serve, NULL, 0));
    assert_ok(pol_host_enter("client"));
    pol_chan *client = call_start(NULL, call_again_and_again, (pol_fd){0});
    for (int i = 0; i < 12; i++) {
        assert_ok(pol_host_enter(NULL));
        assert_ok(pol_sleep(7 * POL_MSEC));
        if (i % 4 == 0)
            assert_ok(pol_host_partition("server", "client"));
        else if (i % 4 == 1)
            assert_ok(pol_host_heal(NULL, NULL));
        else if (i % 4 == 2)
            restart_server();
    }
    assert_ok(call_result(client));
    assert_ok(pol_host_crash("server"));
}

TEST(faults_partitions_and_crashes_strand_nobody_and_leak_nothing, .outside = true, .workers = 1)
{
    int before = open_descriptor_count();
    simulate(test_scale(500), POL_FAULT_ALL, play_havoc);
    assert_true(echoes > 0);
    assert_int_equal(open_descriptor_count(), before);
}
