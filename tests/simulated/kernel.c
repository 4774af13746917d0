/* The simulation against the kernel: random calls on both ends of a connection must give the same
 * results, and leave the same events. */
#include "tests/simulated/support.h"

#include "io/simulated/simulated.h"
#include "sched/worker.h"

#include <poll.h>
#include <stdio.h>

enum {
    MOST_ROUNDS = 1200,
    CALLS = 10
};

enum call {
    CALL_READ,
    CALL_WRITE,
    CALL_PEER_ADDRESS,
    CALL_SHUTDOWN,
    CALL_CLOSE
};

static struct outcome {
    long result;
    int events[2];
} simulated_outcomes[MOST_ROUNDS][CALLS];

static long perform(enum call call, pol_fd fd)
{
    switch (call) {
    case CALL_READ:
        return pol_read(fd, &(char){0}, 1, POL_NOWAIT);
    case CALL_WRITE:
        return pol_write(fd, "ab", 2, NULL, POL_NOWAIT);
    case CALL_PEER_ADDRESS:
        return pol_peer_address(fd, &(pol_address){0});
    case CALL_SHUTDOWN:
        return pol_shutdown_write(fd);
    default:
        return pol_fd_close(fd);
    }
}

/* A hang-up or an error hides the others from every call of ours. */
static int events_of(pol_fd fd)
{
    if (!pol__descriptor_is_open(fd))
        return -1;
    struct pollfd entry = {.fd = handle_number(fd), .events = POLLIN | POLLOUT};
    if (is_simulated(fd))
        entry.revents = (short)pol__simulated_poll(simulated(pol__descriptor_slot(fd)));
    else
        (void)poll(&entry, 1, 0);
    int trouble = entry.revents & (POLLHUP | POLLERR);
    return trouble ? trouble : entry.revents;
}

static void open_ends(int kind, pol_fd ends[2])
{
    static const pol_network networks[] = {POL_TCP, POL_UNIX, POL_UNIX_PACKET};
    if (kind == 3) {
        assert_ok(pol_pipe(&ends[0], &ends[1]));
        return;
    }
    struct endpoint server =
        endpoint_open(networks[kind], kind == 0 ? "127.0.0.1:0" : unique_unix_name());
    assert_ok(pol_dial(&ends[0], networks[kind], server.text, POL_FOREVER));
    assert_ok(pol_accept(server.fd, &ends[1], NULL, POL_FOREVER));
    assert_ok(pol_fd_close(server.fd));
}

/* The kernel may take a moment to pass a packet on. */
static bool events_become(const int wanted[2], const pol_fd ends[2])
{
    for (int64_t limit = pol_now() + 5 * POL_SEC; pol_now() < limit; (void)pol_sleep(POL_MSEC))
        if (events_of(ends[0]) == wanted[0] && events_of(ends[1]) == wanted[1])
            return true;
    return false;
}

static void play_round(int round)
{
    static const enum call calls[] = {CALL_READ,  CALL_READ,         CALL_READ,     CALL_WRITE,
                                      CALL_WRITE, CALL_PEER_ADDRESS, CALL_SHUTDOWN, CALL_CLOSE};
    pol_fd ends[2];
    open_ends(round % 4, ends);
    char story[2 * CALLS + 1] = "";
    uint64_t random = (uint64_t)round;
    for (size_t i = 0; i < CALLS; i++) {
        uint64_t drawn = random_next(&random);
        enum call call = calls[drawn / 2 % 8];
        (void)snprintf(story + 2 * i, 3, "%c%d", "rwpsc"[call], (int)(drawn % 2));
        struct outcome *expected = &simulated_outcomes[round][i];
        long result = perform(call, ends[drawn % 2]);
        if (pol_simulated())
            *expected = (struct outcome){result, {events_of(ends[0]), events_of(ends[1])}};
        else if (result != expected->result || !events_become(expected->events, ends))
            fail_msg("kind %d, calls %s: the kernel gives %ld with events %d and %d, and the "
                     "simulation %ld with %d and %d",
                     round % 4, story, result, events_of(ends[0]), events_of(ends[1]),
                     expected->result, expected->events[0], expected->events[1]);
    }
    (void)pol_fd_close(ends[0]);
    (void)pol_fd_close(ends[1]);
}

static void play_rounds(void)
{
    for (int round = 0; round < test_scale(MOST_ROUNDS); round++)
        play_round(round);
}

static void play_for_real(void *unused)
{
    (void)unused;
    play_rounds();
}

TEST(simulated_connections_answer_as_the_kernel_does, .outside = true, .workers = 1)
{
    simulate(1, 0, play_rounds);
    assert_ok(pol_run(NULL, play_for_real, NULL));
}
