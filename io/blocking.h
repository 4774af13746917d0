/* Giving an adopted descriptor its blocking mode back. */
#ifndef POL_IO_BLOCKING_H
#define POL_IO_BLOCKING_H

#include "io/descriptor.h"

#include <sys/stat.h>

enum descriptor_origin pol__origin_of_adopted(int number, const struct stat *status);

/* Comes before O_NONBLOCK is set. False if the process is exiting, and it must stay off. */
bool pol__blocking_restore_at_exit(void);

/* For a descriptor that has stopped being a pol_fd. */
void pol__blocking_restore(int number, enum descriptor_origin origin);

/* For every stream, when the run or the process ends. */
void pol__blocking_restore_all(void);

#endif
