#include "sched/observe/places.h"

#include "platform/module.h"
#include "platform/symbols.h"
#include "platform/text.h"
#include "polder/goroutine.h"
#include "sched/goroutine.h"

#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define DEEPEST_CALL 16
#define MOST_HELPERS 4

static bool starts_with(const char *text, const char *start)
{
    return strncmp(text, start, strlen(start)) == 0;
}

static bool is_call_that_waits(const char *name)
{
    static const char *const starts[] = {
        "pol_chan_send",    "pol_chan_recv",  "pol_chan_give",  "pol_select",     "pol_mutex_",
        "pol_rwmutex_",     "pol_cond_",      "pol_waitgroup_", "pol_group_wait", "pol_semaphore_",
        "pol_pending_wait", "pol_impl_start", "pol_impl_spawn"};
    for (size_t i = 0; i < sizeof starts / sizeof *starts; i++) {
        if (starts_with(name, starts[i]))
            return true;
    }
    return false;
}

/* Where the library is linked into the program, only names tell the two apart. */
static void classify(struct known_frame *known, bool callee_is_internal)
{
    struct module ours, theirs;
    bool same_module = pol__module_at((uintptr_t)classify, &ours) &&
                       pol__module_at(known->pc - 1, &theirs) && ours.bias == theirs.bias;
    known->in_runtime = same_module;
    known->is_internal = known->waits = known->is_in_doubt = false;
    if (!same_module || strstr(ours.path, "libpolder"))
        return;
    char name[SYMBOL_TEXT_SIZE];
    pol__function_name((const void *)(known->pc - 1), name);
    known->is_internal = starts_with(name, "pol__");
    known->in_runtime = callee_is_internal || strcmp(name, "wrap_goroutine") == 0 ||
                        strcmp(name, "goroutine_main") == 0 ||
                        (starts_with(name, "pol_") && !starts_with(name, "pol_impl_entry_"));
    known->waits = is_call_that_waits(name);
    known->is_in_doubt = !known->in_runtime;
}

NOINLINE const void *pol__place_of_call(struct place_cache *cache)
{
    struct context here = {0};
    context_capture(&here);
    struct foreign_stack frame = saved_stack(&here);
    frame.high = (uintptr_t)pol__current()->stack->high;
    frame.pc++;
    const void *place = NULL;
    bool callee_is_internal = true;
    for (int depth = 0, last = DEEPEST_CALL; depth < last; depth++) {
        /* Two ways, so that two frames of one hot stack do not keep evicting each other. */
        struct known_frame *known = &cache->frames[(frame.pc * 0x9e3779b97f4a7c15U >> 57) * 2];
        if (known[0].pc != frame.pc && known[1].pc != frame.pc) {
            known[1] = known[0];
            known->pc = frame.pc;
            known->has_rules = pol__frame_rules(frame.pc - 1, &known->rules);
            classify(known, callee_is_internal);
        }
        known += known->pc != frame.pc;
        callee_is_internal = known->is_internal;
        /* What looks like the program's is a static helper of ours if such a call lies beyond. */
        if (known->waits) {
            place = NULL;
            last = DEEPEST_CALL;
        } else if (!known->in_runtime && !place) {
            place = (const void *)frame.pc;
            last = depth + (known->is_in_doubt ? 1 + MOST_HELPERS : 0);
        }
        if (depth + 1 >= last || !known->has_rules || !pol__step_out(&frame, &known->rules))
            break;
    }
    /* The walk reads this frame, so it must not become a tail call. */
    __asm__ volatile("" ::: "memory");
    return place;
}

size_t pol__place_text(const void *address, char text[PLACE_TEXT_SIZE])
{
    char raw[512] = "", symbol[SYMBOL_TEXT_SIZE], path[sizeof raw];
    pol__escape(pol__function_name(address, raw), symbol, sizeof symbol);
    int saved = errno;
    struct module module = {.path = "?"};
    struct stat status = {0};
    memset(raw, 0, sizeof raw);
    if (pol__module_at((uintptr_t)address, &module)) {
        if (module.path[0])
            (void)snprintf(raw, sizeof raw, "%s", module.path);
        else if (readlink("/proc/self/exe", raw, sizeof raw - 1) < 0)
            raw[0] = '\0';
        (void)stat(raw, &status);
    }
    errno = saved;
    pol__escape(raw, path, sizeof path);
    return (size_t)snprintf(text, PLACE_TEXT_SIZE,
                            "{\"symbol\":\"%s\",\"file\":\"%s\",\"offset\":%" PRIuPTR
                            ",\"modified\":%lld}",
                            symbol, path, (uintptr_t)address - module.bias,
                            status.st_mtime > 0 ? (long long)status.st_mtime : 0);
}
