/* Takes a request from a connection, a line at a time. The result depends only on the bytes, and
 * not on the pieces in which they arrive. */
#include "request.h"

#include <string.h>

#define CHUNK_LINE_ALLOWANCE 128

static const char URI_TOO_LONG[] = "414 URI Too Long",
                  FIELDS_TOO_LARGE[] = "431 Request Header Fields Too Large";

// How many more bytes some lines may take, at most MAX_HEAD; and the refusal beyond that.
typedef struct Budget {
    size_t left;
    Verdict refusal;
} Budget;

static size_t least(size_t one, size_t other)
{
    return one < other ? one : other;
}

static size_t buffered(const Input *input)
{
    return input->end - input->start;
}

static bool starts_with(const Input *input, const char *text)
{
    size_t size = strlen(text);
    return buffered(input) >= size && memcmp(input->bytes + input->start, text, size) == 0;
}

bool request_has_begun(const Input *input)
{
    return buffered(input) > 2 || memcmp(input->bytes + input->start, "\r\n", buffered(input)) != 0;
}

static Verdict read_failure(ssize_t result)
{
    return result == POL_ETIMEDOUT ? "408 Request Timeout" : GONE;
}

Verdict read_more(Input *input)
{
    memmove(input->bytes, input->bytes + input->start, buffered(input));
    input->end = buffered(input);
    input->start = 0;
    ssize_t count =
        pol_read(input->fd, input->bytes + input->end, MAX_HEAD - input->end, input->deadline);
    if (count <= 0)
        return read_failure(count);
    input->end += (size_t)count;
    return ACCEPTED;
}

// Returns the index of the first control character other than a tab, from `at` on; or `size`.
static size_t find_control(const char *text, size_t at, size_t size)
{
    for (;; at++) {
        while (at < size && text[at] >= ' ' && text[at] <= '~') // nearly all, so it is kept short
            at++;
        if (at == size || (text[at] != '\t' && (unsigned char)text[at] < 0x80))
            return at;
    }
}

// The line is good until the next read. It must end in CRLF: a bare CR or LF is refused.
static Verdict read_line(Input *input, Budget *budget, char **line)
{
    for (size_t length = 0;;) {
        char *text = input->bytes + input->start;
        size_t size = least(buffered(input), budget->left);
        length = find_control(text, length, size);
        if (length < size && text[length] != '\r')
            return BAD_REQUEST;
        if (length + 2 <= size) {
            if (text[length + 1] != '\n')
                return BAD_REQUEST;
            text[length] = '\0';
            input->start += length + 2;
            budget->left -= length + 2;
            *line = text;
            return ACCEPTED;
        }
        Verdict verdict = size == budget->left ? budget->refusal : read_more(input);
        if (verdict != ACCEPTED)
            return verdict;
    }
}

static Verdict read_head(Input *input, pol_region *region, Request *request)
{
    Budget budget = {MAX_HEAD, URI_TOO_LONG};
    char *line;
    Verdict verdict = read_line(input, &budget, &line);
    if (verdict == ACCEPTED && !*line) // some clients send one after a body
        verdict = read_line(input, &budget, &line);
    if (verdict != ACCEPTED) {
        if (starts_with(input, "HEAD ")) // even its refusal must have no body
            request->method = METHOD_HEAD;
        return verdict;
    }
    if ((verdict = parse_request_line(request, line)) != ACCEPTED)
        return verdict;
    size_t size = strlen(request->target) + 1;
    char *target = pol_alloc_bytes(region, size);
    if (!target)
        return NO_MEMORY;
    request->target = memcpy(target, request->target, size);

    budget.refusal = FIELDS_TOO_LARGE;
    while (verdict == ACCEPTED && (verdict = read_line(input, &budget, &line)) == ACCEPTED && *line)
        verdict = parse_header(request, line);
    return verdict == ACCEPTED ? finish_head(request) : verdict;
}

static Verdict read_bytes(Input *input, char *into, size_t size)
{
    size_t ready = least(buffered(input), size);
    memcpy(into, input->bytes + input->start, ready);
    input->start += ready;
    if (ready == size)
        return ACCEPTED;
    int result = pol_read_full(input->fd, into + ready, size - ready, NULL, input->deadline);
    return result == POL_OK ? ACCEPTED : read_failure(result);
}

// Adds a chunk's data to the body. The room doubles, and what it outgrows goes with the region.
static Verdict read_chunk(Input *input, pol_region *region, Request *request, size_t size,
                          size_t *room)
{
    if (size > MAX_BODY - request->size)
        return TOO_LARGE;
    if (request->size + size > *room) {
        *room = least(2 * (request->size + size), MAX_BODY);
        char *body = pol_alloc_bytes(region, *room);
        if (!body)
            return NO_MEMORY;
        request->body = request->size ? memcpy(body, request->body, request->size) : body;
    }
    Verdict verdict = read_bytes(input, request->body + request->size, size);
    request->size += size;
    char *empty;
    return verdict == ACCEPTED ? read_line(input, &(Budget){2, BAD_REQUEST}, &empty) : verdict;
}

static Verdict read_chunked_body(Input *input, pol_region *region, Request *request)
{
    // Each chunk earns a little, so that extensions cannot make a small body go on for gigabytes.
    Budget budget = {MAX_HEAD, TOO_LARGE};
    Verdict verdict;
    char *line;
    size_t size, room = 0;
    while ((verdict = read_line(input, &budget, &line)) == ACCEPTED &&
           (verdict = parse_chunk_size(line, &size)) == ACCEPTED && size > 0 &&
           (verdict = read_chunk(input, region, request, size, &room)) == ACCEPTED)
        budget.left = least(budget.left + CHUNK_LINE_ALLOWANCE, MAX_HEAD);

    budget = (Budget){MAX_HEAD, FIELDS_TOO_LARGE};
    while (verdict == ACCEPTED && (verdict = read_line(input, &budget, &line)) == ACCEPTED && *line)
        verdict = parse_trailer(line);
    return verdict;
}

Verdict read_request(Input *input, pol_region *region, Request *request)
{
    static const char go_on[] = "HTTP/1.1 100 Continue\r\n\r\n";
    Verdict verdict = read_head(input, region, request);
    if (verdict != ACCEPTED || (!request->is_chunked && request->size == 0))
        return verdict;
    if (request->expects_continue && (request->is_chunked || buffered(input) < request->size) &&
        pol_write(input->fd, go_on, sizeof go_on - 1, NULL, input->deadline) != POL_OK)
        return GONE;
    if (request->is_chunked)
        return read_chunked_body(input, region, request);
    request->body = pol_alloc_bytes(region, request->size);
    return request->body ? read_bytes(input, request->body, request->size) : NO_MEMORY;
}
