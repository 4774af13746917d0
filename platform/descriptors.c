#include "platform/descriptors.h"

#include <fcntl.h>
#include <unistd.h>

static bool is_standard(int number)
{
    return number >= STDIN_FILENO && number <= STDERR_FILENO;
}

int pol__above_standard_if_possible(int number)
{
    int moved = is_standard(number) ? fcntl(number, F_DUPFD_CLOEXEC, STDERR_FILENO + 1) : -1;
    if (moved < 0)
        return number;
    close(number);
    return moved;
}

int pol__above_standard(int number)
{
    number = pol__above_standard_if_possible(number);
    if (!is_standard(number))
        return number;
    close(number);
    errno = EMFILE;
    return -1;
}
