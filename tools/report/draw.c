/* Text, figures, axes and shapes for the parts of the page. */
#include "tools/report/page.h"

#include "platform/figures.h"

#include <math.h>

#define PLOT_TOP 10
#define AXIS_HEIGHT 24
#define RIGHT_MARGIN 30

void put_text(FILE *out, const char *text)
{
    for (; *text; text++) {
        unsigned char byte = (unsigned char)*text;
        if (byte == '<' || byte == '>' || byte == '&')
            fputs(byte == '<' ? "&lt;" : byte == '>' ? "&gt;" : "&amp;", out);
        else if (byte == '"' || byte == '\'')
            fprintf(out, "&#%d;", byte);
        else if (byte < ' ')
            fprintf(out, "&#x24%02x;", byte); /* Unicode's picture of that control character */
        else
            fputc(byte, out);
    }
}

void put_bytes(FILE *out, double bytes)
{
    fputs(bytes_figure(bytes).text, out);
}

void put_time(FILE *out, double microseconds)
{
    fputs(time_figure(microseconds * 1000).text, out);
}

double column_at(struct span window, double time)
{
    return (time - window.from) / (window.to - window.from) * COLUMNS;
}

double round_step(double least)
{
    double power = pow(10, floor(log10(least)));
    return power * (least <= power ? 1 : least <= 2 * power ? 2 : least <= 5 * power ? 5 : 10);
}

void begin_chart(const struct page *page, const char *label, int height)
{
    fprintf(page->out, "<svg role=\"img\" aria-label=\"%s\" viewBox=\"%d %d %d %d\">\n", label,
            -PLOT_LEFT, -PLOT_TOP, PLOT_LEFT + COLUMNS + RIGHT_MARGIN,
            PLOT_TOP + height + AXIS_HEIGHT);
    struct span window = page->window;
    double step = round_step((window.to - window.from) / 10);
    double unit = step >= 1e5 ? 1e6 : 1e3;
    int decimals = (int)fmax(0, ceil(log10(unit / step) - 1e-9));
    for (int tick = 0; tick <= 10; tick++) {
        double time = (ceil(window.from / step) + tick) * step;
        double x = column_at(window, time);
        if (time <= window.to)
            fprintf(page->out,
                    "<path class=\"grid\" d=\"M%.1f 0V%d\"/>"
                    "<text class=\"time\" x=\"%.1f\" y=\"%d\">%.*f %s</text>\n",
                    x, height + 4, x, height + 18, decimals, time / unit, unit > 1e3 ? "s" : "ms");
    }
}

void end_chart(const struct page *page)
{
    fputs("</svg>\n", page->out);
}

void draw_columns(FILE *out, const char *style, const char *title, double base,
                  const double heights[COLUMNS])
{
    bool begun = false;
    double level = 0;
    for (int x = 0; x <= COLUMNS; x++) {
        /* Away from zero, so that nothing is too small to see. */
        double height = x < COLUMNS ? copysign(ceil(fabs(heights[x]) - 1e-6), heights[x]) : 0;
        if (height == level)
            continue;
        if (!begun)
            fprintf(out, "<path class=\"%s\" d=\"M0 %g", style, base);
        fprintf(out, "H%dV%g", x, base - height);
        begun = true;
        level = height;
    }
    if (!begun)
        return;
    fputs("Z\"><title>", out);
    put_text(out, title);
    fputs("</title></path>\n", out);
}

void put_legend(FILE *out, const char *style, const char *text)
{
    fprintf(out, "<span class=\"key\"><i class=\"%s\"></i>", style);
    put_text(out, text);
    fputs("</span>\n", out);
}

void rank(struct ranking *ranking, size_t item, double score)
{
    size_t at = ranking->count;
    for (; at > 0 && ranking->scores[at - 1] < score; at--) {
        ranking->items[at] = ranking->items[at - 1];
        ranking->scores[at] = ranking->scores[at - 1];
    }
    ranking->items[at] = item;
    ranking->scores[at] = score;
    ranking->count += ranking->count < ranking->limit;
    ranking->offered++;
}

struct ranking largest_regions(const struct trace *trace, size_t limit)
{
    struct ranking ranking = {.limit = limit};
    for (size_t i = 0; i < trace->names.count; i++)
        if (trace->names.items[i].peak_bytes > 0 || trace->names.items[i].pauses)
            rank(&ranking, i, trace->names.items[i].peak_bytes);
    return ranking;
}
