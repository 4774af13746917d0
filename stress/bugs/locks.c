/* Deadlocks of locks. */
#include "bugs.h"

/* Two transfers take the same two locks in opposite orders. */

struct account {
    pol_mutex lock;
    int balance;
};

static void transfer(struct account *from, struct account *to)
{
    bool swap = fixed && to < from;
    pol_mutex_lock(swap ? &to->lock : &from->lock);
    pol_mutex_lock(swap ? &from->lock : &to->lock);
    from->balance -= 10;
    to->balance += 10;
    pol_mutex_unlock(&to->lock);
    pol_mutex_unlock(&from->lock);
}
POL_ROUTINE(transfer, struct account *, struct account *);

BUG(lock_order, DEADLOCKS)
{
    struct account *accounts = pol_alloc(pol_local(), 2 * sizeof *accounts);
    POL_GO_IN(team, transfer, &accounts[0], &accounts[1]);
    POL_GO_IN(team, transfer, &accounts[1], &accounts[0]);
}

/* The same with a cycle of five, who must all be between their two locks at once. */

enum {
    SEATS = 5
};

static void dine(pol_mutex *forks, int seat)
{
    int left = seat, right = (seat + 1) % SEATS;
    bool swap = fixed && right < left;
    pol_mutex_lock(&forks[swap ? right : left]);
    work(2);
    pol_mutex_lock(&forks[swap ? left : right]);
    pol_mutex_unlock(&forks[right]);
    pol_mutex_unlock(&forks[left]);
}
POL_ROUTINE(dine, pol_mutex *, int);

BUG(five_philosophers, DEADLOCKS)
{
    pol_mutex *forks = pol_alloc(pol_local(), SEATS * sizeof *forks);
    for (int seat = 0; seat < SEATS; seat++)
        POL_GO_IN(team, dine, forks, seat);
}

/* A writer that arrives between two read locks of one goroutine blocks the second. */

struct settings {
    pol_rwmutex lock;
    int width, height;
};

static int read_width(struct settings *settings)
{
    pol_rwmutex_rlock(&settings->lock);
    int width = settings->width;
    pol_rwmutex_runlock(&settings->lock);
    return width;
}

static void resize(struct settings *settings)
{
    pol_rwmutex_lock(&settings->lock);
    settings->width = settings->height = 4;
    pol_rwmutex_unlock(&settings->lock);
}
POL_ROUTINE(resize, struct settings *);

BUG(nested_read_lock, DEADLOCKS)
{
    struct settings *settings = NEW(struct settings);
    POL_GO_IN(team, resize, settings);
    pol_rwmutex_rlock(&settings->lock);
    EXPECT(settings->height == (fixed ? settings->width : read_width(settings)));
    pol_rwmutex_runlock(&settings->lock);
}

/* An early return, taken only if the server is stopped first, keeps the lock. */

struct server {
    pol_mutex lock;
    bool stopped;
    int served;
    pol_chan *events;
    pol_waitgroup requests;
    pol_once started;
};

static void serve(struct server *server)
{
    pol_mutex_lock(&server->lock);
    if (server->stopped && !fixed)
        return;
    server->served += !server->stopped;
    pol_mutex_unlock(&server->lock);
}
POL_ROUTINE(serve, struct server *);

BUG(return_with_lock, DEADLOCKS)
{
    struct server *server = NEW(struct server);
    POL_GO_IN(team, serve, server);
    POL_GO_IN(team, serve, server);
    work(20);
    pol_mutex_lock(&server->lock);
    server->stopped = true;
    pol_mutex_unlock(&server->lock);
}

/* The sender keeps a lock that the receiver needs before it comes back for more. */

static void publish(struct server *server)
{
    for (int event = 0; event < 3; event++) {
        pol_mutex_lock(&server->lock);
        if (!fixed)
            put(server->events, event);
        pol_mutex_unlock(&server->lock);
        if (fixed)
            put(server->events, event);
    }
}
POL_ROUTINE(publish, struct server *);

BUG(send_under_lock, DEADLOCKS)
{
    struct server *server = NEW(struct server);
    server->events = int_chan(1);
    POL_GO_IN(team, publish, server);
    for (int i = 0; i < 3; i++) {
        EXPECT(get(server->events) == i);
        pol_mutex_lock(&server->lock);
        server->served++;
        pol_mutex_unlock(&server->lock);
    }
}

/* Shutdown waits for requests with the lock that a slow one still needs. */

static void count_request(struct server *server)
{
    pol_mutex_lock(&server->lock);
    server->served++;
    pol_mutex_unlock(&server->lock);
    pol_waitgroup_done(&server->requests);
}
POL_ROUTINE(count_request, struct server *);

BUG(wait_under_lock, DEADLOCKS)
{
    struct server *server = NEW(struct server);
    pol_waitgroup_add(&server->requests, 1);
    POL_GO_IN(team, count_request, server);
    pol_yield();
    if (fixed)
        pol_waitgroup_wait(&server->requests);
    pol_mutex_lock(&server->lock);
    pol_waitgroup_wait(&server->requests);
    server->stopped = true;
    pol_mutex_unlock(&server->lock);
}

/* A once is a lock too: its function takes a mutex that another caller already has. */

static void start_server(void *server)
{
    serve(server);
}

static void use_lazily(struct server *server)
{
    pol_once_do(&server->started, start_server, server);
}
POL_ROUTINE(use_lazily, struct server *);

BUG(once_under_lock, DEADLOCKS)
{
    struct server *server = NEW(struct server);
    POL_GO_IN(team, use_lazily, server);
    pol_yield();
    if (fixed)
        use_lazily(server);
    pol_mutex_lock(&server->lock);
    use_lazily(server);
    EXPECT(server->served == 1);
    pol_mutex_unlock(&server->lock);
}
