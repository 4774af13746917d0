/* Backtraces, the names of functions, and the escaping of names. */
#include "tests/harness/harness.h"

#include "platform/backtrace.h"
#include "platform/symbols.h"
#include "platform/text.h"

#include <alloca.h>
#include <stdlib.h>
#include <string.h>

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
    sort_in_realigned_frame((size_t)test_workers() + 1);
    assert_matches(names, "^record_stack \\(test_observe\\+0x[0-9a-f]+\\)\ncompare_and_record .*"
                          "\nsort_in_realigned_frame [^\n]*\nbacktrace_passes_through_libc");
    assert_matches(names, "pol__context_entry [^\n]*\n$");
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
