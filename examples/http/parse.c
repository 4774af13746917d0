/* What the lines of a request mean. A number in brackets is a section of RFC 9112, or of 9110 where
 * it says so. */
#include "request.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define BLANKS " \t"
#define DIGITS "0123456789"

const char ACCEPTED[] = "accepted", GONE[] = "gone";
const char BAD_REQUEST[] = "400 Bad Request", TOO_LARGE[] = "413 Content Too Large",
           NO_MEMORY[] = "503 Service Unavailable";

/* ---- Words ---- */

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

static char *trim(char *text)
{
    while (*text == ' ' || *text == '\t')
        text++;
    for (char *end = text + strlen(text); end > text && (end[-1] == ' ' || end[-1] == '\t');)
        *--end = '\0';
    return text;
}

// Cuts off the next item of a list with commas, passing over empty ones; NULL at its end.
static char *cut_item(char **list)
{
    *list += strspn(*list, BLANKS ",");
    char *item = cut(list, ',');
    if (!item) {
        item = *list;
        *list += strlen(item);
    }
    return *item ? trim(item) : NULL;
}

static bool is_alnum_or(char character, const char *others)
{
    return isalnum((unsigned char)character) || (character && strchr(others, character));
}

static bool is_token(const char *text)
{
    const char *end = text;
    while (is_alnum_or(*end, "-!#$%&'*+.^_`|~"))
        end++;
    return end > text && !*end;
}

static bool is_escape(const char *text)
{
    return text[0] == '%' && isxdigit((unsigned char)text[1]) && isxdigit((unsigned char)text[2]);
}

long parse_number(const char *text)
{
    return *text && !text[strspn(text, DIGITS)] ? strtol(text, NULL, 10) : -1;
}

/* ---- The request line ---- */

// Returns what follows a host, which may be empty, and its optional port.
static char *skip_authority(char *text)
{
    char *bracket = *text == '[' ? strchr(text, ']') : NULL;
    if (bracket) {
        *bracket = '\0';
        bool is_ipv6 = inet_pton(AF_INET6, text + 1, &(struct in6_addr){0}) == 1;
        *bracket = ']';
        text = is_ipv6 ? bracket + 1 : text;
    } else {
        while (*text == '.' || is_alnum_or(*text, "-_~!$&'()*+,;=") || is_escape(text))
            text++;
    }
    if (*text == ':')
        for (text++; isdigit((unsigned char)*text);)
            text++;
    return text;
}

// The form that proxies are sent, which every server must take too [3.2.2].
static Verdict parse_absolute_target(Request *request, char *target)
{
    char *end = target;
    while (is_alnum_or(*end, "+-."))
        end++;
    if (!isalpha((unsigned char)*target) || strncmp(end, "://", 3) != 0)
        return BAD_REQUEST;
    if (strncasecmp(target, "http:", 5) != 0)
        return "421 Misdirected Request"; // even https, as this is no TLS [9110 7.4]
    char *host = end + 3, *path = skip_authority(host);
    if (path == host || *host == ':' || (*path && *path != '/' && *path != '?'))
        return BAD_REQUEST;
    if (*path != '/')
        *--path = '/';
    request->target = path;
    return ACCEPTED;
}

static Method method_named(const char *name)
{
    static const struct {
        const char *name;
        Method method;
    } methods[] = {
        {"GET", METHOD_GET},
        {"HEAD", METHOD_HEAD},
        {"PUT", METHOD_PUT},
        {"POST", METHOD_NOT_ALLOWED},
        {"DELETE", METHOD_NOT_ALLOWED},
        {"PATCH", METHOD_NOT_ALLOWED},
        {"OPTIONS", METHOD_NOT_ALLOWED},
        {"TRACE", METHOD_NOT_ALLOWED},
    };
    for (size_t i = 0; i < sizeof methods / sizeof *methods; i++)
        if (!strcmp(name, methods[i].name))
            return methods[i].method;
    return METHOD_UNKNOWN;
}

Verdict parse_request_line(Request *request, char *line)
{
    char *method = cut(&line, ' ');
    if (!method || !is_token(method))
        return BAD_REQUEST;
    request->method = method_named(method);
    char *target = cut(&line, ' '), *version = line;
    if (!target || strncmp(version, "HTTP/", 5) != 0 || !isdigit((unsigned char)version[5]) ||
        version[6] != '.' || !isdigit((unsigned char)version[7]) || version[8])
        return BAD_REQUEST;
    if (version[5] != '1')
        return "505 HTTP Version Not Supported";
    request->is_http10 = version[7] == '0'; // and a later one than 1.1 counts as 1.1 [9110 2.5]

    for (const char *at = target; (at = strpbrk(at, "\t#%")); at++)
        if (!is_escape(at))
            return BAD_REQUEST;
    if (*target == '/') {
        request->target = target;
        return ACCEPTED;
    }
    // These two ask for the server as a whole, and for a tunnel [3.2.3, 3.2.4].
    if ((!strcmp(method, "OPTIONS") && !strcmp(target, "*")) || !strcmp(method, "CONNECT"))
        return "501 Not Implemented";
    return parse_absolute_target(request, target);
}

/* ---- Headers ---- */

static Verdict parse_host(Request *request, char *value)
{
    if (request->has_host || *skip_authority(value))
        return BAD_REQUEST;
    request->has_host = true;
    return ACCEPTED;
}

static Verdict parse_length(Request *request, const char *value)
{
    long length = parse_number(value);
    if (request->has_body || length < 0)
        return BAD_REQUEST;
    request->has_body = true;
    request->size = (size_t)length;
    return ACCEPTED;
}

static Verdict parse_transfer_codings(Request *request, char *list)
{
    request->has_transfer_encoding = true;
    for (char *coding; (coding = cut_item(&list));) {
        if (request->is_chunked) // which must come last, and once [6.1]
            return BAD_REQUEST;
        request->is_chunked = !strcasecmp(coding, "chunked");
        request->has_other_coding |= !request->is_chunked;
    }
    return ACCEPTED;
}

static Verdict parse_expectations(Request *request, char *list)
{
    for (char *item; (item = cut_item(&list));) {
        if (strcasecmp(item, "100-continue") != 0)
            return "417 Expectation Failed";
        request->expects_continue = true;
    }
    return ACCEPTED;
}

// NULL for a folded line, and for space before the colon [5.1, 5.2].
static char *cut_field_name(char **line)
{
    char *name = cut(line, ':');
    return name && is_token(name) ? name : NULL;
}

Verdict parse_header(Request *request, char *line)
{
    char *name = cut_field_name(&line), *value = trim(line);
    if (!name)
        return BAD_REQUEST;
    if (!strcasecmp(name, "Host"))
        return parse_host(request, value);
    if (!strcasecmp(name, "Content-Length"))
        return parse_length(request, value);
    if (!strcasecmp(name, "Transfer-Encoding"))
        return parse_transfer_codings(request, value);
    if (!strcasecmp(name, "Expect") && !request->is_http10)
        return parse_expectations(request, value);

    if (!strcasecmp(name, "Connection")) {
        for (char *option; (option = cut_item(&value));) {
            request->wants_close |= !strcasecmp(option, "close");
            request->wants_keep_alive |= !strcasecmp(option, "keep-alive");
        }
    } else if (!strcasecmp(name, "Content-Encoding")) {
        for (char *coding; (coding = cut_item(&value));)
            request->is_encoded |= strcasecmp(coding, "identity") != 0;
    } else if (!strcasecmp(name, "Content-Range")) {
        request->is_partial = true;
    } else if (!strcasecmp(name, "If-Match")) {
        request->if_match_any |= !strcmp(value, "*");
        request->if_match_tag |= strcmp(value, "*") != 0;
    } else if (!strcasecmp(name, "If-None-Match")) {
        request->if_none_match_any |= !strcmp(value, "*");
    }
    return ACCEPTED;
}

Verdict finish_head(Request *request)
{
    if (!request->has_host && !request->is_http10)
        return BAD_REQUEST;
    if (request->has_transfer_encoding) {
        // A proxy in front of us might see the end of such a body elsewhere [6.1, 6.3].
        if (request->has_body || request->is_http10 || !request->is_chunked)
            return BAD_REQUEST;
        if (request->has_other_coding)
            return "501 Not Implemented";
        request->has_body = true;
    }
    request->keep_alive =
        !request->wants_close && (!request->is_http10 || request->wants_keep_alive);
    return request->size > MAX_BODY ? TOO_LARGE : ACCEPTED;
}

/* ---- Chunked bodies: extensions and trailers are passed over [7.1] ---- */

Verdict parse_chunk_size(const char *line, size_t *size)
{
    const char *rest = line + strspn(line, DIGITS "abcdefABCDEF");
    if (rest == line || (*rest && rest[strspn(rest, BLANKS)] != ';'))
        return BAD_REQUEST;
    *size = strtoul(line, NULL, 16); // ULONG_MAX if it overflows
    return ACCEPTED;
}

Verdict parse_trailer(char *line)
{
    return cut_field_name(&line) ? ACCEPTED : BAD_REQUEST;
}
