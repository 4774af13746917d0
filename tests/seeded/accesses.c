/* A program built with polder-explore: where it is switched, and what it must not notice. */
#include "tests/harness/harness.h"

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>

#define ONCE .outside = true, .workers = 2

static int64_t explore(long runs, void (*body)(void *), void *arg)
{
    return pol_explore(&(pol_explore_options){.runs = test_scale(runs)}, body, arg);
}

static void run_three(void *fn)
{
    pol_group *group = test_group();
    for (intptr_t i = 1; i <= 3; i++)
        assert_ok(
            pol_spawn(&(pol_spawn_options){.group = group}, *(void (**)(void *))fn, (void *)i, 0));
    pol_group_wait(group);
}

static int64_t explore_three(long runs, void (*fn)(void *))
{
    return explore(runs, run_three, (void *)&fn);
}

static volatile intptr_t contested;

static void write_and_read_back(void *own)
{
    contested = (intptr_t)own;
    if (contested != (intptr_t)own)
        pol_explore_fail("it was overwritten");
}

TEST(switch_lands_between_a_write_and_a_read, ONCE,
     .prints = "overwritten.*writes contested.*reads contested")
{
    assert_true(pol_explore(NULL, run_three, &(void (*)(void *)){write_and_read_back}) > 0);
}

static void write_under_lock(void *own)
{
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&lock);
    write_and_read_back(own);
    pthread_mutex_unlock(&lock);
}

static void explore_lock(void *unused)
{
    (void)unused;
    assert_int_equal(explore_three(300, write_under_lock), 0);
}

TEST(no_switch_lands_inside_a_lock_of_libc, ONCE)
{
    struct test_child child = test_fork(explore_lock, NULL, 25);
    assert_int_equal(child.exit_code, 0);
    assert_string_equal(child.output, "");
    free(child.output);
}

static _Thread_local volatile intptr_t scratch;

static void use_thread_storage(void *own)
{
    for (int i = 0; i < 3; i++) {
        scratch = errno = (int)(intptr_t)own;
        contested++;
        assert_int_equal(scratch, (intptr_t)own);
        assert_int_equal(errno, (intptr_t)own);
    }
}

TEST(thread_storage_is_not_shared_between_calls, ONCE)
{
    assert_int_equal(explore_three(100, use_thread_storage), 0);
}

static void handle_signal(int number)
{
    write_and_read_back((void *)(intptr_t)(number + pol_goroutine_id()));
}

static void take_signal(void *unused)
{
    (void)unused;
    raise(SIGUSR1);
}

TEST(no_switch_lands_inside_a_signal_handler, ONCE, .skip = UNDER_QEMU)
{
    if (!LIBC_UNWINDS)
        test_skip("a handler cannot be told from the stack");
    assert_int_equal(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handle_signal}, NULL), 0);
    assert_int_equal(explore_three(200, take_signal), 0);
}

static void raise_flag_after(_Atomic bool *flag, int64_t delay)
{
    pol_sleep(delay);
    *flag = true;
}
POL_ROUTINE(raise_flag_after, _Atomic bool *, int64_t);

static void spin_for_sleeper(void *delay)
{
    _Atomic bool flag = false;
    POL_GO(raise_flag_after, &flag, *(int64_t *)delay);
    while (!flag) {
    }
}

TEST(spin_loop_lets_others_and_time_go_on, ONCE)
{
    assert_int_equal(explore(30, spin_for_sleeper, &(int64_t){POL_MSEC}), 0);
    if (!test_under(UNDER_TOOL))
        assert_int_equal(explore(1, spin_for_sleeper, &(int64_t){3600 * POL_SEC}), 0);
}

static struct {
    volatile long length;
    long items[1000];
} table = {.length = 1000};

static void sum_often(void *unused)
{
    (void)unused;
    long sum = 0;
    int64_t before = pol_now();
    for (long round = test_scale(3000); round > 0; round--) {
        for (long i = 0; i < table.length; i++)
            sum += ((volatile long *)table.items)[i];
    }
    assert_int_equal(sum, 0);
    assert_true(pol_now() - before < 50 * POL_MSEC);
}

TEST(loop_that_reads_on_is_not_taken_for_spinning, ONCE)
{
    assert_int_equal(explore(1, sum_often, NULL), 0);
}

#define CHECK_ATOMICS(type)                                                          \
    do {                                                                             \
        static type word;                                                            \
        type expected = 1;                                                           \
        __atomic_store_n(&word, 12, __ATOMIC_RELEASE);                               \
        assert_true(__atomic_fetch_add(&word, 3, __ATOMIC_RELAXED) == 12);           \
        assert_true(__atomic_fetch_sub(&word, 1, __ATOMIC_RELAXED) == 15);           \
        assert_true(__atomic_fetch_and(&word, 7, __ATOMIC_RELAXED) == 14);           \
        assert_true(__atomic_fetch_or(&word, 3, __ATOMIC_RELAXED) == 6);             \
        assert_true(__atomic_fetch_xor(&word, 2, __ATOMIC_RELAXED) == 7);            \
        assert_true(__atomic_fetch_nand(&word, 4, __ATOMIC_RELAXED) == 5);           \
        assert_true(__atomic_exchange_n(&word, 9, __ATOMIC_RELAXED) == (type)~4);    \
        assert_false(__atomic_compare_exchange_n(&word, &expected, 2, false, 5, 5)); \
        assert_true(__atomic_compare_exchange_n(&word, &expected, 2, false, 5, 5));  \
        assert_true(expected == 9 && __atomic_load_n(&word, __ATOMIC_ACQUIRE) == 2); \
    } while (0)

TEST(atomic_operations_do_their_work, .workers = 2)
{
    CHECK_ATOMICS(uint8_t);
    CHECK_ATOMICS(uint16_t);
    CHECK_ATOMICS(uint32_t);
    CHECK_ATOMICS(uint64_t);
}

static void add_many(void *unused)
{
    (void)unused;
    static _Atomic long total;
    long mine = test_scale(100000);
    for (long i = 0; i < mine; i++)
        total++;
    AWAIT(total == 3 * mine);
}

TEST(atomic_operations_are_atomic_in_an_ordinary_run)
{
    run_three(&(void (*)(void *)){add_many});
}
