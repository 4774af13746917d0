/* The charts of memory and of pauses. */
#include "tools/report/page.h"

#include <math.h>
#include <string.h>

#define MEMORY_HEIGHT 170
#define PAUSES_HEIGHT 80
#define NAMED_LAYERS 7
#define LAYERS (NAMED_LAYERS + 1) /* the last is for all other names */

/* Draws the lines for values up to `most`, which rise by a round number of some power of `base`.
 * Returns the pixels for one. */
static double draw_scale(FILE *out, double most, int height, double base,
                         void (*put)(FILE *, double))
{
    double unit = pow(base, floor(log(most) / log(base)));
    double step = unit * round_step(most / unit / (height / 40.0));
    int steps = (int)ceil(most / step);
    for (int i = 0; i <= steps; i++) {
        double y = height - (double)height * i / steps;
        fprintf(out,
                "<path class=\"grid\" d=\"M0 %.1fH%d\"/><text class=\"label\" x=\"-8\" y=\"%.1f\">",
                y, COLUMNS, y + 4);
        if (i == 0)
            fputs("0", out);
        else
            put(out, i * step);
        fputs("</text>\n", out);
    }
    return height / (steps * step);
}

static size_t layer_of(const struct ranking *named, size_t name)
{
    size_t layer = 0;
    while (layer < named->count && named->items[layer] != name)
        layer++;
    return layer;
}

/* Gives each column the tops of the layers at its fullest moment, so that no peak is lost. */
static void stack_layers(const struct page *page, const struct ranking *named,
                         double tops[COLUMNS][LAYERS])
{
    const struct trace *trace = page->trace;
    double now[LAYERS] = {0};
    size_t next = 0;
    for (int x = -1; x < COLUMNS; x++) {
        if (x >= 0)
            memcpy(tops[x], now, sizeof now);
        for (; next < trace->resizes.count; next++) {
            const struct resize *resize = &trace->resizes.items[next];
            if (column_at(page->window, resize->time) > x + 1)
                break;
            for (size_t layer = layer_of(named, resize->name); layer < LAYERS; layer++)
                now[layer] += resize->change;
            if (x >= 0 && now[LAYERS - 1] > tops[x][LAYERS - 1])
                memcpy(tops[x], now, sizeof now);
        }
    }
}

struct layer {
    char style[16];
    const char *name;
};

static struct layer describe_layer(const struct page *page, const struct ranking *named, size_t i)
{
    struct layer layer = {.name = "other regions"};
    (void)snprintf(layer.style, sizeof layer.style, "layer%d", (int)i);
    if (i < named->count)
        layer.name = page->trace->names.items[named->items[i]].text;
    return layer;
}

void draw_memory(const struct page *page)
{
    struct ranking named = largest_regions(page->trace, NAMED_LAYERS);
    size_t layers = named.count + (named.offered > named.count);
    double tops[COLUMNS][LAYERS];
    stack_layers(page, &named, tops);
    double most = 1024;
    for (int x = 0; x < COLUMNS; x++)
        most = fmax(most, tops[x][LAYERS - 1]);

    for (size_t i = 0; i < layers; i++) {
        struct layer layer = describe_layer(page, &named, i);
        put_legend(page->out, layer.style, layer.name);
    }
    begin_chart(page, "Memory by region over time", MEMORY_HEIGHT);
    double scale = draw_scale(page->out, most, MEMORY_HEIGHT, 1024, put_bytes);
    /* Each layer is filled from the bottom, and the lower ones are painted over it. */
    for (size_t i = layers; i-- > 0;) {
        double heights[COLUMNS];
        for (int x = 0; x < COLUMNS; x++)
            heights[x] = tops[x][i] * scale;
        struct layer layer = describe_layer(page, &named, i);
        draw_columns(page->out, layer.style, layer.name, MEMORY_HEIGHT, heights);
    }
    end_chart(page);
}

static void draw_pause(const struct page *page, const struct collection *collection, int x,
                       double scale)
{
    FILE *out = page->out;
    double pause = collection->span.to - collection->span.from;
    double height = fmax(pause * scale, 1.5);
    const char *kind = collection->minor ? "minor" : "full";
    fprintf(out,
            "<rect class=\"%s\" x=\"%d\" y=\"%.1f\" width=\"2\" height=\"%.1f\"><title>%s%s "
            "collection of ",
            kind, x, PAUSES_HEIGHT - height, height, collection->partial ? "part of a " : "", kind);
    put_text(out, page->trace->names.items[collection->name].text);
    fputs(": ", out);
    put_time(out, pause);
    fputs("</title></rect>\n", out);
}

void draw_pauses(const struct page *page)
{
    const struct collection *longest[COLUMNS] = {0};
    double most = 1;
    for (size_t i = 0; i < page->trace->collections.count; i++) {
        const struct collection *collection = &page->trace->collections.items[i];
        double x = column_at(page->window, collection->span.from);
        if (x < 0 || x >= COLUMNS || longest[(int)x])
            continue;
        longest[(int)x] = collection;
        most = fmax(most, collection->span.to - collection->span.from);
    }
    put_legend(page->out, "full", "full collection");
    put_legend(page->out, "minor", "minor collection");
    begin_chart(page, "The length of each pause, where it began", PAUSES_HEIGHT);
    double scale = draw_scale(page->out, most, PAUSES_HEIGHT, 1000, put_time);
    for (int x = 0; x < COLUMNS; x++)
        if (longest[x])
            draw_pause(page, longest[x], x, scale);
    end_chart(page);
}
