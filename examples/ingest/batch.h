/* A batch: lines of one connection that are parsed, committed and acknowledged together. All of it
 * lives in a plain region of its own. */
#ifndef INGEST_BATCH_H
#define INGEST_BATCH_H

#include <polder.h>

#define MAX_LINE 65536 // bytes, without the ending

typedef struct Event {
    struct Event *next;
    uint64_t number; // of its line
    const char *text;
    size_t size;
    const char *source;  // NULL if it names none
    const char *refusal; // why it is not stored, or NULL
} Event;

typedef struct Batch {
    Event *events;        // in order; a blank line has none
    uint64_t last_number; // of its last line; 0 if it has none
    pol_chan *outcome;    // gets one constant string: NULL once it is committed, or why it is not
} Batch;

// NULL if there is no memory.
Batch *batch_new(pol_region *region);

// Waits until the deadline for a line, and adds those that have arrived with it. Returns POL_OK, or
// why no more can be read; the batch may have lines then too.
int batch_read(Batch *batch, pol_reader *reader, int64_t deadline);

// Gives each event its source or its refusal. Returns POL_OK or POL_ENOMEM.
int batch_parse(Batch *batch);

#endif
