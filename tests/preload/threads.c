/* Threads, signals and processes. The scenarios named "works_..." hold under glibc's malloc too. */
#include "subject.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <semaphore.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum {
    SHELF_SIZE = 512
};

static _Atomic bool is_done;

/* ---- Blocks that pass from thread to thread ---- */

struct parcel {
    size_t size;
    struct parcel *inner;
    unsigned char bytes[];
};

static struct parcel *_Atomic shelf[SHELF_SIZE];

static struct parcel *wrap(unsigned *seed, struct parcel *inner)
{
    unsigned draw = (unsigned)rand_r(seed);
    size_t size = draw / 512 % (draw % 512 == 0 ? 200000 : draw % 16 == 0 ? 5000 : 120);
    struct parcel *parcel = malloc(sizeof *parcel + size / 2);
    parcel->inner = inner;
    parcel = realloc(parcel, sizeof *parcel + size);
    parcel->size = size;
    memset(parcel->bytes, (int)(size % 251), size);
    return parcel;
}

static void unwrap(struct parcel *parcel)
{
    for (struct parcel *inner; parcel; parcel = inner) {
        for (size_t i = 0; i < parcel->size; i += 1 + i / 4)
            CHECK(parcel->bytes[i] == parcel->size % 251);
        inner = parcel->inner;
        free(parcel);
    }
}

static void *trade(void *count)
{
    unsigned seed = (unsigned)gettid();
    for (size_t i = 0; count ? i < (size_t)count : !atomic_load(&is_done); i++)
        unwrap(atomic_exchange(&shelf[rand_r(&seed) % SHELF_SIZE], wrap(&seed, wrap(&seed, NULL))));
    return NULL;
}

static size_t rounds(size_t usual)
{
    return usual * (scenario_argument ? strtoul(scenario_argument, NULL, 10) : 1);
}

static pthread_key_t key;

static void trade_late(void *turns)
{
    trade((void *)5);
    pthread_setspecific(key, (char *)turns - 1);
}

static void *trade_briefly(void *count)
{
    pthread_setspecific(key, (void *)3);
    trade(count);
    if (gettid() % 2)
        pthread_exit(NULL);
    return NULL;
}

SCENARIO(works_with_threads_that_come_and_go)
{
    CHECK(pthread_key_create(&key, trade_late) == 0);
    for (size_t round = 0; round < rounds(20); round++) {
        pthread_t threads[6];
        for (int i = 0; i < 6; i++)
            threads[i] = start_thread(trade_briefly, (void *)200);
        pthread_detach(start_thread(trade_briefly, (void *)10));
        for (int i = 0; i < 6; i++)
            join_thread(threads[i]);
    }
}

static void *fill_shelf(void *unused)
{
    for (size_t i = 0; i < SHELF_SIZE; i++)
        shelf[i] = memset(malloc(20000), 1, 20000);
    return unused;
}

SCENARIO(reuses_what_other_threads_free)
{
    for (int round = 0; round < 30; round++) {
        join_thread(start_thread(fill_shelf, NULL));
        for (size_t i = 0; i < SHELF_SIZE; i++)
            free(shelf[i]);
    }
    CHECK(peak_mebibytes() < 48);
}

static pthread_barrier_t barrier;

static void *fill_shelf_and_idle(void *unused)
{
    fill_shelf(NULL);
    pthread_barrier_wait(&barrier);
    pause();
    return unused;
}

SCENARIO(reuses_what_it_frees_for_idle_threads)
{
    CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0);
    for (int round = 0; round < 12; round++) {
        start_thread(fill_shelf_and_idle, NULL);
        pthread_barrier_wait(&barrier);
        for (size_t i = 0; i < SHELF_SIZE; i++)
            free(atomic_exchange(&shelf[i], NULL));
    }
    CHECK(peak_mebibytes() < 80);
}

static void *hold_a_few_blocks(void *unused)
{
    void *blocks[20];
    for (size_t i = 0; i < 20; i++)
        blocks[i] = memset(malloc(5 * i * i), 1, 5 * i * i);
    pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < 20; i++)
        free(blocks[i]);
    return unused;
}

SCENARIO(has_many_small_threads)
{
    pthread_t threads[400];
    CHECK(pthread_barrier_init(&barrier, NULL, 400) == 0);
    for (size_t i = 0; i < 400; i++)
        threads[i] = start_thread(hold_a_few_blocks, NULL);
    for (size_t i = 0; i < 400; i++)
        join_thread(threads[i]);
    CHECK(peak_mebibytes() < 56);
}

SCENARIO(works_with_fork_among_threads)
{
    pthread_t threads[] = {start_thread(trade, NULL), start_thread(trade, NULL)};
    for (size_t i = 0; i < rounds(15); i++) {
        int child = fork();
        if (child == 0) {
            trade((void *)200);
            join_thread(start_thread(trade, (void *)200));
            _exit(0);
        }
        expect_success_of(child);
    }
    atomic_store(&is_done, true);
    join_thread(threads[0]), join_thread(threads[1]);
}

static void *read_long_lines(void *stream)
{
    for (size_t size = 0; !atomic_load(&is_done); rewind(stream), size = 0) {
        char *line = NULL;
        CHECK(getline(&line, &size, stream) > 0);
        free(line);
        usleep(50);
    }
    return NULL;
}

static void *flush_all_streams(void *unused)
{
    for (; !atomic_load(&is_done); usleep(50))
        (void)fflush(NULL);
    return unused;
}

/* The reader needs malloc while it has a lock that the flusher waits for, with one that fork takes.
 */
SCENARIO(works_with_fork_among_streams)
{
    FILE *stream = tmpfile();
    CHECK(stream && ftruncate(fileno(stream), 1 << 20) == 0);
    pthread_t threads[] = {start_thread(read_long_lines, stream),
                           start_thread(flush_all_streams, NULL)};
    for (size_t i = 0; i < rounds(20); i++) {
        int child = fork();
        if (child == 0)
            _exit(0);
        expect_success_of(child);
    }
    atomic_store(&is_done, true);
    join_thread(threads[0]), join_thread(threads[1]);
}

SCENARIO(works_with_exec_among_threads)
{
    size_t left = scenario_argument ? rounds(1) : 10;
    if (!left)
        return;
    start_thread(trade, NULL);
    CHECK(system("exit 0") == 0);
    int child = vfork(); /* NOLINT(bugprone-unsafe-functions) */
    if (child == 0)
        _exit(execlp("true", "true", NULL));
    expect_success_of(child);
    trade((void *)100);
    char count[24];
    (void)snprintf(count, sizeof count, "%zu", left - 1);
    execle("/proc/self/exe", "subject", __func__, count, NULL, environ);
    CHECK(false);
}

static void *outlive_main(void *unused)
{
    usleep(5000);
    churn();
    return unused;
}

SCENARIO(works_when_the_main_thread_ends_first)
{
    start_thread(outlive_main, NULL);
    pthread_exit(NULL);
}

static sem_t ticks;

static void on_tick(union sigval unused)
{
    (void)unused;
    trade((void *)20);
    sem_post(&ticks);
}

/* libc makes these threads itself, and one of them sleeps with every signal blocked. */
SCENARIO(works_with_threads_of_libc)
{
    static timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = on_tick};
    CHECK(sem_init(&ticks, 0, 0) == 0 && timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    churn();
    for (int i = 0; i < 10; i++) {
        timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 100000}, NULL);
        trade((void *)200);
        CHECK(sem_wait(&ticks) == 0);
    }
}

SCENARIO(works_as_a_daemon_that_closes_all_descriptors)
{
    for (int i = 0; i < 30; i++) {
        int child = fork();
        for (int k = 0; child == 0 && k < 200; k++)
            CHECK(close_range(3, ~0U, 0) == 0 && dup(0) == 3 && fcntl(3, F_GETFD) == 0);
        if (child == 0)
            _exit(0);
        expect_success_of(child);
    }
}

SCENARIO(works_after_closing_all_descriptors)
{
    CHECK(close_range(0, ~0U, 0) == 0);
    churn();
    for (int fd = 0; fd < 10; fd++)
        CHECK(open("/dev/null", O_RDWR) == fd);
}

/* ---- Calls that a signal would cut short ---- */

#define TAKES_ITS_TIME(condition)                          \
    do {                                                   \
        int64_t began = milliseconds();                    \
        CHECK((condition) && milliseconds() - began >= 8); \
    } while (0)

ssize_t __recvfrom_chk(int fd, void *buffer, size_t size, size_t room, int flags,
                       struct sockaddr *address, socklen_t *length);

static void *drain(void *fd)
{
    char bytes[4096];
    while (read((int)(intptr_t)fd, bytes, sizeof bytes) > 0)
        continue;
    return NULL;
}

SCENARIO(works_with_blocking_calls)
{
    pthread_t trader = start_thread(trade, NULL);
    const struct timespec span = {.tv_nsec = 20000000};
    sigset_t all;
    sigfillset(&all);
    int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){.tv_usec = 20000},
               sizeof(struct timeval));
    static char bytes[4 << 20];
    TAKES_ITS_TIME(usleep(20000) == 0);
    TAKES_ITS_TIME(nanosleep(&span, NULL) == 0);
    TAKES_ITS_TIME(poll(NULL, 0, 20) == 0);
    TAKES_ITS_TIME(pselect(0, NULL, NULL, NULL, &span, &all) == 0);
    TAKES_ITS_TIME(epoll_wait(epoll_create1(0), &(struct epoll_event){0}, 1, 20) == 0);
    TAKES_ITS_TIME(sigtimedwait(&all, NULL, &span) == -1 && errno == EAGAIN);
    TAKES_ITS_TIME(read(ends[0], bytes, 1) == -1 && errno == EAGAIN);
    TAKES_ITS_TIME(__recvfrom_chk(ends[0], bytes, 1, 1, 0, NULL, NULL) == -1 && errno == EAGAIN);
    pthread_t drainer = start_thread(drain, (void *)(intptr_t)ends[1]);
    CHECK(write(ends[0], bytes, sizeof bytes) == sizeof bytes && close(ends[0]) == 0);
    join_thread(drainer);
    atomic_store(&is_done, true);
    join_thread(trader);
}

static void keep_while_churning(void *unused)
{
    (void)unused;
    char *volatile treasure = new_treasure();
    churn();
    check_treasure(treasure);
    free(treasure);
}

static void *pause_until_cancelled(void *unused)
{
    pthread_cleanup_push(keep_while_churning, NULL);
    pause();
    pthread_cleanup_pop(false);
    return unused;
}

static sigjmp_buf escape;

static void jump_out(int number)
{
    siglongjmp(escape, number);
}

SCENARIO(works_when_a_blocking_call_never_returns)
{
    sigset_t alarm;
    sigemptyset(&alarm);
    sigaddset(&alarm, SIGALRM);
    pthread_sigmask(SIG_BLOCK, &alarm, NULL);
    pthread_t trader = start_thread(trade, NULL),
              victim = start_thread(pause_until_cancelled, NULL);
    usleep(2000);
    CHECK(pthread_cancel(victim) == 0 && join_thread(victim) == PTHREAD_CANCELED);
    signal(SIGALRM, jump_out);
    pthread_sigmask(SIG_UNBLOCK, &alarm, NULL);
    if (!sigsetjmp(escape, true)) {
        ualarm(2000, 0);
        pause();
    }
    keep_while_churning(NULL);
    atomic_store(&is_done, true);
    join_thread(trader);
}

static void exit_at_once(int number)
{
    _exit(0);
}

SCENARIO(exits_from_a_handler_amid_malloc)
{
    signal(SIGALRM, exit_at_once);
    ualarm(1000, 0);
    for (;;)
        free(malloc(1));
}

static void spin_in_handler(int number)
{
    sem_post(&ticks);
    while (!atomic_load(&is_done))
        continue;
}

static void *suspend_with_a_full_mask(void *unused)
{
    sigset_t others;
    sigfillset(&others);
    sigdelset(&others, SIGUSR1);
    sigsuspend(&others);
    return unused;
}

SCENARIO(keeps_beside_a_handler_that_sigsuspend_ran)
{
    sigset_t user;
    sigemptyset(&user);
    sigaddset(&user, SIGUSR1);
    pthread_sigmask(SIG_BLOCK, &user, NULL);
    signal(SIGUSR1, spin_in_handler);
    CHECK(sem_init(&ticks, 0, 0) == 0);
    pthread_t thread = start_thread(suspend_with_a_full_mask, NULL);
    pthread_kill(thread, SIGUSR1);
    sem_wait(&ticks);
    keep_while_churning(NULL);
    atomic_store(&is_done, true);
    join_thread(thread);
}

static _Atomic int next_value;

static void take_in_order(int number, siginfo_t *info, void *context)
{
    CHECK(info->si_value.sival_int == atomic_fetch_add(&next_value, 1));
    sem_post(&ticks);
}

static void *send_values(void *target)
{
    for (int value = 0; value < 100; value++) {
        pthread_sigqueue((pthread_t)target, SIGUSR1, (union sigval){.sival_int = value});
        sem_wait(&ticks);
    }
    return NULL;
}

SCENARIO(works_with_signals_amid_malloc)
{
    CHECK(sem_init(&ticks, 0, 0) == 0);
    sigaction(SIGUSR1, &(struct sigaction){.sa_sigaction = take_in_order, .sa_flags = SA_SIGINFO},
              NULL);
    pthread_t sender = start_thread(send_values, (void *)pthread_self());
    while (atomic_load(&next_value) < 100)
        free(malloc(1));
    join_thread(sender);
}

static volatile sig_atomic_t caught;

static void count_signal(int number)
{
    (void)number;
    caught++;
}

SCENARIO(works_with_a_handler_for_every_signal)
{
    for (int number = 1; number < 32; number++) {
        struct sigaction action = {.sa_handler = count_signal}, old;
        sigfillset(&action.sa_mask);
        if (number == SIGKILL || number == SIGSTOP || number == SIGABRT || number == SIGSEGV)
            continue;
        CHECK(sigaction(number, &action, NULL) == 0 && sigaction(number, NULL, &old) == 0);
        CHECK(old.sa_handler == count_signal && signal(number, count_signal) == count_signal);
    }
    join_thread(start_thread(trade, (void *)3000));
    CHECK(caught == 0 && raise(SIGSTKFLT) == 0 && raise(SIGURG) == 0 && caught == 2);
}

/* ---- When no collection is possible ---- */

static void leak_and_keep(void)
{
    char *volatile treasure = new_treasure();
    for (int i = 0; i < 60; i++)
        KEEP(malloc(1 << 20));
    churn();
    check_treasure(treasure);
}

SCENARIO(has_no_descriptors_left)
{
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, 3}) == 0);
    leak_and_keep();
}

static void *block_by_force(void *unused)
{
    uint64_t all = UINT64_MAX;
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &all, NULL, sizeof all);
    sem_post(&ticks);
    syscall(SYS_pause);
    return unused;
}

SCENARIO(has_a_thread_that_cannot_be_stopped)
{
    CHECK(sem_init(&ticks, 0, 0) == 0);
    start_thread(block_by_force, NULL);
    CHECK(sem_wait(&ticks) == 0);
    leak_and_keep();
}

SCENARIO(has_reached_its_soft_limit_on_descriptors)
{
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, limit.rlim_max}) == 0);
    leak_and_keep();
    CHECK(dup(0) < 0);
}
