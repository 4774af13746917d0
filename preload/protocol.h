/* What the library and the `polder` command agree on.
 *
 * The command passes options in MALLOC_VARIABLE, as words with commas between them: see settings.c.
 * A process sends each message over a connection of its own to the command's abstract socket, so it
 * keeps no descriptor that the program could close. A message is these lines:
 *
 *   polder-leaks VERSION TOKEN
 *   process PID REPORTER NAME           REPORTER is the thread that takes requests, or 0
 *   start | running | exit | refused    the occasion
 *   failed REASON                       or, in a report, the next three
 *   module NUMBER PATH
 *   site NUMBER MODULE:OFFSET...        a call stack, innermost first; offsets are hexadecimal
 *   lost SITE HOLDER BYTES BLOCKS NEW-BYTES NEW-BLOCKS
 *   end
 *
 * HOLDER is 0 for blocks that are lost directly, and otherwise the site of the directly lost blocks
 * that lead to these. Module 0 is none. */
#ifndef POL_PRELOAD_PROTOCOL_H
#define POL_PRELOAD_PROTOCOL_H

#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>

#define MALLOC_VARIABLE "POLDER_MALLOC"

/* How `polder leaks` spells the library's path in LD_PRELOAD. A process that has lost the variable
 * above, and not this, must not collect. */
#define HARMLESS_SPELLING "/./libpolder-malloc.so"

/* The kernel never sends it. SIGURG belongs to programs that use Polder or Go. */
#define PRELOAD_SIGNAL SIGSTKFLT

enum {
    PROTOCOL_VERSION = 1,
    REPORT_REQUEST = 0x706f6c72, /* as the value of PRELOAD_SIGNAL */
    DEPTH_DEFAULT = 12,
    DEPTH_MAX = 64,
    EXIT_CANNOT_CHECK = 125,
};

/* Returns the address's length. */
static inline socklen_t leaks_address(unsigned long long number, struct sockaddr_un *address)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    int length =
        snprintf(address->sun_path + 1, sizeof address->sun_path - 1, "polder-leaks-%llu", number);
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
}

#endif
