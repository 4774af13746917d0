/* Descriptors, loopback sockets, signals and dumps. */
#include "../scenario.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

static void pass_a_byte(pol_fd writer, pol_fd reader)
{
    char byte = 1;
    CHECK_OK(pol_write(writer, &byte, 1, NULL, POL_FOREVER));
    CHECK(pol_read(reader, &byte, 1, pol_now() + DISTANT_DELAY) == 1);
}

static void pipes(struct actor *actor)
{
    POL_SCOPED pol_region *request = new_region_of_any_kind(actor);
    pol_fd reader, writer;
    CHECK_OK(pol_pipe(&reader, &writer));
    CHECK_OK(pol_fd_close_with(reader, request));
    pass_a_byte(writer, reader);
    CHECK_OK(pol_fd_close(writer));
}

static void files(struct actor *actor)
{
    pol_fd file;
    CHECK_OK(pol_open(&file, "/dev/zero", O_RDONLY, 0));
    CHECK(actor->state = pol_alloc_bytes(actor->region, 16 * KIB));
    CHECK_OK(pol_read_full(file, actor->state, KIB, NULL, POL_FOREVER));
    CHECK_OK(pol_fd_close(file));
}

static void streams(struct actor *actor)
{
    pol_fd source, sink;
    CHECK_OK(pol_pipe(&source, &sink));
    pol_reader *reader = pol_reader_new(actor->region, source, 5 * KIB);
    pol_writer *writer = pol_writer_new(actor->region, sink, 16);
    CHECK(reader && writer);
    /* A pipe may hold no more than a page, so a line that grows the buffer goes in two parts. */
    pol_line line;
    CHECK_OK(pol_writer_printf(writer, POL_FOREVER, "%4000d", 1));
    CHECK_OK(pol_writer_flush(writer, POL_FOREVER));
    CHECK(pol_reader_line(reader, &line, POL_NOWAIT) == POL_ETIMEDOUT);
    CHECK_OK(pol_writer_printf(writer, POL_FOREVER, "%500d,", 2));
    CHECK_OK(pol_writer_line(writer, "", 0, POL_FOREVER));
    CHECK_OK(pol_writer_write(writer, "ab", 2, NULL, POL_FOREVER));
    CHECK_OK(pol_writer_flush(writer, POL_FOREVER));
    CHECK(pol_reader_until(reader, ',', &line, POL_FOREVER) == POL_OK && line.size == 4500);
    CHECK(pol_reader_line(reader, &line, POL_FOREVER) == POL_OK && line.size == 0);
    const char *ahead;
    char byte;
    CHECK(pol_reader_peek(reader, 2, &ahead, POL_FOREVER) == 2);
    CHECK(pol_reader_read(reader, &byte, 1, POL_FOREVER) == 1);
    CHECK_OK(pol_reader_read_full(reader, &byte, 1, NULL, POL_FOREVER));
    CHECK_OK(pol_fd_close(source));
    CHECK_OK(pol_fd_close(sink));
}

static void adoptions(struct actor *actor)
{
    int ends[2];
    pol_fd adopted;
    CHECK(pipe(ends) == 0);
    CHECK_OK(pol_fd_adopt(&adopted, ends[1]));
    CHECK(pol_fd_wait(adopted, POL_WRITABLE, POL_FOREVER) == POL_WRITABLE);
    int64_t patience = roll(&actor->dice, 16) ? 0 : 5 * POL_USEC;
    CHECK(pol_poll(ends[0], POL_READABLE, pol_now() + patience) == POL_ETIMEDOUT);
    CHECK(pol_fd_detach(adopted) == ends[1]);
    CHECK(close(ends[0]) == 0 && close(ends[1]) == 0);
}

/* A reset leaves no port waiting, so a long soak does not use them up. */
static void close_with_reset(pol_fd connection)
{
    struct linger at_once = {.l_onoff = 1};
    CHECK(!setsockopt(pol_fd_number(connection), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once));
    CHECK_OK(pol_fd_close(connection));
}

static void connections(struct actor *actor)
{
    pol_fd listener, client, server;
    pol_address address;
    char text[POL_ADDRESS_TEXT_SIZE];
    CHECK_OK(pol_listen(&listener, POL_TCP, "127.0.0.1:0"));
    CHECK_OK(pol_local_address(listener, &address));
    pol_address_text(&address, text, sizeof text);
    if (roll(&actor->dice, 2)) {
        CHECK_OK(pol_dial(&client, POL_TCP, text, POL_FOREVER));
    } else {
        CHECK(pol_resolve(&address, 1, POL_TCP, text, POL_FOREVER) == 1);
        CHECK_OK(pol_fd_adopt(&client, socket(AF_INET, SOCK_STREAM, 0)));
        CHECK_OK(pol_connect(client, &address, POL_FOREVER));
    }
    CHECK_OK(pol_accept(listener, &server, NULL, POL_FOREVER));
    pass_a_byte(client, server);
    close_with_reset(client);
    CHECK_OK(pol_fd_close(server));
    CHECK_OK(pol_fd_close(listener));
}

static void datagrams(struct actor *actor)
{
    pol_fd endpoint;
    pol_address address;
    char *buffer = pol_alloc(actor->region, 30 * KIB);
    CHECK(buffer);
    CHECK_OK(pol_listen(&endpoint, POL_UDP, "127.0.0.1:0"));
    CHECK_OK(pol_local_address(endpoint, &address));
    CHECK(pol_sendto(endpoint, buffer, KIB, &address, POL_FOREVER) == (ssize_t)KIB);
    CHECK(pol_recvfrom(endpoint, buffer, KIB, NULL, POL_FOREVER) == (ssize_t)KIB);
    CHECK_OK(pol_fd_close(endpoint));
}

static void subscriptions(struct actor *actor)
{
    POL_SCOPED pol_region *request = new_region_of_any_kind(actor);
    pol_chan *signals;
    CHECK_OK(pol_signal_subscribe(&signals, request, &(int){SIGUSR1}, 1));
    if (roll(&actor->dice, 64) == 0) {
        CHECK(raise(SIGUSR1) == 0);
        CHECK_OK(pol_recv(signals, NULL));
    }
    if (roll(&actor->dice, 2))
        CHECK_OK(pol_signal_unsubscribe(signals));
}

static void dumps(struct actor *actor)
{
    POL_SCOPED pol_region *request = new_region_of_any_kind(actor);
    pol_region_info list[4];
    pol_list_regions(list, 4);
    CHECK(pol_stats().goroutines > 0);
    int nowhere = open("/dev/null", O_WRONLY | O_CLOEXEC);
    CHECK_OK(pol_dump_goroutines(nowhere));
    CHECK(pol_dump_stuck(nowhere) == 0);
    CHECK(close(nowhere) == 0);
}

static void resubscriptions(struct actor *actor)
{
    pol_chan *signals;
    CHECK_OK(pol_signal_subscribe(&signals, actor->region, &(int){SIGUSR1}, 1));
    CHECK_OK(pol_signal_unsubscribe(signals));
}

static void early_closes(struct actor *actor)
{
    pol_fd file;
    CHECK_OK(pol_open(&file, "/dev/null", O_RDONLY, 0));
    CHECK_OK(pol_fd_close_with(file, actor->region));
    CHECK_OK(pol_fd_close(file));
}

const struct scenario system_scenarios[] = {
    {"pipes", pipes, 300, STEADY},
    {"files", files, 300, STEADY},
    {"streams", streams, 150, STEADY},
    {"adoptions", adoptions, 200, STEADY},
    {"connections", connections, 50, STEADY},
    {"datagrams", datagrams, 150, STEADY},
    {"subscriptions", subscriptions, 1000, STEADY},
    {"dumps", dumps, 4, STEADY},
    {"resubscriptions", resubscriptions, 2500, STEADY},
    {"early-closes", early_closes, 1000, STEADY},
    {0},
};
