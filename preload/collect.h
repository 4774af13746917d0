/* Collections of the whole process, and when they happen. None of these may be called while busy,
 * and none changes errno. */
#ifndef POL_PRELOAD_COLLECT_H
#define POL_PRELOAD_COLLECT_H

#include <stdbool.h>
#include <stddef.h>

struct collection;

/* False if there is no memory. */
bool collector_start(void);

/* Before an allocation of `coming` bytes, or of a few. */
void collect_if_due(size_t coming);
/* After one that failed. */
void collect_for_room(void);
/* After one that did not. */
void collector_count(size_t bytes);

/* Now and then: brings the next collection nearer if the program has freed much. This one is for a
 * busy thread. */
void collector_follow_shrinking(void);
/* So is this. The next allocation will take in all that threads have freed for others. */
void collector_ask_for_sweep(void);

/* Marks what is reachable, calls `inspect` with all threads stopped, and frees nothing. Returns
 * NULL, or why that could not be done. */
typedef void inspector(struct collection *collection, void *context);
const char *collector_inspect(inspector *inspect, void *context);

/* No collection takes place between these two. */
void collector_exclude(void);
void collector_admit(void);

void collector_forget_stats(void);
void collector_print_stats(int fd);

#endif
