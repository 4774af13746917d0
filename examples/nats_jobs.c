/* The same workers in many processes, by way of a durable queue:
 *
 *     nats_jobs URL add < FILE    makes a job of each line, and ends when the broker has them all
 *     nats_jobs URL work          start any number of these; SIGTERM or SIGINT ends one
 *
 * The work is to print the line in capitals. The jobs of a process that is killed go to another. */
#include <polder.h>
#include <polder/nats.h>

#include <ctype.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define WORKERS 4
#define PATIENCE (10 * POL_SEC)

static pol_nats_options options = {
    .queue = "lines", .capacity = 16, .redeliver_after = 5 * POL_SEC};
static int result;

static void worker(pol_chan *jobs)
{
    for (pol_nats_message *job; pol_recv(jobs, &job) == POL_OK;) {
        POL_SCOPED pol_region *region = pol_region_of(job); // it came with the message
        char *line = pol_strdup(region, job->data);
        for (char *each = line; each && *each; each++)
            *each = (char)toupper((unsigned char)*each);
        if (line && printf("%s\n", line) >= 0 && fflush(stdout) == 0)
            pol_nats_ack(job); // without this, the job comes again
    }
}
POL_ROUTINE(worker, pol_chan *);

static void work(void *unused)
{
    (void)unused;
    pol_nats_queue *jobs = NULL;
    pol_chan *signals = NULL;
    pol_group *workers = pol_local() ? pol_group_new(pol_local()) : NULL;
    result =
        workers ? pol_nats_consume(&jobs, pol_local(), &options, pol_now() + PATIENCE) : POL_ENOMEM;
    if (result != POL_OK)
        return;
    result = pol_signal_subscribe(&signals, pol_local(), (int[]){SIGTERM, SIGINT}, 2);
    for (int i = 0; i < WORKERS && result == POL_OK; i++)
        result = POL_GO_IN(workers, worker, jobs->chan);
    if (result == POL_OK)
        pol_recv(signals, NULL);

    pol_nats_stop(jobs); // the workers finish what they have begun, and the rest goes back
    pol_group_wait(workers);
    pol_nats_close(jobs); // if it fails, some jobs are done twice, and none is lost
}

static void add(void *unused)
{
    (void)unused;
    pol_nats_queue *jobs;
    result = pol_nats_publish(&jobs, pol_local(), &options, pol_now() + PATIENCE);
    char *line = NULL;
    size_t capacity = 0;
    for (ssize_t size; result == POL_OK && (size = getline(&line, &capacity, stdin)) > 0;)
        result = pol_nats_send(jobs, line, size - (line[size - 1] == '\n'), pol_now() + PATIENCE);
    free(line);
    if (result == POL_OK)
        result = ferror(stdin) ? -EIO : pol_nats_flush(jobs, pol_now() + PATIENCE);
    pol_nats_close(jobs);
}

int main(int argc, char **argv)
{
    if (argc != 3 || (strcmp(argv[2], "add") != 0 && strcmp(argv[2], "work") != 0)) {
        fprintf(stderr, "usage: nats_jobs URL add < FILE\n"
                        "       nats_jobs URL work\n");
        return 2;
    }
    options.url = argv[1];
    int ran = pol_run(NULL, strcmp(argv[2], "add") == 0 ? add : work, NULL);
    if (ran != POL_OK || result != POL_OK)
        fprintf(stderr, "nats_jobs: %s\n", pol_strerror(ran != POL_OK ? ran : result));
    return ran != POL_OK || result != POL_OK;
}
