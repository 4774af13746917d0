/* A key-value cache over HTTP, on 127.0.0.1:
 *
 *     GET /          a greeting
 *     PUT /kv/KEY    stores the body: 201 if the key is new, else 204
 *     GET /kv/KEY    the stored body, or 404
 *
 * Each connection has a goroutine, and each request a plain region. The cache is a collected
 * region: a value that is overwritten is simply dropped, even while others are still sending it.
 *
 * It speaks a subset of HTTP/1.0 and 1.1: GET, HEAD and PUT; lines that end in CRLF; bodies with a
 * Content-Length; keep-alive, pipelining and Expect: 100-continue. A key is the rest of the target,
 * as it was sent. SIGTERM or SIGINT ends it, once the requests that have begun are answered. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE // memmem and strcasestr
#endif
#include <polder.h>

#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <time.h>

#define MAX_HEAD 8192               // the request line and headers; 431 or 414 beyond it
#define MAX_BODY (1 << 20)          // 413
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

    int64_t idle_limit;
    atomic_bool draining;
    pol_mutex connections_lock;
    Connection *connections;
} Server;

struct Connection {
    Connection *next, **link;
    pol_fd fd;
    atomic_bool idle; // between requests; whoever clears it decides whether there is another
    char *input;      // MAX_HEAD bytes, of which `buffered` are read and not used yet
    size_t buffered;
    time_t dated;
    char date[sizeof "Thu, 01 Jan 1970 00:00:00 GMT"];
};

typedef struct Request {
    char *method, *target;
    bool is_http10, keep_alive, expects_continue;
    long length; // of the body; -1 if it is not given
    char *body;
} Request;

typedef struct Reply {
    const char *status;
    const char *headers;
    const char *body;
    size_t size;
} Reply;

// Reading a request ends in one of these, or in the status of a refusal.
static const char ACCEPTED[] = "accepted", GONE[] = "gone";
static const char BAD_REQUEST[] = "400 Bad Request", NO_MEMORY[] = "503 Service Unavailable";

/* ---- The application ---- */

static Reply text_reply(const char *status, const char *text)
{
    return (Reply){status, "Content-Type: text/plain\r\n", text, strlen(text)};
}

static Reply get_value(Server *server, const char *key)
{
    pol_rwmutex_rlock(&server->values_lock);
    const Value *found = pol_map_get(server->values, pol_key_string(key));
    Value value = found ? *found : (Value){0};
    pol_rwmutex_runlock(&server->values_lock);
    if (!found)
        return text_reply("404 Not Found", "No such key\n");
    return (Reply){"200 OK", "Content-Type: application/octet-stream\r\n", value.bytes, value.size};
}

static Reply put_value(Server *server, const char *key, const char *body, size_t size)
{
    Value value = {size ? pol_alloc_bytes(server->cache, size) : NULL, size}, *place = NULL;
    bool added = false;
    if (value.bytes)
        memcpy(value.bytes, body, size);
    if (value.bytes || size == 0) {
        pol_rwmutex_lock(&server->values_lock);
        if ((place = pol_map_insert(server->values, pol_key_string(key), &added)))
            *place = value;
        pol_rwmutex_unlock(&server->values_lock);
    }
    if (!place)
        return text_reply("507 Insufficient Storage", "The cache is full\n");
    return text_reply(added ? "201 Created" : "204 No Content", "");
}

static Reply route(Server *server, const Request *request)
{
    bool is_get = !strcmp(request->method, "GET") || !strcmp(request->method, "HEAD");
    if (!strcmp(request->target, "/"))
        return is_get ? text_reply("200 OK", "Hello from Polder\n")
                      : (Reply){"405 Method Not Allowed", "Allow: GET, HEAD\r\n", "", 0};
    if (strncmp(request->target, "/kv/", 4) != 0 || !request->target[4])
        return text_reply("404 Not Found", "No such page\n");
    const char *key = request->target + 4;
    if (is_get)
        return get_value(server, key);
    if (strcmp(request->method, "PUT") != 0)
        return (Reply){"405 Method Not Allowed", "Allow: GET, HEAD, PUT\r\n", "", 0};
    if (request->length < 0)
        return text_reply("411 Length Required", "");
    return put_value(server, key, request->body, (size_t)request->length);
}

/* ---- Parsing ---- */

// Cuts off and returns what comes before `separator`; NULL if there is none.
static char *cut(char **text, char separator)
{
    char *start = *text, *end = strchr(start, separator);
    if (!end)
        return NULL;
    *end = '\0';
    *text = end + 1;
    return start;
}

// NULL also if the line has a control character in it.
static char *cut_line(char **text)
{
    char *start = *text, *end = start;
    while ((unsigned char)*end >= ' ' || *end == '\t')
        end++;
    if (end[0] != '\r' || end[1] != '\n')
        return NULL;
    *end = '\0';
    *text = end + 2;
    return start;
}

static char *trim(char *text)
{
    text += strspn(text, " \t");
    for (char *end = text + strlen(text); end > text && (end[-1] == ' ' || end[-1] == '\t');)
        *--end = '\0';
    return text;
}

// -1 unless it is all digits. A number that overflows is LONG_MAX.
static long parse_number(const char *text)
{
    return *text && !text[strspn(text, "0123456789")] ? strtol(text, NULL, 10) : -1;
}

static const char *parse_header(Request *request, char *line)
{
    char *name = cut(&line, ':');
    if (!name || !*name || strpbrk(name, " \t"))
        return BAD_REQUEST;
    if (!strcasecmp(name, "Content-Length")) {
        if (request->length >= 0 || (request->length = parse_number(trim(line))) < 0)
            return BAD_REQUEST;
    } else if (!strcasecmp(name, "Transfer-Encoding")) {
        return "501 Not Implemented";
    } else if (!strcasecmp(name, "Connection")) {
        if (strcasestr(line, "close"))
            request->keep_alive = false;
        else if (request->is_http10 && strcasestr(line, "keep-alive"))
            request->keep_alive = true;
    } else if (!strcasecmp(name, "Expect") && !request->is_http10) {
        if (strcasecmp(trim(line), "100-continue") != 0)
            return "417 Expectation Failed";
        request->expects_continue = true;
    }
    return ACCEPTED;
}

static const char *parse_head(Request *request, char *head)
{
    char *line = cut_line(&head);
    if (!line || !(request->method = cut(&line, ' ')) || !(request->target = cut(&line, ' ')) ||
        !*request->method || request->target[0] != '/' || strncmp(line, "HTTP/", 5) != 0)
        return BAD_REQUEST;
    request->keep_alive = !strcmp(line, "HTTP/1.1");
    request->is_http10 = !strcmp(line, "HTTP/1.0");
    if (!request->keep_alive && !request->is_http10)
        return "505 HTTP Version Not Supported";

    while ((line = cut_line(&head)) && *line) {
        const char *verdict = parse_header(request, line);
        if (verdict != ACCEPTED)
            return verdict;
    }
    if (!line)
        return BAD_REQUEST;
    return request->length > MAX_BODY ? "413 Content Too Large" : ACCEPTED;
}

/* ---- A connection ---- */

static const char *read_failure(ssize_t result)
{
    return result == POL_ETIMEDOUT ? "408 Request Timeout" : GONE;
}

static const char *read_more(Connection *connection, int64_t deadline)
{
    ssize_t count = pol_read(connection->fd, connection->input + connection->buffered,
                             MAX_HEAD - connection->buffered, deadline);
    if (count <= 0)
        return read_failure(count);
    connection->buffered += (size_t)count;
    return ACCEPTED;
}

// Moves the first `size` bytes of the input to `into`.
static void take_input(Connection *connection, char *into, size_t size)
{
    memcpy(into, connection->input, size);
    connection->buffered -= size;
    memmove(connection->input, connection->input + size, connection->buffered);
}

static const char *await_request(Server *server, Connection *connection)
{
    if (connection->buffered > 0)
        return ACCEPTED;
    // In this order, either we see that the drain has begun, or it sees that we are idle.
    connection->idle = true;
    bool draining = server->draining;
    const char *verdict =
        read_more(connection, draining ? POL_NOWAIT : pol_now() + server->idle_limit);
    bool spared = atomic_exchange(&connection->idle, false);
    return !spared || (draining && verdict != ACCEPTED) ? GONE : verdict;
}

static const char *read_head(Connection *connection, pol_region *region, Request *request,
                             int64_t deadline)
{
    const char *end;
    while (!(end = memmem(connection->input, connection->buffered, "\r\n\r\n", 4))) {
        if (memmem(connection->input, connection->buffered, "\n\n", 2))
            return BAD_REQUEST;
        if (connection->buffered == MAX_HEAD)
            return memchr(connection->input, '\n', MAX_HEAD) ? "431 Request Header Fields Too Large"
                                                             : "414 URI Too Long";
        const char *verdict = read_more(connection, deadline);
        if (verdict != ACCEPTED)
            return verdict;
    }
    size_t size = (size_t)(end + 4 - connection->input);
    char *head = pol_alloc_bytes(region, size + 1);
    if (!head)
        return NO_MEMORY;
    take_input(connection, head, size);
    head[size] = '\0';
    return parse_head(request, head);
}

static const char *read_body(Connection *connection, pol_region *region, Request *request,
                             int64_t deadline)
{
    static const char go_on[] = "HTTP/1.1 100 Continue\r\n\r\n";
    size_t size = (size_t)request->length;
    size_t ready = connection->buffered < size ? connection->buffered : size;
    if (!(request->body = pol_alloc_bytes(region, size)))
        return NO_MEMORY;
    take_input(connection, request->body, ready);
    if (request->expects_continue && ready < size &&
        pol_write(connection->fd, go_on, sizeof go_on - 1, NULL, deadline) != POL_OK)
        return GONE;
    int result = pol_read_full(connection->fd, request->body + ready, size - ready, NULL, deadline);
    return result == POL_OK ? ACCEPTED : read_failure(result);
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
    if (strncmp(reply.status, "204", 3) != 0)
        at = put_number(stpcpy(at, "\r\nContent-Length: "), reply.size);
    if (!request->keep_alive)
        at = stpcpy(at, "\r\nConnection: close");
    else if (request->is_http10)
        at = stpcpy(at, "\r\nConnection: keep-alive");
    at = stpcpy(stpcpy(stpcpy(at, "\r\n"), reply.headers), "\r\n");

    size_t head_size = (size_t)(at - text);
    if (reply.size == 0 || (request->method && !strcmp(request->method, "HEAD")))
        return pol_write(connection->fd, text, head_size, NULL, deadline);
    if (reply.size <= sizeof text - head_size) { // a short copy costs less than a second piece
        memcpy(at, reply.body, reply.size);
        return pol_write(connection->fd, text, head_size + reply.size, NULL, deadline);
    }
    struct iovec pieces[] = {{text, head_size}, {(char *)reply.body, reply.size}};
    return pol_writev(connection->fd, pieces, 2, NULL, deadline);
}

// Closing with input unread resets the connection, and the client might lose our last reply.
static void linger(Connection *connection)
{
    int64_t deadline = pol_now() + LINGER_TIME;
    pol_shutdown_write(connection->fd);
    while (pol_read(connection->fd, connection->input, MAX_HEAD, deadline) > 0 &&
           pol_now() < deadline)
        continue;
}

// Says whether the connection is good for another request.
static bool serve_request(Server *server, Connection *connection)
{
    const char *verdict = await_request(server, connection);
    if (verdict == GONE)
        return false;
    // All that the request needs goes with this region.
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.name = "request"});
    Request request = {.length = -1};
    int64_t deadline = pol_now() + server->idle_limit;
    if (verdict == ACCEPTED)
        verdict = region ? read_head(connection, region, &request, deadline) : NO_MEMORY;
    if (verdict == ACCEPTED && request.length > 0)
        verdict = read_body(connection, region, &request, deadline);
    if (verdict == GONE)
        return false;

    Reply reply = verdict == ACCEPTED ? route(server, &request) : text_reply(verdict, "");
    if (verdict != ACCEPTED || (server->draining && connection->buffered == 0))
        request.keep_alive = false;
    if (send_reply(connection, &request, reply, deadline) != POL_OK)
        return false;
    if (!request.keep_alive)
        linger(connection);
    return request.keep_alive;
}

static void serve_connection(Server *server, pol_fd fd)
{
    pol_region *own = pol_local();
    Connection connection = {.fd = fd, .input = own ? pol_alloc_bytes(own, MAX_HEAD) : NULL};

    pol_mutex_lock(&server->connections_lock);
    if ((connection.next = server->connections))
        connection.next->link = &connection.next;
    *(connection.link = &server->connections) = &connection;
    pol_mutex_unlock(&server->connections_lock);

    while (connection.input && serve_request(server, &connection))
        continue;

    pol_mutex_lock(&server->connections_lock);
    if ((*connection.link = connection.next))
        connection.next->link = connection.link;
    pol_mutex_unlock(&server->connections_lock);
    pol_fd_close(fd);
}
POL_ROUTINE(serve_connection, Server *, pol_fd);

/* ---- Starting and stopping ---- */

static void accept_connections(Server *server, pol_fd listener, pol_group *group)
{
    int result, reported = POL_OK;
    pol_fd fd;
    // Being out of descriptors or memory passes, and pol_accept pauses, so this does not spin.
    while ((result = pol_accept(listener, &fd, NULL, POL_FOREVER)) != POL_ECLOSED) {
        if (result == POL_OK && (result = POL_GO_IN(group, serve_connection, server, fd)) != POL_OK)
            pol_fd_close(fd);
        if (result != POL_OK && result != reported)
            fprintf(stderr, "http_server: cannot accept: %s\n", pol_strerror(reported = result));
    }
}
POL_ROUTINE(accept_connections, Server *, pol_fd, pol_group *);

static void drain(Server *server, pol_fd listener, pol_group *group)
{
    pol_fd_close(listener);
    server->draining = true;
    pol_mutex_lock(&server->connections_lock);
    for (Connection *one = server->connections; one; one = one->next)
        if (pol_fd_wait(one->fd, POL_READABLE, POL_NOWAIT) < 0 &&
            atomic_exchange(&one->idle, false))
            pol_fd_close(one->fd); // its goroutine's read fails with POL_ECLOSED
    pol_mutex_unlock(&server->connections_lock);
    pol_group_cancel_at(group, pol_now() + DRAIN_TIME);
    pol_group_wait(group);
}

typedef struct Options {
    long port, idle_ms;
    int result;
} Options;

static int run_server(const Options *options)
{
    POL_SCOPED pol_region *cache = pol_region_new(
        &(pol_region_options){.name = "cache", .gc = POL_GC_MOVING, .limit = MAX_CACHE});
    Server *server = cache ? pol_alloc(cache, sizeof *server) : NULL;
    pol_group *group = server ? pol_group_new(cache) : NULL;
    if (!group || !(server->values = POL_MAP_NEW(cache, POL_KEY_STRING, Value)))
        return POL_ENOMEM;
    server->cache = cache;
    server->idle_limit = options->idle_ms * POL_MSEC;

    char text[POL_ADDRESS_TEXT_SIZE];
    snprintf(text, sizeof text, "127.0.0.1:%ld", options->port);
    pol_chan *stop;
    pol_fd listener;
    pol_address address;
    int result;
    if ((result = pol_signal_subscribe(&stop, cache, (int[]){SIGTERM, SIGINT}, 2)) != POL_OK ||
        (result = pol_listen(&listener, POL_TCP, text)) != POL_OK ||
        (result = pol_local_address(listener, &address)) != POL_OK ||
        (result = POL_GO_IN(group, accept_connections, server, listener, group)) != POL_OK)
        return result;
    printf("listening on %s\n", pol_address_text(&address, text, sizeof text));
    fflush(stdout);

    pol_recv(stop, NULL);
    pol_signal_unsubscribe(stop); // a second signal ends the process at once
    drain(server, listener, group);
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
