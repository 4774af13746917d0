/* pol_resolve and pol_address_text. The input is a list of addresses, one a line. The resolver is
 * mocked, so no name leaves the process, and no address is ever connected to.
 *
 * - An address that is accepted, written as text, resolves to the same bytes.
 * - A port in digits, or that of a service, is the port that results, and a path is kept as it is.
 * - The resolver is given the whole host, and nothing else.
 * - Text that does not fit is cut short and terminated. */
#include "stress/fuzz/fuzz.h"

#include <polder.h>

#include <ctype.h>
#include <netdb.h>

#define CAPACITY 4

static const char *current;

int __real_getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                       struct addrinfo **found);
__typeof__(__real_getaddrinfo) __wrap_getaddrinfo;

static void check_is_whole_host(const char *host)
{
    const char *start = current + (*current == '[');
    CHECK(strncmp(start, host, strlen(host)) == 0);
    CHECK(start[strlen(host)] == (*current == '[' ? ']' : ':'));
}

/* It knows one host and one service. The C library only ever converts numbers. */
int __wrap_getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                       struct addrinfo **found)
{
    if (!host) {
        host = "127.0.0.1";
    } else if (!(hints->ai_flags & AI_NUMERICHOST)) {
        check_is_whole_host(host);
        host = strcmp(host, "known.test") == 0 ? "127.0.0.2" : host;
    }
    if (service && !(hints->ai_flags & AI_NUMERICSERV) && strcmp(service, "known") == 0)
        service = "4711";
    struct addrinfo numeric = *hints;
    numeric.ai_flags |= AI_NUMERICHOST | AI_NUMERICSERV;
    return __real_getaddrinfo(host, service, &numeric, found);
}

static int resolve(pol_address *addresses, pol_network network, const char *text)
{
    current = text;
    return pol_resolve(addresses, CAPACITY, network, text, POL_FOREVER);
}

static void check_address(const pol_address *address, pol_network network, const char *given)
{
    char text[POL_ADDRESS_TEXT_SIZE];
    pol_address_text(address, text, sizeof text);
    if (network == POL_UNIX) {
        CHECK(strcmp(text, given) == 0 && pol_address_port(address) == POL_EINVAL);
    } else {
        const char *port = strrchr(given, ':');
        CHECK(port++);
        if (strcasecmp(port, "known") == 0)
            port = "4711";
        if (!port[strspn(port, "0123456789")])
            CHECK(*port && pol_address_port(address) == strtol(port, NULL, 10));
        else /* one of the services that Polder knows by itself */
            CHECK(isalpha((unsigned char)*port) && pol_address_port(address) > 0 &&
                  pol_address_port(address) < 1024);
    }

    pol_address again[CAPACITY];
    CHECK(resolve(again, network, text) == 1);
    CHECK(again->size == address->size && !memcmp(again->storage, address->storage, again->size));

    size_t room = 1 + strlen(given) % strlen(text);
    char *start = malloc(room);
    pol_address_text(address, start, room);
    CHECK(strlen(start) == room - 1 && strncmp(start, text, room - 1) == 0);
    free(start);
}

static void check_lines(void *lines)
{
    static const pol_network networks[] = {POL_TCP, POL_UDP, POL_UNIX};
    for (char *rest = lines, *line; (line = strsep(&rest, "\n"));) {
        char *text = copy_as_text(line, strlen(line));
        for (size_t i = 0; i < sizeof networks / sizeof *networks; i++) {
            pol_address addresses[CAPACITY];
            int count = resolve(addresses, networks[i], text);
            CHECK(count != 0 && count <= CAPACITY);
            for (int at = 0; at < count; at++)
                check_address(&addresses[at], networks[i], text);
        }
        free(text);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *lines = copy_as_text(data, size);
    CHECK(pol_run(&(pol_config){.workers = 1}, check_lines, lines) == POL_OK);
    free(lines);
    return 0;
}
