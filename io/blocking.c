/* O_NONBLOCK belongs to the open file, which an adopted descriptor may share with the shell and the
 * next program that it starts. So we take off what we have put on. */
#include "io/blocking.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

/* A forked child has a copy of our table, but the flags are still the parent's to restore. */
static _Atomic pid_t adopter;
static _Atomic bool exiting;

static bool is_standard_stream(int number, const struct stat *status)
{
    for (int standard = STDIN_FILENO; standard <= STDERR_FILENO; standard++) {
        struct stat other;
        if (number == standard || (fstat(standard, &other) == 0 && other.st_dev == status->st_dev &&
                                   other.st_ino == status->st_ino))
            return true;
    }
    return false;
}

enum descriptor_origin pol__origin_of_adopted(int number, const struct stat *status)
{
    if (is_standard_stream(number, status))
        return ORIGIN_STANDARD_STREAM;
    int listens = 0;
    if (S_ISSOCK(status->st_mode))
        (void)getsockopt(number, SOL_SOCKET, SO_ACCEPTCONN, &listens, &(socklen_t){sizeof listens});
    return listens ? ORIGIN_ADOPTED_LISTENER : ORIGIN_ADOPTED;
}

static void make_blocking(int number)
{
    int flags = fcntl(number, F_GETFL);
    if (flags >= 0)
        (void)fcntl(number, F_SETFL, flags & ~O_NONBLOCK);
}

static ssize_t try_take_over_flag(struct descriptor *descriptor, int number, void *context)
{
    (void)context;
    int flags = fcntl(number, F_GETFL);
    if (flags >= 0 && !(flags & O_NONBLOCK) && pol__blocking_restore_at_exit()) {
        atomic_store(&descriptor->was_blocking, true);
        (void)fcntl(number, F_SETFL, flags | O_NONBLOCK);
    }
    return 0;
}

static void keep_nonblocking(struct descriptor *descriptor, pol_fd fd)
{
    static const struct io_operation operation = {.attempt = try_take_over_flag};
    if (atomic_load(&descriptor->origin) == ORIGIN_STANDARD_STREAM)
        (void)pol__io_retry(&operation, fd, NULL, POL_NOWAIT);
}

/* The standard streams are often one open file. If clearing the flag has also cleared it for
 * another that is still a pol_fd, it is set again, and that one clears it in its turn. */
void pol__blocking_restore(int number, enum descriptor_origin origin)
{
    make_blocking(number);
    if (origin == ORIGIN_STANDARD_STREAM)
        pol__descriptors_each(keep_nonblocking);
}

/* A listener is left alone: the other processes that have it are servers, which may rely on the
 * flag that they found. */
static void restore_stream(struct descriptor *descriptor, pol_fd fd)
{
    if (atomic_load(&descriptor->origin) != ORIGIN_ADOPTED_LISTENER &&
        atomic_load(&descriptor->was_blocking))
        make_blocking(handle_number(fd));
}

void pol__blocking_restore_all(void)
{
    pol__descriptors_each(restore_stream);
}

/* It takes no lock, since any thread may exit at any time. As the last destructor it follows the
 * program's own handlers, and comes before stdio's flush, which cannot cope with the flag. */
__attribute__((destructor(101))) static void restore_at_exit(void)
{
    if (atomic_load(&adopter) != getpid())
        return;
    atomic_store(&exiting, true);
    pol__blocking_restore_all();
}

bool pol__blocking_restore_at_exit(void)
{
    /* libc forgets the handler if the module that we are part of is unloaded. */
    if (atomic_exchange(&adopter, getpid()) == 0)
        (void)at_quick_exit(restore_at_exit);
    return !atomic_load(&exiting);
}
