/* The HTTP example with its clients in the same process, for a simulated run:
 *
 *     polder stress --simulate --runs 10000 -- http_clients
 *     http_clients SEEDS        tries so many seeds in this process
 *
 * Each client has a key of its own, so it knows what a GET may give. Half of the runs rule out
 * resets, partitions and an early shutdown. In those every request must be answered. */
#define main http_server_main
int main(int argc, char **argv);
#include "../examples/http_server.c" // NOLINT(bugprone-suspicious-include)
#undef main

#define ADDRESS "server:8080"
#define CHECK(condition) \
    ((condition) ? (void)0 : pol_explore_fail("line %d: expected %s", __LINE__, #condition))

enum {
    CLIENTS = 3,
    REQUESTS = 8,
    LARGEST_VALUE = 70000,
    IDLE_MS = 300000, /* more than the delays of one request can add up to */
    NO_REPLY = 0
};

typedef struct Scene {
    bool is_rough;
    _Atomic int creators; /* of the key that all try to create */
} Scene;

typedef struct Client {
    Scene *scene;
    int id;
    pol_fd fd;
    pol_reader *reader;          /* NULL while it has no connection */
    int versions;                /* that it has sent */
    int stored;                  /* the last that is known to be stored; 0 for none */
    bool in_doubt[REQUESTS + 1]; /* sent with no reply, so it may yet be stored at any time */
    char *value, *body;
} Client;

typedef struct Response {
    int status;
    size_t size;
    bool closes;
} Response;

static unsigned below(unsigned bound)
{
    return (unsigned)(pol_random() % bound);
}

/* A value begins with its version, and the rest follows from that and its size. */
static void make_value(char *value, int version, size_t size)
{
    for (size_t i = 0; i < size; i++)
        value[i] = (char)(i == 0 ? (size_t)version : (size_t)version + size + i * 7);
}

/* ---- One exchange ---- */

static void hang_up(Client *client)
{
    pol_fd_close(client->fd);
    client->reader = NULL;
}

static void call_up(Client *client)
{
    if (client->reader)
        return;
    pol_dial(&client->fd, POL_TCP, ADDRESS, POL_FOREVER);
    client->reader = pol_reader_new(pol_local(), client->fd, 0);
}

/* A failure shows when the reply is read. */
static void say(Client *client, const char *bytes, size_t size)
{
    call_up(client);
    pol_write(client->fd, bytes, size, NULL, POL_FOREVER);
}

#define SAY(client, ...) say_text(client, pol_sprintf(pol_local(), __VA_ARGS__))
static void say_text(Client *client, const char *text)
{
    say(client, text, strlen(text));
}

static bool read_response(Client *client, Response *response, bool has_body)
{
    pol_line line;
    if (pol_reader_line(client->reader, &line, POL_FOREVER) != POL_OK || !line.delimited)
        return false;
    CHECK(line.carriage_return && !strncmp(line.text, "HTTP/1.1 ", 9));
    response->status = (int)strtol(line.text + 9, NULL, 10);
    do {
        if (pol_reader_line(client->reader, &line, POL_FOREVER) != POL_OK || !line.delimited)
            return false;
        if (!strncmp(line.text, "Content-Length: ", 16))
            response->size = strtoul(line.text + 16, NULL, 10);
        response->closes |= !strcmp(line.text, "Connection: close");
    } while (line.text[0]);
    CHECK(response->size <= LARGEST_VALUE);
    return !has_body || pol_reader_read_full(client->reader, client->body, response->size, NULL,
                                             POL_FOREVER) == POL_OK;
}

static Response hear(Client *client, bool has_body)
{
    Response response = {0};
    if (!client->reader || !read_response(client, &response, has_body)) {
        CHECK(client->scene->is_rough);
        response = (Response){NO_REPLY, .closes = true};
    } else if (response.closes) {
        ssize_t more = pol_reader_read(client->reader, &(char){0}, 1, POL_FOREVER);
        CHECK(more == 0 || (more < 0 && client->scene->is_rough));
    }
    if (response.closes)
        hang_up(client);
    return response;
}

static void expect_status(Client *client, int status)
{
    Response response = hear(client, true);
    CHECK(response.status == status || response.status == NO_REPLY);
}

/* ---- Requests ---- */

static void say_in_chunks(Client *client, size_t size)
{
    for (size_t sent = 0, part; sent < size; sent += part) {
        part = below(2) ? size - sent : 1 + below((unsigned)(size - sent));
        SAY(client, "%zx\r\n", part);
        say(client, client->value + sent, part);
        SAY(client, "\r\n");
    }
    SAY(client, "0\r\n\r\n");
}

static void put(Client *client)
{
    size_t size = 1 + below(below(4) ? 100 : LARGEST_VALUE);
    int version = ++client->versions;
    bool is_chunked = below(2), asks_first = below(3) == 0;
    make_value(client->value, version, size);
    SAY(client, "PUT /kv/%d HTTP/1.1\r\nHost: server\r\n%s%s\r\n", client->id,
        asks_first ? "Expect: 100-continue\r\n" : "",
        is_chunked ? "Transfer-Encoding: chunked\r\n"
                   : pol_sprintf(pol_local(), "Content-Length: %zu\r\n", size));
    if (asks_first)
        expect_status(client, 100);
    if (!client->reader)
        return;
    if (is_chunked)
        say_in_chunks(client, size);
    else
        say(client, client->value, size);
    int status = hear(client, true).status;
    CHECK(status == NO_REPLY || status == 204 || (status == 201 && !client->stored));
    if (status == NO_REPLY)
        client->in_doubt[version] = true;
    else
        client->stored = version;
}

static void hear_value(Client *client)
{
    Response response = hear(client, true);
    if (response.status != 200) {
        CHECK(response.status == NO_REPLY || (response.status == 404 && !client->stored));
        return;
    }
    int version = (unsigned char)client->body[0];
    CHECK(version <= client->versions && (version == client->stored || client->in_doubt[version]));
    make_value(client->value, version, response.size);
    CHECK(!memcmp(client->value, client->body, response.size));
}

static void get(Client *client)
{
    SAY(client, "GET /kv/%d HTTP/1.%d\r\nHost: server\r\n\r\n", client->id, below(4) > 0);
    hear_value(client);
}

static void pipeline(Client *client)
{
    SAY(client,
        "HEAD / HTTP/1.1\r\nHost: server\r\n\r\nGET /kv/%d HTTP/1.1\r\nHost: server\r\n\r\n"
        "GET /nothing HTTP/1.1\r\nHost: server\r\n\r\n",
        client->id);
    bool ends_here = below(2);
    if (ends_here)
        pol_shutdown_write(client->fd);
    int status = hear(client, false).status;
    CHECK(status == 200 || status == NO_REPLY);
    hear_value(client);
    expect_status(client, 404);
    if (ends_here)
        hang_up(client);
}

static void create_shared_key(Client *client)
{
    SAY(client, "PUT /kv/shared HTTP/1.1\r\nHost: server\r\nIf-None-Match: *\r\n"
                "Content-Length: 1\r\n\r\nx");
    int status = hear(client, true).status;
    CHECK(status == 201 ? ++client->scene->creators == 1 : status == 412 || status == NO_REPLY);
}

/* The refusal must arrive although the server has not read all of the request. */
static void be_refused(Client *client)
{
    bool is_too_large = below(2);
    SAY(client, "PUT /kv/%d HTTP/1.1\r\n%sContent-Length: %d\r\n\r\n", client->id,
        is_too_large ? "Host: server\r\n" : "", MAX_BODY + is_too_large);
    say(client, client->value, below(3000));
    expect_status(client, is_too_large ? 413 : 400);
}

/* Half a value must not be stored: no GET may give version 0. */
static void give_up_halfway(Client *client)
{
    SAY(client, "PUT /kv/%d HTTP/1.1\r\nHost: server\r\nContent-Length: 10\r\n\r\n", client->id);
    say(client, "\0half", 5);
    if (below(2))
        expect_status(client, 408);
    hang_up(client);
}

static void run_client(Scene *scene, int id)
{
    static void (*const requests[])(Client *) = {
        put, put, put, get, get, pipeline, create_shared_key, be_refused, give_up_halfway};
    Client client = {scene, id, .value = pol_alloc(pol_local(), LARGEST_VALUE),
                     .body = pol_alloc(pol_local(), LARGEST_VALUE)};
    for (int i = 0; i < REQUESTS; i++) {
        requests[below(sizeof requests / sizeof *requests)](&client);
        pol_sleep(below(3) * POL_MSEC);
    }
    /* Else the server is left with an idle connection to close. */
    if (below(2))
        hang_up(&client);
}
POL_ROUTINE(run_client, Scene *, int);

/* ---- A run ---- */

static void play(void *unused)
{
    (void)unused;
    Scene *scene = pol_alloc(pol_local(), sizeof *scene);
    scene->is_rough = below(2);
    if (!scene->is_rough)
        pol_network_faults(POL_FAULT_ALL & ~POL_FAULT_RESET);

    POL_SCOPED pol_region *cache = cache_new();
    Server *server;
    CHECK(pol_host_enter("server") == POL_OK);
    CHECK(start_server(&server, cache, ADDRESS, IDLE_MS * POL_MSEC) == POL_OK);
    pol_group *clients = pol_group_new(pol_local());
    for (int id = 0; id < CLIENTS; id++) {
        CHECK(pol_host_enter(pol_sprintf(pol_local(), "client%d", id)) == POL_OK);
        CHECK(POL_GO_IN(clients, run_client, scene, id) == POL_OK);
    }
    pol_host_enter(NULL);

    if (scene->is_rough && below(2)) {
        pol_sleep(below(10) * POL_MSEC);
        pol_host_partition("server", "client0");
        pol_sleep(below(2) ? below(100) * POL_MSEC : 1000 * POL_SEC);
        pol_host_heal(NULL, NULL);
    }
    pol_group_wait_until(clients, scene->is_rough && below(2) ? pol_now() + below(10) * POL_MSEC
                                                              : POL_FOREVER);
    int64_t began = pol_now();
    drain(server);
    CHECK(pol_now() - began < 2 * DRAIN_TIME && !server->connections);
    pol_group_wait(clients);
}

int main(int argc, char **argv)
{
    if (argc == 1)
        return pol_run(NULL, play, NULL) != POL_OK;
    pol_explore_options options = {.runs = parse_number(argv[1]), .simulate = true};
    if (argc > 2 || options.runs < 1) {
        fputs("usage: http_clients SEEDS | polder stress --simulate -- http_clients\n", stderr);
        return 2;
    }
    return pol_explore(&options, play, NULL) != 0;
}
