/* msort.c on the Boehm collector, which takes the place of Polder's header. */
#include "peers/allocators/boehm.h"

#include <stdbool.h>

#define BENCH_INFERRED_WORKLOADS_H
#define POL_TYPE_ONCE(T, ...) \
    _Static_assert(sizeof(T) == sizeof(Node), "a cell is of a node's size")
#define POL_NEW(region, T) ((T *)arena_node(&arena))

static struct arena arena;
long run_msort(long length);

#include "inferred/msort.c" /* NOLINT(bugprone-suspicious-include) */

int main(int argc, char **argv)
{
    static const struct workload workloads[] = {{"msort", run_msort}, {NULL, NULL}};
    parse_request(argc, argv, workloads);
    allocator_start();
    run_request();
    return 0;
}
