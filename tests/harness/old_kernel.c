/* `old_kernel COMMAND...` runs a command with the answers that Linux 4.14, the oldest that Polder
 * supports, gives to system calls and advice that came later. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    /* Numbers are given out in order. Later ones include rseq, clone3, close_range, epoll_pwait2,
     * faccessat2 and the calls for pidfds. */
    LAST_CALL = SYS_statx,
    CALL_CLONE3 = 435,
    /* Later ones include MADV_COLD, MADV_POPULATE_WRITE and MADV_DONTNEED_LOCKED. */
    LAST_ADVICE = 19,
    ADVICE_GUARD_INSTALL = 102,
    /* The commands that it has are 0, 1, 8 and 16. */
    LATER_BARRIERS = ~(1 | 8 | 16),
    BARRIER_REGISTER_SYNC_CORE = 64
};

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define SKIP_UNLESS(test, value, count) BPF_JUMP(BPF_JMP | (test) | BPF_K, (value), 0, (count))
#define FAIL_WITH(error) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | (error))
#define ALLOW BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)

static struct sock_filter filter[] = {
    LOAD(nr),
    SKIP_UNLESS(BPF_JGT, LAST_CALL, 1),
    FAIL_WITH(ENOSYS),

    SKIP_UNLESS(BPF_JEQ, SYS_userfaultfd, 1), /* it has the call, but not the flag that we pass */
    FAIL_WITH(EINVAL),

    SKIP_UNLESS(BPF_JEQ, SYS_madvise, 6),
    LOAD(args[2]),
    SKIP_UNLESS(BPF_JGT, LAST_ADVICE, 1),
    FAIL_WITH(EINVAL),
    SKIP_UNLESS(BPF_JEQ, MADV_FREE, 1), /* it is older, but some sandboxes lack it */
    FAIL_WITH(EINVAL),
    ALLOW,

    SKIP_UNLESS(BPF_JEQ, SYS_membarrier, 3),
    LOAD(args[0]),
    SKIP_UNLESS(BPF_JSET, (unsigned)LATER_BARRIERS, 1),
    FAIL_WITH(EINVAL),
    ALLOW,
};

/* A new kernel gives another answer to each of these. */
static bool looks_old(void)
{
    return syscall(CALL_CLONE3, NULL, 0) < 0 && errno == ENOSYS &&
           madvise(NULL, 0, ADVICE_GUARD_INSTALL) < 0 && madvise(NULL, 0, MADV_FREE) < 0 &&
           syscall(SYS_membarrier, BARRIER_REGISTER_SYNC_CORE, 0, 0) < 0;
}

int main(int argc, char **argv)
{
    if (argc < 2) {
        fputs("usage: old_kernel COMMAND...\n", stderr);
        return 2;
    }
    struct sock_fprog program = {sizeof filter / sizeof *filter, filter};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) != 0 ||
        prctl(PR_SET_SECCOMP, (long)SECCOMP_MODE_FILTER, &program) != 0) {
        perror("old_kernel: cannot filter system calls");
        return 2;
    }
    if (!looks_old()) {
        fputs("old_kernel: the filter lets newer calls through\n", stderr);
        return 2;
    }
    execvp(argv[1], argv + 1);
    perror(argv[1]);
    return 2;
}
