/* The page of `polder report`: HTML with inline SVG and no script. Charts are drawn a column of
 * pixels at a time, so a page is small however long its trace is. */
#ifndef POL_TOOLS_REPORT_PAGE_H
#define POL_TOOLS_REPORT_PAGE_H

#include "tools/report/trace.h"

#include <stdio.h>

#define COLUMNS 840
#define PLOT_LEFT 240

struct page {
    FILE *out;
    const struct trace *trace;
    struct span window; /* the time that the charts show */
};

/* The part of `wanted` that the trace reaches, but not less than a moment. */
struct span fit_window(const struct trace *trace, struct span wanted);
void write_page(const struct page *page, const char *title);

/* ---- Parts ---- */

void draw_memory(const struct page *page);
void draw_pauses(const struct page *page);
/* With a `focus`, it shows who took part in that collection and who ran on. */
void draw_timeline(const struct page *page, const struct collection *focus);

/* ---- What they share ---- */

/* Up to the end of the heading, with the style. */
void begin_page(FILE *out, const char *kind, const char *title);

/* The only way that text from a trace gets into the page. */
void put_text(FILE *out, const char *text);
void put_bytes(FILE *out, double bytes);
void put_time(FILE *out, double microseconds);

/* Opens an SVG with a time axis below a plot of that height; x counts columns, and y pixels down
 * from the top of the plot. */
void begin_chart(const struct page *page, const char *label, int height);
void end_chart(const struct page *page);

/* Where a time falls, in columns. */
double column_at(struct span window, double time);
/* The first of 1, 2, 5, 10, 20... (or their tenths, and so on) that is at least `least`. */
double round_step(double least);

/* Fills the area between the line `base` and one that is `heights` above it, or below if negative.
 * `title` is the tool tip. */
void draw_columns(FILE *out, const char *style, const char *title, double base,
                  const double heights[COLUMNS]);
void put_legend(FILE *out, const char *style, const char *text);

/* The highest scores so far, in falling order. All-zero but for `limit` is empty. */
#define MAX_RANKED 40
struct ranking {
    size_t limit, count, offered;
    size_t items[MAX_RANKED + 1];
    double scores[MAX_RANKED + 1];
};
void rank(struct ranking *ranking, size_t item, double score);
/* The names of regions, by their peak. */
struct ranking largest_regions(const struct trace *trace, size_t limit);

#endif
