/* Writing a report that has been summed up. `seconds` have passed since the program started. */
#ifndef POL_TOOLS_LEAKS_PRINT_H
#define POL_TOOLS_LEAKS_PRINT_H

#include "tools/leaks/message.h"

/* While the process runs, this has only what is new. */
void print_as_text(FILE *out, const struct message *report, double seconds);
void print_as_json(FILE *out, const struct message *report, double seconds);

#endif
