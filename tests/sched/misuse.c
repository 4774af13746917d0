/* Misuse aborts with the call, the goroutine, the cause and the fix. */
#include "tests/harness/harness.h"

#include <pthread.h>

#define NAMES(call) "polder: " call ": goroutine [0-9]+ .*fix: "

static void release_by_address(void *handle)
{
    pol_region_release(*(pol_region **)handle);
}

TEST(message_names_goroutine_region_site_and_fix,
     .aborts = "polder: pol_region_release: goroutine [0-9]+ \"resize\" does not hold region "
               "\"uploads\"\n  started at [^\n]*misuse.c:[0-9]+\n  fix: .*pol_give")
{
    static pol_region *uploads;
    uploads = pol_region_new(&(pol_region_options){.name = "uploads"});
    char name[] = "resize";
    pol_spawn_options options = {.name = name, .group = test_group()};
    assert_ok(pol_spawn(&options, release_by_address, &uploads, 0));
    name[0] = 'X';
    pol_group_wait(options.group);
}

static void careless(void)
{
    pol_mutex_unlock(&(pol_mutex){0});
}
POL_ROUTINE(careless);

TEST(unlock_of_unlocked_mutex, .aborts = "pol_mutex_unlock: goroutine [0-9]+ \"careless\".*fix: ")
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, careless));
    pol_group_wait(group);
}

TEST(write_unlock_of_read_lock, .aborts = NAMES("pol_rwmutex_unlock"))
{
    pol_rwmutex mutex = {0};
    pol_rwmutex_rlock(&mutex);
    pol_rwmutex_unlock(&mutex);
}

TEST(read_unlock_of_write_lock, .aborts = NAMES("pol_rwmutex_runlock"))
{
    pol_rwmutex mutex = {0};
    pol_rwmutex_lock(&mutex);
    pol_rwmutex_runlock(&mutex);
}

TEST(cond_wait_without_the_mutex, .aborts = NAMES("pol_cond_wait"))
{
    pol_cond_wait(&(pol_cond){0}, &(pol_mutex){0});
}

TEST(negative_waitgroup, .aborts = NAMES("pol_waitgroup_done"))
{
    pol_waitgroup_done(&(pol_waitgroup){0});
}

TEST(send_of_wrong_size, .aborts = NAMES("pol_send"), .prints = " 4.* 8| 8.* 4")
{
    pol_send(test_chan(8, 1), &(int32_t){1});
}

TEST(recv_of_wrong_size, .aborts = NAMES("pol_recv"))
{
    pol_recv_until(test_chan(4, 1), &(int64_t){1}, POL_NOWAIT);
}

TEST(send_of_nothing, .aborts = NAMES("pol_send"))
{
    pol_send(test_chan(8, 1), NULL);
}

TEST(select_case_of_wrong_size_even_if_another_is_ready, .aborts = NAMES("pol_select"))
{
    int32_t value = 0;
    pol_case cases[] = {POL_SEND(test_chan(4, 1), &value), POL_RECV(test_chan(8, 1), &value)};
    pol_select(cases, 2, POL_NOWAIT);
}

TEST(give_of_a_region_already_given, .aborts = NAMES("pol_give"))
{
    pol_chan *queue = test_chan(sizeof(int), 2);
    pol_region *region = pol_region_new(NULL);
    assert_ok(pol_give(queue, &(int){1}, region));
    pol_give(queue, &(int){2}, region);
}

TEST(close_of_null, .aborts = NAMES("pol_close"))
{
    pol_close(NULL);
}

TEST(reset_of_an_ordinary_channel, .aborts = NAMES("pol_timer_reset"))
{
    pol_timer_reset(test_chan(sizeof(int64_t), 1), POL_SEC);
}

TEST(unbind_without_bind, .aborts = NAMES("pol_unbind_thread"))
{
    pol_unbind_thread();
}

TEST(detach_of_a_goroutine, .aborts = NAMES("pol_detach"))
{
    pol_detach();
}

static void do_nothing(void *unused)
{
    (void)unused;
}

TEST(run_inside_a_run, .aborts = "pol_run: .*fix: ")
{
    pol_run(NULL, do_nothing, NULL);
}

TEST(call_before_any_run, .outside = true, .aborts = "pol_region_new: .*fix: .*pol_run")
{
    pol_region_new(NULL);
}

TEST(call_after_a_run, .outside = true, .aborts = "polder: (pol_go|pol_spawn|POL_GO).*fix: ")
{
    assert_ok(pol_run(NULL, do_nothing, NULL));
    pol_go(do_nothing, NULL, 0);
}

static void *send_unattached(void *queue)
{
    pol_send(queue, &(int){1});
    return NULL;
}

TEST(call_from_an_unattached_thread, .aborts = "pol_send: .*fix: .*pol_attach")
{
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, send_unattached, test_chan(sizeof(int), 1)), 0);
    pthread_join(thread, NULL);
}
