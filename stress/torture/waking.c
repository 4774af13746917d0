/* Locks, and wake-ups across idle, blocked, bound and attached threads. A lost one is a hang. */
#include "torture.h"

#include <pthread.h>
#include <unistd.h>

enum {
    MAX_PEERS = 12,
    TURNS = 300,
    LAPS = 40
};

struct vault {
    pol_mutex mutex;
    pol_cond returned;
    long tokens, under_mutex;
    pol_rwmutex rwmutex;
    long written[2];
    pol_once once;
    long openings;
    tally mutex_entries, writes, writers;
};

static void open_vault(void *opened)
{
    pol_yield();
    ((struct vault *)opened)->openings++;
}

static void use_mutex(struct vault *vault, dice *state)
{
    if (pol_mutex_lock_until(&vault->mutex, some_deadline(state)) != POL_OK)
        return;
    long seen = vault->under_mutex;
    jostle(state);
    vault->under_mutex = seen + 1;
    witness((uint64_t)seen ^ *state);
    pol_mutex_unlock(&vault->mutex);
    tally_add(&vault->mutex_entries, 1);
}

static void use_rwmutex(struct vault *vault, bool writes, dice *state)
{
    int64_t deadline = some_deadline(state);
    if ((writes ? pol_rwmutex_lock_until : pol_rwmutex_rlock_until)(&vault->rwmutex, deadline))
        return;
    CHECK(tally_add(&vault->writers, writes) == writes);
    for (int half = 0; half < 2; half++) {
        if (writes)
            vault->written[half]++;
        jostle(state);
    }
    CHECK(vault->written[0] == vault->written[1]);
    tally_add(&vault->writes, writes);
    tally_add(&vault->writers, -writes);
    (writes ? pol_rwmutex_unlock : pol_rwmutex_runlock)(&vault->rwmutex);
}

/* A waiter that times out leaves at once, so a signal that was spent on it strands another. */
static void borrow_token(struct vault *vault, dice *state)
{
    pol_mutex_lock(&vault->mutex);
    int status = POL_OK;
    while (status == POL_OK && vault->tokens == 0)
        status = pol_cond_wait_until(&vault->returned, &vault->mutex, some_deadline(state));
    vault->tokens -= status == POL_OK;
    pol_mutex_unlock(&vault->mutex);
    if (status != POL_OK)
        return;
    jostle(state);
    pol_mutex_lock(&vault->mutex);
    vault->tokens++;
    pol_mutex_unlock(&vault->mutex);
    (roll(state, 8) ? pol_cond_signal : pol_cond_broadcast)(&vault->returned);
}

static void contend(struct vault *vault, dice state)
{
    pol_once_do(&vault->once, open_vault, vault);
    CHECK(vault->openings == 1);
    for (int turn = 0; turn < TURNS; turn++) {
        uint32_t face = roll(&state, 8);
        if (face < 2)
            use_mutex(vault, &state);
        else if (face < 6)
            use_rwmutex(vault, face == 2, &state);
        else
            borrow_token(vault, &state);
    }
}
POL_ROUTINE(contend, struct vault *, dice);

void torture_locks(struct round *round)
{
    struct vault *vault = ROUND_NEW(round, struct vault);
    long tokens = vault->tokens = 1 + roll(&round->dice, 2);
    for (long i = 1 + roll(&round->dice, MAX_PEERS); i >= 0; i--)
        POL_GO_IN(round->group, contend, vault, dice_split(&round->dice));
    pol_group_wait(round->group);
    CHECK(vault->tokens == tokens && vault->under_mutex == tally_read(&vault->mutex_entries));
    CHECK(vault->written[0] == tally_read(&vault->writes));
    CHECK(pol_mutex_trylock(&vault->mutex) && pol_rwmutex_trylock(&vault->rwmutex));
}

/* One baton goes round a ring, with pauses of about the time that a thread takes to fall asleep.
 * Nothing else is runnable, so nothing hides a wake-up that was lost. */
static void run_laps(pol_chan *in, pol_chan *out, long place, long ring_size, dice state)
{
    for (long lap = 0; lap < LAPS; lap++) {
        long baton;
        errno = (int)place + 1000;
        CHECK(pol_recv(in, &baton) == POL_OK && baton++ == lap * ring_size + place);
        CHECK(errno == place + 1000);
        uint32_t face = roll(&state, 16);
        int64_t until = pol_now() + roll(&state, 100 * POL_USEC);
        witness((uint64_t)baton ^ pol_goroutine_id());
        if (face == 0)
            CHECK(pol_sleep_until(until) == POL_OK && pol_now() >= until);
        CHECK(pol_send(out, &baton) == POL_OK);
        if (face == 1)
            usleep(roll(&state, 400));
        while (face == 2 && pol_now() < until) {
        }
    }
}
POL_ROUTINE(run_laps, pol_chan *, pol_chan *, long, long, dice);

struct runner {
    pol_chan *in, *out;
    long place, ring_size;
    dice state;
    pthread_t thread;
    pol_waitgroup finished;
};

static void *run_attached(void *argument)
{
    struct runner *runner = argument;
    CHECK(pol_attach() == POL_OK);
    run_laps(runner->in, runner->out, runner->place, runner->ring_size, runner->state);
    pol_waitgroup_done(&runner->finished);
    pol_detach();
    return NULL;
}

static void run_ring(struct round *round, bool with_threads)
{
    dice *state = &round->dice;
    /* An attached thread holds no other. */
    pol_region *home = with_threads ? pol_global() : round->region;
    long size = 2 + roll(state, MAX_PEERS - 1), baton = 0;
    pol_chan *chans[MAX_PEERS] = {0};
    struct runner *attached[MAX_PEERS] = {0};
    for (long i = 0; i < size; i++)
        chans[i] = pol_chan_new(home, sizeof baton, i == 0 || roll(state, 2));
    for (long i = 0; i < size; i++) {
        struct runner *runner = pol_alloc(home, sizeof *runner);
        *runner = (struct runner){.in = chans[i],
                                  .out = chans[(i + 1) % size],
                                  .place = i,
                                  .ring_size = size,
                                  .state = dice_split(state)};
        uint32_t kind = with_threads ? roll(state, 3) : 0;
        pol_spawn_options options = {.group = round->group, .bind_thread = kind == 1};
        if (kind < 2) {
            CHECK(POL_SPAWN(&options, run_laps, runner->in, runner->out, i, size, runner->state) ==
                  POL_OK);
            continue;
        }
        attached[i] = runner;
        pol_waitgroup_add(&runner->finished, 1);
        CHECK(pthread_create(&runner->thread, NULL, run_attached, runner) == 0);
    }
    pol_send(chans[0], &baton);
    pol_group_wait(round->group);
    for (long i = 0; i < size; i++) {
        if (!attached[i])
            continue;
        if (roll(state, 2))
            pol_waitgroup_wait(&attached[i]->finished);
        CHECK(pthread_join(attached[i]->thread, NULL) == 0);
    }
    CHECK(pol_recv_until(chans[0], &baton, POL_NOWAIT) == POL_OK && baton == LAPS * size);
}

void torture_wake(struct round *round)
{
    run_ring(round, false);
}

void torture_threads(struct round *round)
{
    run_ring(round, true);
}
