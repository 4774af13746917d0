/* Values that goroutines inherit. */
#include "tests/groups/support.h"

static char request, user;

static void set_text(const char *key, const char *text)
{
    assert_ok(pol_value_set(key, text, strlen(text) + 1));
}

TEST(keys_do_not_disturb_each_other)
{
    char text[] = "first";
    assert_null(pol_value_get(&request));
    set_text(&request, text);
    text[0] = 'F';
    const char *kept = pol_value_get(&request);
    assert_int_equal((uintptr_t)kept % _Alignof(max_align_t), 0);
    assert_null(pol_value_get(&user));
    set_text(&user, "a");
    set_text(&user, "b");
    assert_string_equal(pol_value_get(&user), "b");
    assert_ok(pol_value_set(&user, NULL, 0));
    assert_ok(pol_value_set(&user, NULL, 0));
    assert_null(pol_value_get(&user));
    assert_string_equal(kept, "first");
    assert_ok(pol_value_set(&request, kept, 6));
    assert_string_equal(pol_value_get(&request), "first");
}

TEST(bad_value_is_refused)
{
    assert_status(pol_value_set(NULL, "x", 2), POL_EINVAL);
    assert_status(pol_value_set(&request, NULL, 2), POL_EINVAL);
    assert_status(pol_value_set(&request, "x", SIZE_MAX), POL_ENOMEM);
    assert_null(pol_value_get(NULL));
}

static void grandchild(pol_chan *go_on, pol_chan *finished)
{
    pol_recv(go_on, NULL);
    assert_string_equal(pol_value_get(&request), "original");
    assert_string_equal(pol_value_get(&user), "child");
    pol_close(finished);
}
POL_ROUTINE(grandchild, pol_chan *, pol_chan *);

static int child(pol_chan *go_on, pol_chan *finished)
{
    set_text(&user, "child");
    assert_ok(POL_GO(grandchild, go_on, finished));
    return -EIO;
}
POL_ROUTINE(child, pol_chan *, pol_chan *);

TEST(values_go_down_as_they_were_at_the_start_and_outlive_their_setter)
{
    pol_group *group = test_group();
    pol_chan *go_on = test_chan(0, 0), *finished = test_chan(0, 0);
    set_text(&request, "original");
    assert_ok(POL_GO_TRY(group, child, go_on, finished));
    set_text(&request, "changed");
    pol_group_wait(group);
    assert_status(pol_group_error(group), -EIO);
    assert_null(pol_value_get(&user));
    pol_close(go_on);
    pol_recv(finished, NULL);
}

static atomic_int seen;

static void check_value(void *unused)
{
    (void)unused;
    assert_string_equal(pol_value_get(&request), "mine");
    seen++;
}

static void check_in_range(void *unused, size_t begin, size_t end)
{
    for (size_t i = begin; i < end; i++)
        check_value(unused);
}

TEST(values_reach_stretches_helpers_and_pending_goroutines)
{
    assert_ok(pol_group_enter(test_group()));
    set_text(&request, "mine");
    assert_ok(pol_group_enter(NULL));
    check_value(NULL);
    pol_group_leave();
    pol_group_leave();
    assert_ok(pol_parallel_for(100, check_in_range, NULL));
    pol_pending *later = pol_go_after(pol_local(), 0, check_value, NULL, 0);
    assert_ok(pol_pending_wait(later, POL_FOREVER));
    assert_int_equal(seen, 102);
}

static void set_and_defer(void)
{
    set_text(&request, "mine");
    assert_ok(pol_region_defer(pol_local(), check_value, NULL));
}
POL_ROUTINE(set_and_defer);

static void expect_nothing(void)
{
    assert_null(pol_value_get(&request));
}
POL_ROUTINE(expect_nothing);

TEST(values_last_through_deferred_functions_and_no_longer)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, set_and_defer));
    pol_group_wait(group);
    assert_int_equal(seen, 1);
    assert_ok(POL_GO_IN(group, expect_nothing));
    pol_group_wait(group);
}

TEST(lack_of_memory_keeps_the_old_value_and_fails_a_start)
{
    set_text(&request, "mine");
    for (int successes = 0; successes < 2; successes++) {
        pol__fault_arm(FAULT_META, successes, FAULT_ALWAYS);
        int result = pol_value_set(&request, "new", 4);
        pol__fault_arm(FAULT_META, 0, 0);
        assert_status(result, POL_ENOMEM);
        check_value(NULL);
    }
    pol__fault_arm(FAULT_META, 0, FAULT_ALWAYS);
    int result = pol_go(check_value, NULL, 0);
    pol__fault_arm(FAULT_META, 0, 0);
    assert_status(result, POL_ENOMEM);
}
