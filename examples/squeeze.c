/* squeeze FILE...: prints "SIZE COMPRESSED_SIZE FILE" for each file, working on all cores.
 *
 * zlib allocates through hooks that point at a region, one region a job. Releasing it frees all
 * that zlib took, so no path out of a job, however early, has to call deflateEnd. */
#include <polder.h>

#include <stdio.h>
#include <zlib.h>

#define CHUNK 65536
#define JOB_LIMIT ((size_t)4 << 20)

typedef struct Job {
    const char *path;
    unsigned long size, compressed_size;
    int status;
} Job;
POL_TYPE(Job, path);

static void *region_alloc(void *region, unsigned count, unsigned size)
{
    return pol_alloc_bytes(region, (size_t)count * size);
}

static void region_free(void *region, void *item)
{
    pol_free(region, item);
}

static void close_file(void *file)
{
    (void)fclose(file);
}

static int squeeze(Job *job)
{
    POL_SCOPED pol_region *region =
        pol_region_new(&(pol_region_options){.name = job->path, .limit = JOB_LIMIT});
    if (!region)
        return POL_ENOMEM;
    FILE *file = fopen(job->path, "rb");
    if (!file)
        return -errno;
    if (pol_region_defer(region, close_file, file) != POL_OK) {
        close_file(file);
        return POL_ENOMEM;
    }

    z_stream stream = {.zalloc = region_alloc, .zfree = region_free, .opaque = region};
    unsigned char *input = pol_alloc_bytes(region, CHUNK);
    unsigned char *output = pol_alloc_bytes(region, CHUNK);
    if (!input || !output || deflateInit(&stream, Z_DEFAULT_COMPRESSION) != Z_OK)
        return POL_ENOMEM;

    do {
        if (stream.avail_in == 0 && !feof(file)) {
            stream.next_in = input;
            stream.avail_in = (unsigned)fread(input, 1, CHUNK, file);
            if (ferror(file))
                return -errno;
        }
        stream.next_out = output;
        stream.avail_out = CHUNK;
    } while (deflate(&stream, feof(file) ? Z_FINISH : Z_NO_FLUSH) != Z_STREAM_END);

    job->size = stream.total_in;
    job->compressed_size = stream.total_out;
    return POL_OK;
}

static void take_jobs(pol_chan *queue)
{
    for (Job *job; pol_recv(queue, &job) == POL_OK;)
        job->status = squeeze(job);
}
POL_ROUTINE(take_jobs, pol_chan *);

static int run_jobs(pol_region *region, Job *jobs, size_t count)
{
    pol_chan *queue = pol_chan_new(region, sizeof(Job *), count);
    pol_group *group = pol_group_new(region);
    if (!queue || !group)
        return POL_ENOMEM;
    for (Job *job = jobs; job < jobs + count; job++)
        pol_send(queue, &job);
    pol_close(queue);
    for (int i = 1; i < pol_workers(); i++)
        (void)POL_GO_IN(group, take_jobs, queue); /* if this fails, the others do more */
    take_jobs(queue);
    return pol_group_wait(group);
}

struct command {
    char **paths;
    size_t count;
    bool failed;
};

static void app(void *argument)
{
    struct command *command = argument;
    POL_SCOPED pol_region *region = pol_region_new(NULL);
    Job *jobs = region ? POL_NEW_ARRAY(region, Job, command->count) : NULL;
    for (size_t i = 0; jobs && i < command->count; i++)
        jobs[i].path = command->paths[i];
    if (!jobs || run_jobs(region, jobs, command->count) != POL_OK) {
        (void)fprintf(stderr, "squeeze: %s\n", pol_strerror(POL_ENOMEM));
        command->failed = true;
        return;
    }
    for (Job *job = jobs; job < jobs + command->count; job++) {
        if (job->status == POL_OK)
            printf("%lu %lu %s\n", job->size, job->compressed_size, job->path);
        else
            (void)fprintf(stderr, "squeeze: %s: %s\n", job->path, pol_strerror(job->status));
        command->failed |= job->status != POL_OK;
    }
}

int main(int argc, char **argv)
{
    if (argc < 2) {
        (void)fputs("usage: squeeze FILE...\n", stderr);
        return 2;
    }
    struct command command = {argv + 1, (size_t)argc - 1, false};
    return pol_run(NULL, app, &command) != POL_OK || command.failed || fflush(stdout) != 0;
}
