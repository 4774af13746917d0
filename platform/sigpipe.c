/* A pipe has no MSG_NOSIGNAL, and the signal's action is not ours to change. The kernel sends the
 * signal to the writing thread, so we block it there and take it back.
 *
 * One SIGPIPE can be pending for the thread, and another for the process. No call tells them apart,
 * but sigtimedwait() takes the thread's first, and a second one for the thread merges with it. */
#include "platform/sigpipe.h"

#include "polder/base.h"

#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

static void send_to_this_thread(siginfo_t *info)
{
    if (syscall(SYS_rt_tgsigqueueinfo, getpid(), syscall(SYS_gettid), SIGPIPE, info) != 0)
        (void)raise(SIGPIPE);
}

/* Takes the thread's pending SIGPIPE, and never the process's: a decoy is taken if the thread has
 * none. Returns whether it had one. */
static bool take_from_this_thread(const sigset_t *only_sigpipe, siginfo_t *taken)
{
    sigset_t pending;
    if (sigpending(&pending) == 0 && !sigismember(&pending, SIGPIPE))
        return false;
    siginfo_t decoy = {.si_signo = SIGPIPE, .si_code = SI_QUEUE};
    decoy.si_value.sival_ptr = &decoy;
    send_to_this_thread(&decoy);
    while (sigtimedwait(only_sigpipe, taken, &(struct timespec){0}) < 0)
        if (errno != EINTR)
            return false;
    return taken->si_code != SI_QUEUE || taken->si_value.sival_ptr != &decoy;
}

static size_t total_size(const struct iovec *pieces, int count)
{
    size_t size = 0;
    for (int i = 0; i < count; i++)
        size += pieces[i].iov_len;
    return size;
}

ssize_t pol__write_without_sigpipe(int fd, const struct iovec *pieces, int count)
{
    sigset_t only_sigpipe, mask;
    sigemptyset(&only_sigpipe);
    sigaddset(&only_sigpipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &only_sigpipe, &mask);
    siginfo_t earlier, ours;
    bool had_earlier =
        sigismember(&mask, SIGPIPE) && take_from_this_thread(&only_sigpipe, &earlier);

    ssize_t result = writev(fd, pieces, count);
    if (result < 0)
        result = -errno;

    /* A write that the reader leaves half-way returns its count, and raises the signal too. */
    if (result == -EPIPE || (result > 0 && (size_t)result < total_size(pieces, count)))
        (void)take_from_this_thread(&only_sigpipe, &ours);
    if (had_earlier)
        send_to_this_thread(&earlier);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    return result;
}
