/* Turns registered tests into cmocka cases, one for each worker count, and judges how each one's
 * process ended. The parent process never starts the runtime. */
#include "tests/harness/harness.h"

#include <regex.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    EXIT_SKIPPED = 77,
    DEFAULT_TIMEOUT = 30,
    SLOW_FACTOR = 4,
    MOST_RUNS = 4096
};

struct run {
    const struct test *test;
    int workers;
    char label[160];
};

/* cmocka catches these while a case runs; a test's process gets back what was there before. */
static const int fault_signals[] = {SIGFPE, SIGILL, SIGSEGV, SIGBUS, SIGSYS};
enum {
    FAULT_SIGNALS = sizeof fault_signals / sizeof fault_signals[0]
};
static struct sigaction original_actions[FAULT_SIGNALS];

static struct test *first_test;
static struct test **last_test = &first_test;
static struct run runs[MOST_RUNS];
static size_t run_count;
static int current_workers;
static bool body_returned;

/* Defined only where the sanitizer's runtime is linked in. */
extern void asan_marker(void) __asm__("__asan_init") __attribute__((weak));
extern void tsan_marker(void) __asm__("__tsan_init") __attribute__((weak));

void test_register(struct test *test)
{
    *last_test = test;
    last_test = &test->next;
}

int test_workers(void)
{
    return current_workers;
}

static bool variable_has(const char *name, const char *word)
{
    const char *value = getenv(name);
    return value && strstr(value, word);
}

bool test_under(unsigned conditions)
{
    unsigned present = (asan_marker ? UNDER_ASAN : 0) | (tsan_marker ? UNDER_TSAN : 0) |
                       (variable_has("LD_PRELOAD", "vgpreload") ? UNDER_VALGRIND : 0) |
                       (variable_has("TEST_EMULATOR", "qemu") ? UNDER_QEMU : 0) |
                       (variable_has("POLDER_DEBUG", "gcstress") ? UNDER_GCSTRESS : 0) |
                       (variable_has("POLDER_DEBUG", "check") ? UNDER_CHECK : 0) |
                       (variable_has("POLDER_DEBUG", "simulate") ? UNDER_SIMULATION : 0);
    return (present & conditions) != 0;
}

long test_scale(long count)
{
    long scaled = count / (test_under(UNDER_GCSTRESS) ? 100 : test_under(UNDER_ANY) ? 10 : 1);
    return scaled > 0 ? scaled : 1;
}

void test_skip(const char *reason)
{
    fprintf(stderr, "skipped: %s\n", reason);
    _exit(EXIT_SKIPPED);
}

void test_check_status(long found, int expected, const char *call, const char *file, int line)
{
    if (found == expected)
        return;
    fprintf(stderr, "%s gave %ld (%s), not %d (%s)\n", call, found, pol_strerror((int)found),
            expected, pol_strerror(expected));
    _fail(file, line);
}

static bool matches(const char *text, const char *pattern)
{
    regex_t regex;
    assert_int_equal(regcomp(&regex, pattern, REG_EXTENDED | REG_NOSUB), 0);
    bool found = regexec(&regex, text, 0, NULL, 0) == 0;
    regfree(&regex);
    return found;
}

void test_check_match(const char *text, const char *pattern, const char *file, int line)
{
    if (matches(text, pattern))
        return;
    fprintf(stderr, "nothing matches /%s/ in:\n%s\n", pattern, text);
    _fail(file, line);
}

long test_process_status(const char *field)
{
    FILE *status = fopen("/proc/self/status", "re");
    assert_non_null(status);
    size_t length = strlen(field);
    long value = -1;
    for (char line[256]; value < 0 && fgets(line, sizeof line, status);) {
        if (strncmp(line, field, length) == 0 && line[length] == ':')
            value = strtol(line + length + 1, NULL, 10);
    }
    fclose(status);
    assert_true(value >= 0);
    return value;
}

static void first_goroutine(void *test)
{
    ((const struct test *)test)->body();
    body_returned = true;
}

static void perform(void *argument)
{
    const struct run *run = argument;
    const struct test *test = run->test;
    for (size_t i = 0; i < FAULT_SIGNALS; i++)
        sigaction(fault_signals[i], &original_actions[i], NULL);

    /* Otherwise a failed assertion would longjmp to the main thread's stack. */
    setenv("CMOCKA_TEST_ABORT", "1", 1);
    char workers[16];
    snprintf(workers, sizeof workers, "%d", run->workers);
    setenv("POLDER_WORKERS", workers, 1);
    current_workers = run->workers;
    if (test->debug && *test->debug)
        setenv("POLDER_DEBUG", test->debug, 1);
    else if (test->debug)
        unsetenv("POLDER_DEBUG");

    if (test->outside) {
        test->body();
        return;
    }
    pol_config config = {.stack_size = test->stack_size};
    assert_status(pol_run(&config, first_goroutine, (void *)test), test->status);
    assert_true(body_returned || test->status != POL_OK);
}

/* Says what is wrong with the way that a test ended, or returns NULL. */
static const char *complaint(const struct test *test, const struct test_child *child)
{
    int expected_signal = test->signal ? test->signal : test->aborts ? SIGABRT : 0;
    if (child->timed_out)
        return "timed out";
    if (child->signal != expected_signal)
        return child->signal ? strsignal(child->signal) : "survived, but should have been killed";
    if (child->exit_code > 0)
        return "exited with a failure";
    if (strstr(child->output, "error: Failure!"))
        return "an assertion failed";
    if (test->aborts &&
        !(strstr(child->output, "polder: ") && matches(child->output, test->aborts)))
        return "aborted without the expected message";
    if (test->prints && !matches(child->output, test->prints))
        return "did not print what was expected";
    return NULL;
}

static int timeout_of(const struct test *test)
{
    const char *forced = getenv("TEST_TIMEOUT");
    if (forced)
        return (int)strtol(forced, NULL, 10);
    int seconds = test->timeout ? test->timeout : DEFAULT_TIMEOUT;
    return test_under(UNDER_ANY) ? seconds * SLOW_FACTOR : seconds;
}

static void run_in_child(void **state)
{
    struct run *run = *state;
    if (test_under(run->test->skip))
        skip();
    struct test_child child = test_fork(perform, run, timeout_of(run->test));
    bool skipped = child.exit_code == EXIT_SKIPPED;
    const char *problem = skipped ? NULL : complaint(run->test, &child);
    if (problem || skipped || getenv("TEST_VERBOSE"))
        fputs(child.output, stderr);
    free(child.output);
    if (skipped)
        skip();
    if (problem)
        fail_msg("%s: %s", run->label, problem);
}

static void add_run(const struct test *test, int workers)
{
    assert_true(run_count < MOST_RUNS);
    struct run *run = &runs[run_count++];
    *run = (struct run){.test = test, .workers = workers};
    snprintf(run->label, sizeof run->label, "%s/%d", test->name, workers);
}

static void add_runs(const struct test *test)
{
    if (test->workers || test->aborts) {
        add_run(test, test->workers ? test->workers : 2);
        return;
    }
    const char *counts = getenv("TEST_WORKERS");
    char *rest = (char *)(counts ? counts : "1 2 8");
    for (long workers; (workers = strtol(rest, &rest, 10)) > 0;)
        add_run(test, (int)workers);
}

static bool is_selected(const struct test *test, char **patterns)
{
    for (char **pattern = patterns; *pattern; pattern++) {
        if (strstr(test->name, *pattern))
            return true;
    }
    return !*patterns;
}

int main(int argc, char **argv)
{
    (void)argc;
    /* A shell has its background jobs ignore this, and then the runtime would leave it alone. */
    signal(SIGQUIT, SIG_DFL);
    for (size_t i = 0; i < FAULT_SIGNALS; i++)
        sigaction(fault_signals[i], NULL, &original_actions[i]);
    for (const struct test *test = first_test; test; test = test->next) {
        if (is_selected(test, argv + 1))
            add_runs(test);
    }
    if (run_count == 0) {
        fprintf(stderr, "%s: no test matches\n", argv[0]);
        return 2;
    }
    if (getenv("TEST_NOFORK")) {
        perform(&runs[0]);
        return 0;
    }

    static struct CMUnitTest cases[MOST_RUNS];
    for (size_t i = 0; i < run_count; i++) {
        cases[i] = (struct CMUnitTest){
            .name = runs[i].label, .test_func = run_in_child, .initial_state = &runs[i]};
    }
    return _cmocka_run_group_tests(argv[0], cases, run_count, NULL, NULL) != 0;
}
