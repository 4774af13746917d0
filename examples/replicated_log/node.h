/* One of three nodes that keep the same log, by the Raft algorithm (Ongaro and Ousterhout, 2014),
 * over UDP. It is ordinary code, and knows nothing of the simulation. */
#ifndef REPLICATED_LOG_NODE_H
#define REPLICATED_LOG_NODE_H

#include <polder.h>

#define NODES 3
#define MAX_ENTRIES 1024

extern const char *const node_hosts[NODES];

typedef struct Entry {
    int term;
    int value; // 0 in the entry with which a leader begins its term
} Entry;

// What survives a crash. All-zero is empty, and entries count from 1.
typedef struct Disk {
    int term;
    int voted_in; // the last term in which it voted
    int voted_for;
    int length;
    Entry entries[MAX_ENTRIES + 1];
} Disk;

typedef struct NodeOptions {
    int id;
    Disk *disk;
    bool fixed; // leaves the planted bug out
    // Called for each entry, in order, once the node knows that it is there for good.
    void (*apply)(void *context, int node, int index, Entry entry);
    void *context;
} NodeOptions;

// Serves until it is cancelled. Returns what ended it.
int node_run(const NodeOptions *options);

// For a client, on a UDP socket of its own: asks one node to append a positive value, unless the
// log has that already. Returns its index once it is committed, or a negative code.
int node_append(pol_fd fd, int node, int value, int64_t deadline);

#endif
