#include "platform/output.h"

#include "polder/base.h"

#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

static int write_fully(int fd, const char *bytes, size_t size)
{
    while (size > 0) {
        ssize_t written = write(fd, bytes, size);
        if (written > 0) {
            bytes += written;
            size -= (size_t)written;
        } else if (written == 0) {
            return -EIO;
        } else if (errno == EAGAIN) {
            poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, -1);
        } else if (errno != EINTR) {
            return -errno;
        }
    }
    return 0;
}

int pol__write_all(int fd, const void *bytes, size_t size)
{
    int saved = errno;
    sigset_t broken_pipe, before;
    sigemptyset(&broken_pipe);
    sigaddset(&broken_pipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &broken_pipe, &before);
    int result = write_fully(fd, bytes, size);
    if (result == -EPIPE)
        sigtimedwait(&broken_pipe, NULL, &(struct timespec){0});
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    errno = saved;
    return result;
}

void pol__output(struct output *output, const char *format, ...)
{
    if (sizeof output->text - output->length <= OUTPUT_PIECE_SIZE)
        pol__output_flush(output);
    va_list arguments;
    va_start(arguments, format);
    int wanted = vsnprintf(output->text + output->length, OUTPUT_PIECE_SIZE + 1, format, arguments);
    va_end(arguments);
    if (wanted > 0)
        output->length += wanted < OUTPUT_PIECE_SIZE ? (size_t)wanted : OUTPUT_PIECE_SIZE;
}

int pol__output_flush(struct output *output)
{
    if (!output->error)
        output->error = pol__write_all(output->fd, output->text, output->length);
    output->length = 0;
    return output->error;
}
