#include "runtime/debugger.h"

#include "runtime/region/for_gc.h"
#include "sched/park.h"
#include "sched/stacks/blocks.h"
#include "sched/stacks/registry.h"
#include "sched/watch.h"

/* clang-format off */
#define FIELD(type, field) \
    {#type "." #field, offsetof(struct type, field), sizeof(__typeof__(((struct type *)0)->field))}
#define SIZE(type) {#type, sizeof(struct type), 0}
#define CONSTANT(name) {#name, (name), 0}
#define ADDRESS(name) {#name, (intptr_t)&(name), 0}
/* clang-format on */

__attribute__((used, section("polder_layout"))) const struct layout_entry pol__layout[] = {
    ADDRESS(pol__registry),
    FIELD(block, next),
    FIELD(block, records),
    FIELD(block, slots),

    SIZE(goroutine),
    FIELD(goroutine, activity),
    FIELD(goroutine, context),
    FIELD(goroutine, entry),
    FIELD(goroutine, id),
    FIELD(goroutine, name),
    FIELD(goroutine, outcome),
    FIELD(goroutine, phase),
    FIELD(goroutine, site),
    FIELD(goroutine, suspensions),
    FIELD(goroutine, thread),
    FIELD(goroutine, wait_object),
    FIELD(goroutine, wait_reason),
    FIELD(context, fp),
    FIELD(context, pc),
    FIELD(context, sp),
    FIELD(thread, id),
    FIELD(wait_reason, on_watch),
    FIELD(wait_reason, text),
    FIELD(watch, number),
    CONSTANT(ACTIVITY_QUIET),
    CONSTANT(GOROUTINE_FREE),
    CONSTANT(GOROUTINE_STARTED),
    CONSTANT(OUTCOME_LAST_PENDING),

    ADDRESS(pol__regions),
    FIELD(region_run, global),
    FIELD(region_run, regions),
    FIELD(shared_records, pages),
    FIELD(page, next),
    FIELD(page, size),
    FIELD(page, start),

    SIZE(region),
    FIELD(region, bytes),
    FIELD(region, counter),
    FIELD(region, gc),
    FIELD(region, handle),
    FIELD(region, holds),
    FIELD(region, id),
    FIELD(region, links_in),
    FIELD(region, live),
    FIELD(region, name),
    FIELD(hold, from),
    FIELD(hold, goroutine),
    FIELD(hold, kind),
    FIELD(hold, next),
    CONSTANT(HOLD_GOROUTINE),
    CONSTANT(HOLD_DORMANT),
    CONSTANT(HOLD_LINK),

    {NULL, 0, 0},
};
