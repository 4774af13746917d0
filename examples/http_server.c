/* A key-value cache over HTTP, on 127.0.0.1:
 *
 *     GET /          a greeting
 *     PUT /kv/KEY    stores the body: 201 if the key is new, else 204
 *     GET /kv/KEY    the stored body, or 404
 *
 * Each connection has a goroutine, and each request a plain region. The cache is a collected
 * region: a value that is overwritten is simply dropped, even while others are still sending it.
 *
 * It speaks HTTP/1.0 and 1.1, and http/ has the code that reads a request. A key is the rest of the
 * target, as it was sent. SIGTERM or SIGINT ends it, once the requests that have begun are
 * answered. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE // stpcpy and gmtime_r
#endif
#include "http/request.h"

#include <polder.h>

#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <time.h>

#define MAX_CACHE ((size_t)1 << 30) // 507
#define DEFAULT_IDLE_MS 30000       // between requests, and for one and its reply; 408
#define DRAIN_TIME (10 * POL_SEC)   // after SIGTERM
#define LINGER_TIME POL_SEC

typedef struct Value {
    char *bytes; // never changed, so it can be sent with no lock held
    size_t size;
} Value;
POL_TYPE(Value, bytes);

typedef struct Connection Connection;

// It lives in the cache's region, so a goroutine that is started with it holds the cache.
typedef struct Server {
    pol_region *cache;
    pol_rwmutex values_lock;
    pol_map *values;

    pol_fd listener;
    pol_group *group; // of the goroutines that accept and serve
    int64_t idle_limit;
    atomic_bool draining;
    pol_mutex connections_lock;
    Connection *connections;
} Server;

struct Connection {
    Connection *next, **link;
    Input input;
    atomic_bool idle; // between requests; whoever clears it decides whether there is another
    time_t dated;
    char date[sizeof "Thu, 01 Jan 1970 00:00:00 GMT"];
};

typedef struct Reply {
    const char *status;
    const char *headers;
    const char *body;
    size_t size;
} Reply;

/* ---- The application ---- */

static Reply text_reply(const char *status, const char *text)
{
    return (Reply){status, "Content-Type: text/plain\r\n", text, strlen(text)};
}

// Whether a request's conditions hold. Those on dates are ignored, as a value has no date.
static bool if_match_holds(const Request *request, bool exists)
{
    return !request->if_match_tag && (exists || !request->if_match_any);
}

static bool if_none_match_holds(const Request *request, bool exists)
{
    return !exists || !request->if_none_match_any;
}

static Reply precondition_failed(void)
{
    return text_reply("412 Precondition Failed", "The condition does not hold\n");
}

// The reply to a GET or HEAD of something that exists.
static Reply conditional_reply(const Request *request, Reply whole)
{
    if (!if_match_holds(request, true))
        return precondition_failed();
    return if_none_match_holds(request, true) ? whole : (Reply){"304 Not Modified", "", NULL, 0};
}

static Reply get_value(Server *server, const Request *request, const char *key)
{
    pol_rwmutex_rlock(&server->values_lock);
    const Value *found = pol_map_get(server->values, pol_key_string(key));
    Value value = found ? *found : (Value){0};
    pol_rwmutex_runlock(&server->values_lock);
    if (!found)
        return text_reply("404 Not Found", "No such key\n");
    return conditional_reply(
        request,
        (Reply){"200 OK", "Content-Type: application/octet-stream\r\n", value.bytes, value.size});
}

static Reply put_value(Server *server, const Request *request, const char *key)
{
    static const char full[] = "507 Insufficient Storage", why[] = "The cache is full\n";
    Value value = {NULL, request->size};
    if (value.size) {
        if (!(value.bytes = pol_alloc_bytes(server->cache, value.size)))
            return text_reply(full, why);
        memcpy(value.bytes, request->body, value.size);
    }
    // One hold of the lock, so that of two requests to create a key only one succeeds.
    pol_rwmutex_lock(&server->values_lock);
    Value *place = pol_map_get(server->values, pol_key_string(key));
    bool exists = place != NULL;
    bool allowed = if_match_holds(request, exists) && if_none_match_holds(request, exists);
    if (allowed && (exists || (place = pol_map_insert(server->values, pol_key_string(key), NULL))))
        *place = value;
    pol_rwmutex_unlock(&server->values_lock);
    if (!allowed)
        return precondition_failed();
    return place ? text_reply(exists ? "204 No Content" : "201 Created", "")
                 : text_reply(full, why);
}

static Reply route(Server *server, const Request *request)
{
    if (request->method == METHOD_UNKNOWN)
        return text_reply("501 Not Implemented", "No such method\n");
    bool is_get = request->method == METHOD_GET || request->method == METHOD_HEAD;
    if (!strcmp(request->target, "/"))
        return is_get ? conditional_reply(request, text_reply("200 OK", "Hello from Polder\n"))
                      : (Reply){"405 Method Not Allowed", "Allow: GET, HEAD\r\n", "", 0};
    if (strncmp(request->target, "/kv/", 4) != 0 || !request->target[4])
        return text_reply("404 Not Found", "No such page\n");
    const char *key = request->target + 4;
    if (is_get)
        return get_value(server, request, key);
    if (request->method != METHOD_PUT)
        return (Reply){"405 Method Not Allowed", "Allow: GET, HEAD, PUT\r\n", "", 0};
    if (!request->has_body)
        return text_reply("411 Length Required", "Send a Content-Length, or chunks\n");
    // Either of these would later be served as if it were the whole, plain value.
    if (request->is_partial)
        return text_reply(BAD_REQUEST, "A value cannot be put in parts\n");
    if (request->is_encoded)
        return (Reply){"415 Unsupported Media Type", "Accept-Encoding: identity\r\n", "", 0};
    return put_value(server, request, key);
}

/* ---- A connection ---- */

static Verdict await_request(Server *server, Connection *connection)
{
    Verdict verdict = ACCEPTED;
    while (verdict == ACCEPTED && !request_has_begun(&connection->input)) {
        // In this order, either we see that the drain has begun, or it sees that we are idle.
        connection->idle = true;
        bool draining = server->draining;
        connection->input.deadline = draining ? POL_NOWAIT : pol_now() + server->idle_limit;
        verdict = read_more(&connection->input);
        bool spared = atomic_exchange(&connection->idle, false);
        if (!spared || (draining && verdict != ACCEPTED))
            return GONE;
    }
    return verdict;
}

static const char *current_date(Connection *connection)
{
    time_t now = time(NULL);
    if (now != connection->dated) {
        connection->dated = now;
        strftime(connection->date, sizeof connection->date, "%a, %d %b %Y %T GMT",
                 gmtime_r(&now, &(struct tm){0}));
    }
    return connection->date;
}

static char *put_number(char *at, size_t number)
{
    if (number >= 10)
        at = put_number(at, number / 10);
    *at = (char)('0' + number % 10);
    return at + 1;
}

static int send_reply(Connection *connection, const Request *request, Reply reply, int64_t deadline)
{
    char text[1024]; // our longest head is under 256 bytes
    char *at = stpcpy(stpcpy(text, "HTTP/1.1 "), reply.status);
    at = stpcpy(stpcpy(at, "\r\nDate: "), current_date(connection));
    if (strncmp(reply.status, "204", 3) != 0 && strncmp(reply.status, "304", 3) != 0)
        at = put_number(stpcpy(at, "\r\nContent-Length: "), reply.size);
    if (!request->keep_alive)
        at = stpcpy(at, "\r\nConnection: close");
    else if (request->is_http10)
        at = stpcpy(at, "\r\nConnection: keep-alive");
    at = stpcpy(stpcpy(stpcpy(at, "\r\n"), reply.headers), "\r\n");

    size_t head_size = (size_t)(at - text);
    if (reply.size == 0 || request->method == METHOD_HEAD)
        return pol_write(connection->input.fd, text, head_size, NULL, deadline);
    if (reply.size <= sizeof text - head_size) { // a short copy costs less than a second piece
        memcpy(at, reply.body, reply.size);
        return pol_write(connection->input.fd, text, head_size + reply.size, NULL, deadline);
    }
    struct iovec pieces[] = {{text, head_size}, {(char *)reply.body, reply.size}};
    return pol_writev(connection->input.fd, pieces, 2, NULL, deadline);
}

// Closing with input unread resets the connection, and the client might lose our last reply.
static void linger(Connection *connection)
{
    int64_t deadline = pol_now() + LINGER_TIME;
    pol_shutdown_write(connection->input.fd);
    while (pol_read(connection->input.fd, connection->input.bytes, MAX_HEAD, deadline) > 0 &&
           pol_now() < deadline)
        continue;
}

// Says whether the connection is good for another request.
static bool serve_request(Server *server, Connection *connection)
{
    Verdict verdict = await_request(server, connection);
    if (verdict == GONE)
        return false;
    // All that the request needs goes with this region.
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.name = "request"});
    Request request = {0};
    int64_t deadline = connection->input.deadline = pol_now() + server->idle_limit;
    if (verdict == ACCEPTED)
        verdict = region ? read_request(&connection->input, region, &request) : NO_MEMORY;
    if (verdict == GONE)
        return false;

    Reply reply = verdict == ACCEPTED ? route(server, &request) : text_reply(verdict, verdict);
    if (verdict != ACCEPTED || (server->draining && !request_has_begun(&connection->input)))
        request.keep_alive = false;
    // A 408 comes when the time is up, and would be cut short if it had to wait for room.
    if (verdict != ACCEPTED && deadline < pol_now() + LINGER_TIME)
        deadline = pol_now() + LINGER_TIME;
    if (send_reply(connection, &request, reply, deadline) != POL_OK)
        return false;
    if (!request.keep_alive)
        linger(connection);
    return request.keep_alive;
}

static void serve_connection(Server *server, pol_fd fd)
{
    pol_region *own = pol_local();
    Connection connection = {
        .input = {.fd = fd, .bytes = own ? pol_alloc_bytes(own, MAX_HEAD) : NULL}};

    pol_mutex_lock(&server->connections_lock);
    if ((connection.next = server->connections))
        connection.next->link = &connection.next;
    *(connection.link = &server->connections) = &connection;
    pol_mutex_unlock(&server->connections_lock);

    while (connection.input.bytes && serve_request(server, &connection))
        continue;

    pol_mutex_lock(&server->connections_lock);
    if ((*connection.link = connection.next))
        connection.next->link = connection.link;
    pol_mutex_unlock(&server->connections_lock);
    pol_fd_close(fd);
}
POL_ROUTINE(serve_connection, Server *, pol_fd);

/* ---- Starting and stopping ---- */

static void accept_connections(Server *server)
{
    int result, reported = POL_OK;
    pol_fd fd;
    // Being out of descriptors or memory passes, and pol_accept pauses, so this does not spin.
    while ((result = pol_accept(server->listener, &fd, NULL, POL_FOREVER)) != POL_ECLOSED &&
           result != POL_ECANCELED) {
        if (result == POL_OK &&
            (result = POL_GO_IN(server->group, serve_connection, server, fd)) != POL_OK)
            pol_fd_close(fd);
        if (result != POL_OK && result != reported)
            fprintf(stderr, "http_server: cannot accept: %s\n", pol_strerror(reported = result));
    }
}
POL_ROUTINE(accept_connections, Server *);

static pol_region *cache_new(void)
{
    return pol_region_new(
        &(pol_region_options){.name = "cache", .gc = POL_GC_MOVING, .limit = MAX_CACHE});
}

static int start_server(Server **started, pol_region *cache, const char *address,
                        int64_t idle_limit)
{
    Server *server = *started = pol_alloc(cache, sizeof *server);
    if (!server || !(server->group = pol_group_new(cache)) ||
        !(server->values = POL_MAP_NEW(cache, POL_KEY_STRING, Value)))
        return POL_ENOMEM;
    server->cache = cache;
    server->idle_limit = idle_limit;
    int result = pol_listen(&server->listener, POL_TCP, address);
    return result == POL_OK ? POL_GO_IN(server->group, accept_connections, server) : result;
}

static void drain(Server *server)
{
    pol_fd_close(server->listener);
    server->draining = true;
    pol_mutex_lock(&server->connections_lock);
    for (Connection *one = server->connections; one; one = one->next)
        if (pol_fd_wait(one->input.fd, POL_READABLE, POL_NOWAIT) < 0 &&
            atomic_exchange(&one->idle, false))
            pol_fd_close(one->input.fd); // its goroutine's read fails with POL_ECLOSED
    pol_mutex_unlock(&server->connections_lock);
    pol_group_cancel_at(server->group, pol_now() + DRAIN_TIME);
    pol_group_wait(server->group);
}

typedef struct Options {
    long port, idle_ms;
    int result;
} Options;

static int run_server(const Options *options)
{
    POL_SCOPED pol_region *cache = cache_new();
    if (!cache)
        return POL_ENOMEM;
    char text[POL_ADDRESS_TEXT_SIZE];
    snprintf(text, sizeof text, "127.0.0.1:%ld", options->port);
    pol_chan *stop;
    Server *server;
    pol_address address;
    int result;
    if ((result = pol_signal_subscribe(&stop, cache, (int[]){SIGTERM, SIGINT}, 2)) != POL_OK ||
        (result = start_server(&server, cache, text, options->idle_ms * POL_MSEC)) != POL_OK ||
        (result = pol_local_address(server->listener, &address)) != POL_OK)
        return result;
    printf("listening on %s\n", pol_address_text(&address, text, sizeof text));
    fflush(stdout);

    pol_recv(stop, NULL);
    pol_signal_unsubscribe(stop); // a second signal ends the process at once
    drain(server);
    return POL_OK;
}

static void app(void *argument)
{
    Options *options = argument;
    options->result = run_server(options);
}

int main(int argc, char **argv)
{
    Options options = {.port = argc > 1 ? parse_number(argv[1]) : -1,
                       .idle_ms = argc > 2 ? parse_number(argv[2]) : DEFAULT_IDLE_MS};
    if (argc > 3 || options.port < 0 || options.port > 65535 || options.idle_ms < 1 ||
        options.idle_ms > INT32_MAX) {
        fprintf(stderr, "usage: http_server PORT [IDLE_MILLISECONDS]\nPort 0 picks a free one.\n");
        return 2;
    }
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});

    int result = pol_run(NULL, app, &options);
    if (result == POL_OK && (result = options.result) == POL_OK)
        return 0;
    fprintf(stderr, "http_server: cannot serve on port %ld: %s\n", options.port,
            pol_strerror(result));
    return 1;
}
