#include "preload/process.h"

#include "platform/memory.h"
#include "platform/print.h"
#include "preload/collect.h"
#include "preload/interpose.h"
#include "preload/mutator.h"
#include "preload/own_memory.h"
#include "preload/protocol.h"
#include "preload/reporter.h"
#include "preload/settings.h"
#include "preload/signals.h"
#include "preload/sites.h"
#include "runtime/heap/huge.h"
#include "runtime/heap/page.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    WIPED_AT_EXIT = 256,
    STATS_FD_MIN = 200 /* out of the program's way */
};

typedef int main_function(int, char **, char **);
typedef void fork_handler(void);

int __libc_start_main(main_function *program, int argc, char **argv, void *init, void *fini,
                      void *loader_fini, void *stack_end);
int __register_atfork(fork_handler *before, fork_handler *in_parent, fork_handler *in_child,
                      void *module);
int __cxa_atexit(void (*run)(void *), void *argument, void *module);
void _IO_list_lock(void);
void _IO_list_unlock(void);
void _IO_list_resetlock(void);

DECLARE_NEXT(__libc_start_main);
DECLARE_NEXT(__register_atfork);
DECLARE_NEXT(exit);

char program_name[NAME_MAX + 1];
static _Atomic bool has_started;

bool is_own_process(void)
{
    return getpid() == atomic_load(&mutators.process);
}

bool process_has_started(void)
{
    return atomic_load(&has_started);
}

/* There is one thread: making another calls malloc. */
void heap_start(void)
{
    if (atomic_load(&mutators.process))
        return;
    atomic_store(&mutators.process, getpid());
    settings_read();
    bool ready = own_memory_start() && pol__huge_start() && collector_start() &&
                 (!malloc_settings.records || sites_start());
    REQUIRE(ready, "there is no memory to start malloc with");
}

/* ---- fork() ---- */

/* fork() takes the lock of stdio's list after this. Its owner may be waiting for a stream whose
 * owner needs malloc, so we take it first. */
static void before_fork(void)
{
    _IO_list_lock();
    collector_exclude();
    mutators_before_fork();
}

static void in_parent(void)
{
    mutators_after_fork(false);
    collector_admit();
    _IO_list_unlock();
}

static void in_child(void)
{
    _IO_list_resetlock();
    mutators_after_fork(true);
    threads_after_fork();
    collector_admit();
    collector_forget_stats();
    reporter_after_fork();
}

/* Others' handlers may call malloc, so ours have to be the nearest to the fork: the first here. */
EXPORT int __register_atfork(fork_handler *before, fork_handler *parent, fork_handler *child,
                             void *module)
{
    process_start();
    return NEXT(__register_atfork)(before, parent, child, module);
}

/* ---- The end ---- */

/* Many programs close standard error as they exit, so the statistics go to a copy. */
static int stats_fd;
static struct stat stats_file;

static void keep_standard_error(void)
{
    stats_fd = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, STATS_FD_MIN);
    (void)fstat(stats_fd, &stats_file);
}

static void print_stats(void)
{
    struct stat now;
    bool is_same = fstat(stats_fd, &now) == 0 && now.st_dev == stats_file.st_dev &&
                   now.st_ino == stats_file.st_ino;
    collector_print_stats(is_same ? stats_fd : STDERR_FILENO);
}

static void finish(void)
{
    static _Atomic pid_t finished;
    if (!is_own_process() || atomic_exchange(&finished, getpid()) == getpid())
        return;
    reporter_finish();
    if (malloc_settings.prints_stats)
        print_stats();
}

static void finish_at_exit(void *unused)
{
    (void)unused;
    finish();
}

/* The frames of exit() have gaps, with whatever deeper calls left there. Those are no roots. */
static NOINLINE _Noreturn void exit_from_here(int status)
{
    struct context registers = {0};
    context_save(&registers);
    if (local.mutator && !local.mutator->exit_frame && is_own_process())
        local.mutator->exit_frame = registers.sp;
    NEXT(exit)(status);
    __builtin_unreachable();
}

EXPORT void exit(int status)
{
    if (malloc_settings.records)
        wipe_stack(WIPED_AT_EXIT);
    exit_from_here(status);
}

EXPORT void _exit(int status)
{
    finish();
    for (;;)
        syscall(SYS_exit_group, status);
}

EXPORT void _Exit(int status)
{
    _exit(status);
}

/* ---- The start ---- */

static main_function *program_main;

static int run_main(int argc, char **argv, char **environment)
{
    if (malloc_settings.records)
        wipe_stack(WIPED_AT_START);
    int status = program_main(argc, argv, environment);
    if (local.mutator)
        local.mutator->exit_frame = (uintptr_t)__builtin_frame_address(0);
    return status;
}

EXPORT int __libc_start_main(main_function *program, int argc, char **argv, void *init, void *fini,
                             void *loader_fini, void *stack_end)
{
    program_main = program;
    return NEXT(__libc_start_main)(run_main, argc, argv, init, fini, loader_fini, stack_end);
}

void process_start(void)
{
    static _Atomic bool has_begun;
    if (atomic_exchange(&has_begun, true))
        return;
    REQUIRE(own_mutator(), "there is no memory to start malloc with");
    next_look_up_all();
    signals_start();
    threads_start();
    NEXT(__register_atfork)(before_fork, in_parent, in_child, NULL);
    atomic_store(&has_started, true);
}

static bool malloc_is_ours(void)
{
    void *(*allocate)(size_t) = (void *(*)(size_t))dlsym(RTLD_DEFAULT, "malloc");
    void (*release)(void *) = (void (*)(void *))dlsym(RTLD_DEFAULT, "free");
    void *block = allocate(1);
    bool is_ours = page_find((uintptr_t)block) != NULL;
    release(block);
    return is_ours;
}

/* A library's constructor runs before libc registers the destructors to be run at exit, so what it
 * registers for no module runs after all of those. */
__attribute__((constructor)) static void start(void)
{
    int saved = errno;
    const char *name = program_invocation_short_name;
    (void)snprintf(program_name, sizeof program_name, "%.*s", (int)strcspn(name, "\n"), name);
    process_start();
    if (malloc_settings.prints_stats)
        keep_standard_error();
    if (malloc_is_ours()) {
        __cxa_atexit(finish_at_exit, NULL, NULL);
        (void)at_quick_exit(finish);
        reporter_start();
    } else {
        reporter_refuse();
    }
    errno = saved;
}
