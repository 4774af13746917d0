/* A C compiler's command line, sorted by which steps each argument is for. */
#ifndef POL_COMPILER_CC_COMMAND_H
#define POL_COMPILER_CC_COMMAND_H

#include "compiler/infer/infer.h"
#include "compiler/infer/support.h"

enum role {
    ROLE_OPTION,       /* for compiling and linking alike: clang ignores what is not for a step */
    ROLE_TARGET,       /* the same, and for the code generator too */
    ROLE_SIDE_OUTPUT,  /* it makes another file, such as that of dependencies */
    ROLE_STAGE,        /* -c, -o and -x */
    ROLE_C,            /* a source */
    ROLE_OTHER_SOURCE, /* such as C++ or assembly */
    ROLE_FILE,         /* for the linker */
    ROLE_LINKER,       /* one word of -Wl or -Xlinker */
    ROLE_LIBRARY,      /* -l */
    ROLE_DIRECTORY,    /* -L */
};

struct argument {
    enum role role;
    const char *word;
    const char *value;    /* the word after it, if it takes one */
    const char *language; /* of a source: what -x said, or NULL */
};

enum goal {
    GOAL_PROGRAM,
    GOAL_OBJECTS,
    GOAL_PARTIAL_LINK,
    GOAL_OTHER /* clang does it alone */
};

struct command {
    struct list arguments;
    enum goal goal;
    struct inference_options inference;
    const char *output;
    int optimisation;
    bool has_debug, is_static, is_instrumented, reads_stdin, has_inputs, wants_help;
    bool writes_dependencies, names_dependency_file, names_dependency_target;
};

/* Exits after printing what is wrong, if anything is. */
void parse_command(int argc, char **argv, struct command *command);
/* Adds the argument as clang takes it. */
void add_argument(struct list *words, const struct argument *argument);
/* The name of a file with another suffix, which starts with a dot. */
const char *with_suffix(const char *path, const char *suffix);

#endif
