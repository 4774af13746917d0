/* Merge sort on immutable lists, as a functional program does it: every split and every merge
 * makes new cells. A cell is complete when it is made, so merges build their result backwards and
 * the levels of the recursion alternate between ascending and descending order. */
#include "polder/workloads.h"

typedef struct Cell {
    struct Cell *next;
    long value;
} Cell;
POL_TYPE_ONCE(Cell, next);

static Cell *cons(pol_region *region, long value, Cell *next)
{
    Cell *cell = need(POL_NEW(region, Cell));
    cell->value = value;
    cell->next = next;
    return cell;
}

/* The inputs are in the opposite order to the result. */
static Cell *merge(pol_region *region, const Cell *a, const Cell *b, bool ascending)
{
    Cell *merged = NULL;
    while (a || b) {
        if (!b || (a && (a->value > b->value) == ascending)) {
            merged = cons(region, a->value, merged);
            a = a->next;
        } else {
            merged = cons(region, b->value, merged);
            b = b->next;
        }
    }
    return merged;
}

/* With `scoped`, what a call makes on the way lives in a region that ends with the call. */
static Cell *sort(pol_region *region, Cell *list, bool ascending, bool scoped)
{
    if (!list || !list->next)
        return list;
    POL_SCOPED pol_region *own = scoped ? new_region(POL_GC_OFF) : NULL;
    pol_region *scratch = own ? own : region;
    Cell *left = NULL, *right = NULL;
    for (; list; list = list->next) {
        Cell *longer = cons(scratch, list->value, right);
        right = left;
        left = longer;
    }
    left = sort(scratch, left, !ascending, scoped);
    right = sort(scratch, right, !ascending, scoped);
    return merge(region, left, right, ascending);
}

static long sort_random_list(pol_region_options options, bool scoped, long length)
{
    POL_SCOPED pol_region *region = need(pol_region_new(&options));
    Cell *list = NULL;
    for (long i = 0, random = 1; i < length; i++) {
        random = random * 48271 % 2147483647;
        list = cons(region, random, list);
    }
    long checksum = 0;
    for (list = sort(region, list, true, scoped); list; list = list->next) {
        if (list->next && list->value > list->next->value)
            fail("the list is not sorted");
        checksum = (checksum * 31 + list->value) % 1000000007;
    }
    pol_region_info info = pol_region_stats(region);
    report("waste_percent", 100.0 * (double)info.waste / (double)info.bytes);
    report("full_collections", (double)(info.collections - info.minor_collections));
    report("minor_collections", (double)info.minor_collections);
    report("collecting_ms", (double)info.pause_total / 1e6);
    return checksum;
}

long run_msort_plain(long length)
{
    return sort_random_list((pol_region_options){.gc = POL_GC_OFF}, false, length);
}

long run_msort_scoped(long length)
{
    return sort_random_list((pol_region_options){.gc = POL_GC_OFF}, true, length);
}

long run_msort_collected(long length)
{
    pol_region_options options = {.gc = POL_GC_MOVING, .no_generations = true};
    return sort_random_list(options, false, length);
}

long run_msort_generations(long length)
{
    return sort_random_list((pol_region_options){.gc = POL_GC_MOVING}, false, length);
}
