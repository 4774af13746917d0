/* pol_run: its settings, its end, and what it leaves behind. */
#include "platform/cgroup.h"
#include "platform/fault.h"
#include "tests/harness/harness.h"

#include <dirent.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

static int workers_seen;

static void note_workers(void *unused)
{
    (void)unused;
    workers_seen = pol_workers();
}

TEST(config_overrides_the_environment, .outside = true)
{
    assert_ok(pol_run(NULL, note_workers, NULL));
    assert_int_equal(workers_seen, test_workers());
    assert_ok(pol_run(&(pol_config){.workers = 3}, note_workers, NULL));
    assert_int_equal(workers_seen, 3);
}

TEST(default_workers_follow_cpu_affinity, .outside = true, .workers = 1)
{
    unsetenv("POLDER_WORKERS");
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    assert_int_equal(sched_setaffinity(0, sizeof one, &one), 0);
    assert_ok(pol_run(NULL, note_workers, NULL));
    assert_int_equal(workers_seen, 1);
}

/* Every quota on the way to the root applies, in either version of the hierarchy. */
TEST(default_workers_follow_the_cgroup_quota, .outside = true, .workers = 1)
{
    static const char *const directories[] = {"outer", "outer/inner", "cpu,cpuacct"};
    static const struct {
        const char *path, *text;
        unsigned cpus;
    } files[] = {
        {"membership", "3:cpu,cpuacct:/not/mounted\n0::/outer/inner\n", 0},
        {"outer/inner/cpu.max", "max 100000\n", 0},
        {"cpu.max", "800000 100000\n", 8},
        {"outer/cpu.max", "250000 100000\n", 3},
        {"cpu,cpuacct/cpu.cfs_period_us", "100000\n", 3},
        {"cpu,cpuacct/cpu.cfs_quota_us", "50000\n", 1},
    };
    char root[] = "/tmp/polder-cgroup-XXXXXX";
    assert_non_null(mkdtemp(root));
    assert_int_equal(chdir(root), 0);
    for (size_t i = 0; i < sizeof directories / sizeof *directories; i++)
        assert_int_equal(mkdir(directories[i], 0700), 0);
    for (size_t i = 0; i < sizeof files / sizeof *files; i++) {
        FILE *file = fopen(files[i].path, "w");
        assert_true(file && fputs(files[i].text, file) >= 0 && fclose(file) == 0);
        assert_int_equal(pol__cgroup_cpus((struct cgroup_files){"membership", root}),
                         files[i].cpus);
    }
    for (size_t i = 0; i < sizeof files / sizeof *files; i++)
        unlink(files[i].path);
    for (size_t i = sizeof directories / sizeof *directories; i-- > 0;)
        rmdir(directories[i]);
    assert_int_equal(rmdir(root), 0);
}

TEST(bad_setting_says_what_was_expected, .outside = true, .workers = 1,
     .prints = "polder: .*POLDER_WORKERS.*POLDER_SEED.*POLDER_DEBUG.*gcstress")
{
    static const char *const settings[][2] = {
        {"POLDER_WORKERS", "two"},      {"POLDER_WORKERS", "-1"},
        {"POLDER_WORKERS", "2x"},       {"POLDER_WORKERS", "99999999999999999999"},
        {"POLDER_SEED", "abc"},         {"POLDER_SEED", "99999999999999999999999"},
        {"POLDER_DEBUG", "check,nope"}, {"POLDER_DEBUG", "checks"},
        {"POLDER_MAX_THREADS", "0"},    {"POLDER_MAX_THREADS", "1e4"},
    };
    for (size_t i = 0; i < sizeof settings / sizeof settings[0]; i++) {
        setenv(settings[i][0], settings[i][1], 1);
        assert_status(pol_run(NULL, note_workers, NULL), POL_EINVAL);
        unsetenv(settings[i][0]);
    }
    assert_status(pol_run(&(pol_config){.workers = -1}, note_workers, NULL), POL_EINVAL);
    assert_status(pol_run(&(pol_config){.stack_size = SIZE_MAX}, note_workers, NULL), POL_EINVAL);
    assert_status(pol_run(NULL, NULL, NULL), POL_EINVAL);
    assert_int_equal(workers_seen, 0);
    assert_ok(pol_run(NULL, note_workers, NULL));
}

static atomic_long reclaimed;

static void count_reclaimed(void *unused)
{
    (void)unused;
    reclaimed++;
}

static void wait_to_be_dropped(pol_chan *silent, int64_t deadline)
{
    assert_ok(pol_region_defer(pol_local(), count_reclaimed, NULL));
    pol_recv_until(silent, NULL, deadline);
    fail_msg("a dropped goroutine went on");
}
POL_ROUTINE(wait_to_be_dropped, pol_chan *, int64_t);

static void leave_waiters_behind(void *unused)
{
    (void)unused;
    pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    assert_ok(pol_region_defer(region, count_reclaimed, NULL));
    pol_chan *silent = pol_chan_new(region, 0, 0);
    assert_ok(POL_GO(wait_to_be_dropped, silent, POL_FOREVER));
    assert_ok(POL_GO(wait_to_be_dropped, silent, pol_now() + 3600 * POL_SEC));
    test_await_parked(2);
}

static long open_descriptors(void)
{
    DIR *directory = opendir("/proc/self/fd");
    assert_non_null(directory);
    long count = 0;
    while (readdir(directory))
        count++;
    closedir(directory);
    return count;
}

/* A joined thread is listed for a moment longer. */
static void await_threads(long count)
{
    while (!test_under(UNDER_TOOL) && test_process_status("Threads") > count)
        usleep(100);
}

TEST(a_thousand_runs_leak_nothing, .outside = true, .workers = 2, .timeout = 120)
{
    long warm_up = test_scale(100), runs = test_scale(1000);
    for (long i = 0; i < warm_up; i++)
        assert_ok(pol_run(NULL, leave_waiters_behind, NULL));
    long descriptors = open_descriptors();
    long resident = test_process_status("VmRSS"), mapped = test_process_status("VmSize");

    for (long i = warm_up; i < runs; i++)
        assert_ok(pol_run(NULL, leave_waiters_behind, NULL));
    assert_int_equal(reclaimed, 3 * runs);
    assert_int_equal(open_descriptors(), descriptors);
    await_threads(1);
    if (!test_under(UNDER_ANY)) {
        assert_in_range(test_process_status("VmRSS"), 0, resident + 1024);
        /* libc keeps some threads' stacks and arenas. */
        assert_in_range(test_process_status("VmSize"), 0, mapped + 200L * 1024);
    }
}

static atomic_int stragglers;
static atomic_bool let_go;
static int blocker[2];

static void straggle(bool in_kernel)
{
    volatile char *own = pol_alloc_bytes(pol_local(), 64);
    stragglers++;
    char byte;
    while (in_kernel && read(blocker[0], &byte, 1) < 0)
        continue;
    while (!let_go)
        own[0] = 1;
    own[0] = 2;
    stragglers--;
    pol_yield();
    fail_msg("a dropped goroutine went on");
}
POL_ROUTINE(straggle, bool);

static void leave_stragglers(void *unused)
{
    (void)unused;
    assert_ok(POL_GO(straggle, false));
    assert_ok(POL_GO(straggle, true));
    AWAIT(stragglers == 2);
}

static void release_stragglers(void *unused)
{
    (void)unused;
    let_go = true;
    assert_int_equal(write(blocker[1], "x", 1), 1);
    AWAIT(stragglers == 0);
}

TEST(run_returns_although_goroutines_spin_or_block, .outside = true)
{
    assert_int_equal(pipe(blocker), 0);
    assert_ok(pol_run(NULL, leave_stragglers, NULL));
    assert_ok(pol_run(NULL, leave_waiters_behind, NULL));
    assert_ok(pol_run(NULL, release_stragglers, NULL));
    await_threads(1);
}

static void churn(pol_chan *busy);
POL_ROUTINE(churn, pol_chan *);

static void churn(pol_chan *busy)
{
    pol_select((pol_case[]){POL_SEND(busy, &(int){1}), POL_RECV(busy, &(int){0})}, 2, POL_FOREVER);
    assert_non_null(pol_alloc(pol_local(), 100));
    assert_ok(POL_GO(churn, busy));
}

static void leave_in_mid_flight(void *unused)
{
    (void)unused;
    pol_chan *busy = test_chan(sizeof(int), 0);
    for (int i = 0; i < 8; i++)
        assert_ok(POL_GO(churn, busy));
    pol_sleep(200 * POL_USEC);
}

TEST(run_ends_cleanly_while_goroutines_are_busy, .outside = true)
{
    for (long i = 0; i < test_scale(30); i++)
        assert_ok(pol_run(NULL, leave_in_mid_flight, NULL));
}

TEST(run_that_cannot_start_can_be_tried_again, .outside = true, .workers = 2)
{
    static const enum fault_kind kinds[] = {FAULT_STACK, FAULT_THREAD, FAULT_META};
    for (size_t i = 0; i < sizeof kinds / sizeof kinds[0]; i++) {
        for (int successes = 0; successes < 6; successes++) {
            workers_seen = 0;
            pol__fault_arm(kinds[i], successes, 1);
            int status = pol_run(NULL, note_workers, NULL);
            pol__fault_arm(kinds[i], 0, 0);
            assert_status(status, workers_seen ? POL_OK : POL_ENOMEM);
        }
    }
    assert_ok(pol_run(NULL, leave_waiters_behind, NULL));
}

static void limit(int resource, rlim_t value)
{
    assert_int_equal(setrlimit(resource, &(struct rlimit){value, value}), 0);
}

static void fill_address_space(void *unused)
{
    (void)unused;
    pol_chan *silent = test_chan(0, 0);
    long started = 0;
    int status;
    pol_region *collected = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    assert_non_null(pol_alloc(collected, 1 << 20));
    while ((status = POL_GO(test_receive, silent)) == POL_OK)
        started++;
    assert_status(status, POL_ENOMEM);
    assert_true(started > 200);
    /* Every spawn that succeeded has a stack to run on. */
    pol_close(silent);
    AWAIT(pol_stats().goroutines == 1);
}

TEST(runtime_fits_into_tight_resource_limits, .outside = true, .skip = UNDER_TOOL)
{
    limit(RLIMIT_AS, 512 << 20);
    limit(RLIMIT_NOFILE, 16);
    limit(RLIMIT_STACK, 256 << 10);
    assert_ok(pol_run(NULL, fill_address_space, NULL));
}
