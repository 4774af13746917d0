/* How a goroutine waits without leaving its thread, and answers a call for its attention. */
#ifndef POL_SCHED_SUSPEND_SAFEPOINT_H
#define POL_SCHED_SUSPEND_SAFEPOINT_H

#include "sched/hooks.h"

/* Calls `wait`, if any, with the goroutine quiet, and stays so for as long as it is suspended. */
void pol__quietly(struct goroutine *self, void (*wait)(struct goroutine *self, void *context),
                  void *context);
/* The same, with a wait that ends when *word is not `value` or at `deadline`. */
void pol__quietly_while(struct goroutine *self, _Atomic uint32_t *word, uint32_t value,
                        int64_t deadline);

/* From suspend.c: returns when the caller is resumed or at `deadline`, perhaps earlier. */
void pol__sleep_at_gate(struct goroutine *self, int64_t deadline);

/* pol__leave(), for a goroutine that was in no call. */
void pol__leave_without_step(struct goroutine *self);

#endif
