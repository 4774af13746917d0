/* Finds the compiler driver, in an installation or a build directory, and becomes it. */
#include "tools/cc/cc.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int cc_main(int argc, char **argv)
{
    static const char *const directories[] = {"../compiler/cc", COMMAND_TO_CC};
    char own[PATH_MAX], path[2 * PATH_MAX] = "/proc/self/exe";
    (void)argc;
    if (realpath(path, own)) {
        *strrchr(own, '/') = '\0';
        for (size_t i = 0; i < sizeof directories / sizeof *directories; i++) {
            (void)snprintf(path, sizeof path, "%s/%s/polder-cc", own, directories[i]);
            execv(path, argv);
        }
    }
    (void)fprintf(stderr, "polder cc: cannot run %s: %s\n", path, strerror(errno));
    return EXIT_FAILURE;
}
