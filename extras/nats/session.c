#include "session.h"

#include <polder/group.h>

#include <poll.h>
#include <signal.h>
#include <stdarg.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

#define FIRST_PAUSE (20 * POL_MSEC)
#define LONGEST_PAUSE POL_SEC
#define CLOSE_PATIENCE (800 * POL_MSEC)
#define PROBE_AFTER (100 * POL_MSEC)

int64_t pol__nats_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * POL_SEC + now.tv_nsec;
}

static void wait_until(struct session *session, int64_t time)
{
    struct timespec limit = {time / POL_SEC, time % POL_SEC};
    if (time == POL_FOREVER)
        pthread_cond_wait(&session->changed, &session->lock);
    else
        pthread_cond_timedwait(&session->changed, &session->lock, &limit);
}

static void write_log(void (*log)(void *, const char *), void *context, const char *queue,
                      const char *text)
{
    char line[512];
    if (queue && *queue)
        snprintf(line, sizeof line, "queue \"%.*s\": %s", MAX_QUEUE_NAME, queue, text);
    else
        snprintf(line, sizeof line, "%s", text);
    if (log)
        log(context, line);
    else
        fprintf(stderr, "polder-nats: %s\n", line);
}

void pol__nats_complain(const pol_nats_options *options, const char *text)
{
    if (options)
        write_log(options->log, options->context, options->queue, text);
    else
        write_log(NULL, NULL, NULL, text);
}

void pol__nats_log(struct session *session, const char *format, ...)
{
    char text[384];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    if (!session->closed)
        write_log(session->log, session->context, session->settings.queue, text);
}

/* `number` is the result of the call that made the descriptor. */
static int open_wakeup(struct wakeup *wakeup, int number)
{
    if (number < 0)
        return -errno;
    int result = pol_fd_adopt(&wakeup->fd, number);
    if (result == POL_OK)
        wakeup->number = number;
    else
        close(number);
    return result;
}

void pol__nats_wake(struct wakeup *wakeup)
{
    if (wakeup->awaited && wakeup->number >= 0)
        eventfd_write(wakeup->number, 1);
    wakeup->awaited = false;
}

int pol__nats_await(struct session *session, struct wakeup *wakeup, int64_t deadline)
{
    wakeup->awaited = true;
    session_unlock(session);
    eventfd_t count;
    ssize_t result = pol_read(wakeup->fd, &count, sizeof count, deadline);
    session_lock(session);
    return result < 0 ? (int)result : POL_OK;
}

static void wake_closer_at(struct session *session, int64_t time)
{
    struct itimerspec once = {.it_value = {time / POL_SEC, time % POL_SEC}};
    if (session->closer.number >= 0)
        timerfd_settime(session->closer.number, TFD_TIMER_ABSTIME, &once, NULL);
}

static void set_over(struct session *session)
{
    session->over = true;
    session->info.connected = false;
    session_wake_thread(session);
    wake_closer_at(session, pol__nats_now());
    pol__nats_wake(&session->pump);
    pol__nats_wake(&session->caller);
}

uint64_t pol__nats_reply_number(const natsMsg *message)
{
    const char *dot = strrchr(natsMsg_GetSubject(message), '.');
    return dot ? strtoull(dot + 1, NULL, 10) : 0;
}

static void on_reply(natsConnection *connection, natsSubscription *replies, natsMsg *message,
                     void *closure)
{
    (void)connection, (void)replies;
    struct session *session = closure;
    session->role->receive(session, message);
    natsMsg_Destroy(message);
}

/* This is also how we learn that the connection has closed. */
static void on_last_reply(void *closure)
{
    struct session *session = closure;
    session_lock(session);
    session->listening = false;
    session_wake_thread(session);
    session_unlock(session);
}

static bool listen_for_replies(struct session *session)
{
    char subject[sizeof session->reply_prefix + 2];
    snprintf(subject, sizeof subject, "%s.*", session->reply_prefix);
    /* A role asks for no more than it has room for, so libnats need never drop a reply. */
    return natsConnection_Subscribe(&session->replies, session->connection, subject, on_reply,
                                    session) == NATS_OK &&
           natsSubscription_SetPendingLimits(session->replies, -1, -1) == NATS_OK &&
           natsSubscription_SetOnCompleteCB(session->replies, on_last_reply, session) == NATS_OK;
}

static void await_last_reply(struct session *session)
{
    while (session->listening)
        wait_until(session, POL_FOREVER);
}

void pol__nats_stop_listening(struct session *session)
{
    session_unlock(session);
    if (natsSubscription_DrainTimeout(session->replies, SILENCE_LIMIT / POL_MSEC) != NATS_OK)
        natsConnection_Close(session->connection);
    session_lock(session);
    await_last_reply(session);
}

enum step pol__nats_broken(struct session *session, const char *reason)
{
    pol__nats_fail(&session->problem, 0, "%s", reason);
    return STEP_BROKEN;
}

static int connect_session(struct session *session)
{
    struct queue_facts facts = {0};
    struct problem problem;
    session->listening = true;
    session_unlock(session);
    int result = pol__nats_connect(&session->connection, &session->settings, &facts, &problem);
    if (result == POL_OK && !listen_for_replies(session))
        result =
            pol__nats_fail(&problem, -ECONNREFUSED, "cannot subscribe to the broker's replies");
    session_lock(session);
    if (result != POL_OK) {
        session->listening = false;
        session->problem = problem;
        return result;
    }
    if (session->opened && facts.created != session->facts.created)
        pol__nats_log(session, "the broker had lost the queue, which has been created anew");
    session->facts = facts;
    session->max_message_size = facts.max_message_size;
    return POL_OK;
}

static void disconnect_session(struct session *session)
{
    session->info.connected = false;
    bool pings = session->complete && session->settings.is_secure;
    session_unlock(session);
    /* At the close, libnats's reader sends a TLS alert from the buffer that its flusher has
     * written, and without its lock. The answer to a ping makes it take that lock first. */
    if (pings)
        (void)natsConnection_FlushTimeout(session->connection, CLOSE_PATIENCE / POL_MSEC);
    natsConnection_Close(session->connection);
    session_lock(session);
    await_last_reply(session);
    session_unlock(session);
    natsSubscription_Destroy(session->replies);
    natsConnection_Destroy(session->connection);
    session->replies = NULL;
    session->connection = NULL;
    session_lock(session);
}

static void end_probe(struct session *session)
{
    if (session->probed_at)
        session->progress_at = pol__nats_now();
    session->probed_at = 0;
}

static enum step probe(struct session *session)
{
    session_unlock(session);
    natsStatus status = natsConnection_FlushTimeout(session->connection, SILENCE_LIMIT / POL_MSEC);
    session_lock(session);
    if (status != NATS_OK)
        return pol__nats_broken(session, "the broker does not answer");
    end_probe(session);
    return STEP_AGAIN;
}

/* Returns when the work is complete, the connection is broken, or the session is over. */
static void serve(struct session *session)
{
    if (session->opened) {
        session->info.reconnects++;
        pol__nats_log(session, "connected again");
    }
    end_probe(session);
    session->opened = true;
    session->info.connected = !session->over;
    pol__nats_wake(&session->caller);
    session->role->restart(session);
    while (!session->over) {
        int64_t wake_at = POL_FOREVER;
        enum step step =
            session->probed_at ? probe(session) : session->role->step(session, &wake_at);
        session->complete = step == STEP_DONE;
        if (step == STEP_DONE || step == STEP_BROKEN)
            return;
        if (step == STEP_IDLE)
            wait_until(session, wake_at);
    }
}

/* The clock spreads the attempts of the many processes that lost one broker. */
static void pause_before_retry(struct session *session, int64_t pause)
{
    int64_t now = pol__nats_now(), end = now + pause / 2 + now % (pause / 2);
    while (!session->closing && !session->over && !session->probed_at && pol__nats_now() < end)
        wait_until(session, end);
}

static void keep_connected(struct session *session)
{
    struct problem logged = {""};
    for (int64_t pause = FIRST_PAUSE; !session->over;) {
        bool last_try = session->closing;
        int64_t began = pol__nats_now();
        int result = connect_session(session);
        if (result == POL_OK) {
            serve(session);
            logged.text[0] = '\0';
            if (pol__nats_now() - began > LONGEST_PAUSE)
                pause = FIRST_PAUSE;
        }
        disconnect_session(session);
        if (!session->opened)
            session->open_result = result;
        if (!session->opened || session->complete || session->over)
            return;
        if (strcmp(logged.text, session->problem.text) != 0)
            pol__nats_log(session, "%s", session->problem.text);
        logged = session->problem;
        if (last_try)
            return;
        /* A refusal is an answer too. After a silence, the probe goes on with the next attempt. */
        if (pol__nats_now() - began < CLOSE_PATIENCE)
            end_probe(session);
        pause_before_retry(session, pause);
        pause = pause < LONGEST_PAUSE / 2 ? 2 * pause : LONGEST_PAUSE;
    }
}

static void destroy_nats_options(struct session *session)
{
    natsOptions_Destroy(session->settings.nats);
    session->settings.nats = NULL;
}

static void *run_thread(void *argument)
{
    struct session *session = argument;
    session_lock(session);
    keep_connected(session);
    session->thread_ended = true;
    set_over(session);
    session_unlock(session);
    destroy_nats_options(session);
    pol__nats_session_release(session);
    return NULL;
}

/* With all signals blocked, here and in the threads that libnats starts, none interrupts it. */
static int start_thread(pthread_t *thread, void *(*fn)(void *), void *argument)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(thread, NULL, fn, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return -error;
}

static void init_locks(struct session *session)
{
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_mutex_init(&session->lock, NULL);
    pthread_cond_init(&session->changed, &monotonic);
    pthread_condattr_destroy(&monotonic);
}

static int choose_reply_prefix(struct session *session, struct problem *problem)
{
    natsInbox *unique;
    if (natsInbox_Create(&unique) != NATS_OK)
        return pol__nats_fail(problem, POL_ENOMEM, "out of memory");
    snprintf(session->reply_prefix, sizeof session->reply_prefix, "%s", unique);
    natsInbox_Destroy(unique);
    return POL_OK;
}

struct setup {
    struct session *session;
    const pol_nats_options *options;
    struct problem problem;
    int result;
};

/* On a thread of its own, since libnats and OpenSSL leave state in each thread that calls them. */
static void *set_up(void *argument)
{
    struct setup *setup = argument;
    struct session *session = setup->session;
    setup->result = pol__nats_read_options(&session->settings, setup->options, &setup->problem);
    if (setup->result == POL_OK)
        setup->result = choose_reply_prefix(session, &setup->problem);
    if (setup->result != POL_OK)
        destroy_nats_options(session);
    return NULL;
}

int pol__nats_session_new(struct session **made, const struct role *role,
                          const pol_nats_options *options)
{
    struct session *session = *made = calloc(1, role->size);
    if (!session) {
        pol__nats_complain(options, "out of memory");
        return POL_ENOMEM;
    }
    session->role = role;
    session->settings.consumes = role->consumes;
    session->capacity = options->capacity;
    session->log = options->log;
    session->context = options->context;
    session->references = 1;
    session->pump.number = session->caller.number = session->closer.number = -1;
    init_locks(session);
    pol__nats_register(session);

    struct setup setup = {.session = session, .options = options};
    pthread_t thread;
    int started = start_thread(&thread, set_up, &setup);
    if (started == POL_OK)
        pthread_join(thread, NULL);
    else
        setup.result = pol__nats_fail(&setup.problem, started, "cannot start a thread");
    if (setup.result != POL_OK) {
        pol__nats_complain(options, setup.problem.text);
        pol__nats_session_release(session);
        *made = NULL;
    }
    return setup.result;
}

int pol__nats_session_open(struct session *session, int64_t deadline)
{
    int result = open_wakeup(&session->pump, eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
    if (result == POL_OK)
        result = open_wakeup(&session->caller, eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
    if (result == POL_OK)
        result = open_wakeup(&session->closer,
                             timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK));
    session_lock(session);
    if (result == POL_OK &&
        (result = start_thread(&session->thread, run_thread, session)) == POL_OK) {
        session->has_thread = true;
        session_retain(session);
    }
    while (result == POL_OK && !session->opened && !session->over)
        result = pol__nats_await(session, &session->caller, deadline);
    if (result != POL_OK)
        pol__nats_log(session, "cannot connect to the broker: %s", pol_strerror(result));
    else if ((result = session->open_result) != POL_OK)
        pol__nats_log(session, "%s", session->problem.text);
    session_unlock(session);
    return result;
}

void pol__nats_session_stop(struct session *session)
{
    session_lock(session);
    session->stopped = true;
    session_wake_thread(session);
    pol__nats_wake(&session->pump);
    session_unlock(session);
}

/* It parks, so that the pump runs even in a seeded run. Cancellation may not cut it short. */
static void await_closer_timer(struct session *session)
{
    session_unlock(session);
    bool is_shielded = pol_group_enter(NULL) == POL_OK;
    uint64_t count;
    /* An attached thread is cancelled all the same once the run is ending. */
    if (pol_read(session->closer.fd, &count, sizeof count, POL_FOREVER) < 0)
        poll(NULL, 0, 1);
    if (is_shielded)
        pol_group_leave();
    session_lock(session);
}

/* Returns false if the broker has been silent for so long. */
static bool await_end(struct session *session, int64_t patience)
{
    while (!session->over && pol__nats_now() < session->progress_at + patience) {
        wake_closer_at(session, session->progress_at + patience);
        await_closer_timer(session);
    }
    return session->over;
}

void pol__nats_session_finish(struct session *session)
{
    session_lock(session);
    session->closing = true;
    int64_t start = session->probed_at ? session->probed_at : pol__nats_now();
    if (session->progress_at < start)
        session->progress_at = start;
    session_wake_thread(session);
    if (!await_end(session, PROBE_AFTER)) {
        session_unlock(session);
        pol__nats_probe_all();
        session_lock(session);
        await_end(session, CLOSE_PATIENCE);
    }
    set_over(session);
    session_unlock(session);
}

void pol__nats_session_close(struct session *session)
{
    session_lock(session);
    set_over(session);
    session->closed = true;
    session->pump.number = session->caller.number = session->closer.number = -1;
    bool has_thread = session->has_thread, thread_ended = session->thread_ended;
    session->has_thread = false;
    session_unlock(session);
    /* So that OpenSSL's clean-up of the thread does not race with that of the process. */
    if (has_thread && thread_ended)
        pthread_join(session->thread, NULL);
    else if (has_thread)
        pthread_detach(session->thread);
    pol_fd_close(session->pump.fd);
    pol_fd_close(session->caller.fd);
    pol_fd_close(session->closer.fd);
}

void pol__nats_session_release(struct session *session)
{
    if (--session->references > 0)
        return;
    pol__nats_unregister(session);
    session->role->destroy(session);
    destroy_nats_options(session);
    pthread_cond_destroy(&session->changed);
    pthread_mutex_destroy(&session->lock);
    free(session);
}
