/* The test harness. cmocka runs each test in a process of its own, with a timeout, once each on
 * 1, 2 and 8 workers. The harness supplies main(), and tests register themselves:
 *
 *     TEST(closed_channel_refuses_a_send) { ... }              // runs as the first goroutine
 *     TEST(double_unlock_aborts, .aborts = "pol_mutex_unlock") { ... }
 *     TEST(run_can_be_repeated, .outside = true) { ... }       // calls pol_run itself
 *
 * cmocka's assert_* macros and fail_msg work from any goroutine or thread: a failure ends the
 * test's process. Use test_skip, not cmocka's skip.
 *
 * `test_NAME [PATTERN...]` runs the tests whose names contain a pattern. In the environment,
 * TEST_WORKERS="2 8" picks the worker counts, TEST_TIMEOUT the seconds, TEST_VERBOSE=1 shows the
 * output of tests that pass, and TEST_NOFORK=1 runs the first match in place, for a debugger. */
#ifndef POL_TESTS_HARNESS_H
#define POL_TESTS_HARNESS_H

#include <polder.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

/* Conditions that a suite may be running under. */
enum {
    UNDER_ASAN = 1 << 0,
    UNDER_TSAN = 1 << 1,
    UNDER_VALGRIND = 1 << 2,
    UNDER_QEMU = 1 << 3,
    UNDER_GCSTRESS = 1 << 4,
    UNDER_CHECK = 1 << 5,
    UNDER_SIMULATION = 1 << 6, /* a seeded run on the simulated network */
    UNDER_SANITIZER = UNDER_ASAN | UNDER_TSAN,
    /* The process's memory, threads and signals are not only ours. */
    UNDER_TOOL = UNDER_SANITIZER | UNDER_VALGRIND | UNDER_QEMU,
    UNDER_ANY = UNDER_TOOL | UNDER_GCSTRESS | UNDER_CHECK,
};

/* Whether a backtrace can get through libc's functions: musl has no tables for that. */
#ifdef __GLIBC__
#define LIBC_UNWINDS true
#else
#define LIBC_UNWINDS false
#endif

/* Patterns are POSIX extended regular expressions, searched for in all that the test printed.
 * `.` matches a newline too. */
struct test {
    const char *name;
    void (*body)(void);
    int workers;        /* run once, on this many workers */
    size_t stack_size;  /* for pol_config */
    bool outside;       /* run on the main thread; POLDER_WORKERS holds the worker count */
    int status;         /* what pol_run must return */
    const char *aborts; /* must abort, printing "polder: " and this pattern (one run, 2 workers) */
    const char *prints; /* must print this pattern */
    int signal;         /* must be killed by this signal */
    const char *debug;  /* replaces POLDER_DEBUG; "" clears it */
    int timeout;        /* seconds; 30 by default, and longer under UNDER_ANY */
    unsigned skip;      /* UNDER_* conditions in which the test has no meaning */
    struct test *next;
};

#define TEST(...) TEST_DEFINE(__VA_ARGS__, )
#define TEST_DEFINE(id, ...)                                                    \
    static void id(void);                                                       \
    __attribute__((constructor)) static void register_##id(void)                \
    {                                                                           \
        static struct test definition = {.name = #id, .body = id, __VA_ARGS__}; \
        test_register(&definition);                                             \
    }                                                                           \
    static void id(void)

void test_register(struct test *test);

/* The number of workers in this run. */
int test_workers(void);

/* Whether any of these UNDER_* conditions holds. */
bool test_under(unsigned conditions);

/* `count` in a plain run; a tenth under a tool or `check`; a hundredth under `gcstress`. Never 0.
 */
long test_scale(long count);

/* Ends the test as skipped. */
_Noreturn void test_skip(const char *reason);

/* Like assert_int_equal, but a failure names the codes. */
#define assert_status(call, expected) \
    test_check_status((call), (expected), #call, __FILE__, __LINE__)
#define assert_ok(call) test_check_status((call), POL_OK, #call, __FILE__, __LINE__)
void test_check_status(long found, int expected, const char *call, const char *file, int line);

#define assert_matches(text, pattern) test_check_match((text), (pattern), __FILE__, __LINE__)
void test_check_match(const char *text, const char *pattern, const char *file, int line);

/* Sleeps in short steps until `condition` holds; the test's timeout is the limit. */
#define AWAIT(condition) \
    while (!(condition)) \
    (void)pol_sleep(100 * POL_USEC)

/* Waits until at least `count` other goroutines are parked. */
void test_await_parked(long count);

/* A group and a channel in the caller's own region. */
pol_group *test_group(void);
pol_chan *test_chan(size_t item_size, size_t capacity);

/* A goroutine that receives once. */
void test_receive(pol_chan *ch);
POL_ROUTINE(test_receive, pol_chan *);

/* pthread_self(), which a compiler would take to be constant. */
uintptr_t test_thread(void);

/* A numeric field of /proc/self/status, such as "VmRSS" (in KiB) or "Threads". */
long test_process_status(const char *field);

/* How a child process ended. */
struct test_child {
    int exit_code; /* -1 if it did not exit */
    int signal;    /* 0 if it exited */
    bool timed_out;
    char *output; /* standard output and error together; the caller frees it */
};

/* Runs `fn` in a forked process, which exits with 0 if `fn` returns. For `.outside` tests. */
struct test_child test_fork(void (*fn)(void *), void *arg, int timeout_seconds);

#endif
