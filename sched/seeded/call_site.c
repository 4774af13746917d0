/* In a shared library, ours are the frames in that file. When we are linked into the program, only
 * names can tell, and our static functions have no prefix: those are known by their neighbours. */
#include "sched/seeded/call_site.h"

#include "platform/backtrace.h"
#include "platform/module.h"
#include "platform/symbols.h"
#include "sched/goroutine.h"

#include <stdatomic.h>
#include <string.h>

#define DEEPEST_CALL 16
#define MOST_HELPERS 3
#define KNOWN_FRAMES 509

enum frame {
    FRAME_PROGRAM,
    FRAME_UNSURE,   /* the program's, or a static function of ours */
    FRAME_INTERNAL, /* ours, and only ours can have called it */
    FRAME_PUBLIC,   /* ours, and it calls nothing of the program's */
    FRAME_CALLER,   /* ours, and it may have called the program */
    FRAME_KINDS = 8
};

static bool starts_with(const char *text, const char *start)
{
    return strncmp(text, start, strlen(start)) == 0;
}

static enum frame classify(uintptr_t return_address)
{
    struct module ours, theirs;
    if (!pol__module_at((uintptr_t)classify, &ours) ||
        !pol__module_at(return_address - 1, &theirs) || ours.bias != theirs.bias)
        return FRAME_PROGRAM;
    if (strstr(ours.path, "libpolder"))
        return FRAME_CALLER;
    char name[SYMBOL_TEXT_SIZE];
    pol__function_name((const void *)(return_address - 1), name);
    if (starts_with(name, "pol_impl_entry_"))
        return FRAME_PROGRAM;
    if (!strcmp(name, "wrap_goroutine") || !strcmp(name, "goroutine_main") ||
        !strcmp(name, "pol_once_do") || !strcmp(name, "pol_parallel_for") ||
        starts_with(name, "pol_region_re") || starts_with(name, "pol__region_run") ||
        starts_with(name, "pol__context"))
        return FRAME_CALLER;
    if (starts_with(name, "pol__"))
        return FRAME_INTERNAL;
    return starts_with(name, "pol_") ? FRAME_PUBLIC : FRAME_UNSURE;
}

/* Looking up a name takes system calls. */
static enum frame kind_of(const void *frame)
{
    static _Atomic uintptr_t known[KNOWN_FRAMES];
    uintptr_t address = (uintptr_t)frame;
    _Atomic uintptr_t *slot = &known[address % KNOWN_FRAMES];
    uintptr_t entry = atomic_load(slot);
    if (entry / FRAME_KINDS != address)
        atomic_store(slot, entry = address * FRAME_KINDS + classify(address));
    return (enum frame)(entry % FRAME_KINDS);
}

static bool is_ours(void *const *frames, size_t index, size_t count)
{
    enum frame kind = kind_of(frames[index]);
    if (kind != FRAME_UNSURE)
        return kind != FRAME_PROGRAM;
    if (index > 0 && kind_of(frames[index - 1]) == FRAME_INTERNAL)
        return true;
    for (size_t outer = index + 1; outer < count && outer <= index + MOST_HELPERS; outer++) {
        kind = kind_of(frames[outer]);
        if (kind != FRAME_UNSURE)
            return kind == FRAME_PUBLIC || kind == FRAME_INTERNAL;
    }
    return false;
}

/* pol__backtrace() of the caller, but with no need to read the tables for a frame twice. */
static ALWAYS_INLINE size_t walk_quickly(void **frames)
{
    static struct known_rules {
        uintptr_t pc;
        bool exist;
        struct frame_rules rules;
    } known[KNOWN_FRAMES];
    struct context here = {0};
    context_capture(&here);
    struct foreign_stack frame = saved_stack(&here);
    frame.high = (uintptr_t)pol__current()->stack->high;
    frame.pc++;
    size_t count = 0;
    for (bool goes_on = true; goes_on && count < DEEPEST_CALL;) {
        struct known_rules *slot = &known[frame.pc % KNOWN_FRAMES];
        if (slot->pc != frame.pc)
            slot->exist = pol__frame_rules((slot->pc = frame.pc) - 1, &slot->rules);
        frames[count++] = (void *)frame.pc;
        goes_on = slot->exist && pol__step_out(&frame, &slot->rules);
    }
    return count;
}

NOINLINE void pol__call_sites(const void **sites, size_t count)
{
    void *frames[DEEPEST_CALL];
    size_t depth = walk_quickly(frames), found = 0;
    for (size_t i = 0; i < depth && found < count; i++) {
        if (!is_ours(frames, i, depth))
            sites[found++] = frames[i];
    }
    while (found < count)
        sites[found++] = NULL;
}

size_t pol__drop_own_frames(void **frames, size_t count)
{
    size_t kept = 0;
    /* Each frame is moved only after it has served as the neighbour of the next. */
    for (size_t i = 0, was_kept = false; i <= count; i++) {
        bool keeps = i < count && !is_ours(frames, i, count);
        if (was_kept)
            frames[kept++] = frames[i - 1];
        was_kept = keeps;
    }
    return kept;
}
