/* The merge sort of polder/msort.c. */
#include "inferred/workloads.h"

typedef struct Cell {
    struct Cell *next;
    long value;
} Cell;
POL_TYPE_ONCE(Cell, next);

static Cell *cons(long value, Cell *next)
{
    Cell *cell = need(POL_NEW(POL_AUTO, Cell));
    cell->value = value;
    cell->next = next;
    return cell;
}

/* The inputs are in the opposite order to the result. */
static Cell *merge(const Cell *a, const Cell *b, bool ascending)
{
    Cell *merged = NULL;
    while (a || b) {
        if (!b || (a && (a->value > b->value) == ascending)) {
            merged = cons(a->value, merged);
            a = a->next;
        } else {
            merged = cons(b->value, merged);
            b = b->next;
        }
    }
    return merged;
}

static Cell *sort(Cell *list, bool ascending)
{
    if (!list || !list->next)
        return list;
    Cell *left = NULL, *right = NULL;
    for (; list; list = list->next) {
        Cell *longer = cons(list->value, right);
        right = left;
        left = longer;
    }
    left = sort(left, !ascending);
    right = sort(right, !ascending);
    return merge(left, right, ascending);
}

long run_msort(long length)
{
    Cell *list = NULL;
    for (long i = 0, random = 1; i < length; i++) {
        random = random * 48271 % 2147483647;
        list = cons(random, list);
    }
    long checksum = 0;
    for (list = sort(list, true); list; list = list->next) {
        if (list->next && list->value > list->next->value)
            fail("the list is not sorted");
        checksum = (checksum * 31 + list->value) % 1000000007;
    }
    return checksum;
}
