/* The files of `polder scale`. Each function prints why it fails. */
#ifndef POL_TOOLS_SCALE_FILES_H
#define POL_TOOLS_SCALE_FILES_H

#include "tools/scale/scale.h"

/* Whether the page and the JSON can be written, and are neither each other, the input nor an
 * argument of the program's. It changes nothing. */
bool check_outputs(const struct scale_options *options);
bool write_output(const char *path, void (*writer)(FILE *, const struct findings *),
                  const struct findings *findings);

/* A descriptor that can be rewound, with what every run is to read; or -1. */
int open_input(const char *path);

/* The name of a new directory, to be freed; or NULL. */
char *make_scratch_directory(void);
/* Calls `visit` for each file, and removes it; and then the directory. */
void consume_directory(const char *directory, void (*visit)(const char *path, void *context),
                       void *context);

#endif
