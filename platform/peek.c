#include "platform/peek.h"

#include "platform/memory.h"
#include "polder/base.h"

#include <fcntl.h>
#include <stdint.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Under an emulator, the file may not show what we see. */
struct peeker pol__peeker_open(char buffer[PEEK_BUFFER_SIZE])
{
    int saved = errno;
    int file = (int)syscall(SYS_openat, AT_FDCWD, "/proc/thread-self/mem", O_RDONLY | O_CLOEXEC);
    uintptr_t copy = 0, original = (uintptr_t)&copy;
    if (file >= 0 &&
        (syscall(SYS_pread64, file, &copy, sizeof copy, &original) < 0 || copy != original)) {
        (void)syscall(SYS_close, file);
        file = -1;
    }
    errno = saved;
    return (struct peeker){file, buffer};
}

void pol__peek(const struct peeker *peeker, const char *start, size_t size,
               void (*visit)(void *context, const void *start, size_t size), void *context)
{
    int saved = errno;
    const char *end = start + size;
    for (start += -(uintptr_t)start % sizeof(void *); start < end; start += size) {
        size = (size_t)(end - start) < PEEK_BUFFER_SIZE ? (size_t)(end - start) : PEEK_BUFFER_SIZE;
        long count =
            peeker->file < 0 ? 0 : syscall(SYS_pread64, peeker->file, peeker->buffer, size, start);
        if (count > 0) {
            size = (size_t)count;
            visit(context, peeker->buffer, size);
            continue;
        }
        size_t in_page = pol__page_size() - (uintptr_t)start % pol__page_size();
        size = size < in_page ? size : in_page;
        if (pol__probe_word(start) != WORD_IS_UNREADABLE)
            visit(context, start, size);
    }
    errno = saved;
}

void pol__peeker_close(struct peeker *peeker)
{
    int saved = errno;
    if (peeker->file >= 0)
        (void)syscall(SYS_close, peeker->file);
    explicit_bzero(peeker->buffer, PEEK_BUFFER_SIZE); /* it may have had the program's secrets */
    errno = saved;
}
