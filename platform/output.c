#include "platform/output.h"

#include "platform/sigpipe.h"
#include "polder/base.h"

#include <poll.h>
#include <stdarg.h>
#include <stdio.h>

static int write_fully(int fd, const char *bytes, size_t size)
{
    while (size > 0) {
        ssize_t written = pol__write_without_sigpipe(fd, &(struct iovec){(void *)bytes, size}, 1);
        if (written > 0) {
            bytes += written;
            size -= (size_t)written;
        } else if (written == 0) {
            return -EIO;
        } else if (written == -EAGAIN) {
            poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, -1);
        } else if (written != -EINTR) {
            return (int)written;
        }
    }
    return 0;
}

int pol__write_all(int fd, const void *bytes, size_t size)
{
    int saved = errno;
    int result = write_fully(fd, bytes, size);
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
