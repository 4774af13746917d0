#include "node.h"

#include <stdio.h>

#define PORT 7000
#define HEARTBEAT (100 * POL_MSEC)
#define ELECTION_TIMEOUT (500 * POL_MSEC) // and up to as much again
#define PRESUMED_DEAD (3 * POL_SEC)

const char *const node_hosts[NODES] = {"ada", "ben", "cyd"};

typedef enum Kind {
    ASK_VOTE, // `index` and `index_term` are those of the candidate's last entry
    GIVE_VOTE,
    REPLICATE, // `entry`, unless its term is 0, follows the one at `index`, of `index_term`
    MATCHED,   // the follower's log is the leader's up to `index`
    MISMATCHED,
    APPEND,  // from a client
    APPENDED // to it
} Kind;

// All nodes are the same program on the same processor, so it is sent as it is.
typedef struct Message {
    Kind kind;
    int from, term;
    int index, index_term, committed;
    Entry entry;
} Message;

typedef struct Peer {
    pol_address address;
    bool has_voted;
    int next, matched; // the entry to send it, and the last that it is known to have
    int64_t heard_at;
} Peer;

typedef struct Node {
    NodeOptions options;
    Disk *disk;
    pol_fd fd;
    enum {
        FOLLOWER,
        CANDIDATE,
        LEADER
    } role;
    int committed;
    int64_t due; // of the next election, or of a leader's next heartbeat
    Peer peers[NODES];
    pol_address client; // that waits for the entry at `awaited`
    int awaited;
} Node;

static int resolve(pol_address *address, int node)
{
    char text[32];
    snprintf(text, sizeof text, "%s:%d", node_hosts[node], PORT);
    int count = pol_resolve(address, 1, POL_UDP, text, POL_FOREVER);
    return count < 0 ? count : POL_OK;
}

// A failure is one more way to lose a message.
static void send_to(Node *node, const pol_address *to, Message message)
{
    message.from = node->options.id;
    message.term = node->disk->term;
    pol_sendto(node->fd, &message, sizeof message, to, POL_NOWAIT);
}

static void put_off_election(Node *node)
{
    node->due = pol_now() + ELECTION_TIMEOUT + (int64_t)(pol_random() % ELECTION_TIMEOUT);
}

static void commit_up_to(Node *node, int index)
{
    while (node->committed < index) {
        Entry entry = node->disk->entries[++node->committed];
        node->options.apply(node->options.context, node->options.id, node->committed, entry);
    }
}

/* ---- Leading ---- */

static void replicate_to(Node *node, Peer *peer)
{
    const Disk *disk = node->disk;
    send_to(
        node, &peer->address,
        (Message){REPLICATE, .index = peer->next - 1,
                  .index_term = disk->entries[peer->next - 1].term, .committed = node->committed,
                  .entry = peer->next <= disk->length ? disk->entries[peer->next] : (Entry){0}});
}

static void replicate(Node *node)
{
    for (int id = 0; id < NODES; id++)
        if (id != node->options.id)
            replicate_to(node, &node->peers[id]);
    node->due = pol_now() + HEARTBEAT;
}

static bool is_on_a_majority(const Node *node, int index)
{
    int members = 1, copies = 1;
    for (int id = 0; id < NODES; id++) {
        const Peer *peer = &node->peers[id];
        // THE PLANTED BUG: so that dead nodes do not hold the log up, it leaves silent ones out of
        // the count. But they may be alive, on the other side of a partition.
        bool is_left_out = !node->options.fixed && pol_now() - peer->heard_at > PRESUMED_DEAD;
        if (id != node->options.id && !is_left_out) {
            members++;
            copies += peer->matched >= index;
        }
    }
    return 2 * copies > members;
}

static void commit_what_is_safe(Node *node)
{
    const Disk *disk = node->disk;
    // An entry of an earlier term is safe only once one of this term follows it.
    for (int index = disk->length; index > node->committed; index--)
        if (disk->entries[index].term == disk->term && is_on_a_majority(node, index))
            commit_up_to(node, index);
    if (node->awaited && node->awaited <= node->committed) {
        send_to(node, &node->client,
                (Message){APPENDED, .index = node->awaited, .entry = disk->entries[node->awaited]});
        node->awaited = 0;
    }
}

// Returns its index, or 0 if the log is full.
static int append(Node *node, int value)
{
    Disk *disk = node->disk;
    if (disk->length == MAX_ENTRIES)
        return 0;
    disk->entries[++disk->length] = (Entry){disk->term, value};
    replicate(node);
    return disk->length;
}

static void serve_client(Node *node, const pol_address *client, int value)
{
    int index = node->disk->length;
    while (index > 0 && node->disk->entries[index].value != value)
        index--;
    node->client = *client;
    node->awaited = index ? index : append(node, value);
}

static void hear_follower(Node *node, const Message *message)
{
    Peer *peer = &node->peers[message->from];
    peer->heard_at = pol_now();
    if (message->kind == MATCHED && message->index > peer->matched) {
        peer->matched = message->index;
        peer->next = message->index + 1;
    } else if (message->kind == MISMATCHED && message->index == peer->next - 1 &&
               message->index > peer->matched) {
        peer->next--;
    } else {
        return; // it is a copy, or out of date
    }
    if (peer->next <= node->disk->length)
        replicate_to(node, peer);
}

/* ---- Elections ---- */

static void stand_for_election(Node *node)
{
    Disk *disk = node->disk;
    node->role = CANDIDATE;
    disk->voted_in = ++disk->term;
    disk->voted_for = node->options.id;
    for (int id = 0; id < NODES; id++) {
        node->peers[id].has_voted = id == node->options.id;
        if (id != node->options.id)
            send_to(node, &node->peers[id].address,
                    (Message){ASK_VOTE, .index = disk->length,
                              .index_term = disk->entries[disk->length].term});
    }
    put_off_election(node);
}

static void consider_candidate(Node *node, const Message *message)
{
    Disk *disk = node->disk;
    int last_term = disk->entries[disk->length].term;
    bool is_behind = message->index_term != last_term ? message->index_term < last_term
                                                      : message->index < disk->length;
    if (is_behind || (disk->voted_in == disk->term && disk->voted_for != message->from))
        return;
    disk->voted_in = disk->term;
    disk->voted_for = message->from;
    send_to(node, &node->peers[message->from].address, (Message){.kind = GIVE_VOTE});
    put_off_election(node);
}

static void count_vote(Node *node, int voter)
{
    node->peers[voter].has_voted = true;
    int votes = 0;
    for (int id = 0; id < NODES; id++)
        votes += node->peers[id].has_voted;
    if (2 * votes <= NODES)
        return;
    node->role = LEADER;
    node->awaited = 0;
    for (Peer *peer = node->peers; peer < node->peers + NODES; peer++) {
        peer->next = node->disk->length + 1;
        peer->matched = 0;
        peer->heard_at = pol_now();
    }
    append(node, 0);
}

/* ---- Following ---- */

static void follow(Node *node, const Message *message)
{
    Disk *disk = node->disk;
    const pol_address *leader = &node->peers[message->from].address;
    int index = message->index;
    node->role = FOLLOWER;
    put_off_election(node);
    if (index > disk->length || disk->entries[index].term != message->index_term) {
        send_to(node, leader, (Message){MISMATCHED, .index = index});
        return;
    }
    if (message->entry.term) {
        index++;
        if (index > disk->length || disk->entries[index].term != message->entry.term)
            disk->entries[disk->length = index] = message->entry;
    }
    commit_up_to(node, message->committed < index ? message->committed : index);
    send_to(node, leader, (Message){MATCHED, .index = index});
}

static void receive(Node *node, const Message *message, const pol_address *sender)
{
    if (message->kind == APPEND) {
        if (node->role == LEADER)
            serve_client(node, sender, message->entry.value);
        return;
    }
    if (message->term > node->disk->term) {
        node->disk->term = message->term;
        if (node->role == LEADER)
            put_off_election(node);
        node->role = FOLLOWER;
    }
    if (message->term < node->disk->term)
        return;
    if (message->kind == ASK_VOTE)
        consider_candidate(node, message);
    else if (message->kind == GIVE_VOTE && node->role == CANDIDATE)
        count_vote(node, message->from);
    else if (message->kind == REPLICATE)
        follow(node, message);
    else if ((message->kind == MATCHED || message->kind == MISMATCHED) && node->role == LEADER)
        hear_follower(node, message);
}

static bool is_well_formed(const Message *message, ssize_t size)
{
    return size == sizeof *message && message->from >= 0 && message->from < NODES &&
           message->index >= 0 && message->index <= MAX_ENTRIES - (message->entry.term != 0);
}

int node_run(const NodeOptions *options)
{
    Node node = {.options = *options, .disk = options->disk};
    char address[16];
    snprintf(address, sizeof address, ":%d", PORT);
    int result = pol_listen(&node.fd, POL_UDP, address);
    for (int id = 0; id < NODES && result == POL_OK; id++)
        result = resolve(&node.peers[id].address, id);
    put_off_election(&node);
    while (result == POL_OK) {
        Message message;
        pol_address sender;
        ssize_t size = pol_recvfrom(node.fd, &message, sizeof message, &sender, node.due);
        if (size < 0 && size != POL_ETIMEDOUT)
            result = (int)size;
        else if (is_well_formed(&message, size))
            receive(&node, &message, &sender);
        if (node.role == LEADER)
            commit_what_is_safe(&node);
        if (pol_now() >= node.due)
            (node.role == LEADER ? replicate : stand_for_election)(&node);
    }
    pol_fd_close(node.fd);
    return result;
}

int node_append(pol_fd fd, int node, int value, int64_t deadline)
{
    pol_address address;
    Message message = {APPEND, .entry.value = value};
    ssize_t result = resolve(&address, node);
    if (result == POL_OK)
        result = pol_sendto(fd, &message, sizeof message, &address, deadline);
    while (result >= 0 &&
           (result = pol_recvfrom(fd, &message, sizeof message, NULL, deadline)) >= 0)
        if (result == sizeof message && message.kind == APPENDED && message.entry.value == value)
            return message.index;
    return (int)result;
}
