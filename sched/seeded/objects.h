/* What a seeded run knows of the channels, locks and groups that it has seen, by address. */
#ifndef POL_SCHED_SEEDED_OBJECTS_H
#define POL_SCHED_SEEDED_OBJECTS_H

void pol__objects_stop(void);

#endif
