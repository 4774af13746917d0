/* The requests of http_server.c, as RFC 9110 and 9112 define them. read.c takes lines and bodies
 * from a connection, and parse.c says what each line means. */
#ifndef HTTP_REQUEST_H
#define HTTP_REQUEST_H

#include <polder.h>

#define MAX_HEAD 8192      // the request line and headers; 414 or 431 beyond it
#define MAX_BODY (1 << 20) // 413

// Reading or parsing ends in one of these, or in the status of another refusal. After a refusal
// nobody knows where the next request begins, so the connection must close.
typedef const char *Verdict;
extern const char ACCEPTED[], GONE[], BAD_REQUEST[], TOO_LARGE[], NO_MEMORY[];

typedef enum Method {
    METHOD_UNKNOWN, // 501
    METHOD_GET,
    METHOD_HEAD,
    METHOD_PUT,
    METHOD_NOT_ALLOWED // a standard one that no resource of ours has; 405
} Method;

// All-zero before it is read.
typedef struct Request {
    Method method;
    char *target; // the path and query, as they were sent
    bool is_http10, keep_alive;
    bool has_body; // even an empty one
    char *body;
    size_t size;
    bool is_partial, is_encoded; // the body has a Content-Range, or a Content-Encoding

    // We give out no entity tags, so only "*" can match.
    bool if_match_any, if_match_tag, if_none_match_any;

    // For parse.c and read.c.
    bool has_host, wants_close, wants_keep_alive, expects_continue;
    bool has_transfer_encoding, is_chunked, has_other_coding;
} Request;

/* ---- read.c ---- */

typedef struct Input {
    pol_fd fd;
    char *bytes;       // MAX_HEAD of them
    size_t start, end; // of those that are read and not used yet
    int64_t deadline;
} Input;

// Whether the input holds more than the one empty line that may come before a request.
bool request_has_begun(const Input *input);
Verdict read_more(Input *input);
// Reads a whole request into `region`. It sends "100 Continue" to a client that waits for that.
Verdict read_request(Input *input, pol_region *region, Request *request);

/* ---- parse.c: these take a line with no control character but tabs, and cut it up ---- */

// Leaves the target pointing into the line.
Verdict parse_request_line(Request *request, char *line);
Verdict parse_header(Request *request, char *line);
// Checks the headers against each other, after the last.
Verdict finish_head(Request *request);
Verdict parse_chunk_size(const char *line, size_t *size);
Verdict parse_trailer(char *line);

// -1 unless it is all digits. A number that overflows is LONG_MAX.
long parse_number(const char *text);

#endif
