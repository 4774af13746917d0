/* Descriptors: sockets, pipes, terminals and files. A call that has to wait parks only its
 * goroutine, and gives up with POL_ETIMEDOUT at its deadline, with POL_ECANCELED when its group is
 * cancelled, or with POL_ECLOSED when the descriptor is closed. One that can complete at once does,
 * even after its deadline or a cancellation. Goroutines that read, or write, one descriptor are
 * served in order of arrival. No call fails with -EINTR or raises SIGPIPE. Descriptors 0, 1 and 2
 * must stay open. */
#ifndef POL_IO_H
#define POL_IO_H

#include "base.h"

#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

struct iovec;

/**
 * Names an open descriptor. Copy it freely: once it is closed, every copy gives POL_ECLOSED, even
 * if its number is in use again. All-zero is closed. The end of the run closes those still open.
 */
typedef struct pol_fd {
    uint64_t pol_impl_handle;
} pol_fd;

/**
 * Takes over descriptor `number` and makes it non-blocking. From now on, close it only with
 * pol_fd_close. On failure it is still the caller's; -EEXIST means that it has a pol_fd already.
 * A stream blocks again, if it did before, at the end of the run or when the process calls exit.
 */
POL_API int pol_fd_adopt(pol_fd *fd, int number);

/**
 * Undoes pol_fd_adopt: ends `fd` as pol_fd_close does, but leaves the descriptor open. Returns its
 * number, or POL_ECLOSED. It blocks again if it did before it was adopted.
 */
POL_API int pol_fd_detach(pol_fd fd);

/** The descriptor's number, for calls such as setsockopt and fsync; or POL_ECLOSED. */
POL_API int pol_fd_number(pol_fd fd);

/**
 * Closes the descriptor and fails its waiters. Returns POL_OK, POL_ECLOSED if it was closed
 * already, or an error of close(2), after which it is closed all the same. An adopted standard
 * stream blocks again if it did before, for the other processes that have it.
 */
POL_API int pol_fd_close(pol_fd fd);

/**
 * Has the descriptor closed when `region` is reclaimed, unless it is closed sooner. Returns POL_OK,
 * POL_ECLOSED, or POL_ENOMEM with the descriptor still open.
 */
POL_API int pol_fd_close_with(pol_fd fd, pol_region *region);

/** Opens a file as open(2) does, with O_CLOEXEC. Without O_NONBLOCK, a FIFO blocks the thread. */
POL_API int pol_open(pol_fd *fd, const char *path, int flags, mode_t mode);

/** Makes a pipe. Neither end survives an exec. */
POL_API int pol_pipe(pol_fd *reader, pol_fd *writer);

/**
 * Reads up to `size` bytes, as soon as there are any. Returns their number, 0 at the end of the
 * stream or if `size` is 0, or a negative code.
 */
POL_API ssize_t pol_read(pol_fd fd, void *buffer, size_t size, int64_t deadline);

/**
 * Reads exactly `size` bytes. Returns POL_OK, POL_EEOF if the stream ends first, or another code.
 * `*done`, unless `done` is NULL, is set to the number read in either case.
 */
POL_API int pol_read_full(pol_fd fd, void *buffer, size_t size, size_t *done, int64_t deadline);

/**
 * Writes all `size` bytes, with no other goroutine's pol_write in between. Returns POL_OK or a
 * negative code. `*done`, unless `done` is NULL, is set to the number written in either case.
 */
POL_API int pol_write(pol_fd fd, const void *data, size_t size, size_t *done, int64_t deadline);

/** pol_write for any number of pieces. */
POL_API int pol_writev(pol_fd fd, const struct iovec *pieces, size_t count, size_t *done,
                       int64_t deadline);

/** What to wait for; they can be combined with `|`. */
enum {
    POL_READABLE = 1,
    POL_WRITABLE = 2
};

/**
 * Waits until one of `events` holds, and returns those that do, or a negative code. A hang-up or an
 * error counts as all of them, since no call would wait.
 */
POL_API int pol_fd_wait(pol_fd fd, int events, int64_t deadline);

/**
 * pol_fd_wait for a descriptor that stays somebody else's, such as a database client's socket. Its
 * flags are left alone. The wait uses a duplicate, so closing `number` does not end it.
 */
POL_API int pol_poll(int number, int events, int64_t deadline);

#ifdef __cplusplus
}
#endif

#endif
