/* The command line and the output of a benchmark program. */
#include "common/workload.h"

#include <ctype.h>
#include <errno.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

struct request request;

int parse_positive(const char *text)
{
    char *end;
    long value = strtol(text, &end, 10);
    return *end || value < 1 || value > INT_MAX ? 0 : (int)value;
}

/* Whether `given` is `name` with a number for each parameter. Stores those in the request. */
static bool match_workload(const char *name, const char *given)
{
    size_t length = strcspn(name, ":");
    if (strncmp(name, given, length) != 0)
        return false;
    given += length;
    long *parameter = request.parameters;
    for (name = strchr(name, ':'); name; name = strchr(name + 1, ':')) {
        if (given[0] != ':' || !isdigit((unsigned char)given[1]))
            return false;
        char *end;
        *parameter = strtol(given + 1, &end, 10);
        if (*parameter++ > INT_MAX)
            return false;
        given = end;
    }
    return *given == '\0';
}

void parse_request(int argc, char **argv, const struct workload *workloads)
{
    for (const struct workload *each = workloads; argc == 4 && each->name; each++) {
        if (match_workload(each->name, argv[1])) {
            request.workload = each;
            request.workers = parse_positive(argv[2]);
            request.size = parse_positive(argv[3]);
            break;
        }
    }
    if (request.workers && request.size)
        return;
    fprintf(stderr, "usage: %s WORKLOAD WORKERS SIZE\nworkloads:", argv[0]);
    for (const struct workload *each = workloads; each->name; each++)
        fprintf(stderr, " %s", each->name);
    fprintf(stderr, "\n");
    exit(2);
}

void run_request(void)
{
    printf("checksum %ld\n", request.workload->run(request.size));
    /* Not ru_maxrss, which starts at the size of the process that forked us. */
    report("peak_mib", (double)process_status("VmHWM") / 1024);
}

void report(const char *name, double value)
{
    printf("%s %.4f\n", name, value);
}

static int compare_samples(const void *left, const void *right)
{
    int64_t a = *(const int64_t *)left, b = *(const int64_t *)right;
    return (a > b) - (a < b);
}

void report_percentiles(const char *name, int64_t *samples, size_t count)
{
    if (count == 0)
        fail("no samples were taken");
    qsort(samples, count, sizeof *samples, compare_samples);
    int64_t median = samples[count / 2], high = samples[count * 99 / 100];
    printf("%s_p50_us %.4f\n", name, (double)median / 1e3);
    printf("%s_p99_us %.4f\n", name, (double)high / 1e3);
    printf("%s_max_us %.4f\n", name, (double)samples[count - 1] / 1e3);
}

void fail(const char *what)
{
    fprintf(stderr, "%s: %s\n", program_invocation_short_name, what);
    _Exit(1);
}

int64_t monotonic_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

long process_status(const char *field)
{
    FILE *status = fopen("/proc/self/status", "re");
    size_t length = strlen(field);
    char line[256];
    while (status && fgets(line, sizeof line, status)) {
        if (strncmp(line, field, length) == 0 && line[length] == ':') {
            fclose(status);
            return strtol(line + length + 1, NULL, 10);
        }
    }
    fail("cannot read /proc/self/status");
}
