/* Starting a program with the library preloaded. */
#ifndef POL_TOOLS_LEAKS_PROGRAM_H
#define POL_TOOLS_LEAKS_PROGRAM_H

#include <limits.h>
#include <stdbool.h>

struct program {
    const char *tool; /* for messages */
    char **command;
    bool must_not_collect;
    char path[PATH_MAX], library[PATH_MAX];
};

/* Finds the two files. If the program would not load the library, it says why and returns the exit
 * status; else 0. */
int program_find(struct program *program);

/* Replaces this process. `settings` are for preload/settings.c. */
_Noreturn void program_exec(const struct program *program, const char *settings);

#endif
