/* A session is a plain thread that keeps one end of a queue connected, and its state.
 *
 * Any call on a libnats connection can block for seconds if the broker hangs, and cannot be
 * cancelled. So only this thread makes them, and it touches nothing of Polder's. Goroutines talk to
 * it through the session's memory, and can always walk away: the thread then cleans up by itself,
 * even after the run. A collection does not stop it either, so a long pause loses no job to another
 * process, unless it has caught a goroutine in the moment for which that has `lock`.
 *
 * When a close finds its broker silent, every other session probes its own. So if they are closed
 * next, those whose brokers hang have already done their waiting.
 *
 * `lock` guards every field unless its comment says otherwise. Nobody blocks in libnats, or calls
 * Polder, while holding it. */
#ifndef POL_NATS_SESSION_H
#define POL_NATS_SESSION_H

#include "broker.h"

#include <polder/io.h>

#include <pthread.h>
#include <stdatomic.h>

struct session;

/* An eventfd or a timerfd by which a thread wakes one goroutine. */
struct wakeup {
    pol_fd fd;
    int number; /* -1 unless it is open */
    bool awaited;
};

enum step {
    STEP_AGAIN,  /* it gave up the lock, so there may be more to do */
    STEP_IDLE,   /* wait for a change, or until `wake_at` */
    STEP_BROKEN, /* `problem` says why a new connection is needed */
    STEP_DONE
};

/* What differs between a consumer and a publisher. Their states begin with a struct session. */
struct role {
    size_t size;
    bool consumes;
    /* With the lock, on the session's thread: there is a new connection. */
    void (*restart)(struct session *session);
    /* The same: sends what is due, and may give up the lock meanwhile. */
    enum step (*step)(struct session *session, int64_t *wake_at);
    /* Without the lock, on a thread of libnats: a message has come to the reply subject. */
    void (*receive)(struct session *session, natsMsg *message);
    /* With the lock, once: the result of closing. `unread` messages are still in the channel. */
    int (*conclude)(struct session *session, size_t unread);
    void (*destroy)(struct session *session);
};

struct session {
    /* Constant once the thread has started. */
    const struct role *role;
    struct broker_settings settings;
    size_t capacity;
    void (*log)(void *context, const char *line);
    void *context;
    char reply_prefix[64]; /* a reply subject is this, a dot and a number */

    struct session *next, **link; /* under the lock of registry.c */
    atomic_size_t references;
    atomic_size_t max_message_size;

    /* Only the session's thread uses these. */
    natsConnection *connection;
    natsSubscription *replies;

    pthread_mutex_t lock;
    pthread_cond_t changed; /* the session's thread waits on it */
    struct wakeup pump;     /* for the goroutine at the channel */
    struct wakeup caller;   /* for the one that opens or flushes */
    struct wakeup closer;   /* a timerfd, since virtual time may not cut its wait short */
    struct queue_facts facts;
    struct problem problem;
    pol_nats_info info;
    int64_t progress_at; /* when the broker last confirmed something */
    int64_t probed_at;   /* since when the thread has been trying to get an answer; or 0 */
    int open_result;
    pthread_t thread;
    bool has_thread; /* that is neither joined nor detached */
    bool listening;  /* libnats may still call `receive` */

    /* The stages of its life. Each becomes true once. */
    bool opened;
    bool stopped;  /* the channel is closed, and nothing more will come out of it */
    bool closing;  /* connect at most once more */
    bool complete; /* a step has returned STEP_DONE */
    bool thread_ended;
    bool over;   /* the thread has ended, or nobody waits for it any more */
    bool closed; /* the user's `log` is no longer ours to call */
};

static inline void session_lock(struct session *session)
{
    pthread_mutex_lock(&session->lock);
}

static inline void session_unlock(struct session *session)
{
    pthread_mutex_unlock(&session->lock);
}

static inline void session_wake_thread(struct session *session)
{
    pthread_cond_signal(&session->changed);
}

static inline void session_retain(struct session *session)
{
    session->references++;
}

/* For goroutines, without the lock. */

/* The caller gets one reference, or NULL. Failures are logged. */
int pol__nats_session_new(struct session **made, const struct role *role,
                          const pol_nats_options *options);
/* Starts the thread and waits for its first connection. Failures are logged. */
int pol__nats_session_open(struct session *session, int64_t deadline);
void pol__nats_session_stop(struct session *session);
/* Waits for as long as the thread makes progress towards its end. Afterwards it is `over`. */
void pol__nats_session_finish(struct session *session);
/* Leaves the thread to itself, and cuts the ties to the run. */
void pol__nats_session_close(struct session *session);
void pol__nats_session_release(struct session *session);

/* From registry.c, without any session's lock. */

void pol__nats_register(struct session *session);
void pol__nats_unregister(struct session *session);
/* Has each session that is not closing find out whether its broker answers. It does not wait. */
void pol__nats_probe_all(void);

/* With the lock. */

/* Parks the goroutine, without the lock, until a wake-up that may be spurious. */
int pol__nats_await(struct session *session, struct wakeup *wakeup, int64_t deadline);
void pol__nats_wake(struct wakeup *wakeup);
__attribute__((format(printf, 2, 3))) void pol__nats_log(struct session *session,
                                                         const char *format, ...);
/* Gives up the lock until the replies that are on their way have come, and takes no more. */
void pol__nats_stop_listening(struct session *session);
/* Notes the reason, and returns STEP_BROKEN. */
enum step pol__nats_broken(struct session *session, const char *reason);

/* For anybody. */

/* Real time, even in a seeded run. */
int64_t pol__nats_now(void);
/* The number at the end of a reply's subject. */
uint64_t pol__nats_reply_number(const natsMsg *message);
/* Logs for a call that has no session. `options` may be NULL. */
void pol__nats_complain(const pol_nats_options *options, const char *text);

#endif
