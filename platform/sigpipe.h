/* Writing to what may be a pipe. */
#ifndef POL_PLATFORM_SIGPIPE_H
#define POL_PLATFORM_SIGPIPE_H

#include <sys/uio.h>

/* One writev() that raises no SIGPIPE, and leaves pending any that has another cause. Returns the
 * count or a negated system error. Safe in a signal handler. */
ssize_t pol__write_without_sigpipe(int fd, const struct iovec *pieces, int count);

#endif
