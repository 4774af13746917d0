#include "sched/suspend/interrupt.h"

#include "platform/clock.h"
#include "platform/process.h"
#include "polder/base.h"

#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

/* A seccomp filter may refuse any of the three calls. */
bool pol__interrupt(pid_t thread, int number, void *mark, _Atomic bool *unmarked)
{
    int saved = errno;
    siginfo_t info = {.si_signo = number, .si_code = SI_QUEUE};
    info.si_value.sival_ptr = mark;
    bool sent = syscall(SYS_rt_tgsigqueueinfo, getpid(), thread, number, &info) == 0;
    if (!sent && errno != ESRCH) {
        atomic_store(unmarked, true);
        sent = syscall(SYS_tgkill, getpid(), thread, number) == 0 ||
               (errno != ESRCH && syscall(SYS_tkill, thread, number) == 0);
    }
    errno = saved;
    return sent;
}

bool pol__ignores_interrupt(pid_t thread, clockid_t cpu_clock, struct cpu_samples *samples,
                            int64_t patience)
{
    int64_t now = real_now();
    if (now < samples->next_look)
        return false;
    samples->next_look = now + patience / 2;
    int64_t cpu = clock_read(cpu_clock);
    if (!samples->has_looked) {
        samples->has_looked = true;
        samples->cpu_at_first_look = cpu;
        return false;
    }
    return cpu - samples->cpu_at_first_look > patience / 4 || pol__thread_is_asleep(thread);
}
