/* Tests a replicated log on the simulated network:
 *
 *     polder stress --simulate -- replicated_log          finds the bug that node.c has planted
 *     polder stress --simulate -- replicated_log --fixed  finds nothing
 *
 * Three nodes and a client each have a host. While the client appends values, the test cuts nodes
 * off and crashes them. No two nodes may ever apply different entries at one index, and once the
 * trouble is over, each must have all that the client was promised.
 *
 * With --no-partitions the bug stays hidden, whatever else the network does. */
#include "replicated_log/node.h"

#include <stdio.h>
#include <string.h>

#define ROUNDS 3
#define LONGEST_TROUBLE (5 * POL_SEC)
#define TIME_TO_RECOVER (30 * POL_SEC)
#define CLIENT_PATIENCE (300 * POL_MSEC)

typedef struct Options {
    bool fixed, no_partitions;
    bool was_not_simulated;
} Options;

typedef struct Cluster {
    Options options;
    Disk disks[NODES];
    pol_group *lives[NODES]; // each has one node, until that crashes

    pol_mutex lock; // protects the rest
    int applied[NODES];
    int agreed_length;
    int agreed[MAX_ENTRIES + 1]; // the values, as the first node to apply each had them
    int last_promised;           // the highest index that the client has been told
} Cluster;

static void apply(void *context, int node, int index, Entry entry)
{
    Cluster *cluster = context;
    pol_mutex_lock(&cluster->lock);
    if (index > cluster->agreed_length)
        cluster->agreed[cluster->agreed_length = index] = entry.value;
    if (cluster->agreed[index] != entry.value)
        pol_explore_fail("the logs have forked: entry %d is %d on %s, and %d on another node",
                         index, entry.value, node_hosts[node], cluster->agreed[index]);
    cluster->applied[node] = index;
    pol_mutex_unlock(&cluster->lock);
}

static void run_node(Cluster *cluster, int id)
{
    int result =
        node_run(&(NodeOptions){id, &cluster->disks[id], cluster->options.fixed, apply, cluster});
    if (!pol_canceled())
        pol_explore_fail("%s has failed: %s", node_hosts[id], pol_strerror(result));
}
POL_ROUTINE(run_node, Cluster *, int);

static void run_client(Cluster *cluster)
{
    pol_fd fd;
    if (pol_listen(&fd, POL_UDP, ":0") != POL_OK)
        pol_explore_fail("the client has no socket");
    for (int value = 1, node = 0; pol_sleep(CLIENT_PATIENCE) == POL_OK;) {
        int index = node_append(fd, node, value, pol_now() + CLIENT_PATIENCE);
        if (index < 0) {
            node = (node + 1) % NODES;
            continue;
        }
        pol_mutex_lock(&cluster->lock);
        if (cluster->agreed[index] != value)
            pol_explore_fail("%d was acknowledged as entry %d, which it is not", value, index);
        cluster->last_promised = index;
        pol_mutex_unlock(&cluster->lock);
        value++;
    }
    pol_fd_close(fd);
}
POL_ROUTINE(run_client, Cluster *);

static void must(int result)
{
    if (result != POL_OK)
        pol_explore_fail("the test cannot go on: %s", pol_strerror(result));
}

static void start_node(Cluster *cluster, int id)
{
    must(pol_host_enter(node_hosts[id]));
    must(POL_GO_IN(cluster->lives[id], run_node, cluster, id));
    must(pol_host_enter(NULL));
}

static void crash_node(Cluster *cluster, int id)
{
    must(pol_host_crash(node_hosts[id]));
    pol_group_wait(cluster->lives[id]); // its next life must have the disk to itself
    pol_mutex_lock(&cluster->lock);
    cluster->applied[id] = 0;
    pol_mutex_unlock(&cluster->lock);
}

static void sleep_up_to(int64_t longest)
{
    pol_sleep((int64_t)(pol_random() % (uint64_t)longest));
}

static void make_trouble(Cluster *cluster)
{
    int victim = (int)(pol_random() % NODES);
    if (cluster->options.no_partitions || pol_random() % 2) {
        printf("%s crashes\n", node_hosts[victim]);
        crash_node(cluster, victim);
        sleep_up_to(LONGEST_TROUBLE);
        start_node(cluster, victim);
    } else {
        printf("%s is cut off from the other nodes\n", node_hosts[victim]);
        for (int other = 0; other < NODES; other++)
            must(pol_host_partition(node_hosts[victim], node_hosts[other]));
        sleep_up_to(LONGEST_TROUBLE);
        must(pol_host_heal(NULL, NULL));
    }
    printf("%s is back\n", node_hosts[victim]);
}

// Whether each node has applied an entry beyond `index` that the client was promised.
static bool all_are_past(Cluster *cluster, int index)
{
    pol_mutex_lock(&cluster->lock);
    bool are_past = cluster->last_promised > index;
    for (int id = 0; id < NODES; id++)
        are_past &= cluster->applied[id] > index;
    pol_mutex_unlock(&cluster->lock);
    return are_past;
}

static void await_recovery(Cluster *cluster)
{
    pol_network_faults(0);
    pol_mutex_lock(&cluster->lock);
    int promised = cluster->last_promised;
    pol_mutex_unlock(&cluster->lock);
    int64_t deadline = pol_now() + TIME_TO_RECOVER;
    while (!all_are_past(cluster, promised) && pol_now() < deadline)
        pol_sleep(CLIENT_PATIENCE);
    if (!all_are_past(cluster, promised))
        pol_explore_fail("the log has not recovered");
}

static void test(void *argument)
{
    Options *options = argument;
    Cluster *cluster = pol_alloc(pol_local(), sizeof *cluster);
    pol_group *all = cluster ? pol_group_new(pol_local()) : NULL;
    if (!all) {
        must(POL_ENOMEM);
        return;
    }
    cluster->options = *options;
    // A name is known once it has been entered, and each node looks up the others as it starts.
    for (int id = 0; id < NODES; id++) {
        must(pol_host_enter(node_hosts[id]));
        must((cluster->lives[id] = pol_group_new_in(pol_local(), all)) ? POL_OK : POL_ENOMEM);
    }
    must(pol_host_enter("client"));
    must(POL_GO_IN(all, run_client, cluster));
    for (int id = 0; id < NODES; id++)
        start_node(cluster, id);

    for (int round = 0; round < ROUNDS; round++) {
        sleep_up_to(2 * POL_SEC);
        make_trouble(cluster);
    }
    await_recovery(cluster);
    pol_group_cancel(all);
    pol_group_wait(all);
    printf("the nodes agree on %d entries\n", cluster->agreed_length);
}

static void test_if_simulated(void *options)
{
    if (pol_simulated())
        test(options);
    else
        ((Options *)options)->was_not_simulated = true;
}

int main(int argc, char **argv)
{
    Options options = {0};
    bool is_understood = true;
    for (int i = 1; i < argc; i++) {
        if (!strcmp(argv[i], "--fixed"))
            options.fixed = true;
        else if (!strcmp(argv[i], "--no-partitions"))
            options.no_partitions = true;
        else
            is_understood = false;
    }
    setvbuf(stdout, NULL, _IOLBF, 0); // a failure aborts
    int result = is_understood ? pol_run(NULL, test_if_simulated, &options) : POL_OK;
    if (is_understood && !options.was_not_simulated)
        return result != POL_OK;
    fputs("usage: polder stress --simulate -- replicated_log [--fixed] [--no-partitions]\n",
          stderr);
    return 2;
}
