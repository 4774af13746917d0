/* Messages and fatal errors. Nothing here allocates or takes a lock of stdio's. */
#ifndef POL_PLATFORM_PRINT_H
#define POL_PLATFORM_PRINT_H

#include "platform/compiler.h"

#include <stdarg.h>

/* One write of at most 1 KiB. It keeps errno, and raises no SIGPIPE. */
void pol__print_to(int fd, const char *format, ...) PRINTF_LIKE(2, 3);
void pol__vprint_to(int fd, const char *format, va_list arguments) PRINTF_LIKE(2, 0);
#define pol__print(...) pol__print_to(2, __VA_ARGS__)

/* A fault of the runtime's own, or of the system's. Faults of the user's go to pol__misuse(). */
_Noreturn void pol__fatal(const char *format, ...) PRINTF_LIKE(1, 2) __attribute__((cold));

/* A cheap check that stays on in release builds. */
#define REQUIRE(condition, message) \
    (likely(condition) ? (void)0 : pol__fatal("%s (%s:%d)", message, __FILE__, __LINE__))

#endif
