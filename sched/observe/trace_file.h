/* The file that a trace goes to. It is one JSON object, with an event a line. */
#ifndef POL_SCHED_OBSERVE_TRACE_FILE_H
#define POL_SCHED_OBSERVE_TRACE_FILE_H

#include <stddef.h>
#include <stdint.h>

/* Raise it when a reader of the last version would misread the events. */
#define TRACE_VERSION 2

struct trace_run {
    unsigned number; /* among the runs in the file, from 1 */
    int64_t origin;  /* the real time that the file counts from */
    int64_t began;   /* that of this run */
};

/* Begins a run: in a new file, or after this process's earlier runs in that one. Prints why it
 * fails, and returns POL_EINVAL. */
int pol__trace_file_open(const char *path, struct trace_run *run);

/* Appends whole events, each of which starts with a comma. After an error, which is printed once,
 * the file stays as it is. On any thread. */
void pol__trace_file_append(const char *events, size_t size);

void pol__trace_file_close(void);

#endif
