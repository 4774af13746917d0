/* `polder gc` becomes the program, so signals and the exit status are simply that one's. */
#include "tools/leaks/leaks.h"

#include "tools/leaks/options.h"
#include "tools/leaks/program.h"

#include <inttypes.h>
#include <stdio.h>

int gc_main(int argc, char **argv)
{
    struct gc_options options;
    int status;
    if (!gc_parse(&options, argc, argv, &status))
        return status;
    struct program program = {.tool = "polder gc", .command = options.command};
    if ((status = program_find(&program)))
        return status;
    char settings[128];
    (void)snprintf(settings, sizeof settings, ",collect-every=%" PRIu64 "%s%s",
                   options.collect_every, options.ignores_free ? ",ignore-free" : "",
                   options.prints_stats ? ",stats" : "");
    program_exec(&program, settings);
}
