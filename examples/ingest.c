/* A service that takes JSON lines over TLS and commits them to SQLite. Each line is an object, and
 * may name its "source". Lines count from 1 on each connection, and the replies are lines too:
 *
 *     refused N: REASON    line N is not stored; the service goes on
 *     ack N                each line up to N is on the disk, unless it was refused or blank
 *     closing: REASON      the service ends the connection; send again what has no ack
 *
 * A connection's goroutine reads a batch into a new region, and starts a parser for it, of which
 * only a few run at once. The parser gives the region to the goroutine that owns the database. The
 * connection replies when that has committed, and only then reads on, so a slow disk holds the
 * clients back. SIGTERM or SIGINT drains the service. */
#include "ingest/batch.h"
#include "ingest/store.h"
#include "ingest/tls.h"

#include <polder.h>

#include <inttypes.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>

#define MAX_CLIENTS 1000
#define QUEUED_BATCHES 64
#define HANDSHAKE_TIME (10 * POL_SEC)
#define IDLE_TIME (300 * POL_SEC) // for a line to arrive
#define REPLY_TIME (30 * POL_SEC) // for the client to take the replies to a batch
#define LINGER_TIME POL_SEC
#define LAST_CALL_TIME POL_SEC    // after SIGTERM, for taking the lines that are there
#define DRAIN_TIME (10 * POL_SEC) // after SIGTERM, for everything

#define SHUTTING_DOWN "shutting down"

// It lives in the same region as its channel and groups, so whoever is started with it holds them.
typedef struct Service {
    SSL_CTX *tls;
    Store *store;
    pol_chan *batches;  // from the parsers to the store
    pol_group *all;     // the store, and the groups below
    pol_group *intake;  // whatever waits for input; SIGTERM cancels it
    pol_group *clients; // a goroutine for each connection
    pol_group *parsers;
    _Atomic int64_t last_call; // no batch is begun after this
} Service;

/* ---- A batch ---- */

static void parse(Service *service, Batch *batch)
{
    int result = batch_parse(batch);
    if (result == POL_OK)
        result = pol_give(service->batches, &batch, pol_region_of(batch));
    const char *failure = pol_strerror(result);
    if (result != POL_OK)
        pol_send(batch->outcome, &failure);
}
POL_ROUTINE(parse, Service *, Batch *);

// Returns NULL once the batch is committed, or why it is not.
static const char *submit(Service *service, Batch *batch)
{
    int result = POL_GO_IN(service->parsers, parse, service, batch); // waits while the pool is full
    const char *failure = NULL;
    if (result == POL_OK)
        result = pol_recv(batch->outcome, &failure);
    return result == POL_OK ? failure : pol_strerror(result);
}

static int acknowledge(pol_writer *replies, const Batch *batch)
{
    int64_t deadline = pol_now() + REPLY_TIME;
    int result = POL_OK;
    for (const Event *event = batch->events; event && result == POL_OK; event = event->next)
        if (event->refusal)
            result = pol_writer_printf(replies, deadline, "refused %" PRIu64 ": %s\n",
                                       event->number, event->refusal);
    // An ack must not follow a refusal that was left out.
    if (result == POL_OK)
        result = pol_writer_printf(replies, deadline, "ack %" PRIu64 "\n", batch->last_number);
    return result == POL_OK ? pol_writer_flush(replies, deadline) : result;
}

/* ---- A connection ---- */

// Serves batches until the input ends, and returns NULL; or returns why it stopped sooner.
static const char *serve_batches(Service *service, pol_reader *lines, pol_writer *replies)
{
    int input = POL_OK;
    while (input == POL_OK && pol_now() < service->last_call) {
        POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.name = "batch"});
        Batch *batch = region ? batch_new(region) : NULL;
        if (!batch)
            return pol_strerror(POL_ENOMEM);
        // Only the wait for input is cancelled by SIGTERM: what was read is seen through.
        if ((input = pol_group_enter(service->intake)) != POL_OK)
            break;
        input = batch_read(batch, lines, pol_now() + IDLE_TIME);
        pol_group_leave();
        if (batch->last_number == 0)
            break;
        const char *failure = submit(service, batch);
        if (failure)
            return failure;
        int result = acknowledge(replies, batch);
        if (result != POL_OK)
            return pol_strerror(result);
    }
    if (input == POL_OK || input == POL_ECANCELED)
        return SHUTTING_DOWN;
    return input == POL_EEOF ? NULL : pol_strerror(input);
}

static const char *serve_lines(Service *service, Tls *tls)
{
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.name = "connection"});
    pol_reader *lines = region ? pol_reader_from(region, tls_read, tls, MAX_LINE) : NULL;
    pol_writer *replies = lines ? pol_writer_to(region, tls_write, tls, 0) : NULL;
    if (!replies)
        return pol_strerror(POL_ENOMEM);
    const char *reason = serve_batches(service, lines, replies);
    int64_t deadline = pol_now() + LINGER_TIME;
    if (reason && pol_writer_printf(replies, deadline, "closing: %s\n", reason) == POL_OK)
        pol_writer_flush(replies, deadline);
    return reason;
}

static void serve(Service *service, pol_fd fd, pol_address peer)
{
    Tls tls;
    if (pol_group_enter(service->intake) != POL_OK) {
        pol_fd_close(fd);
        return;
    }
    int result = tls_accept(&tls, service->tls, fd, pol_now() + HANDSHAKE_TIME);
    pol_group_leave();
    const char *reason = result == POL_OK ? serve_lines(service, &tls) : tls.failure;
    char name[POL_ADDRESS_TEXT_SIZE];
    if (reason && service->last_call == POL_FOREVER)
        fprintf(stderr, "ingest: %s: %s\n", pol_address_text(&peer, name, sizeof name),
                tls.failure ? tls.failure : reason);
    tls_close(&tls, pol_now() + LINGER_TIME);
}
POL_ROUTINE(serve, Service *, pol_fd, pol_address);

/* ---- Starting and stopping ---- */

static void accept_clients(Service *service, pol_fd listener)
{
    // Being out of descriptors or memory passes, and pol_accept pauses, so this does not spin.
    for (int reported = POL_OK; !pol_canceled();) {
        pol_fd fd;
        pol_address peer = {0};
        int result = pol_accept(listener, &fd, &peer, POL_FOREVER);
        if (result == POL_OK && (result = POL_GO_IN(service->clients, serve, service, fd, peer)))
            pol_fd_close(fd);
        if (result != POL_OK && result != POL_ECANCELED && result != reported)
            fprintf(stderr, "ingest: cannot accept: %s\n", pol_strerror(reported = result));
    }
    pol_fd_close(listener);
}
POL_ROUTINE(accept_clients, Service *, pol_fd);

// Each stage ends before the one that it feeds.
static void drain(Service *service)
{
    service->last_call = pol_now() + LAST_CALL_TIME;
    pol_group_cancel_at(service->clients, pol_now() + DRAIN_TIME);
    pol_group_cancel(service->intake);
    pol_group_wait(service->intake);
    pol_group_wait(service->clients);
    pol_group_wait(service->parsers);
    pol_close(service->batches);
    pol_group_wait(service->all);
}

typedef struct Options {
    const char *address;
    SSL_CTX *tls;
    Store store;
    int result;
} Options;

static Service *service_new(pol_region *region, Options *options)
{
    Service *service = region ? pol_alloc(region, sizeof *service) : NULL;
    if (!service || !(service->batches = pol_chan_new(region, sizeof(Batch *), QUEUED_BATCHES)) ||
        !(service->all = pol_group_new(region)) ||
        !(service->intake = pol_group_new_in(region, service->all)) ||
        !(service->clients = pol_group_new_in(region, service->all)) ||
        !(service->parsers = pol_group_new_in(region, service->all)))
        return NULL;
    pol_group_limit(service->clients, MAX_CLIENTS);
    pol_group_limit(service->parsers, (size_t)pol_workers());
    service->tls = options->tls;
    service->store = &options->store;
    service->last_call = POL_FOREVER;
    return service;
}

static int run_service(Options *options)
{
    Service *service = service_new(pol_local(), options);
    if (!service)
        return POL_ENOMEM;
    pol_chan *stop;
    pol_fd listener;
    pol_address address;
    int result;
    if (!(result = pol_signal_subscribe(&stop, pol_local(), (int[]){SIGTERM, SIGINT}, 2)) &&
        !(result = pol_listen(&listener, POL_TCP, options->address)) &&
        !(result = pol_local_address(listener, &address)) &&
        !(result = POL_GO_TRY(service->all, store_run, service->store, service->batches)) &&
        !(result = POL_GO_IN(service->intake, accept_clients, service, listener))) {
        char text[POL_ADDRESS_TEXT_SIZE];
        printf("listening on %s\n", pol_address_text(&address, text, sizeof text));
        fflush(stdout);
        pol_case events[] = {POL_RECV(stop, NULL), POL_RECV(pol_group_done(service->all), NULL)};
        pol_select(events, 2, POL_FOREVER);
        pol_signal_unsubscribe(stop); // a second signal ends the process at once
    }
    drain(service);
    return result != POL_OK ? result : pol_group_error(service->all);
}

static void app(void *argument)
{
    Options *options = argument;
    options->result = run_service(options);
}

int main(int argc, char **argv)
{
    if (argc != 5) {
        fprintf(stderr, "usage: ingest HOST:PORT CERTIFICATE.pem KEY.pem DATABASE\n"
                        "Port 0 picks a free one.\n");
        return 2;
    }
    signal(SIGPIPE, SIG_IGN);
    Options options = {.address = argv[1], .tls = tls_context_new(argv[2], argv[3])};
    int result = POL_EINVAL;
    if (options.tls && store_open(&options.store, argv[4]) &&
        ((result = pol_run(NULL, app, &options)) || (result = options.result)))
        fprintf(stderr, "ingest: cannot serve on %s: %s\n", options.address, pol_strerror(result));
    store_close(&options.store);
    SSL_CTX_free(options.tls);
    return result != POL_OK;
}
