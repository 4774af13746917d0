/* The summary that POLDER_DEBUG=stats prints at the end of a run. */
#include "platform/figures.h"
#include "platform/lock.h"
#include "platform/output.h"
#include "platform/text.h"
#include "polder/observe.h"
#include "runtime/hooks.h"
#include "runtime/stats.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SUMMARY_ROWS 24

/* Regions of one name: the worst of each figure, but the sum of the collections. */
struct row {
    uint64_t regions;
    pol_region_info info;
};

static struct summary {
    struct row rows[SUMMARY_ROWS]; /* those with the highest peaks */
    size_t count;
    struct row rest;
} summary;
static struct spinlock summary_lock;

#define RAISE(figure, value) ((figure) = (value) > (figure) ? (value) : (figure))

static void add_to_row(struct row *row, uint64_t regions, const pol_region_info *info)
{
    row->regions += regions;
    row->info.collections += info->collections;
    row->info.minor_collections += info->minor_collections;
    row->info.incremental_collections += info->incremental_collections;
    row->info.parallel_collections += info->parallel_collections;
    row->info.fallback_collections += info->fallback_collections;
    RAISE(row->info.peak_bytes, info->peak_bytes);
    RAISE(row->info.waste, info->waste);
    RAISE(row->info.pause_p50, info->pause_p50);
    RAISE(row->info.pause_p99, info->pause_p99);
    RAISE(row->info.pause_max, info->pause_max);
}

static struct row *row_for(const pol_region_info *info)
{
    struct row *lowest = summary.rows;
    for (struct row *row = summary.rows; row < summary.rows + summary.count; row++) {
        if (strcmp(row->info.name, info->name) == 0)
            return row;
        if (row->info.peak_bytes < lowest->info.peak_bytes)
            lowest = row;
    }
    if (summary.count < SUMMARY_ROWS)
        lowest = &summary.rows[summary.count++];
    else if (lowest->info.peak_bytes >= info->peak_bytes)
        return &summary.rest;
    add_to_row(&summary.rest, lowest->regions, &lowest->info);
    *lowest = (struct row){0};
    memcpy(lowest->info.name, info->name, sizeof info->name);
    return lowest;
}

void pol__stats_note_region(const pol_region_info *info)
{
    spin_lock(&summary_lock);
    add_to_row(row_for(info), 1, info);
    spin_unlock(&summary_lock);
}

static void print_row(struct output *output, const struct row *row, const char *name)
{
    const pol_region_info *info = &row->info;
    char escaped[4 * POL_REGION_NAME_SIZE];
    pol__escape(name[0] ? name : "(unnamed)", escaped, sizeof escaped);
    pol__output(output, "  %-20s %8" PRIu64 " %10s %10s", escaped, row->regions,
                bytes_figure(info->peak_bytes).text, bytes_figure(info->waste).text);
    if (info->collections)
        pol__output(output, " %11" PRIu64 " %9s %9s %9s", info->collections,
                    time_figure(info->pause_p50).text, time_figure(info->pause_p99).text,
                    time_figure(info->pause_max).text);
    pol__output(output, "\n");
    if (info->incremental_collections || info->parallel_collections)
        pol__output(output, "    %" PRIu64 " incremental, %" PRIu64 " parallel\n",
                    info->incremental_collections, info->parallel_collections);
    if (info->fallback_collections)
        pol__output(output, "    %" PRIu64 " in one pause, since the kernel tracks no writes\n",
                    info->fallback_collections);
}

static int by_falling_peak(const void *one, const void *other)
{
    size_t first = ((const struct row *)one)->info.peak_bytes;
    size_t second = ((const struct row *)other)->info.peak_bytes;
    return (first < second) - (first > second);
}

void pol__stats_print(void)
{
    struct output output = {.fd = STDERR_FILENO};
    pol_info info = pol_stats();
    pol__output(&output,
                "polder: stats\n"
                "  goroutines   %" PRIu64 " started, %" PRIu64 " switches, %" PRIu64 " parks\n"
                "  workers      %zu, with %" PRIu64 " steals, %" PRIu64 " retakes, %" PRIu64
                " threads started\n"
                "  regions      %" PRIu64 " created, %" PRIu64 " reclaimed\n"
                "  collections  %" PRIu64 " (%" PRIu64 " minor), %s moved\n"
                "  pauses       %s in all, %s the longest\n",
                info.goroutines_started, info.switches, info.parks, info.workers, info.steals,
                info.retakes, info.threads_started, info.regions_created, info.regions_reclaimed,
                info.collections, info.minor_collections, bytes_figure(info.bytes_moved).text,
                time_figure(info.pause_total).text, time_figure(info.pause_max).text);
    if (summary.count)
        pol__output(&output, "\n  %-20s %8s %10s %10s %11s %9s %9s %9s\n", "region", "count",
                    "peak", "waste", "collections", "pause p50", "p99", "max");
    qsort(summary.rows, summary.count, sizeof *summary.rows, by_falling_peak);
    for (size_t i = 0; i < summary.count; i++)
        print_row(&output, &summary.rows[i], summary.rows[i].info.name);
    if (summary.rest.regions)
        print_row(&output, &summary.rest, "(other names)");
    pol__output_flush(&output);
    summary = (struct summary){0};
}
