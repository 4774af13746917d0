/* The database, which one goroutine owns. */
#ifndef INGEST_STORE_H
#define INGEST_STORE_H

#include <polder.h>

#include <sqlite3.h>

typedef struct Store {
    sqlite3 *database;
    sqlite3_stmt *add_source, *find_source, *add_event;
} Store;

// Makes the file and its tables if need be. On failure it prints why. Close it in either case.
bool store_open(Store *store, const char *path);
void store_close(Store *store);

// Commits each `Batch *` that is given to it on `batches`, and sends its outcome, until the channel
// is closed. Returns POL_OK, or POL_ENOMEM if it cannot begin.
int store_run(Store *store, pol_chan *batches);
POL_ROUTINE(store_run, Store *, pol_chan *);

#endif
