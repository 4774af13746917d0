/* Preemption at any instruction. The kernel seldom stops a thread in a window a few instructions
 * wide, so a timer of its own interrupts each thread thousands of times a second, and the handler
 * may stay away for long enough that the others get a lot done. */
#include "torture.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

#ifndef sigev_notify_thread_id
#define sigev_notify_thread_id _sigev_un._tid
#endif

#define PREEMPT_SIGNAL SIGUSR2
#define LONGEST_RUN (200 * POL_USEC)
#define LONGEST_ABSENCE (300 * POL_USEC)
/* So that a thread which sleeps is left mostly alone. */
#define LONGEST_WAIT (20 * POL_MSEC)

extern void __tsan_init(void) __attribute__((weak));

static bool enabled;
static pthread_key_t thread_exit;

static _Thread_local struct {
    bool has_timer;
    timer_t timer;
    dice dice;
    int64_t cpu_time, wait;
} own;

static void arm(void)
{
    struct timespec used;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    int64_t cpu_time = used.tv_sec * POL_SEC + used.tv_nsec;
    bool slept = 2 * (cpu_time - own.cpu_time) < own.wait;
    own.cpu_time = cpu_time;
    own.wait = slept ? 2 * own.wait : 20 * POL_USEC + roll(&own.dice, LONGEST_RUN);
    own.wait = own.wait < LONGEST_WAIT ? own.wait : LONGEST_WAIT;
    timer_settime(own.timer, 0, &(struct itimerspec){.it_value.tv_nsec = own.wait}, NULL);
}

static void on_preempt(int signal_number)
{
    (void)signal_number;
    int saved = errno;
    uint32_t face = roll(&own.dice, 4);
    if (face == 0)
        nanosleep(&(struct timespec){.tv_nsec = roll(&own.dice, LONGEST_ABSENCE)}, NULL);
    else if (face == 1)
        sched_yield();
    if (own.has_timer)
        arm();
    errno = saved;
}

static void delete_timer(void *unused)
{
    (void)unused;
    own.has_timer = false;
    timer_delete(own.timer);
}

/* Not inlined, so that the thread's variables are those of the thread that it is called on. */
__attribute__((noinline)) void preempt_this_thread(void)
{
    if (!enabled || own.has_timer)
        return;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = PREEMPT_SIGNAL};
    event.sigev_notify_thread_id = gettid();
    own.dice = (dice)gettid();
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &own.timer) == 0);
    CHECK(pthread_setspecific(thread_exit, &own) == 0);
    own.has_timer = true;
    arm();
}

/* ThreadSanitizer holds signals back until the next libc call, so there it would do nothing. */
void preempt_start(void)
{
    if (__tsan_init)
        return;
    struct sigaction action = {.sa_handler = on_preempt, .sa_flags = SA_RESTART};
    CHECK(pthread_key_create(&thread_exit, delete_timer) == 0);
    CHECK(sigaction(PREEMPT_SIGNAL, &action, NULL) == 0);
    enabled = true;
    preempt_this_thread();
}
