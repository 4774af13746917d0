/* Counts the words in files and directory trees:  wordfreq [--top N] PATH...
 *
 *     walker --paths--> readers --chunks--> counters --> tally
 *
 * Each path and each chunk is a plain region of its own, given down the pipeline and reclaimed by
 * whoever finishes with it. The channels are bounded, so memory does not grow with the input.
 * The tally is a collected region. Its collections pause the counters, which hold it, and nobody
 * else: a bystander goroutine measures that. A chunk always ends between two words. */
#include <polder.h>

#include <fcntl.h>
#include <fts.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    CHUNK_SIZE = 64 * 1024,
    SHARDS = 32,
    DEFAULT_TOP = 20,
    EXIT_USAGE = 2
};

typedef struct Chunk {
    unsigned char *bytes;
    size_t size;
} Chunk;

POL_TYPE(uint64_t);

/* A part of the tally, so that counters seldom wait for each other. */
typedef struct Shard {
    pol_mutex lock; /* protects `counts` */
    pol_map *counts;
} Shard;

typedef struct Word {
    const char *text;
    uint64_t count;
} Word;
POL_TYPE(Word, text);

struct job {
    char **paths;
    size_t top;
};

static atomic_bool failed;
static _Atomic uint64_t files_read, bytes_read;

static void tell(const char *subject, const char *news)
{
    const char *erase_progress = isatty(STDERR_FILENO) ? "\r\033[K" : "";
    fprintf(stderr, "%swordfreq: %s: %s\n", erase_progress, subject, news);
}

static void complain(const char *subject, int error)
{
    tell(subject, pol_strerror(-error));
    failed = true;
}

/* Counts that miss some words would look right, so without memory there are none. */
static void require(bool allocated)
{
    if (!allocated) {
        complain("cannot go on", ENOMEM);
        _exit(EXIT_FAILURE);
    }
}

static void *must(void *allocation)
{
    require(allocation != NULL);
    return allocation;
}

static bool is_word_byte(unsigned char byte)
{
    return (byte >= 'a' && byte <= 'z') || (byte >= 'A' && byte <= 'Z') ||
           (byte >= '0' && byte <= '9') || byte == '_' || byte >= 0x80;
}

/* ---- Reading ---- */

static Chunk chunk_new(size_t capacity)
{
    pol_region *region = must(pol_region_new(&(pol_region_options){.name = "chunk"}));
    return (Chunk){.bytes = must(pol_alloc_bytes(region, capacity))};
}

/* Returns false at the end of the input. A plain read() may block: it costs only this goroutine. */
static bool fill(Chunk *chunk, size_t capacity, int fd, const char *name)
{
    while (chunk->size < capacity) {
        ssize_t got = read(fd, chunk->bytes + chunk->size, capacity - chunk->size);
        if (got > 0) {
            chunk->size += (size_t)got;
            bytes_read += (size_t)got;
        } else if (got == 0) {
            return false;
        } else if (errno == EAGAIN) {
            /* Whoever shares the descriptor made it non-blocking. */
            if (pol_sleep(POL_MSEC) == POL_ECANCELED)
                return false;
        } else if (errno != EINTR) {
            complain(name, errno);
            return false;
        }
    }
    return true;
}

static void give_chunk(pol_chan *chunks, Chunk chunk)
{
    require(pol_give(chunks, &chunk, pol_region_of(chunk.bytes)) == POL_OK);
}

/* Words are bytes, so in UTF-16 each letter would be one, and UTF-8's mark joins the first word. */
static void warn_of_encoding(Chunk first, const char *name)
{
    if (first.size >= 2 &&
        (!memcmp(first.bytes, "\xff\xfe", 2) || !memcmp(first.bytes, "\xfe\xff", 2)))
        tell(name, "looks like UTF-16, but is counted as bytes; convert it with iconv -t UTF-8");
    else if (first.size >= 3 && !memcmp(first.bytes, "\xef\xbb\xbf", 3))
        tell(name, "its byte-order mark counts as part of the first word; cut it with tail -c +4");
}

static void read_chunks(int fd, const char *name, pol_chan *chunks)
{
    size_t capacity = CHUNK_SIZE;
    Chunk chunk = chunk_new(capacity);
    bool more = fill(&chunk, capacity, fd, name);
    warn_of_encoding(chunk, name);
    for (; more; more = fill(&chunk, capacity, fd, name)) {
        /* The last word may go on, so it moves to the next chunk, which has room for more. */
        size_t cut = chunk.size;
        while (cut > 0 && is_word_byte(chunk.bytes[cut - 1]))
            cut--;
        size_t unfinished = chunk.size - cut;
        capacity = unfinished > CHUNK_SIZE / 2 ? 2 * unfinished : CHUNK_SIZE;
        Chunk next = chunk_new(capacity);
        memcpy(next.bytes, chunk.bytes + cut, unfinished);
        next.size = unfinished;
        chunk.size = cut;
        give_chunk(chunks, chunk);
        chunk = next;
    }
    give_chunk(chunks, chunk);
    files_read++;
}

static void reader(pol_chan *paths, pol_chan *chunks)
{
    for (char *path; pol_recv(paths, &path) == POL_OK; pol_region_release(pol_region_of(path))) {
        int fd;
        do
            fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
        while (fd < 0 && errno == EINTR);
        if (fd < 0) {
            complain(path, errno);
            continue;
        }
        read_chunks(fd, path, chunks);
        close(fd);
    }
}
POL_ROUTINE(reader, pol_chan *, pol_chan *);

static void give_path(pol_chan *paths, const char *path)
{
    pol_region *region = must(pol_region_new(&(pol_region_options){.name = "path"}));
    char *copy = must(pol_strdup(region, path));
    require(pol_give(paths, &copy, region) == POL_OK);
}

/* Inside a tree only regular files count. What the user named is read whatever it is. */
static void walk_tree(char *root, pol_chan *paths)
{
    FTS *tree = fts_open((char *[]){root, NULL}, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR, NULL);
    if (!tree) {
        complain(root, errno);
        return;
    }
    for (FTSENT *entry; (errno = 0, entry = fts_read(tree));) {
        int kind = entry->fts_info;
        if (kind == FTS_DNR || kind == FTS_ERR || kind == FTS_NS)
            complain(entry->fts_path, entry->fts_errno);
        else if (kind == FTS_F || (entry->fts_level == 0 && kind != FTS_D && kind != FTS_DP))
            give_path(paths, entry->fts_path);
    }
    if (errno)
        complain(root, errno);
    fts_close(tree);
}

static void walker(char **roots, pol_chan *paths, pol_chan *chunks)
{
    for (; *roots; roots++) {
        if (strcmp(*roots, "-") == 0)
            read_chunks(STDIN_FILENO, "standard input", chunks);
        else
            walk_tree(*roots, paths);
    }
    pol_close(paths);
}
POL_ROUTINE(walker, char **, pol_chan *, pol_chan *);

/* ---- Counting ---- */

static void add(pol_map *counts, const void *word, size_t size, uint64_t amount)
{
    uint64_t *count = must(pol_map_insert(counts, pol_key_bytes(word, size), NULL));
    *count += amount;
}

/* The map is in the chunk's region, and goes with it. */
static pol_map *count_chunk(Chunk chunk)
{
    pol_map *counts = must(POL_MAP_NEW(pol_region_of(chunk.bytes), POL_KEY_BYTES, uint64_t));
    for (size_t at = 0; at < chunk.size; at++) {
        size_t start = at;
        while (at < chunk.size && is_word_byte(chunk.bytes[at]))
            at++;
        if (at > start)
            add(counts, chunk.bytes + start, at - start, 1);
    }
    return counts;
}

static void counter(pol_chan *chunks, Shard *tally)
{
    for (Chunk chunk; pol_recv(chunks, &chunk) == POL_OK;) {
        pol_map *counts = count_chunk(chunk);
        for (pol_map_entry word = {0}; pol_map_next(counts, &word);) {
            size_t mix = (unsigned char)word.key[word.key_size / 2] + word.key_size;
            Shard *shard = &tally[mix % SHARDS];
            pol_mutex_lock(&shard->lock);
            add(shard->counts, word.key, word.key_size, *(uint64_t *)word.value);
            pol_mutex_unlock(&shard->lock);
        }
        pol_region_release(pol_region_of(chunk.bytes));
    }
}
POL_ROUTINE(counter, pol_chan *, Shard *);

/* Untyped, and so never moved: goroutines wait on its locks. */
static Shard *tally_new(pol_region *region)
{
    Shard *tally = must(pol_alloc(region, SHARDS * sizeof *tally));
    for (int i = 0; i < SHARDS; i++)
        tally[i].counts = must(POL_MAP_NEW(region, POL_KEY_BYTES, uint64_t));
    return tally;
}

static void count_paths(char **roots, Shard *tally)
{
    POL_SCOPED pol_region *pipeline = must(pol_region_new(NULL));
    int width = pol_workers();
    pol_chan *paths = must(pol_chan_new(pipeline, sizeof(char *), 64));
    pol_chan *chunks = must(pol_chan_new(pipeline, sizeof(Chunk), 4 * (size_t)width));
    pol_group *reading = must(pol_group_new(pipeline)), *counting = must(pol_group_new(pipeline));

    require(POL_GO_IN(reading, walker, roots, paths, chunks) == POL_OK);
    for (int i = 0; i < width; i++) {
        require(POL_GO_IN(reading, reader, paths, chunks) == POL_OK);
        require(POL_GO_IN(counting, counter, chunks, tally) == POL_OK);
    }
    pol_group_wait(reading);
    pol_close(chunks);
    pol_group_wait(counting);
}

/* ---- Reporting ---- */

/* Wakes every millisecond until it is cancelled, and shows progress on a terminal. */
static void bystander(int64_t *longest_gap)
{
    bool on_terminal = isatty(STDERR_FILENO);
    int64_t next_progress = 0;
    for (int64_t before = pol_now(); pol_sleep(POL_MSEC) == POL_OK; before = pol_now()) {
        int64_t now = pol_now();
        if (now - before > *longest_gap)
            *longest_gap = now - before;
        if (on_terminal && now >= next_progress) {
            fprintf(stderr, "\r%" PRIu64 " files, %.1f MiB\033[K", files_read, bytes_read / 0x1p20);
            next_progress = now + 100 * POL_MSEC;
        }
    }
    if (on_terminal)
        fputs("\r\033[K", stderr);
}
POL_ROUTINE(bystander, int64_t *);

static int by_frequency(const void *left, const void *right)
{
    const Word *a = left, *b = right;
    return a->count != b->count ? (a->count < b->count ? 1 : -1) : strcmp(a->text, b->text);
}

/* Returns the number of different words. */
static size_t print_top(Shard *tally, size_t top)
{
    size_t distinct = 0;
    for (int i = 0; i < SHARDS; i++)
        distinct += pol_map_len(tally[i].counts);
    Word *words = must(POL_NEW_ARRAY(pol_region_of(tally), Word, distinct + 1)), *end = words;
    for (int i = 0; i < SHARDS; i++) {
        for (pol_map_entry word = {0}; pol_map_next(tally[i].counts, &word);)
            *end++ = (Word){word.key, *(uint64_t *)word.value};
    }
    qsort(words, distinct, sizeof *words, by_frequency);

    bool written = true;
    for (size_t i = 0; written && i < distinct && (top == 0 || i < top); i++) {
        written = printf("%" PRIu64 " ", words[i].count) > 0 &&
                  fputs(words[i].text, stdout) != EOF && putchar('\n') != EOF;
    }
    if (!written || fflush(stdout) == EOF)
        complain("standard output", errno);
    return distinct;
}

static void app(void *argument)
{
    const struct job *job = argument;
    int64_t start = pol_now(), longest_gap = 0;
    pol_group *watching = must(pol_group_new(must(pol_local())));
    require(POL_GO_IN(watching, bystander, &longest_gap) == POL_OK);

    POL_SCOPED pol_region *region =
        must(pol_region_new(&(pol_region_options){.name = "tally", .gc = POL_GC_MOVING}));
    Shard *tally = tally_new(region);
    count_paths(job->paths, tally);
    pol_group_cancel(watching);
    pol_group_wait(watching);
    size_t distinct = print_top(tally, job->top);

    pol_info info = pol_stats();
    fprintf(stderr,
            "%zu different words in %" PRIu64 " files (%.1f MiB), in %.2f s\n"
            "  goroutines                  %" PRIu64 ", on %zu workers\n"
            "  regions reclaimed           %" PRIu64 "\n"
            "  collections                 %" PRIu64 "\n"
            "  longest pause of a holder   %.2f ms\n"
            "  longest gap of a bystander  %.2f ms (it sleeps for 1 ms)\n",
            distinct, files_read, bytes_read / 0x1p20, (double)(pol_now() - start) / POL_SEC,
            info.goroutines_started, info.workers, info.regions_reclaimed, info.collections,
            (double)info.pause_max / POL_MSEC, (double)longest_gap / POL_MSEC);
}

/* ---- The command line ---- */

static _Noreturn void usage(FILE *out, int status)
{
    fputs("usage: wordfreq [--top N] PATH...\n"
          "Counts the words in files and directory trees; - is standard input.\n"
          "A word is a run of ASCII letters, digits, _ and bytes from 0x80 up; case matters.\n"
          "  --top N   print the N most frequent (default 20; 0 prints all)\n",
          out);
    exit(status);
}

static size_t parse_count(const char *text)
{
    char *end;
    errno = 0;
    size_t count = strtoul(text, &end, 10);
    if (*text < '0' || *text > '9' || *end || errno) {
        fprintf(stderr, "wordfreq: --top takes a number from 0 up, not \"%s\"\n", text);
        exit(EXIT_USAGE);
    }
    return count;
}

/* Otherwise the next file to be opened would stand in for a closed standard stream. Opened the
 * wrong way round, each still fails when it is used. */
static void occupy_closed_streams(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0)
            (void)open("/dev/null", fd == STDIN_FILENO ? O_WRONLY : O_RDONLY);
    }
}

int main(int argc, char **argv)
{
    static const struct option options[] = {
        {"top", required_argument, NULL, 't'}, {"help", no_argument, NULL, 'h'}, {0}};
    struct job job = {.top = DEFAULT_TOP};
    for (int option; (option = getopt_long(argc, argv, "h", options, NULL)) != -1;) {
        if (option == 't')
            job.top = parse_count(optarg);
        else if (option == 'h')
            usage(stdout, EXIT_SUCCESS);
        else
            usage(stderr, EXIT_USAGE);
    }
    job.paths = argv + optind;
    if (!*job.paths)
        usage(stderr, EXIT_USAGE);

    occupy_closed_streams();
    int status = pol_run(NULL, app, &job);
    if (status != POL_OK)
        fprintf(stderr, "wordfreq: %s\n", pol_strerror(status));
    return status != POL_OK || failed;
}
