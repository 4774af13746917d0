/* Telling which inputs of a link have gone into the merged program. An object of ours is an
 * ordinary one with its bitcode in a section, so every archiver and linker takes it. */
#ifndef POL_COMPILER_CC_OBJECTS_H
#define POL_COMPILER_CC_OBJECTS_H

#include "compiler/infer/support.h"

#define BITCODE_SECTION ".llvm.lto"

/* Whether the file is bitcode, or an object that has some. */
bool file_has_bitcode(const char *path);

/* If the file is an archive in which some member has bitcode, adds a file for each of the others
 * to `files`, and returns true. */
bool extract_native_members(const char *path, struct list *files);

#endif
