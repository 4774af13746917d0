/* Each step takes a little virtual time, and when all wait, it jumps to the next timer. While
 * something outside the run may still answer, it does neither faster than the real clock. */
#include "sched/seeded/virtual_time.h"

#include "platform/clock.h"
#include "sched/events.h"
#include "sched/seeded/outside.h"
#include "sched/seeded/step_log.h"

#include <string.h>

#define CALL_TIME 50
#define ACCESS_TIME 1
/* A goroutine that polls in a loop would keep virtual time almost still, and never reach its
 * deadline. So while nobody is started or woken, each poll takes longer: first as long as on a slow
 * machine, and in the end long enough to reach any deadline. What may be work or polling counts as
 * a poll only after very many. */
#define SUSPECTS_POLL_AFTER (UINT64_C(1) << 22)
#define SLOW_POLLS_AFTER 1024
#define SLOW_POLL_TIME POL_USEC
#define HASTY_POLLS_AFTER (UINT64_C(1) << 20)
#define POLLS_PER_DOUBLING (UINT64_C(1) << 13)
#define MAX_DOUBLINGS 20
#define POLLS_PER_LOOK_OUTSIDE 1024
#define REMEMBERED_READS 8
/* A stall imitates a busy machine: time jumps to the next timer although goroutines are runnable.
 * Stalls spend a credit, which grows by an eighth of all other time, so they cannot stretch a long
 * interval by more than that. */
#define STALL_CREDIT (25 * POL_MSEC)
#define STALL_REFILL_DIVISOR 8
/* After so long with no timer, the chooser gets one more look for goroutines that are stuck. */
#define AUDIT_DELAY POL_SEC
/* No event tells us that a thread or a child has ended, so we look again. */
#define LOOK_INTERVAL (10 * POL_MSEC)

static struct timekeeping {
    uint64_t efforts, polls; /* since the last event */
    int64_t stall_credit;
    int64_t outside;
    int64_t idle_since, followed_to; /* real times; 0 unless we wait outside */
    int64_t idle_until;              /* the next timer, as of then */
    int64_t polled_at;               /* a real time; 0 unless polls go by the real clock */
    struct access reads[REMEMBERED_READS];
    uint64_t read_count, repeats; /* of reads that were new; of those since then */
} keeping;

static _Atomic int64_t now;
static _Atomic int64_t resume_at; /* real; POL_FOREVER unless we wait outside */

void pol__time_start(void)
{
    keeping = (struct timekeeping){.stall_credit = STALL_CREDIT};
    atomic_store(&now, START_TIME);
    atomic_store(&resume_at, POL_FOREVER);
}

int64_t pol__virtual_now(void)
{
    return atomic_load(&now);
}

static void pass_time(int64_t span)
{
    /* Time stops short of POL_FOREVER, which never comes. */
    int64_t later = time_after(pol__virtual_now(), span);
    /* Relaxed: a reader on another thread learns nothing else from the time. */
    atomic_store_explicit(&now, later < POL_FOREVER ? later : POL_FOREVER - 1,
                          memory_order_relaxed);
    keeping.stall_credit += span / STALL_REFILL_DIVISOR;
    if (keeping.stall_credit > STALL_CREDIT)
        keeping.stall_credit = STALL_CREDIT;
}

static int64_t until_next_timer(void)
{
    int64_t earliest = earliest_timer_of(&pol__workers[0]);
    return earliest == POL_FOREVER ? POL_FOREVER : earliest - pol__virtual_now();
}

/* ---- While goroutines run ---- */

static enum effort classify(const char *call)
{
    if (!strcmp(call, "pol_now") || !strcmp(call, "pol_canceled") ||
        !strcmp(call, "pol_chan_len") || !strcmp(call, "pol_group_error") ||
        !strcmp(call, "pol_yield"))
        return EFFORT_POLL;
    bool is_suspect = strstr(call, "lock") || strstr(call, "recv") || strstr(call, "send") ||
                      strstr(call, "select") || strstr(call, "acquire");
    return is_suspect ? EFFORT_SUSPECT : EFFORT_WORK;
}

enum effort pol__effort_of_call(const char *call)
{
    static struct known_call {
        const char *call;
        enum effort effort;
    } known[61];
    struct known_call *slot = &known[(uintptr_t)call % (sizeof known / sizeof *known)];
    if (slot->call != call)
        *slot = (struct known_call){call, classify(call)};
    return slot->effort;
}

/* A loop that has written nothing, and reads only what it has read before, is spinning. */
enum effort pol__effort_of_access(const struct access *access)
{
    bool is_read = access->kind == ACCESS_READ || access->kind == ACCESS_ATOMIC_LOAD;
    for (unsigned i = 0; is_read && i < REMEMBERED_READS; i++) {
        if (keeping.reads[i].address == access->address && keeping.reads[i].place == access->place)
            return ++keeping.repeats > 2 * REMEMBERED_READS ? EFFORT_POLL
                   : access->kind == ACCESS_READ            ? EFFORT_WORK
                                                            : EFFORT_SUSPECT;
    }
    keeping.repeats = 0;
    if (is_read)
        keeping.reads[keeping.read_count++ % REMEMBERED_READS] = *access;
    /* A spin lock swaps, and may count its rounds as well. */
    bool is_suspect =
        access->kind == ACCESS_ATOMIC_UPDATE || access->kind == ACCESS_COMPARE_AND_SWAP;
    return is_suspect ? EFFORT_SUSPECT : EFFORT_WORK;
}

static void follow_real_time(int64_t span)
{
    pass_time(span);
    keeping.outside += span;
    pol__outside_note_silence(span);
}

static void count_poll(void)
{
    if (++keeping.polls < SLOW_POLLS_AFTER)
        return;
    if (keeping.polled_at) {
        int64_t real = real_now();
        follow_real_time(real - keeping.polled_at);
        keeping.polled_at = real;
    }
    if (keeping.polls % POLLS_PER_LOOK_OUTSIDE == 0)
        keeping.polled_at = pol__outside() != OUTSIDE_NONE ? real_now() : 0;
    if (keeping.polled_at) {
        keeping.polls = SLOW_POLLS_AFTER + keeping.polls % POLLS_PER_LOOK_OUTSIDE;
        return;
    }
    uint64_t doublings = keeping.polls < HASTY_POLLS_AFTER
                             ? 0
                             : (keeping.polls - HASTY_POLLS_AFTER) / POLLS_PER_DOUBLING;
    pass_time(SLOW_POLL_TIME << (doublings < MAX_DOUBLINGS ? doublings : MAX_DOUBLINGS));
}

void pol__time_spend(enum effort effort, bool is_call, bool stands_still)
{
    if (stands_still) {
        pass_time(is_call);
        return;
    }
    if (!keeping.polled_at)
        pass_time(is_call ? CALL_TIME : ACCESS_TIME);
    keeping.efforts += effort != EFFORT_WORK || is_call;
    if (effort == EFFORT_POLL ||
        (effort == EFFORT_SUSPECT && keeping.efforts > SUSPECTS_POLL_AFTER))
        count_poll();
}

void pol__time_note_event(void)
{
    keeping.efforts = keeping.polls = 0;
    keeping.polled_at = 0;
}

bool pol__time_may_stall(void)
{
    int64_t ahead = until_next_timer();
    return ahead > 0 && ahead <= keeping.stall_credit;
}

void pol__time_stall(void)
{
    int64_t ahead = until_next_timer();
    keeping.stall_credit -= ahead;
    atomic_fetch_add(&now, ahead);
}

/* ---- While all wait ---- */

static void jump(int64_t ahead)
{
    keeping.idle_since = 0;
    if (ahead <= 0)
        return;
    pass_time(ahead);
    pol__step_log_add(STEP_IDLE, NULL, NULL);
}

static int64_t least(int64_t one, int64_t other)
{
    return one < other ? one : other;
}

bool pol__time_idle(enum outside outside)
{
    int64_t ahead = until_next_timer();
    if (ahead <= 0 || (outside == OUTSIDE_NONE && ahead != POL_FOREVER)) {
        jump(ahead);
        return true;
    }
    if (outside == OUTSIDE_NONE && !descriptors_are_awaited())
        return false;
    int64_t real = real_now();
    if (!keeping.idle_since)
        keeping.idle_since = real;
    int64_t waited = real - keeping.idle_since;
    /* With no timer, we come back only to see whether some of those who wait are stuck. */
    if (ahead == POL_FOREVER && waited > AUDIT_DELAY)
        return false;
    keeping.followed_to = real;
    keeping.idle_until = time_after(pol__virtual_now(), ahead);
    atomic_store(&resume_at, ahead == POL_FOREVER ? keeping.idle_since + AUDIT_DELAY + POL_MSEC
                                                  : real + least(ahead, LOOK_INTERVAL));
    return false;
}

void pol__time_resume(void)
{
    if (likely(!keeping.followed_to))
        return;
    int64_t span = real_now() - keeping.followed_to, ahead = until_next_timer();
    /* The wait may have been taken up several times, and the audit goes by all of it. */
    int64_t waited = keeping.idle_since ? real_now() - keeping.idle_since : span;
    keeping.followed_to = 0;
    atomic_store(&resume_at, POL_FOREVER);
    /* Where nothing outside was seen, the run still replays, and so must its clock. */
    if (!pol__outside_was_seen())
        keeping.outside += waited >= AUDIT_DELAY ? waited : 0;
    else if (ahead > 0)
        follow_real_time(least(span, ahead));
}

void pol__time_end_idling(void)
{
    pol__time_resume();
    if (unlikely(keeping.idle_since) && pol__virtual_now() < keeping.idle_until)
        pol__outside_note_answer();
    keeping.idle_since = 0;
}

bool pol__time_is_waiting(void)
{
    return atomic_load(&resume_at) != POL_FOREVER;
}

int64_t pol__virtual_resumes_at(void)
{
    return atomic_load(&resume_at);
}

int64_t pol__time_outside(void)
{
    return keeping.outside;
}
