/* `polder cc`. It is a program of its own, so that the `polder` command needs no LLVM. */
#include "compiler/cc/steps.h"
#include "compiler/cc/system.h"

#include <stdio.h>

static const char usage[] =
    "usage: polder cc [OPTIONS] ARGUMENTS OF A C COMPILER\n"
    "\n"
    "Compiles and links with clang, and places the regions of POL_AUTO. It finds Polder by "
    "itself.\n"
    "\n"
    "  --explain  say where each allocation's region is made and released, or why it has none\n"
    "  --malloc   do the same for malloc, calloc, realloc and strdup, where that is safe\n"
    "  --count    have the program print, as it exits, how much it allocated outside pol_global()\n"
    "  --time     print how long the inference took\n"
    "\n"
    "Regions are inferred when a program or a shared library is linked.\n";

int main(int argc, char **argv)
{
    struct command command = {0};
    parse_command(argc, argv, &command);
    if (command.wants_help) {
        (void)fputs(usage, stdout);
        return 0;
    }
    if (command.reads_stdin && command.goal == GOAL_OBJECTS)
        save_stdin();
    if (command.goal == GOAL_OTHER || !command.has_inputs) {
        run_clang(&command);
    } else if (command.goal == GOAL_OBJECTS) {
        compile_objects(&command);
    } else if (command.goal == GOAL_PARTIAL_LINK) {
        link_partly(&command);
    } else if (command.is_instrumented) {
        link_as_is(&command);
    } else {
        compile_for_link(&command);
        link_program(&command);
    }
    return 0;
}
