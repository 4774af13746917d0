/* Fetches URLs at the same time with libcurl's multi interface, and prints a line for each as it
 * ends: "STATUS BYTES URL", or "failed URL: REASON". SIGINT or SIGTERM cancels the rest.
 *
 * libcurl's sockets are in an epoll instance of ours, which is a pol_fd. So one goroutine waits for
 * all of them without a thread, and its wait ends when its group is cancelled. */
#include <polder.h>

#include <curl/curl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <unistd.h>

#define MAX_CONNECTIONS 256L // libcurl queues the other transfers
#define STALL_SECONDS 30L

typedef struct Transfer {
    const char *url;
    CURL *easy; // NULL once it has ended
    size_t size;
    char reason[CURL_ERROR_SIZE];
} Transfer;

typedef struct Fetcher {
    CURLM *multi;
    pol_fd sockets;
    int64_t timer; // when libcurl wants a turn, whatever the sockets do
    size_t unfinished, succeeded;
} Fetcher;

/* ---- What libcurl calls. None of these waits, so libcurl stays on its thread. ---- */

static int watch_socket(CURL *easy, curl_socket_t socket, int what, void *context, void *unused)
{
    (void)easy, (void)unused;
    int epoll = pol_fd_number(((Fetcher *)context)->sockets);
    struct epoll_event event = {.events = (what & CURL_POLL_IN ? EPOLLIN : 0) |
                                          (what & CURL_POLL_OUT ? EPOLLOUT : 0),
                                .data.fd = socket};
    epoll_ctl(epoll, EPOLL_CTL_DEL, socket, NULL);
    return what == CURL_POLL_REMOVE ? 0 : epoll_ctl(epoll, EPOLL_CTL_ADD, socket, &event);
}

static int set_timer(CURLM *multi, long ms, void *context)
{
    (void)multi;
    ((Fetcher *)context)->timer = ms < 0 ? POL_FOREVER : pol_now() + ms * POL_MSEC;
    return 0;
}

static size_t take_body(char *bytes, size_t one, size_t size, void *context)
{
    (void)bytes, (void)one; // a real program keeps them
    ((Transfer *)context)->size += size;
    return size;
}

/* ---- The loop ---- */

static void end_transfer(Fetcher *fetcher, Transfer *transfer, const char *failure)
{
    long status = 0;
    if (failure) {
        printf("failed %s: %s\n", transfer->url, failure);
    } else {
        curl_easy_getinfo(transfer->easy, CURLINFO_RESPONSE_CODE, &status);
        printf("%ld %zu %s\n", status, transfer->size, transfer->url);
    }
    fflush(stdout);
    curl_multi_remove_handle(fetcher->multi, transfer->easy);
    curl_easy_cleanup(transfer->easy);
    transfer->easy = NULL;
    fetcher->unfinished--;
    fetcher->succeeded += !failure && status < 400;
}

static void start_transfer(Fetcher *fetcher, Transfer *transfer)
{
    CURL *easy = transfer->easy = curl_easy_init();
    fetcher->unfinished++;
    if (!easy || curl_easy_setopt(easy, CURLOPT_URL, transfer->url) ||
        curl_easy_setopt(easy, CURLOPT_PRIVATE, transfer) ||
        curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, take_body) ||
        curl_easy_setopt(easy, CURLOPT_WRITEDATA, transfer) ||
        curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, transfer->reason) ||
        curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L) || // as in any program with threads
        curl_easy_setopt(easy, CURLOPT_LOW_SPEED_LIMIT, 1L) ||
        curl_easy_setopt(easy, CURLOPT_LOW_SPEED_TIME, STALL_SECONDS) ||
        curl_multi_add_handle(fetcher->multi, easy))
        end_transfer(fetcher, transfer, "cannot start");
}

// Waits for a socket or the timer, and gives libcurl its turn.
static int advance(Fetcher *fetcher)
{
    // A wait that is ready succeeds, so a busy socket would hide the cancellation.
    int result = pol_canceled() ? POL_ECANCELED
                                : pol_fd_wait(fetcher->sockets, POL_READABLE, fetcher->timer);
    if (result < 0 && result != POL_ETIMEDOUT)
        return result;
    struct epoll_event events[64];
    int running, count = epoll_wait(pol_fd_number(fetcher->sockets), events, 64, 0);
    CURLMcode code = CURLM_OK;
    for (int i = 0; i < count && code == CURLM_OK; i++)
        code = curl_multi_socket_action(fetcher->multi, events[i].data.fd, 0, &running);
    if (code == CURLM_OK && pol_now() >= fetcher->timer) {
        fetcher->timer = POL_FOREVER;
        code = curl_multi_socket_action(fetcher->multi, CURL_SOCKET_TIMEOUT, 0, &running);
    }
    for (CURLMsg *message; (message = curl_multi_info_read(fetcher->multi, &count));) {
        Transfer *transfer;
        curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, (char **)&transfer);
        CURLcode outcome = message->data.result;
        const char *reason = *transfer->reason ? transfer->reason : curl_easy_strerror(outcome);
        end_transfer(fetcher, transfer, outcome == CURLE_OK ? NULL : reason);
    }
    return code == CURLM_OK ? POL_OK : code == CURLM_OUT_OF_MEMORY ? POL_ENOMEM : -EIO;
}

// Returns how many succeeded, or a negative code if none could be started.
static ssize_t fetch_all(char **urls, size_t count)
{
    POL_SCOPED pol_region *region = pol_region_new(NULL);
    Transfer *transfers = region ? pol_alloc(region, count * sizeof *transfers) : NULL;
    Fetcher fetcher = {.timer = POL_FOREVER};
    int epoll = epoll_create1(EPOLL_CLOEXEC);
    if (epoll < 0)
        return -errno;
    int result = pol_fd_adopt(&fetcher.sockets, epoll);
    if (result != POL_OK) {
        close(epoll);
        return result;
    }
    if (!transfers || !(fetcher.multi = curl_multi_init())) {
        pol_fd_close(fetcher.sockets);
        return POL_ENOMEM;
    }
    curl_multi_setopt(fetcher.multi, CURLMOPT_SOCKETFUNCTION, watch_socket);
    curl_multi_setopt(fetcher.multi, CURLMOPT_SOCKETDATA, &fetcher);
    curl_multi_setopt(fetcher.multi, CURLMOPT_TIMERFUNCTION, set_timer);
    curl_multi_setopt(fetcher.multi, CURLMOPT_TIMERDATA, &fetcher);
    curl_multi_setopt(fetcher.multi, CURLMOPT_MAX_TOTAL_CONNECTIONS, MAX_CONNECTIONS);

    for (size_t i = 0; i < count; i++) {
        transfers[i].url = urls[i];
        start_transfer(&fetcher, &transfers[i]);
    }
    while (fetcher.unfinished > 0 && result == POL_OK)
        result = advance(&fetcher);
    for (size_t i = 0; i < count; i++)
        if (transfers[i].easy)
            end_transfer(&fetcher, &transfers[i], pol_strerror(result));
    curl_multi_cleanup(fetcher.multi);
    pol_fd_close(fetcher.sockets);
    return (ssize_t)fetcher.succeeded;
}

/* ---- The program ---- */

typedef struct Job {
    char **urls;
    size_t count;
    ssize_t result;
} Job;

static void run_job(Job *job, pol_chan *stop)
{
    job->result = fetch_all(job->urls, job->count);
    pol_signal_unsubscribe(stop); // closes the channel
}
POL_ROUTINE(run_job, Job *, pol_chan *);

static void app(void *argument)
{
    Job *job = argument;
    pol_group *group = pol_local() ? pol_group_new(pol_local()) : NULL;
    pol_chan *stop;
    int result = POL_ENOMEM;
    if (!group ||
        (result = pol_signal_subscribe(&stop, pol_local(), (int[]){SIGINT, SIGTERM}, 2)) ||
        (result = POL_GO_IN(group, run_job, job, stop))) {
        job->result = result;
        return;
    }
    pol_recv(stop, NULL);
    pol_group_cancel(group);
    pol_group_wait(group);
}

int main(int argc, char **argv)
{
    if (argc < 2 || argv[1][0] == '-') {
        fprintf(stderr, "usage: fetch URL...\n");
        return 2;
    }
    signal(SIGPIPE, SIG_IGN); // with CURLOPT_NOSIGNAL, libcurl leaves that to us
    Job job = {.urls = argv + 1, .count = (size_t)argc - 1};
    int result = curl_global_init(CURL_GLOBAL_DEFAULT) ? -EIO : pol_run(NULL, app, &job);
    curl_global_cleanup();
    if (result != POL_OK || job.result < 0)
        fprintf(stderr, "fetch: %s\n", pol_strerror(result != POL_OK ? result : (int)job.result));
    return result != POL_OK || job.result != (ssize_t)job.count;
}
