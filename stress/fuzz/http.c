/* The HTTP example's reader, on a connection that is mocked. The input is what a client sends.
 *
 * - The requests and the refusal are the same however the bytes are split.
 * - A request ends where its own bytes say: one byte fewer is no request.
 * - An accepted request, written out again with a length or in chunks, reads back the same. */
#include "examples/http/request.h"
#include "stress/fuzz/fuzz.h"

#define LONGEST_STREAM (3 * MAX_HEAD)
#define STRETCH 0xff

static struct connection {
    const char *bytes;
    size_t size, sent, piece;
    void *items[64]; /* of the request's region */
    size_t item_count;
} connection;

/* ---- The calls that the reader makes ---- */

ssize_t pol_read(pol_fd fd, void *buffer, size_t size, int64_t deadline)
{
    CHECK(size > 0); /* or the result would pass for the end of the stream */
    size_t left = connection.size - connection.sent;
    size = size < left ? size : left;
    size = size < connection.piece ? size : connection.piece;
    memcpy(buffer, connection.bytes + connection.sent, size);
    connection.sent += size;
    return (ssize_t)size;
}

int pol_read_full(pol_fd fd, void *buffer, size_t size, size_t *done, int64_t deadline)
{
    if (size > connection.size - connection.sent)
        return POL_EEOF;
    memcpy(buffer, connection.bytes + connection.sent, size);
    connection.sent += size;
    return POL_OK;
}

int pol_write(pol_fd fd, const void *data, size_t size, size_t *done, int64_t deadline)
{
    return POL_OK;
}

void *pol_alloc_bytes(pol_region *region, size_t size)
{
    CHECK(size <= MAX_BODY && connection.item_count < sizeof connection.items / sizeof(void *));
    return connection.items[connection.item_count++] = malloc(size);
}

/* ---- Properties ---- */

static Input connect_to(const char *bytes, size_t size, size_t piece)
{
    static char buffer[MAX_HEAD];
    while (connection.item_count)
        free(connection.items[--connection.item_count]);
    connection = (struct connection){.bytes = bytes, .size = size, .piece = piece};
    return (Input){.bytes = buffer};
}

/* With a `chunk` of 0 it gives the length. */
static void write_request(FILE *out, const Request *request, size_t chunk)
{
    static const char *const methods[] = {"BREW", "GET", "HEAD", "PUT", "POST"};
    fprintf(out, "%s %s HTTP/1.%d\r\nHost:\r\nConnection:%s\r\n%s%s%s%s%s",
            methods[request->method], request->target, !request->is_http10,
            request->keep_alive ? "keep-alive" : "close",
            request->if_match_any ? "If-Match:*\r\n" : "",
            request->if_match_tag ? "If-Match:\"\"\r\n" : "",
            request->if_none_match_any ? "If-None-Match:*\r\n" : "",
            request->is_partial ? "Content-Range:\r\n" : "",
            request->is_encoded ? "Content-Encoding:gzip\r\n" : "");
    if (request->has_body && chunk && !request->is_http10) {
        fputs("Transfer-Encoding:chunked\r\n\r\n", out);
        for (size_t at = 0; at < request->size; at += chunk) {
            size_t size = request->size - at < chunk ? request->size - at : chunk;
            fprintf(out, "%zx\r\n", size);
            fwrite(request->body + at, 1, size, out);
            fputs("\r\n", out);
        }
        fputs("0\r\n\r\n", out);
        return;
    }
    if (request->has_body)
        fprintf(out, "Content-Length:%zu\r\n", request->size);
    fputs("\r\n", out);
    if (request->size)
        fwrite(request->body, 1, request->size, out);
}

struct reading {
    struct text requests; /* those accepted, written out again */
    size_t first_end;     /* 0 if none was */
    size_t longest_target;
    Verdict verdict;
    bool ends_in_head;
};

static struct reading read_all(const char *bytes, size_t size, size_t piece, size_t chunk)
{
    struct reading reading = {0};
    FILE *out = text_begin(&reading.requests);
    Input input = connect_to(bytes, size, piece);
    Request request = {0};
    for (; (reading.verdict = read_request(&input, NULL, &request)) == ACCEPTED;
         request = (Request){0}) {
        CHECK(request.target[0] == '/' && !strpbrk(request.target, " \t\r\n#"));
        CHECK(request.size <= MAX_BODY && (request.has_body || request.size == 0));
        write_request(out, &request, chunk);
        if (!reading.first_end)
            reading.first_end = connection.sent - (input.end - input.start);
        if (strlen(request.target) > reading.longest_target)
            reading.longest_target = strlen(request.target);
        while (connection.item_count)
            free(connection.items[--connection.item_count]);
    }
    reading.ends_in_head = request.method == METHOD_HEAD;
    text_end(&reading.requests);
    return reading;
}

static void check_same(const struct reading *expected, const char *bytes, size_t size, size_t piece)
{
    struct reading found = read_all(bytes, size, piece, 0);
    CHECK(same_text(found.requests, expected->requests));
    CHECK(!strcmp(found.verdict, expected->verdict) &&
          found.ends_in_head == expected->ends_in_head);
    free(found.requests.bytes);
}

static void check_first_request(const char *bytes, size_t end)
{
    Input input = connect_to(bytes, end - 1, SIZE_MAX);
    CHECK(read_request(&input, NULL, &(Request){0}) == GONE);
    input = connect_to(bytes, end, SIZE_MAX);
    Request request = {0};
    CHECK(read_request(&input, NULL, &request) == ACCEPTED && !request_has_begun(&input));

    /* No other program can find different lines in the head, or a different end to the body. */
    const char *head_end = memmem(bytes, end, "\r\n\r\n", 4);
    CHECK(head_end && head_end + 4 - bytes <= MAX_HEAD);
    for (const char *at = bytes; at < head_end; at++)
        CHECK(at[0] && (at[0] == '\r') == (at[1] == '\n'));
    size_t head_size = (size_t)(head_end + 4 - bytes);
    CHECK(request.is_chunked || head_size + request.size == end);
    char *head = copy_as_text(bytes, head_size);
    CHECK(request.is_chunked == !!strcasestr(head, "\nTransfer-Encoding:"));
    CHECK(!request.is_chunked || !strcasestr(head, "\nContent-Length:"));
    const char *host = strcasestr(head, "\nHost:");
    CHECK(host ? !strcasestr(host + 1, "\nHost:") : request.is_http10);
    free(head);
}

/* STRETCH and a count stand for 32 times that many letters, so that short inputs reach limits. */
static size_t stretch(char *stream, const uint8_t *data, size_t size)
{
    size_t length = 0;
    for (size_t i = 0; i < size; i++) {
        bool stretches = data[i] == STRETCH && i + 1 < size;
        size_t count = stretches ? 32 * (size_t)data[++i] : 1;
        if (count > LONGEST_STREAM - length)
            break;
        memset(stream + length, stretches ? 'a' : data[i], count);
        length += count;
    }
    return length;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static char stream[LONGEST_STREAM];
    size_t length = stretch(stream, data, size), piece = 2 + size % 61;
    struct reading whole = read_all(stream, length, SIZE_MAX, 0);
    check_same(&whole, stream, length, piece);
    if (length < 1024) /* beyond that it is slow */
        check_same(&whole, stream, length, 1);
    if (whole.first_end)
        check_first_request(stream, whole.first_end);

    /* Our own headers may be longer than the client's. */
    if (whole.first_end && whole.longest_target < MAX_HEAD - 256) {
        struct reading again = {.requests = whole.requests, .verdict = GONE};
        check_same(&again, whole.requests.bytes, whole.requests.size, SIZE_MAX);
        struct text chunked = read_all(stream, length, SIZE_MAX, piece).requests;
        check_same(&again, chunked.bytes, chunked.size, SIZE_MAX);
        free(chunked.bytes);
    }
    free(whole.requests.bytes);
    return 0;
}
