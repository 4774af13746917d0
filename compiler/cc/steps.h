/* The steps of `polder cc`. Compiling makes ordinary objects that also carry their unoptimised
 * bitcode. Linking has lld merge that into one module, infers its regions, compiles it, and links
 * the result in the place of those objects. */
#ifndef POL_COMPILER_CC_STEPS_H
#define POL_COMPILER_CC_STEPS_H

#include "compiler/cc/command.h"

/* Each unit's debug information has this word in its flags, and then those that the link needs. */
#define UNIT_MARK "polder-cc"

/* ---- compile.c ---- */

void add_polder_options(struct list *words);
/* clang with the command's own arguments, and what Polder adds to them. */
void run_clang(const struct command *command);
void compile_objects(const struct command *command);
/* Replaces each source among the arguments by a temporary file for the linker. */
void compile_for_link(struct command *command);

/* ---- link.c ---- */

void link_program(const struct command *command);
/* Without inference. */
void link_as_is(const struct command *command);
void link_partly(const struct command *command);

/* ---- module.c ---- */

/* Infers the regions of a file of bitcode, in place. Returns the level to optimise it at. */
int transform_file(const char *path, struct inference_options options);

#endif
