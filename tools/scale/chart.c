/* The page of `polder scale`: HTML with inline SVG and no script. */
#include "tools/report/page.h"
#include "tools/scale/scale.h"

#include <math.h>

#define WIDTH 960
#define HEIGHT 300
#define CURVE_STEPS 120
#define LABEL_ROOM 22

struct axes {
    double cpus, speedup; /* at the right, and at the top */
};

static double x_of(struct axes axes, double cpus)
{
    return WIDTH * cpus / axes.cpus;
}

static double y_of(struct axes axes, double speedup)
{
    return HEIGHT * (1 - speedup / axes.speedup);
}

static struct axes draw_axes(FILE *out, const struct findings *findings)
{
    double most_cpus = findings->points[findings->point_count - 1].cpus, highest = 1;
    for (size_t i = 0; i < findings->point_count; i++)
        highest = fmax(highest, findings->points[0].time / findings->points[i].least);
    /* Room for the ideal line, unless that would flatten what was measured. */
    highest = fmax(highest, fmin(most_cpus, 2 * highest));
    double step = round_step(highest / 6);
    int steps = (int)ceil(highest / step);
    struct axes axes = {most_cpus * 1.04, step * steps};
    for (int i = 0; i <= steps; i++)
        fprintf(out,
                "<path class=\"grid\" d=\"M0 %.1fH%d\"/>"
                "<text class=\"label\" x=\"-8\" y=\"%.1f\">%gx</text>\n",
                y_of(axes, i * step), WIDTH, y_of(axes, i * step) + 4, i * step);
    double free_from = 0;
    for (size_t i = 0; i < findings->point_count; i++) {
        double x = x_of(axes, findings->points[i].cpus);
        if (x < free_from)
            continue;
        free_from = x + LABEL_ROOM;
        fprintf(out,
                "<path class=\"grid\" d=\"M%.1f 0V%d\"/>"
                "<text class=\"time\" x=\"%.1f\" y=\"%d\">%u</text>\n",
                x, HEIGHT + 4, x, HEIGHT + 18, findings->points[i].cpus);
    }
    fprintf(out, "<text class=\"time\" x=\"%d\" y=\"%d\">CPUs</text>\n", WIDTH / 2, HEIGHT + 34);
    return axes;
}

static void draw_law(FILE *out, struct axes axes, const struct law *law, double most_cpus)
{
    fputs("<polyline class=\"layer1\" points=\"", out);
    for (int i = 0; i <= CURVE_STEPS; i++) {
        double cpus = 1 + (most_cpus - 1) * i / CURVE_STEPS;
        fprintf(out, "%.1f,%.1f ", x_of(axes, cpus), fmax(y_of(axes, law_speedup(law, cpus)), 0));
    }
    fputs("\"/>\n", out);
}

static void draw_points(FILE *out, struct axes axes, const struct findings *findings)
{
    const struct point *points = findings->points, *end = points + findings->point_count;
    fputs("<polyline class=\"layer0\" points=\"", out);
    for (const struct point *point = points; point < end; point++)
        fprintf(out, "%.1f,%.1f ", x_of(axes, point->cpus), y_of(axes, point->speedup));
    fputs("\"/>\n", out);
    for (const struct point *point = points; point < end; point++) {
        double x = x_of(axes, point->cpus);
        fprintf(out,
                "<polyline class=\"layer0\" points=\"%.1f,%.1f %.1f,%.1f\"/>"
                "<circle class=\"layer0\" cx=\"%.1f\" cy=\"%.1f\" r=\"4\">"
                "<title>%.2fx on %u</title></circle>\n",
                x, y_of(axes, points->time / point->least), x,
                y_of(axes, points->time / point->most), x, y_of(axes, point->speedup),
                point->speedup, point->cpus);
    }
}

static void draw_chart(FILE *out, const struct findings *findings)
{
    put_legend(out, "layer0", "measured, with the slowest and fastest run");
    if (findings->has_law)
        put_legend(out, "layer1", "universal scalability law");
    put_legend(out, "layer7", "ideal");
    fprintf(out, "<svg role=\"img\" aria-label=\"Speed-up by CPUs\" viewBox=\"-50 -12 %d %d\">\n",
            WIDTH + 60, HEIGHT + 52);
    struct axes axes = draw_axes(out, findings);
    double ideal = fmin(axes.cpus, axes.speedup);
    fprintf(out,
            "<polyline class=\"layer7\" stroke-dasharray=\"5 5\" points=\"0,%d %.1f,%.1f\"/>\n",
            HEIGHT, x_of(axes, ideal), y_of(axes, ideal));
    if (findings->has_law)
        draw_law(out, axes, &findings->law, findings->points[findings->point_count - 1].cpus);
    draw_points(out, axes, findings);
    fputs("</svg>\n", out);
}

static void write_points(FILE *out, const struct findings *findings)
{
    fprintf(out,
            "<table><tr><th>CPUs</th><th>time, median of %u</th><th>spread</th><th>speed-up</th>"
            "<th>efficiency</th><th>CPUs busy</th><th>memory</th></tr>\n",
            findings->runs);
    for (size_t i = 0; i < findings->point_count; i++) {
        const struct point *point = &findings->points[i];
        fprintf(out, "<tr><td>%u</td><td>%.3f s</td><td>", point->cpus, point->time);
        if (findings->runs > 1)
            fprintf(out, "%.1f%%", 100 * point->spread);
        fprintf(out, "</td><td>%.2fx</td><td>%.0f%%</td><td>%.2f</td><td>", point->speedup,
                100 * point->efficiency, point_busy(point, findings->runs));
        put_bytes(out, point->memory);
        fputs("</td></tr>\n", out);
    }
    fputs("</table>\n<p class=\"note\">", out);
    put_law(out, findings);
    fputs("</p>\n", out);
}

void write_scale_page(FILE *out, const struct findings *findings)
{
    begin_page(out, "Polder scale", findings->command);
    for (size_t i = 0; i < findings->notes.count; i++)
        fprintf(out, "<p class=\"warning\">%s</p>\n", findings->notes.items[i]);
    fputs("<h2>Speed-up</h2>\n", out);
    draw_chart(out, findings);
    write_points(out, findings);
    if (findings->has_why) {
        unsigned cpus = findings->points[findings->point_count - 1].cpus;
        fprintf(out,
                "<h2>Why: the longest waits of a traced run on %u CPU%s, which took %.3f s</h2>\n",
                cpus, cpus == 1 ? "" : "s", findings->traced_time);
        why_write_html(out, &findings->why);
    }
    fputs("</body></html>\n", out);
}
