/* The page as a whole: its style, headline figures, sections and table. */
#include "tools/report/page.h"

#include "tools/report/why.h"

#include <math.h>

#define CLOSE_UPS 3

static const char head[] =
    "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n"
    "<meta name=\"viewport\" content=\"width=device-width\">\n"
    "<meta http-equiv=\"Content-Security-Policy\" "
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
    "<style>\n"
    "body{font:14px/1.4 system-ui,sans-serif;color:#1d2733;background:#fff;max-width:1100px;"
    "margin:20px auto;padding:0 20px;overflow-wrap:anywhere}\n"
    "h1{font-size:20px;margin:0 0 10px}h2{font-size:16px;margin:16px 0 4px}p{margin:8px 0 2px}\n"
    "dl{display:flex;flex-wrap:wrap;gap:8px 36px;margin:0}dd{margin:0;font-size:19px}\n"
    "dt,.note,.key,th{color:#586574;font-size:12px}\n"
    ".warning{background:#fff3cd;border-left:4px solid #e69f00;padding:8px 12px;margin:10px 0}\n"
    "svg{display:block;width:100%}text{font-size:11px;fill:#586574}\n"
    "svg path,svg rect{fill:var(--colour);shape-rendering:crispEdges}\n"
    "svg .grid{stroke:#e1e5ea;fill:none}\n"
    ".time{text-anchor:middle}.label{text-anchor:end}.name{fill:#1d2733}\n"
    ".key{margin-right:14px}\n"
    ".key i{display:inline-block;width:10px;height:10px;margin-right:5px;"
    "background:var(--colour)}\n"
    ".layer0,.running{--colour:#2a7ab9}.layer1,.paused,.minor{--colour:#f0a830}\n"
    ".layer2{--colour:#2ba47a}.layer3,.collecting,.full{--colour:#c8452c}\n"
    ".layer4{--colour:#8a67bd}.layer5{--colour:#7cc6ee}.layer6{--colour:#d98bb5}\n"
    ".layer7,.busy{--colour:#97a3b0}.idle{--colour:#edf0f3}\n"
    "table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}\n"
    "th,td{text-align:right;padding:3px 8px;border-bottom:1px solid #e1e5ea;white-space:nowrap}\n"
    "tr :first-child{text-align:left;padding-left:0;white-space:normal}\n"
    ".thing td{font-weight:600}.place td{color:#586574}.place :first-child{padding-left:20px}\n"
    "polyline{fill:none;stroke:var(--colour);stroke-width:2}circle{fill:var(--colour)}\n"
    "</style>\n";

static void put_count(FILE *out, double count)
{
    fprintf(out, "%.0f", count);
}

static void put_headline(FILE *out, const char *label, void (*put)(FILE *, double), double value)
{
    fprintf(out, "<div><dt>%s</dt><dd>", label);
    put(out, value);
    fputs("</dd></div>\n", out);
}

static void write_headlines(FILE *out, const struct trace *trace)
{
    size_t regions = 0;
    for (size_t i = 0; i < trace->names.count; i++)
        if (trace->names.items[i].peak_bytes > 0) /* pol_global() is in every trace */
            regions += trace->names.items[i].regions;
    fputs("<dl>\n", out);
    put_headline(out, "duration", put_time, trace->end);
    if (trace->runs > 1)
        put_headline(out, "runs", put_count, trace->runs);
    size_t goroutines = 0;
    for (size_t i = 0; i < trace->actors.count; i++)
        goroutines += ID_OF(trace->actors.items[i].key) != 0;
    put_headline(out, goroutines < trace->actors.count ? "goroutines, at least" : "goroutines",
                 put_count, goroutines);
    put_headline(out, "regions", put_count, regions);
    put_headline(out, "peak memory", put_bytes, trace->peak_bytes);
    size_t collections = 0;
    for (size_t i = 0; i < trace->names.count; i++)
        collections += trace->names.items[i].collections;
    put_headline(out, "collections", put_count, collections);
    if (trace->collections.count) {
        struct span longest = trace->collections.items[0].span;
        put_headline(out, "longest pause", put_time, longest.to - longest.from);
    }
    fputs("</dl>\n", out);
}

static void write_close_up(const struct page *page, const struct collection *collection)
{
    FILE *out = page->out;
    double pause = collection->span.to - collection->span.from;
    fputs("<p><b>", out);
    put_time(out, pause);
    fprintf(out, "</b> for %sa %s collection of <b>", collection->partial ? "part of " : "",
            collection->minor ? "minor" : "full");
    put_text(out, page->trace->names.items[collection->name].text);
    fputs("</b>, from ", out);
    put_bytes(out, collection->bytes_before);
    fputs(" to ", out);
    put_bytes(out, collection->bytes_after);
    fprintf(out, ", with %zu other holder%s paused</p>\n", collection->paused_count,
            collection->paused_count == 1 ? "" : "s");
    struct page near = *page;
    double margin = fmax(pause, 1);
    near.window = (struct span){fmax(collection->span.from - margin, 0),
                                fmin(collection->span.to + margin, page->trace->end + 1)};
    draw_timeline(&near, collection);
}

static void write_close_ups(const struct page *page)
{
    size_t written = 0;
    for (size_t i = 0; i < page->trace->collections.count && written < CLOSE_UPS; i++) {
        const struct collection *collection = &page->trace->collections.items[i];
        if (collection->span.to < page->window.from || collection->span.from > page->window.to)
            continue;
        if (written++ == 0)
            fputs("<h2>The longest pauses, close up</h2>\n", page->out);
        write_close_up(page, collection);
    }
}

static void put_cell(FILE *out, void (*put)(FILE *, double), double value)
{
    fputs("<td>", out);
    if (value > 0)
        put(out, value);
    fputs("</td>", out);
}

static void write_table(FILE *out, const struct trace *trace)
{
    struct ranking largest = largest_regions(trace, MAX_RANKED);
    if (!largest.count)
        return;
    fputs("<h2>Regions by name</h2>\n<table><tr><th>name</th><th>regions</th><th>peak together</th>"
          "<th>collections</th><th>minor</th><th>moved</th><th>pause p50</th><th>p99</th>"
          "<th>longest</th><th>in all</th></tr>\n",
          out);
    for (size_t i = 0; i < largest.count; i++) {
        const struct name *name = &trace->names.items[largest.items[i]];
        fputs("<tr><td>", out);
        put_text(out, name->text);
        fputs("</td>", out);
        put_cell(out, put_count, name->regions);
        put_cell(out, put_bytes, name->peak_bytes);
        put_cell(out, put_count, name->collections);
        put_cell(out, put_count, name->minor_collections);
        put_cell(out, put_bytes, name->bytes_moved);
        put_cell(out, put_time, name->pause_p50);
        put_cell(out, put_time, name->pause_p99);
        put_cell(out, put_time, name->pause_max);
        put_cell(out, put_time, name->pause_total);
        fputs("</tr>\n", out);
    }
    fputs("</table>\n", out);
    if (largest.offered > largest.count)
        fprintf(out, "<p class=\"note\">Names with lower peaks, not shown: %zu.</p>\n",
                largest.offered - largest.count);
}

/* Returns `has_content`. */
static bool begin_section(FILE *out, const char *title, bool has_content, const char *otherwise)
{
    fprintf(out, "<h2>%s</h2>\n", title);
    if (!has_content)
        fprintf(out, "<p class=\"note\">%s</p>\n", otherwise);
    return has_content;
}

struct span fit_window(const struct trace *trace, struct span wanted)
{
    return (struct span){wanted.from, fmin(wanted.to, fmax(trace->end, wanted.from + 1))};
}

void begin_page(FILE *out, const char *kind, const char *title)
{
    fprintf(out, "%s<title>%s: ", head, kind);
    put_text(out, title);
    fprintf(out, "</title></head>\n<body><h1>%s: ", kind);
    put_text(out, title);
    fputs("</h1>\n", out);
}

static void write_waits(FILE *out, const struct trace *trace)
{
    if (!begin_section(out, "The longest waits of the whole trace", trace->version >= 2,
                       "A trace of version 1 does not record waits."))
        return;
    struct why why = {0};
    why_add(&why, trace);
    why_finish(&why);
    why_write_html(out, &why);
    why_free(&why);
}

void write_page(const struct page *page, const char *title)
{
    FILE *out = page->out;
    const struct trace *trace = page->trace;
    begin_page(out, "Polder report", title);
    if (trace->truncated)
        fputs("<p class=\"warning\">Warning: the trace is truncated, and is drawn as far as it "
              "goes. Near its end some events may be missing.</p>\n",
              out);
    if (trace->unknown_events)
        fprintf(out,
                "<p class=\"warning\">Warning: events that were not understood are left out: %zu "
                "of %zu.</p>\n",
                trace->unknown_events, trace->events);
    write_headlines(out, trace);
    write_waits(out, trace);
    if (begin_section(out, "Timeline", trace->turns.count, "No goroutine had a turn."))
        draw_timeline(page, NULL);
    if (trace->has_sums)
        fputs(
            "<p class=\"note\">Turns came too fast to record singly. Short ones are added up over "
            "20 ms, so they are not drawn exactly when they happened.</p>\n",
            out);
    if (begin_section(out, "Memory by region", trace->resizes.count, "No region had pages."))
        draw_memory(page);
    if (begin_section(out, "Pauses", trace->collections.count, "No region was collected."))
        draw_pauses(page);
    write_close_ups(page);
    write_table(out, trace);
    fputs("</body></html>\n", out);
}
