/* Programs that lock every access, and still assume an order that nothing enforces. */
#include "bugs.h"

struct cell {
    pol_mutex lock;
    int value;
};

static int load(struct cell *cell)
{
    pol_mutex_lock(&cell->lock);
    int value = cell->value;
    pol_mutex_unlock(&cell->lock);
    return value;
}

static int add(struct cell *cell, int amount)
{
    pol_mutex_lock(&cell->lock);
    int value = cell->value += amount;
    pol_mutex_unlock(&cell->lock);
    return value;
}

static bool replace(struct cell *cell, int expected, int value)
{
    pol_mutex_lock(&cell->lock);
    bool same = cell->value == expected;
    if (same)
        cell->value = value;
    pol_mutex_unlock(&cell->lock);
    return same;
}

/* Two buyers both see the last ticket. */

static void book(struct cell *tickets)
{
    if (fixed)
        replace(tickets, 1, 0);
    else if (load(tickets) > 0)
        EXPECT(add(tickets, -1) >= 0);
}
POL_ROUTINE(book, struct cell *);

BUG(check_then_act, MISCOMPUTES)
{
    struct cell *tickets = NEW(struct cell);
    tickets->value = 1;
    POL_GO_IN(team, book, tickets);
    POL_GO_IN(team, book, tickets);
}

/* A cache gives up its read lock for the write lock, and does not look again. */

struct cache {
    pol_rwmutex lock;
    int fills;
};

static void look_up(struct cache *cache)
{
    pol_rwmutex_rlock(&cache->lock);
    bool missing = cache->fills == 0;
    pol_rwmutex_runlock(&cache->lock);
    if (!missing)
        return;
    pol_rwmutex_lock(&cache->lock);
    if (!fixed || cache->fills == 0)
        EXPECT(++cache->fills == 1);
    pol_rwmutex_unlock(&cache->lock);
}
POL_ROUTINE(look_up, struct cache *);

BUG(stale_after_upgrade, MISCOMPUTES)
{
    struct cache *cache = NEW(struct cache);
    POL_GO_IN(team, look_up, cache);
    POL_GO_IN(team, look_up, cache);
}

/* The flag of a lazy initialisation is set before the work is done. */

struct lazy {
    struct cell claimed, table;
    pol_once once;
};

static void build_table(void *table)
{
    add(table, 42);
}

static void use_table(struct lazy *lazy)
{
    if (fixed)
        pol_once_do(&lazy->once, build_table, &lazy->table);
    else if (replace(&lazy->claimed, 0, 1))
        build_table(&lazy->table);
    EXPECT(load(&lazy->table) == 42);
}
POL_ROUTINE(use_table, struct lazy *);

BUG(published_half_built, MISCOMPUTES)
{
    struct lazy *lazy = NEW(struct lazy);
    POL_GO_IN(team, use_table, lazy);
    POL_GO_IN(team, use_table, lazy);
}

/* The parent finishes setting up after it has started the child. */

static void read_port(const _Atomic int *port)
{
    EXPECT(*port == 8080);
}
POL_ROUTINE(read_port, const _Atomic int *);

BUG(start_before_setup, MISCOMPUTES)
{
    _Atomic int *port = NEW(_Atomic int);
    *port = fixed ? 8080 : 0;
    POL_GO_IN(team, read_port, port);
    *port = 8080;
}

/* A reader validates by comparing a value that has changed and changed back. It takes two switches
 * at exact places. */

struct record {
    struct cell version, low, high;
};

static void rewrite(struct record *record)
{
    add(&record->version, 1);
    add(&record->low, 1);
    add(&record->high, 1);
    add(&record->version, fixed ? 1 : -1);
}
POL_ROUTINE(rewrite, struct record *);

BUG(changed_and_back, MISCOMPUTES)
{
    struct record *record = NEW(struct record);
    POL_GO_IN(team, rewrite, record);
    int version = load(&record->version);
    int low = load(&record->low), high = load(&record->high);
    if (version % 2 == 0 && load(&record->version) == version)
        EXPECT(low == high);
}

/* A logger is closed after so much work that a writer is nearly always done by then. A random walk
 * would not leave a goroutine waiting that long; PCT does. */

static void write_entry(struct cell *closed)
{
    EXPECT(!load(closed));
}
POL_ROUTINE(write_entry, struct cell *);

BUG(overtaken_by_far, MISCOMPUTES)
{
    struct cell *closed = NEW(struct cell);
    POL_GO_IN(team, write_entry, closed);
    work(600);
    if (fixed)
        pol_group_wait(team);
    add(closed, 1);
}

/* Only one update in a long run is made in two halves, and one audit must land between them. */

static void move_funds(struct cell *total)
{
    for (int day = 0; day < 30; day++) {
        bool split = day == 23 && !fixed;
        add(total, -split);
        add(total, split);
    }
}
POL_ROUTINE(move_funds, struct cell *);

BUG(rare_window, MISCOMPUTES)
{
    struct cell *total = NEW(struct cell);
    POL_GO_IN(team, move_funds, total);
    work(80);
    EXPECT(load(total) == 0);
}
