/* `polder report`: its command line. No page is touched until the whole trace has been read. */
#include "tools/report/report.h"

#include "tools/report/page.h"
#include "tools/report/source.h"
#include "tools/report/why.h"

#include <errno.h>
#include <getopt.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static const char usage[] =
    "usage: polder report [TRACE] [-o PAGE] [--from MS] [--to MS]\n"
    "Draws a trace, which POLDER_TRACE=file records, as one self-contained HTML page.\n"
    "TRACE may be compressed with gzip. With - or no TRACE, it comes from standard input.\n"
    "  -o, --output PAGE   where to write it (default: report.html; - is standard output)\n"
    "  --from MS, --to MS  chart only this part, in milliseconds from the start\n";

struct request {
    const char *trace_path, *page_path;
    struct span window;
};

static int bad_usage(const char *cause, const char *detail)
{
    fprintf(stderr, "polder report: %s%s\n%s", cause, detail, usage);
    return 2;
}

static bool parse_time(const char *text, double *microseconds)
{
    char *rest;
    *microseconds = strtod(text, &rest) * 1000;
    return rest > text && (!*rest || strcmp(rest, "ms") == 0) && *microseconds >= 0 &&
           isfinite(*microseconds);
}

static bool would_overwrite(const struct request *request)
{
    struct stat trace, page;
    return (is_standard_stream(request->trace_path) ? fstat(STDIN_FILENO, &trace)
                                                    : stat(request->trace_path, &trace)) == 0 &&
           (is_standard_stream(request->page_path) ? fstat(STDOUT_FILENO, &page)
                                                   : stat(request->page_path, &page)) == 0 &&
           S_ISREG(trace.st_mode) && trace.st_dev == page.st_dev && trace.st_ino == page.st_ino;
}

/* False for a terminal and for /dev/null, where the user has more likely forgotten the name. */
static bool input_is_redirected(void)
{
    struct stat status;
    return fstat(STDIN_FILENO, &status) == 0 && !S_ISCHR(status.st_mode);
}

/* Returns the exit status, or -1 to go on. */
static int parse_request(int argc, char **argv, struct request *request)
{
    static const struct option options[] = {{"output", required_argument, NULL, 'o'},
                                            {"from", required_argument, NULL, 'f'},
                                            {"to", required_argument, NULL, 't'},
                                            {"help", no_argument, NULL, 'h'},
                                            {0}};
    optind = 0;
    for (int option; (option = getopt_long(argc, argv, ":o:h", options, NULL)) != -1;) {
        if (option == 'h')
            return fputs(usage, stdout) < 0;
        if (option == '?' || option == ':')
            return bad_usage(option == '?' ? "unknown option " : "a value must follow ",
                             argv[optind - 1]);
        if (option == 'o')
            request->page_path = optarg;
        else if (!parse_time(optarg, option == 'f' ? &request->window.from : &request->window.to))
            return bad_usage("expected a number of milliseconds, not ", optarg);
    }
    if (argc - optind > 1 || (argc == optind && !input_is_redirected()))
        return bad_usage("name one trace", "");
    request->trace_path = argc > optind ? argv[optind] : "-";
    if (request->window.to - request->window.from < 1e-3)
        return bad_usage("--to must be later than --from", "");
    if (would_overwrite(request))
        return bad_usage("the page would overwrite the trace in ",
                         source_name(request->trace_path));
    return -1;
}

static int report(const struct request *request, const struct trace *trace)
{
    struct page page = {.trace = trace, .window = fit_window(trace, request->window)};
    if (page.window.from > trace->end) {
        fprintf(stderr, "polder report: --from is past the end of the trace, at %.3f ms\n",
                trace->end / 1000);
        return 2;
    }
    const char *name = source_name(request->trace_path);
    if (trace->truncated)
        fprintf(stderr, "polder report: warning: %s is truncated; drawing its %zu whole events\n",
                name, trace->events);
    if (trace->unknown_events)
        fprintf(stderr,
                "polder report: warning: %s: %zu of %zu events %s not understood and left out, the "
                "first on line %zu\n",
                name, trace->unknown_events, trace->events,
                trace->unknown_events == 1 ? "was" : "were", trace->first_unknown_line);
    page.out = is_standard_stream(request->page_path) ? stdout : fopen(request->page_path, "w");
    if (page.out) {
        write_page(&page, basename(name));
        bool written = !ferror(page.out);
        if ((page.out == stdout ? fflush(stdout) : fclose(page.out)) == 0 && written)
            return 0;
    }
    fprintf(stderr, "polder report: cannot write %s: %s\n", request->page_path, strerror(errno));
    return 1;
}

int report_main(int argc, char **argv)
{
    struct request request = {.page_path = "report.html", .window.to = INFINITY};
    int status = parse_request(argc, argv, &request);
    if (status >= 0)
        return status;
    struct trace trace = {0};
    status = 1;
    if (trace_read(&trace, request.trace_path)) {
        trace_digest(&trace);
        find_lines_of_waits(&trace);
        status = report(&request, &trace);
    }
    trace_free(&trace);
    return status;
}
