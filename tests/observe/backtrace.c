/* Backtraces, the names of functions, and the escaping of names. */
#include "tests/harness/harness.h"

#include "platform/backtrace.h"
#include "platform/symbols.h"
#include "platform/text.h"

#include <alloca.h>
#include <dlfcn.h>
#include <link.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define FRAMES 32

static char names[FRAMES * (SYMBOL_TEXT_SIZE + 1)];

static NOINLINE void record_stack(size_t skip)
{
    void *frames[FRAMES];
    char text[SYMBOL_TEXT_SIZE];
    size_t count = pol__backtrace(frames, FRAMES, skip);
    char *end = names;
    for (size_t i = 0; i < count; i++)
        end = stpcpy(stpcpy(end, pol__frame_text(frames[i], text)), "\n");
}

static int compare_and_record(const void *one, const void *other)
{
    record_stack(0);
    return *(const int *)one - *(const int *)other;
}

/* Its frame is found through the frame pointer, by an expression in the unwind table. */
static NOINLINE void sort_in_realigned_frame(size_t count)
{
    _Alignas(64) volatile int aligned = 0;
    int *numbers = memset(alloca(count * sizeof *numbers), 0, count * sizeof *numbers);
    qsort(numbers, count, sizeof *numbers, compare_and_record);
    aligned = aligned + numbers[0];
}

TEST(backtrace_passes_through_libc_and_a_realigned_frame, .workers = 1)
{
    if (!LIBC_UNWINDS)
        test_skip("libc cannot be unwound");
    sort_in_realigned_frame((size_t)test_workers() + 1);
    assert_matches(names, "^record_stack \\(test_observe\\+0x[0-9a-f]+\\)\ncompare_and_record .*"
                          "\nsort_in_realigned_frame [^\n]*\nbacktrace_passes_through_libc");
    assert_matches(names, "pol__context_entry [^\n]*\n$");
}

static _Atomic bool in_loader, may_leave_loader;

static int linger(struct dl_phdr_info *module, size_t size, void *unused)
{
    (void)module, (void)size, (void)unused;
    in_loader = true;
    while (!may_leave_loader)
        usleep(100);
    return 1;
}

static void *linger_in_loader(void *unused)
{
    dl_iterate_phdr(linger, NULL);
    return unused;
}

/* The owner of that lock could be a goroutine that a dump has suspended. */
TEST(backtrace_does_not_wait_for_the_loader, .workers = 1, .skip = UNDER_GCSTRESS)
{
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, linger_in_loader, NULL), 0);
    AWAIT(in_loader);
    record_stack(0);
    char text[SYMBOL_TEXT_SIZE];
    pol__frame_text((const char *)dlsym(RTLD_DEFAULT, "getppid") + 1, text);
    may_leave_loader = true;
    assert_int_equal(pthread_join(thread, NULL), 0);
    assert_matches(names, "^record_stack .*backtrace_does_not_wait");
    assert_matches(text, "^getppid \\((libc|ld-musl)");
}

TEST(backtrace_skips_frames_and_keeps_to_its_capacity, .workers = 1)
{
    record_stack(1);
    assert_matches(names, "^backtrace_skips_frames");
    void *frames[2] = {NULL, NULL};
    assert_int_equal(pol__backtrace(frames, 1, 0), 1);
    assert_null(frames[1]);
    assert_int_equal(pol__backtrace(frames, 2, 1000), 0);
}

TEST(backtrace_of_a_garbled_stack_stays_within_bounds, .workers = 1)
{
    uintptr_t words[64];
    void *frames[FRAMES];
    for (uintptr_t offset = 0; offset < 256; offset++) {
        uintptr_t pc = (uintptr_t)sort_in_realigned_frame + offset;
        for (size_t i = 0; i < 64; i++)
            words[i] = i % 2 ? pc : 8 * i;
        struct foreign_stack stack = {.sp = (uintptr_t)words,
                                      .pc = pc,
                                      .fp = offset % 2 ? 64 : (uintptr_t)&words[62],
                                      .low = (uintptr_t)words,
                                      .high = (uintptr_t)(words + 64)};
        assert_in_range(pol__backtrace_of(&stack, frames, FRAMES), 1, FRAMES);
    }
}

TEST(address_outside_any_function_has_no_name, .workers = 1)
{
    char text[SYMBOL_TEXT_SIZE];
    errno = EDOM;
    assert_string_equal(pol__function_name((void *)16, text), "0x10");
    assert_matches(pol__function_name("constant data", text), "^test_observe\\+0x[0-9a-f]+$");
    assert_int_equal(errno, EDOM);
}

static const char *escaped(const char *name, size_t size)
{
    size_t length = pol__escape(name, names, size);
    assert_int_equal(length, strlen(names));
    return names;
}

TEST(any_name_becomes_valid_json, .outside = true, .workers = 1)
{
    assert_string_equal(escaped("a\"b\\c\n\x1b\xc2\x9b", 64), "a\\\"b\\\\c\\u000a\\u001b\\u009b");
    assert_string_equal(escaped("\xc3\xa9\xf0\x9f\x8c\x8a", 64), "\xc3\xa9\xf0\x9f\x8c\x8a");
    /* Cut short, overlong, a surrogate, and beyond Unicode. */
    assert_string_equal(escaped("x\xe2\x82", 64), "x\\ufffd\\ufffd");
    assert_string_equal(escaped("\xc0\xaf", 64), "\\ufffd\\ufffd");
    assert_string_equal(escaped("\xed\xa0\x80", 64), "\\ufffd\\ufffd\\ufffd");
    assert_string_equal(escaped("\xf4\x90\x80\x80", 64), "\\ufffd\\ufffd\\ufffd\\ufffd");
    assert_string_equal(escaped("ab\xc3\xa9", 4), "ab");
    assert_string_equal(escaped("ab\"", 4), "ab");
}
