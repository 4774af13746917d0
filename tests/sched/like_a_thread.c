/* A goroutine behaves like a thread: errno, registers, signals and child processes. */
#include "tests/harness/harness.h"

#include <dirent.h>
#include <fenv.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static atomic_long migrations;

static void occupy_thread(void *unused)
{
    (void)unused;
    errno = EDOM;
    usleep(2000);
}

/* Parks, with another goroutine in line to block the thread that it was on. */
static void try_to_migrate(void)
{
    uintptr_t before = test_thread();
    assert_ok(pol_go(occupy_thread, NULL, 0));
    pol_sleep(10 * POL_USEC);
    migrations += test_thread() != before;
}

static void in_four_goroutines(void (*fn)(void *))
{
    pol_group *group = test_group();
    for (int i = 0; i < 4; i++)
        assert_ok(pol_spawn(&(pol_spawn_options){.group = group}, fn, &i, sizeof i));
    pol_group_wait(group);
}

static void fail_after_migrating(void *unused)
{
    (void)unused;
    while (migrations < 12) {
        errno = 0;
        try_to_migrate();
        assert_int_equal(close(-1), -1);
        assert_int_equal(errno, EBADF);
    }
}

TEST(errno_is_the_new_threads_after_a_migration)
{
    in_four_goroutines(fail_after_migrating);
}

static void keep_registers(void *index)
{
    static const int modes[] = {FE_TONEAREST, FE_UPWARD, FE_DOWNWARD, FE_TOWARDZERO};
    int mode = modes[*(int *)index];
    assert_int_equal(fesetround(mode), 0);
    volatile double one = 1, tenth = one / 10, negative_tenth = -one / 10;
    volatile long double long_tenth = one / 10.0L;

    /* More live values than either architecture has preserved registers. */
    volatile long seed = *(int *)index * 1000L;
#define EACH(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11)
#define DEFINE(n)              \
    long word##n = seed + (n); \
    double real##n = (double)(seed + (n));
#define CHECK(n) assert_true(word##n == seed + (n) && real##n == (double)(seed + (n)));
    EACH(DEFINE)
    while (migrations < 12) {
        try_to_migrate();
        EACH(CHECK)
        assert_int_equal(fegetround(), mode);
        assert_true(one / 10 == tenth && -one / 10 == negative_tenth && one / 10.0L == long_tenth);
    }
}

TEST(switch_preserves_registers_and_rounding_mode, .skip = UNDER_VALGRIND)
{
    in_four_goroutines(keep_registers);
    assert_int_equal(fegetround(), FE_TONEAREST);
}

static void check_fresh_state(void *unused)
{
    (void)unused;
    assert_int_equal(fegetround(), FE_UPWARD);
    _Alignas(16) char aligned[16];
    char *volatile address = aligned;
    assert_int_equal((uintptr_t)address % 16, 0);
    fesetround(FE_DOWNWARD);
}

TEST(new_goroutine_has_an_aligned_stack_and_its_parents_rounding)
{
    fesetround(FE_UPWARD);
    in_four_goroutines(check_fresh_state);
}

static atomic_long signals_seen;
static atomic_bool stop;

static void count_signal(int signal)
{
    (void)signal;
    signals_seen++;
}

static void signal_all_threads(int signal)
{
    DIR *threads = opendir("/proc/self/task");
    assert_non_null(threads);
    for (struct dirent *entry; (entry = readdir(threads));)
        tgkill(getpid(), (pid_t)strtol(entry->d_name, NULL, 10), signal);
    closedir(threads);
}

static void *pester(void *unused)
{
    sigset_t own;
    sigemptyset(&own);
    sigaddset(&own, SIGUSR1);
    pthread_sigmask(SIG_BLOCK, &own, NULL);
    for (; !stop; usleep(100))
        signal_all_threads(SIGUSR1);
    return unused;
}

static void wait_through_signals(void *unused)
{
    (void)unused;
    pol_chan *silent = test_chan(0, 0);
    for (int round = 0; round < 3 || signals_seen < 30; round++) {
        int64_t start = pol_now();
        assert_ok(pol_sleep(2 * POL_MSEC));
        assert_true(pol_now() >= start + 2 * POL_MSEC);
        assert_status(pol_recv_until(silent, NULL, start + 4 * POL_MSEC), POL_ETIMEDOUT);
        assert_true(pol_now() >= start + 4 * POL_MSEC);
    }
}

TEST(signals_cause_no_early_wake)
{
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal}, NULL);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, pester, NULL), 0);
    in_four_goroutines(wait_through_signals);
    stop = true;
    pthread_join(thread, NULL);
}

static void run_children(void *index)
{
    int status;
    if (*(int *)index == 0) {
        pid_t child = fork();
        if (child == 0) {
            execl("/bin/sh", "sh", "-c", "exit 7", NULL);
            _exit(1);
        }
        assert_int_equal(waitpid(child, &status, 0), child);
    } else if (*(int *)index == 1) {
        status = system("exit 7");
    } else {
        FILE *pipe = popen("echo hello; exit 7", "r");
        char line[16];
        pol_yield();
        assert_string_equal(fgets(line, sizeof line, pipe), "hello\n");
        status = pclose(pipe);
    }
    assert_true(WIFEXITED(status) && WEXITSTATUS(status) == 7);
}

TEST(fork_exec_system_and_popen_work)
{
    in_four_goroutines(run_children);
}

static void report_child_state(void *report)
{
    FILE *pipe = popen("ls /proc/$$/fd; exec grep -E 'Sig(Blk|Ign)' /proc/self/status", "r");
    assert_true(fread(report, 1, 4095, pipe) > 0);
    assert_int_equal(pclose(pipe), 0);
}

TEST(child_inherits_no_descriptor_or_signal_state_of_ours, .outside = true, .workers = 2,
     .skip = UNDER_TOOL)
{
    static char outside[4096], inside[4096];
    report_child_state(outside);
    assert_ok(pol_run(NULL, report_child_state, inside));
    assert_string_equal(inside, outside);
}

TEST(runtime_in_a_forked_child_fails_at_once, .prints = "polder: pol_yield: .*fork.*fix: .*exec")
{
    pid_t child = fork();
    if (child == 0) {
        pol_yield();
        _exit(0);
    }
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT);
}

static void run_in_child(void *unused)
{
    assert_ok(pol_run(NULL, occupy_thread, unused));
}

TEST(child_forked_between_runs_can_have_its_own, .outside = true, .workers = 2)
{
    run_in_child(NULL);
    struct test_child child = test_fork(run_in_child, NULL, 20);
    assert_string_equal(child.output, "");
    assert_int_equal(child.exit_code, 0);
    free(child.output);
}

TEST(exit_from_a_goroutine_flushes_and_ends_the_process, .prints = "unflushed")
{
    assert_ok(pol_go(occupy_thread, NULL, 0));
    printf("unflushed");
    exit(0);
}

static atomic_long urgent_signals, collections;

static void count_urgent(int number)
{
    (void)number;
    urgent_signals++;
}

static void collect_often(pol_region *region)
{
    for (; collections < test_scale(1000); collections++)
        assert_ok(pol_region_collect(region));
}
POL_ROUTINE(collect_often, pol_region *);

/* Two collectors signal one holder, at times both at once. */
static void be_stopped_by_two(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    collections = 0;
    for (int i = 0; i < 2; i++) {
        pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_FIXED});
        assert_non_null(pol_alloc(region, 8));
        assert_ok(POL_GO_IN(group, collect_often, region));
    }
    while (collections < test_scale(1000))
        usleep(100);
    pol_group_wait(group);
    assert_int_equal(urgent_signals, 0);
    assert_int_equal(pthread_kill(pthread_self(), SIGURG), 0);
    AWAIT(urgent_signals > 0);
}

TEST(program_gets_its_own_urgent_signals_and_none_of_ours, .outside = true, .workers = 8,
     .debug = "")
{
    sigaction(SIGURG, &(struct sigaction){.sa_handler = count_urgent}, NULL);
    for (int run = 0; run < 2; run++) {
        urgent_signals = 0;
        assert_ok(pol_run(NULL, be_stopped_by_two, NULL));
    }
}
