#include "platform/print.h"

#include "platform/output.h"
#include "polder/base.h"

#include <stdio.h>
#include <stdlib.h>

#define MESSAGE_SIZE 1024

void pol__vprint_to(int fd, const char *format, va_list arguments)
{
    int saved = errno;
    char text[MESSAGE_SIZE];
    int wanted = vsnprintf(text, sizeof text, format, arguments);
    size_t length = wanted < 0 ? 0 : (size_t)wanted;
    if (length >= sizeof text) {
        length = sizeof text;
        text[length - 1] = '\n';
    }
    (void)pol__write_all(fd, text, length);
    errno = saved;
}

void pol__print_to(int fd, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    pol__vprint_to(fd, format, arguments);
    va_end(arguments);
}

void pol__fatal(const char *format, ...)
{
    char cause[MESSAGE_SIZE / 2];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    pol__print("polder: the runtime has failed: %s\n", cause);
    abort();
}
