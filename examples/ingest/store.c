/* SQLite blocks on the disk, which costs this one goroutine a thread. Batches that arrive meanwhile
 * share the next transaction, and so its sync. */
#include "store.h"

#include "batch.h"

#include <stdio.h>
#include <string.h>

#define MAX_BATCHES_PER_COMMIT 64
#define MAX_CACHED_BYTES ((size_t)1 << 20)
#define CACHE_ENTRY_BYTES 64 // about what an entry takes, besides its name
#define LOCK_PATIENCE_MS 5000

// With synchronous = FULL, a commit is on the disk when it returns.
static const char schema[] =
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
    "CREATE TABLE IF NOT EXISTS sources (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);"
    "CREATE TABLE IF NOT EXISTS events (id INTEGER PRIMARY KEY,"
    " source INTEGER REFERENCES sources, body TEXT NOT NULL)";

static int execute(Store *store, const char *sql)
{
    return sqlite3_exec(store->database, sql, NULL, NULL, NULL);
}

static int prepare(Store *store, sqlite3_stmt **statement, const char *sql)
{
    return sqlite3_prepare_v2(store->database, sql, -1, statement, NULL);
}

bool store_open(Store *store, const char *path)
{
    *store = (Store){0};
    if (sqlite3_open(path, &store->database) ||
        sqlite3_busy_timeout(store->database, LOCK_PATIENCE_MS) || execute(store, schema) ||
        prepare(store, &store->add_source, "INSERT OR IGNORE INTO sources (name) VALUES (?)") ||
        prepare(store, &store->find_source, "SELECT id FROM sources WHERE name = ?") ||
        prepare(store, &store->add_event, "INSERT INTO events (source, body) VALUES (?, ?)")) {
        fprintf(stderr, "ingest: cannot use the database %s: %s\n", path,
                sqlite3_errmsg(store->database));
        return false;
    }
    // For "" and ":memory:", SQLite keeps nothing.
    if (*sqlite3_db_filename(store->database, "main"))
        return true;
    fprintf(stderr, "ingest: the database must be a file, not \"%s\"\n", path);
    return false;
}

void store_close(Store *store)
{
    sqlite3_finalize(store->add_source);
    sqlite3_finalize(store->find_source);
    sqlite3_finalize(store->add_event);
    sqlite3_close(store->database);
}

// Runs a statement once. `id` gets the first column of its first row, unless it is NULL.
static int run(sqlite3_stmt *statement, int64_t *id)
{
    int code = sqlite3_step(statement);
    if (id && code == SQLITE_ROW)
        *id = sqlite3_column_int64(statement, 0);
    sqlite3_reset(statement);
    sqlite3_clear_bindings(statement);
    return code == (id ? SQLITE_ROW : SQLITE_DONE) ? SQLITE_OK : code;
}

/* ---- The cache: the id of each source that was seen lately ---- */

POL_TYPE(int64_t);

// The map is in a collected region, so what is dropped from it needs no freeing.
typedef struct Cache {
    pol_map *ids;
    size_t bytes;
} Cache;

static void cache_clear(Cache *cache)
{
    pol_map_clear(cache->ids);
    cache->bytes = 0;
}

static int source_id(Store *store, Cache *cache, const char *name, int64_t *id)
{
    const int64_t *known = pol_map_get(cache->ids, pol_key_string(name));
    if (known) {
        *id = *known;
        return SQLITE_OK;
    }
    int code;
    if ((code = sqlite3_bind_text(store->add_source, 1, name, -1, SQLITE_STATIC)) ||
        (code = run(store->add_source, NULL)) ||
        (code = sqlite3_bind_text(store->find_source, 1, name, -1, SQLITE_STATIC)) ||
        (code = run(store->find_source, id)))
        return code;
    if (cache->bytes > MAX_CACHED_BYTES)
        cache_clear(cache);
    if (pol_map_put(cache->ids, pol_key_string(name), id) == POL_OK)
        cache->bytes += CACHE_ENTRY_BYTES + strlen(name);
    return SQLITE_OK;
}

/* ---- Transactions ---- */

static int add_event(Store *store, Cache *cache, const Event *event)
{
    int code;
    int64_t id = 0;
    if (event->source && ((code = source_id(store, cache, event->source, &id)) ||
                          (code = sqlite3_bind_int64(store->add_event, 1, id))))
        return code;
    code = sqlite3_bind_text(store->add_event, 2, event->text, (int)event->size, SQLITE_STATIC);
    return code ? code : run(store->add_event, NULL);
}

// Returns NULL, or why none of the batches is stored.
static const char *commit(Store *store, Cache *cache, Batch *const *batches, ssize_t count)
{
    int code = execute(store, "BEGIN IMMEDIATE");
    for (ssize_t i = 0; i < count; i++)
        for (const Event *event = batches[i]->events; event && !code; event = event->next)
            code = event->refusal ? SQLITE_OK : add_event(store, cache, event);
    if (!code && !(code = execute(store, "COMMIT")))
        return NULL;
    fprintf(stderr, "ingest: cannot commit: %s\n", sqlite3_errstr(code));
    execute(store, "ROLLBACK");
    sqlite3_clear_bindings(store->add_event);
    cache_clear(cache); // it may have ids that were rolled back
    return sqlite3_errstr(code);
}

int store_run(Store *store, pol_chan *batches)
{
    POL_SCOPED pol_region *region =
        pol_region_new(&(pol_region_options){.name = "sources", .gc = POL_GC_MOVING});
    Cache cache = {.ids = region ? POL_MAP_NEW(region, POL_KEY_STRING, int64_t) : NULL};
    if (!cache.ids)
        return POL_ENOMEM;
    Batch *taken[MAX_BATCHES_PER_COMMIT];
    ssize_t count;
    while ((count = pol_recv_many(batches, taken, MAX_BATCHES_PER_COMMIT, POL_FOREVER)) > 0) {
        const char *failure = commit(store, &cache, taken, count);
        for (ssize_t i = 0; i < count; i++) {
            pol_send(taken[i]->outcome, &failure);
            pol_region_release(pol_region_of(taken[i]));
        }
    }
    return POL_OK;
}
