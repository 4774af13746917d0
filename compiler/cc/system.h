/* Files, other programs, and where Polder is. */
#ifndef POL_COMPILER_CC_SYSTEM_H
#define POL_COMPILER_CC_SYSTEM_H

#include "compiler/infer/support.h"

_Noreturn void die(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* All of a regular file, with a zero byte after it, or NULL. The caller may free it. */
char *read_file(const char *path, size_t *size);
void write_file(const char *path, const void *bytes, size_t size);
/* A new name in a directory that is removed when we exit or are interrupted. */
const char *temporary(const char *suffix);

/* Adds words to a command, up to a NULL. */
void add_words(struct list *words, ...) __attribute__((sentinel));
/* A command that runs one of LLVM's tools. */
struct list llvm_tool(const char *name);
/* Keeps our standard input, so that each command can read all of it. */
void save_stdin(void);
/* Runs the command and frees it. If it fails, so do we, with its status. */
void run(struct list *words);

struct installation {
    const char *include, *library, *compiler; /* directories */
    const char *arena;                        /* the library behind --malloc */
};

/* That of this program, whether it is installed or in its build directory. */
const struct installation *installation(void);

#endif
