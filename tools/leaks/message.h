/* What a process sends, and the report that is made of it: see preload/protocol.h. */
#ifndef POL_TOOLS_LEAKS_MESSAGE_H
#define POL_TOOLS_LEAKS_MESSAGE_H

#include "tools/leaks/suppressions.h"

#include <stdio.h>
#include <sys/types.h>

enum occasion {
    OCCASION_START,
    OCCASION_RUNNING,
    OCCASION_EXIT,
    OCCASION_REFUSED,
    OCCASIONS
};

struct amount {
    uint64_t bytes, blocks;
    uint64_t new_bytes, new_blocks; /* that no earlier report had */
};

struct leak {
    const struct call_stack *stack;
    const struct call_stack *holder; /* NULL if the blocks are lost directly */
    struct amount amount;
};

struct message {
    enum occasion occasion;
    pid_t process, reporter;
    char *name;
    char *failure; /* or NULL */
    struct leak *leaks;
    size_t leak_count;
    struct amount direct, indirect, suppressed; /* once it is summed up */
};

/* Reads the first line, and says whether it has our version and the token. */
bool message_is_ours(FILE *in, uint64_t token);
/* Reads the rest. False unless it is whole; it has to be freed either way. */
bool message_read(struct message *message, FILE *in);
/* Leaves one leak for each call stack and kind that is not suppressed, most bytes first: those that
 * are new, while the process runs. */
void message_sum_up(struct message *message, const struct suppressions *suppressions);
void message_free(struct message *message);

#endif
