/* See written.h. The headers of most systems that we build on are older than these requests, so
 * their numbers and layouts are given here. */
#include "platform/written.h"

#include "platform/descriptors.h"
#include "platform/lock.h"
#include "platform/memory.h"
#include "platform/sanitizer.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

struct handshake {
    uint64_t version, features, requests;
};

struct registration {
    uint64_t start, size, mode, requests;
};

struct protection_change {
    uint64_t start, size, mode;
};

struct scan {
    uint64_t size, flags, start, end, walk_end, runs, capacity, most_pages;
    uint64_t inverted, required, any_of, reported;
};

#define FAULTS_TYPE 0xaa
#define REQUEST_HANDSHAKE _IOWR(FAULTS_TYPE, 0x3f, struct handshake)
#define REQUEST_REGISTER _IOWR(FAULTS_TYPE, 0x00, struct registration)
#define REQUEST_PROTECT _IOWR(FAULTS_TYPE, 0x06, struct protection_change)
#define REQUEST_SCAN _IOWR('f', 16, struct scan)

enum {
    OPEN_USER_MODE_ONLY = 1, /* which needs no privilege, and makes no difference to this use */
    FEATURE_UNPOPULATED = 1 << 13,
    FEATURE_ASYNCHRONOUS = 1 << 15,
    REGISTER_FOR_WRITES = 2,
    SCAN_PROTECTS = 1,
    SCAN_REFUSES_UNREGISTERED = 2,
    CATEGORY_WRITTEN = 2,
};

enum state {
    UNTRIED,
    WORKING,
    REFUSED
};

static struct futex_lock lock; /* for the first try */
static _Atomic int state;
static int faults = -1, pagemap = -1;

/* Not ioctl(): its type differs between C libraries, and sanitizers guess at its argument. */
static long request(int descriptor, unsigned long number, void *argument)
{
    int saved = errno;
    long result = syscall(SYS_ioctl, descriptor, number, argument);
    errno = saved;
    return result;
}

bool pol__write_tracking_add(void *mapping, size_t size)
{
    struct registration registration = {(uintptr_t)mapping, size, REGISTER_FOR_WRITES, 0};
    return request(faults, REQUEST_REGISTER, &registration) == 0;
}

size_t pol__find_written(struct written_search *search)
{
    if (search->start >= search->end)
        return 0;
    struct scan scan = {.size = sizeof scan,
                        .flags = SCAN_REFUSES_UNREGISTERED | (search->protects ? SCAN_PROTECTS : 0),
                        .start = (uintptr_t)search->start,
                        .end = (uintptr_t)search->end,
                        .runs = (uintptr_t)search->runs,
                        .capacity = search->capacity,
                        .required = CATEGORY_WRITTEN,
                        .reported = CATEGORY_WRITTEN};
    long count = request(pagemap, REQUEST_SCAN, &scan);
    search->failed = count < 0;
    if (search->failed)
        search->runs[0] = (struct written_run){(uintptr_t)search->start, (uintptr_t)search->end, 0};
    bool is_full = count == (long)search->capacity;
    search->start = is_full ? (char *)(uintptr_t)search->runs[count - 1].end : search->end;
    return search->failed ? 1 : (size_t)count;
}

void pol__unprotect_writes(void *start, size_t size)
{
    request(faults, REQUEST_PROTECT, &(struct protection_change){(uintptr_t)start, size, 0});
}

/* Protects the page. Returns whether it had been written, or -1. */
static int was_written(char *page, size_t size)
{
    struct written_run runs[2];
    struct written_search search = {page, page + size, true, runs, 2, false};
    size_t count = pol__find_written(&search);
    return search.failed ? -1 : (int)count;
}

/* A sandbox that imitates the kernel might take the requests and ignore them. */
static bool sees_a_write(void)
{
    size_t size = pol__page_size();
    char *page = pol__map(size);
    if (!page)
        return false;
    *(volatile char *)page = 1;
    bool sees = pol__write_tracking_add(page, size) && was_written(page, size) == 1 &&
                was_written(page, size) == 0;
    *(volatile char *)page = 2;
    sees = sees && was_written(page, size) == 1;
    pol__unmap(page, size);
    return sees;
}

static void close_both(void)
{
    if (faults >= 0)
        close(faults);
    if (pagemap >= 0)
        close(pagemap);
    faults = pagemap = -1;
}

/* A shortage of descriptors may pass, so that is not remembered. */
static enum state try_out(void)
{
    struct handshake handshake = {FAULTS_TYPE, FEATURE_UNPOPULATED | FEATURE_ASYNCHRONOUS, 0};
    faults = pol__above_standard((int)syscall(SYS_userfaultfd, O_CLOEXEC | OPEN_USER_MODE_ONLY));
    if (faults >= 0)
        pagemap = pol__above_standard(open("/proc/self/pagemap", O_RDONLY | O_CLOEXEC));
    bool is_short = pagemap < 0 && is_shortage(errno);
    if (pagemap >= 0 && request(faults, REQUEST_HANDSHAKE, &handshake) == 0 && sees_a_write())
        return WORKING;
    close_both();
    return is_short ? UNTRIED : REFUSED;
}

bool pol__write_tracking_works(void)
{
    if (atomic_load(&state) == UNTRIED && !pol__under_valgrind) {
        int saved = errno;
        pol__lock(&lock);
        if (atomic_load(&state) == UNTRIED)
            atomic_store(&state, try_out());
        pol__unlock(&lock);
        errno = saved;
    }
    return atomic_load(&state) == WORKING;
}

void pol__write_tracking_stop(void)
{
    int saved = errno;
    close_both();
    atomic_store(&state, UNTRIED);
    errno = saved;
}
