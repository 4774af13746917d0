/* `polder stress`, as the `polder` command sees it. */
#ifndef POL_TOOLS_STRESS_COMMAND_H
#define POL_TOOLS_STRESS_COMMAND_H

enum {
    EXIT_NOTHING_FOUND,
    EXIT_FOUND,
    EXIT_USAGE
};

/* `argv[0]` is "stress". */
int stress_main(int argc, char **argv);

#endif
