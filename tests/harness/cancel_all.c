/* Preloaded into a program, this runs every one of its goroutines under a cancelled group, and ends
 * it with a message if one takes no notice and goes on waiting in a loop. Whatever else the program
 * then does, such as fail, is its own business. */
#include <polder.h>

#include <dlfcn.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#define TOO_MANY_REFUSALS 1000
/* For the others to get to their loops, before the first goroutine shuts them down or returns. */
#define HEAD_START (20 * POL_MSEC)

#define REAL(name) ((__typeof__(&(name)))dlsym(RTLD_NEXT, #name))

static pol_group *everyone;
static void (*first_function)(void *);
static uint64_t first_id;
static atomic_long refusals;
static atomic_bool has_paused;

static void pause_for_the_others(void)
{
    if (pol_group_enter(NULL) == POL_OK) {
        REAL(pol_sleep)(HEAD_START);
        pol_group_leave();
    }
}

static long note(long result, const char *call)
{
    if ((int)result != POL_ECANCELED)
        return result;
    if (++refusals == TOO_MANY_REFUSALS) {
        fprintf(stderr, "cancel_all: a loop spins on %s once cancelled\n", call);
        _exit(1);
    }
    if (pol_goroutine_id() == first_id && !atomic_exchange(&has_paused, true))
        pause_for_the_others();
    return result;
}

/* Each of these calls has at most six arguments, all in general registers. */
typedef long any_call(long, long, long, long, long, long);
#define WATCH(name)                                                     \
    any_call watched_##name __asm__(#name);                             \
    long watched_##name(long a, long b, long c, long d, long e, long f) \
    {                                                                   \
        any_call *real = (any_call *)dlsym(RTLD_NEXT, #name);           \
        return note(real(a, b, c, d, e, f), #name);                     \
    }

WATCH(pol_accept)
WATCH(pol_chan_give)
WATCH(pol_chan_recv)
WATCH(pol_chan_recv_many)
WATCH(pol_chan_send)
WATCH(pol_chan_send_many)
WATCH(pol_connect)
WATCH(pol_dial)
WATCH(pol_fd_wait)
WATCH(pol_poll)
WATCH(pol_read)
WATCH(pol_read_full)
WATCH(pol_reader_line)
WATCH(pol_reader_peek)
WATCH(pol_reader_read)
WATCH(pol_reader_read_full)
WATCH(pol_reader_until)
WATCH(pol_recvfrom)
WATCH(pol_recvmsg)
WATCH(pol_select)
WATCH(pol_semaphore_acquire)
WATCH(pol_sendmsg)
WATCH(pol_sendto)
WATCH(pol_sleep)
WATCH(pol_sleep_until)
WATCH(pol_write)
WATCH(pol_writer_flush)
WATCH(pol_writer_line)
WATCH(pol_writer_write)
WATCH(pol_writev)

/* Groups that the program makes are nested in ours. Goroutines in none are put in it here. */
static pol_spawn_options in_some_group(const pol_spawn_options *options)
{
    pol_spawn_options changed = options ? *options : (pol_spawn_options){0};
    changed.group = changed.group ? changed.group : everyone;
    return changed;
}

int pol_impl_start(const pol_impl_routine *routine, const void *arg, size_t size, const char *site,
                   pol_group *group, const pol_spawn_options *options)
{
    pol_spawn_options changed = in_some_group(group ? NULL : options);
    return REAL(pol_impl_start)(routine, arg, size, site, group, group ? options : &changed);
}

int pol_impl_spawn(const char *site, const pol_spawn_options *options, void (*fn)(void *),
                   const void *arg, size_t size)
{
    pol_spawn_options changed = in_some_group(options);
    return REAL(pol_impl_spawn)(site, &changed, fn, arg, size);
}

static void run_cancelled(void *arg)
{
    everyone = pol_group_new(pol_region_new(NULL));
    first_id = pol_goroutine_id();
    pol_group_cancel(everyone);
    pol_group_enter(everyone);
    fputs("cancel_all: in effect\n", stderr);
    first_function(arg);
    pol_group_wait_until(everyone, pol_now() + HEAD_START);
}

int pol_run(const pol_config *config, void (*fn)(void *), void *arg)
{
    first_function = fn;
    return REAL(pol_run)(config, run_cancelled, arg);
}
