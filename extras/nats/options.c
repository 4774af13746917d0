/* Checking a user's options, and turning them into those of libnats. */
#include "broker.h"

#include <stdarg.h>
#include <string.h>

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
#define MAX_BROKERS 32
#define MAX_CAPACITY 1000000
#define MAX_REPLICAS 5

int pol__nats_fail(struct problem *problem, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(problem->text, sizeof problem->text, format, arguments);
    va_end(arguments);
    return code;
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

static bool is_port(const char *text)
{
    char *end;
    long port = strtol(text, &end, 10);
    return *text >= '0' && *text <= '9' && !*end && port >= 1 && port <= UINT16_MAX;
}

/* libnats would take a missing host for this machine, and any scheme for its own. */
static bool is_url(const char *url)
{
    if (!starts_with(url, "nats://") && !starts_with(url, "tls://"))
        return false;
    const char *at = strrchr(url, '@'), *host = at ? at + 1 : strchr(url, '/') + 2;
    const char *end = *host == '[' ? strchr(host, ']') : host + strcspn(host, ":/ ");
    if (!end || end == host + (*host == '['))
        return false;
    end += *end == ']';
    return !*end || (*end == ':' && is_port(end + 1));
}

/* Cuts `list` into pieces. */
static int set_brokers(struct broker_settings *settings, char *list, struct problem *problem)
{
    natsOptions *nats = settings->nats;
    const char *urls[MAX_BROKERS];
    int count = 0;
    bool secure = false;
    for (char *url; (url = strsep(&list, ","));) {
        url += strspn(url, " ");
        if (count == MAX_BROKERS)
            return pol__nats_fail(problem, POL_EINVAL, ".url has over %d brokers", MAX_BROKERS);
        if (!is_url(url))
            return pol__nats_fail(problem, POL_EINVAL,
                                  ".url must be nats://HOST:PORT or tls://HOST:PORT, or several "
                                  "of those with commas between them");
        secure |= starts_with(url, "tls://");
        urls[count++] = url;
    }
    settings->is_secure = secure;
    if (secure && natsOptions_SetSecure(nats, true) != NATS_OK)
        return pol__nats_fail(problem, -ENOTSUP, "libnats cannot set up TLS");
    if (natsOptions_SetServers(nats, urls, count) != NATS_OK)
        return pol__nats_fail(problem, POL_ENOMEM, "out of memory");
    return POL_OK;
}

static int check(const pol_nats_options *options, struct problem *problem)
{
    const char *name = options->queue;
    if (!name || !*name || name[strspn(name, NAME_CHARACTERS)] || strlen(name) > MAX_QUEUE_NAME)
        return pol__nats_fail(problem, POL_EINVAL,
                              ".queue must be a name of 1 to %d letters, digits, '-' and '_'",
                              MAX_QUEUE_NAME);
    if (!options->url)
        return pol__nats_fail(problem, POL_EINVAL, ".url is missing; there is no default broker");
    if (options->capacity > MAX_CAPACITY)
        return pol__nats_fail(problem, POL_EINVAL, ".capacity may be at most %d", MAX_CAPACITY);
    int64_t delay = options->redeliver_after;
    if (delay != 0 && (delay < 100 * POL_MSEC || delay > 24 * POL_SEC * 3600))
        return pol__nats_fail(problem, POL_EINVAL,
                              ".redeliver_after is in nanoseconds, from 100 * POL_MSEC to a day");
    if (options->replicas < 0 || options->replicas > MAX_REPLICAS)
        return pol__nats_fail(problem, POL_EINVAL, ".replicas must be from 1 to %d", MAX_REPLICAS);
    for (size_t i = 0; i < sizeof options->pol_impl_reserved / sizeof(uint64_t); i++) {
        if (options->pol_impl_reserved[i])
            return pol__nats_fail(problem, POL_EINVAL, "the options' reserved words must be zero");
    }
    return POL_OK;
}

int pol__nats_read_options(struct broker_settings *settings, const pol_nats_options *options,
                           struct problem *problem)
{
    int result = check(options, problem);
    if (result != POL_OK)
        return result;
    snprintf(settings->queue, sizeof settings->queue, "%s", options->queue);
    settings->redeliver_after = options->redeliver_after;
    settings->replicas = options->replicas ? options->replicas : 1;

    char *list = strdup(options->url);
    if (list && natsOptions_Create(&settings->nats) == NATS_OK)
        result = set_brokers(settings, list, problem);
    else
        result = pol__nats_fail(problem, POL_ENOMEM, "out of memory");
    free(list);
    if (result != POL_OK)
        return result;

    natsOptions_SetWriteDeadline(settings->nats, SILENCE_LIMIT / POL_MSEC);
    natsOptions_SetPingInterval(settings->nats, SILENCE_LIMIT / POL_MSEC);
    if (options->configure && (result = options->configure(options->context, settings->nats)))
        return pol__nats_fail(problem, result, ".configure failed: %s", pol_strerror(result));
    /* The session reconnects, so that it sees the queue before anything old is sent to it. */
    natsOptions_SetAllowReconnect(settings->nats, false);
    natsOptions_SetRetryOnFailedConnect(settings->nats, false, NULL, NULL);
    return POL_OK;
}
