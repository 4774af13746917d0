/* A user of polder-nats that test_nats.py controls. It reads a command from each line of its input,
 * and answers with a line: a result's text, or what the command says below. The library's log goes
 * to stderr. It has one consumer, one publisher and one job in hand. */
#include <polder.h>
#include <polder/nats.h>

#include <fcntl.h>
#include <inttypes.h>
#include <nats/nats.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#define WORKERS 4
#define PATIENCE (60 * POL_SEC)

static pol_region *home;
static pol_nats_options options;
static char url[256], name[128], authority[256];
static pol_nats_queue *in, *out;
static pol_nats_message *job;
static pol_group *workers;
static char *rest_of_line;

static const char *word(void)
{
    const char *next = strsep(&rest_of_line, " \n");
    return next ? next : "";
}

static long number(void)
{
    return strtol(word(), NULL, 10);
}

/* A negative number is for ever. */
static int64_t in_milliseconds(void)
{
    long count = number();
    return count < 0 ? POL_FOREVER : pol_now() + count * POL_MSEC;
}

static void say(int result)
{
    puts(pol_strerror(result));
}

static pol_nats_queue *which(void)
{
    return strcmp(word(), "in") == 0 ? in : out;
}

static int trust_authority(void *file, void *nats)
{
    return natsOptions_LoadCATrustedCertificates(nats, file) == NATS_OK ? POL_OK : -ENOENT;
}

static int never_connect(void *context, void *nats)
{
    (void)context, (void)nats;
    return -EPERM;
}

static void log_with_mark(void *context, const char *line)
{
    (void)context;
    fprintf(stderr, "own log: %s\n", line);
}

static const char *keep(char *buffer, size_t size, const char *text)
{
    snprintf(buffer, size, "%s", text);
    return strcmp(text, "NULL") == 0 ? NULL : buffer;
}

static void set(void)
{
    const char *key = word();
    if (strcmp(key, "url") == 0)
        options.url = keep(url, sizeof url, word());
    else if (strcmp(key, "queue") == 0)
        options.queue = keep(name, sizeof name, word());
    else if (strcmp(key, "capacity") == 0)
        options.capacity = (size_t)number();
    else if (strcmp(key, "redeliver_ms") == 0)
        options.redeliver_after = number() * POL_MSEC;
    else if (strcmp(key, "replicas") == 0)
        options.replicas = (int)number();
    else if (strcmp(key, "own_log") == 0)
        options.log = log_with_mark;
    else if (strcmp(key, "never_connect") == 0)
        options.configure = never_connect;
    else if (strcmp(key, "authority") == 0 && keep(authority, sizeof authority, word()))
        options.configure = trust_authority, options.context = authority;
    else if (strcmp(key, "collected") == 0)
        home = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    else
        abort();
    say(POL_OK);
}

/* The handles are static, so a collected region must be told of them. */
static int keep_open(pol_nats_queue **queue, int result)
{
    return result == POL_OK ? pol_region_add_root(home, queue, sizeof *queue) : result;
}

static void consume(void)
{
    say(keep_open(&in, pol_nats_consume(&in, home, &options, in_milliseconds())));
}

static void publish(void)
{
    say(keep_open(&out, pol_nats_publish(&out, home, &options, in_milliseconds())));
}

/* Sends a range of numbers, each padded with blanks to a size. Says how many, and the result. */
static void send_numbers(void)
{
    long first = number(), end = number(), size = number(), patience = number(), next = first;
    char *text = malloc((size_t)size + 32);
    int result = POL_OK;
    while (next < end && result == POL_OK) {
        int length = sprintf(text, "%-*ld", (int)size, next);
        result = pol_nats_send(out, text, (size_t)length, pol_now() + patience * POL_MSEC);
        next += result == POL_OK;
    }
    free(text);
    printf("%ld %s\n", next - first, pol_strerror(result));
}

/* Gives the channel a message of its own making, whose bytes count up from 0. */
static void give(void)
{
    size_t size = (size_t)number();
    pol_region *region = pol_region_new(NULL);
    pol_nats_message *message = pol_alloc(region, sizeof *message);
    unsigned char *data = pol_alloc_bytes(region, size + 1);
    for (size_t i = 0; i < size; i++)
        data[i] = (unsigned char)i;
    *message = (pol_nats_message){.data = data, .size = size};
    say(pol_give(out->chan, &message, region));
}

/* A page that holds up whoever reads it until the run is over. */
static struct {
    char *page;
    struct sigaction usual;
    _Atomic long reader; /* its thread */
    atomic_bool run_is_over;
} trap;

static void hold_up_reader(int number, siginfo_t *info, void *context)
{
    (void)context;
    if (!trap.page || info->si_addr != trap.page) {
        sigaction(number, &trap.usual, NULL);
        return;
    }
    trap.reader = syscall(SYS_gettid);
    while (!trap.run_is_over)
        poll(NULL, 0, 1);
    mprotect(trap.page, 1, PROT_READ);
}

static void hold_up_pump(void)
{
    trap.page = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    pol_region *region = pol_region_new(NULL);
    pol_nats_message *message = pol_alloc(region, sizeof *message);
    *message = (pol_nats_message){.data = trap.page, .size = 1};
    int result = pol_give(out->chan, &message, region);
    while (result == POL_OK && !trap.reader)
        result = pol_sleep(POL_MSEC);
    say(result);
}

static void flush(void)
{
    say(pol_nats_flush(out, in_milliseconds()));
}

/* Says the job's text and its count of deliveries. The job before stays unanswered and held. */
static void receive(void)
{
    int result = pol_recv_until(in->chan, &job, in_milliseconds());
    if (result == POL_OK)
        printf("%s #%" PRIu64 "\n", (const char *)job->data, job->deliveries);
    else
        say(result);
}

/* Says the job's size, sequence, how many of its bytes are as `give` made them, and the holders of
 * its region. */
static void describe(void)
{
    const unsigned char *data = job->data;
    size_t right = 0;
    for (size_t i = 0; i < job->size; i++)
        right += data[i] == (unsigned char)i;
    printf("%zu %" PRIu64 " %zu %zu\n", job->size, job->sequence, right,
           pol_region_stats(pol_region_of(job)).holders);
}

static void ack(void)
{
    say(pol_nats_ack(job));
}

static void retry(void)
{
    say(pol_nats_retry(job, number() * POL_MSEC));
}

static void release(void)
{
    pol_region_release(pol_region_of(job));
    job = NULL;
    say(POL_OK);
}

static void stop(void)
{
    pol_nats_stop(which());
    say(POL_OK);
}

static void close_channel(void)
{
    say(pol_close(which()->chan));
}

static void close_queue(void)
{
    say(pol_nats_close(which()));
}

static pol_nats_queue *others[16];
static size_t other_count;

/* Opens more consumers, which stay idle. */
static void open_others(void)
{
    int result = POL_OK;
    for (long count = number(); count > 0 && result == POL_OK; count--)
        result = pol_nats_consume(&others[other_count++], home, &options, pol_now() + PATIENCE);
    say(result);
}

static void close_others(void)
{
    int result = POL_OK;
    while (other_count > 0 && result == POL_OK)
        result = pol_nats_close(others[--other_count]);
    say(result);
}

static void stats(void)
{
    pol_nats_queue *queue = which();
    pol_nats_info info = pol_nats_stats(queue);
    printf("connected=%d reconnects=%" PRIu64 " received=%" PRIu64 " stored=%" PRIu64
           " dropped=%" PRIu64 " buffered=%zu\n",
           info.connected, info.reconnects, info.received, info.stored, info.dropped,
           pol_chan_len(queue->chan));
}

static void worker(pol_nats_queue *queue, int journal)
{
    for (pol_nats_message *next; pol_recv(queue->chan, &next) == POL_OK;) {
        POL_SCOPED pol_region *region = pol_region_of(next);
        pol_sleep(100 * POL_USEC);
        const char *line = pol_sprintf(region, "%s\n", (const char *)next->data);
        if (write(journal, line, strlen(line)) > 0)
            pol_nats_ack(next);
    }
}
POL_ROUTINE(worker, pol_nats_queue *, int);

/* Starts workers, which append each job to a file before they acknowledge it. */
static void work(void)
{
    int journal = open(word(), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600), result = POL_OK;
    for (int i = 0; i < WORKERS && result == POL_OK; i++)
        result = POL_GO_IN(workers, worker, in, journal);
    say(result);
}

/* After each flush the broker must have confirmed at least what was sent before it. */
static void flusher(pol_nats_queue *queue, _Atomic uint64_t *sent, _Atomic int *failure)
{
    for (int i = 0; i < 50; i++) {
        int result = pol_nats_send(queue, "x", 1, POL_FOREVER);
        uint64_t before = ++*sent;
        if (result == POL_OK)
            result = pol_nats_flush(queue, pol_now() + PATIENCE);
        if (result != POL_OK || pol_nats_stats(queue).stored < before)
            *failure = result != POL_OK ? result : -EPROTO;
    }
}
POL_ROUTINE(flusher, pol_nats_queue *, _Atomic uint64_t *, _Atomic int *);

static void flush_in_crowd(void)
{
    _Atomic uint64_t sent = 0;
    _Atomic int failure = POL_OK;
    for (long count = number(); count > 0; count--)
        POL_GO_IN(workers, flusher, out, &sent, &failure);
    pol_group_wait(workers);
    say(failure);
}

static void cancelled_caller(pol_nats_queue *queue)
{
    printf("%s, ", pol_strerror(pol_nats_flush(queue, POL_FOREVER)));
    say(pol_nats_close(queue));
}
POL_ROUTINE(cancelled_caller, pol_nats_queue *);

/* Says the results of a flush and a close in a group that is cancelled after a time. */
static void cancel(void)
{
    pol_group_cancel_at(workers, in_milliseconds());
    POL_GO_IN(workers, cancelled_caller, out);
    pol_group_wait(workers);
}

/* Says how many of these calls were refused. */
static void misuse(void)
{
    pol_nats_queue *queue;
    int results[] = {
        pol_nats_consume(NULL, home, &options, POL_FOREVER),
        pol_nats_consume(&queue, NULL, &options, POL_FOREVER),
        pol_nats_publish(&queue, home, NULL, POL_FOREVER),
        pol_nats_send(in, "x", 1, POL_FOREVER),
        pol_nats_send(NULL, "x", 1, POL_FOREVER),
        pol_nats_send(out, NULL, 1, POL_FOREVER),
        pol_nats_flush(in, POL_FOREVER),
        pol_nats_ack(NULL),
        pol_nats_ack(&(pol_nats_message){.data = "x", .size = 1}),
        pol_nats_retry(job, -1),
    };
    size_t count = sizeof results / sizeof *results, refused = 0;
    for (size_t i = 0; i < count; i++)
        refused += results[i] == POL_EINVAL;
    printf("%zu of %zu\n", refused, count);
}

static const struct command {
    const char *name;
    void (*run)(void);
} commands[] = {
    {"set", set},
    {"consume", consume},
    {"publish", publish},
    {"send", send_numbers},
    {"give", give},
    {"flush", flush},
    {"receive", receive},
    {"describe", describe},
    {"ack", ack},
    {"retry", retry},
    {"release", release},
    {"stop", stop},
    {"close", close_queue},
    {"close_channel", close_channel},
    {"stats", stats},
    {"work", work},
    {"cancel", cancel},
    {"flush_in_crowd", flush_in_crowd},
    {"misuse", misuse},
    {"open_others", open_others},
    {"close_others", close_others},
    {"hold_up_pump", hold_up_pump},
    {NULL, abort},
};

/* At the end of the input it returns, and leaves open what is open. */
static void obey(void *unused)
{
    (void)unused;
    home = pol_local();
    workers = pol_group_new(home);
    for (char line[512]; (rest_of_line = fgets(line, sizeof line, stdin));) {
        const struct command *command = commands;
        for (const char *wanted = word(); command->name && strcmp(command->name, wanted) != 0;)
            command++;
        command->run();
        fflush(stdout);
    }
}

int main(void)
{
    struct sigaction action = {.sa_sigaction = hold_up_reader, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    sigaction(SIGSEGV, &action, &trap.usual);
    int result = pol_run(NULL, obey, NULL);
    trap.run_is_over = true;
    while (trap.reader && syscall(SYS_tgkill, getpid(), (long)trap.reader, 0) == 0)
        poll(NULL, 0, 1);
    return result != POL_OK;
}
