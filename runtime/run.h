/* A run, for callers that choose its settings themselves. */
#ifndef POL_RUNTIME_RUN_H
#define POL_RUNTIME_RUN_H

#include "sched/settings.h"

int pol__run(const struct settings *settings, void (*fn)(void *), void *arg);

#endif
