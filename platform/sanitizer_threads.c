/* ThreadSanitizer, in the two scopes that platform/sanitizer.h describes. Its state for a fiber may
 * be used by one thread at a time. Its interface for managed heaps, which was made for Java, is
 * what lets us forget and move memory. No heap is declared to it: it needs none, and every report
 * would search one, word by word. */
#include "platform/sanitizer.h"

#if WITH_TSAN
#include <link.h>
#include <pthread.h>
#include <sanitizer/tsan_interface.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Exported by the sanitizer, but in none of its installed headers. */
void heap_alloc(const void *start, size_t size) __asm__("__tsan_java_alloc");
void heap_free(const void *start, size_t size) __asm__("__tsan_java_free");
void heap_move(const void *from, const void *to, size_t size) __asm__("__tsan_java_move");
void frame_push(const void *call_site) __asm__("__tsan_func_entry");
void frame_pop(void) __asm__("__tsan_func_exit");
void range_read(const void *start, size_t size) __asm__("__tsan_read_range");
void range_write(const void *start, size_t size) __asm__("__tsan_write_range");
char relaxed_load(const char *address, int order) __asm__("__tsan_atomic8_load");
char relaxed_add(const char *address, char value, int order) __asm__("__tsan_atomic8_fetch_add");
void ignore_accesses(const char *file, int line) __asm__("AnnotateIgnoreReadsBegin");
void heed_accesses(const char *file, int line) __asm__("AnnotateIgnoreReadsEnd");
void ignore_edges(const char *file, int line) __asm__("AnnotateIgnoreSyncBegin");
void heed_edges(const char *file, int line) __asm__("AnnotateIgnoreSyncEnd");
/* The last function of the sanitizer's code, where that is linked into the program. */
void last_interceptor(void) __asm__("__sigsetjmp");

/* A function that changes the fiber must not push a frame on one and pop it from another. Nor may
 * the compiler keep the address of a thread-local across a switch. */
#define SWITCHING NOINLINE UNSEEN_BY_TSAN

#define CELL sizeof(uint64_t) /* what one entry of the sanitizer's tables covers */
#define MOST_TLS_BLOCKS 32

typedef void signal_handler(int number, siginfo_t *info, void *ucontext);

struct range {
    uintptr_t start, size;
};

static _Thread_local struct {
    void *own;                   /* the thread as the program knows it */
    void *in_runtime;            /* program scope: the fiber that is ignored */
    void *ended;                 /* runtime scope: to destroy once it is switched from */
    uint64_t last_user;          /* the serial of the goroutine that last used the thread-locals */
    const ucontext_t *signalled; /* from the kernel, while an expedited signal is handled */
    struct range tls[MOST_TLS_BLOCKS];
    size_t tls_count;
} this_thread;

static _Atomic uint64_t serials;

static void *end_at_once(void *result)
{
    return result;
}

/* The deadlock check counts threads, so it must know how many are the sanitizer's. That starts one
 * at the first pthread_create, and one in each forked child. Making the first happen now keeps the
 * number predictable. */
__attribute__((constructor(101))) static void start_background_thread(void)
{
    pthread_t thread;
    if (pthread_create(&thread, NULL, end_at_once, NULL) == 0)
        pthread_join(thread, NULL);
}

/* Returns the fiber that was current. */
SWITCHING static void *become(void *state)
{
    void *before = __tsan_get_current_fiber();
    __tsan_switch_to_fiber(state, __tsan_switch_to_fiber_no_sync);
    return before;
}

/* ---- Memory ---- */

static void forget_accesses(const void *start, size_t size)
{
    heap_alloc(start, size);
    heap_free(start, CELL);
}

void pol__tsan_forget(const void *start, size_t size)
{
    if (size == 0)
        return;
    heap_free(start, round_up(size, CELL));
    forget_accesses(start, round_up(size, CELL));
}

void pol__tsan_move(const void *to, const void *from, size_t size)
{
    /* What is not aligned to a cell holds no lock, and no atomic that is worth following. */
    size -= size % CELL;
    if (size == 0 || ((uintptr_t)to | (uintptr_t)from) % CELL)
        return;
    heap_free(to, size);
    heap_move(from, to, size);
}

/* ---- Threads ---- */

static int note_tls(struct dl_phdr_info *module, size_t info_size, void *unused)
{
    (void)info_size, (void)unused;
    uintptr_t data = (uintptr_t)module->dlpi_tls_data;
    for (size_t i = 0; data && i < module->dlpi_phnum; i++) {
        const ElfW(Phdr) *header = &module->dlpi_phdr[i];
        if (header->p_type == PT_TLS && header->p_memsz)
            this_thread.tls[this_thread.tls_count++] =
                (struct range){data - data % CELL, round_up(data % CELL + header->p_memsz, CELL)};
    }
    return this_thread.tls_count == MOST_TLS_BLOCKS;
}

/* Goroutines that take turns on a thread do not race on its errno, or its other thread-locals. */
static void hand_over_tls(uint64_t serial)
{
    if (this_thread.last_user == serial)
        return;
    this_thread.last_user = serial;
    for (size_t i = 0; i < this_thread.tls_count; i++)
        forget_accesses((const void *)this_thread.tls[i].start, this_thread.tls[i].size);
}

void pol__tsan_thread_begin(void)
{
    this_thread.tls_count = 0;
    dl_iterate_phdr(note_tls, NULL);
    this_thread.in_runtime = __tsan_create_fiber(0);
    __tsan_set_fiber_name(this_thread.in_runtime, "polder runtime");
    this_thread.own = become(this_thread.in_runtime);
    ignore_accesses(__FILE__, __LINE__);
    ignore_edges(__FILE__, __LINE__);
}

void pol__tsan_thread_end(bool was_goroutine)
{
    pol__tsan_deliver_signals();
    hand_over_tls(0);
    heed_edges(__FILE__, __LINE__);
    heed_accesses(__FILE__, __LINE__);
    __tsan_destroy_fiber(become(this_thread.own));
    this_thread.in_runtime = NULL;
    (was_goroutine ? __tsan_release : __tsan_acquire)(&pol__shared_edges[EDGE_RUN_END]);
}

/* ---- Fibers ---- */

/* The new fiber's reports say where its parent was. */
static void *create_as(const struct sanitizer_fiber *parent)
{
    void *before = become(parent ? parent->state : this_thread.own);
    frame_push(parent ? parent->call_site : __builtin_return_address(0));
    void *state = __tsan_create_fiber(0);
    frame_pop();
    become(before);
    return state;
}

void pol__fiber_create(struct sanitizer_fiber *fiber, struct sanitizer_fiber *parent,
                       const char *name)
{
    sanitizer_forget(fiber, sizeof *fiber);
    fiber->state = TSAN_PROGRAM ? create_as(parent) : __tsan_create_fiber(0);
    /* Relaxed: it must order nothing. */
    fiber->serial = atomic_fetch_add_explicit(&serials, 1, memory_order_relaxed) + 1;
    __tsan_set_fiber_name(fiber->state, name ? name : "goroutine");
}

void pol__fiber_adopt_thread(struct sanitizer_fiber *fiber)
{
    sanitizer_forget(fiber, sizeof *fiber);
    *fiber = (struct sanitizer_fiber){TSAN_PROGRAM ? this_thread.own : __tsan_get_current_fiber(),
                                      NULL, 0};
}

void pol__fiber_destroy(struct sanitizer_fiber *fiber)
{
    sanitizer_retire(fiber);
    if (fiber->serial && fiber->state == __tsan_get_current_fiber())
        this_thread.ended = fiber->state;
    else if (fiber->serial)
        __tsan_destroy_fiber(fiber->state);
    fiber->state = NULL;
    fiber->serial = 0;
}

/* What one thread does is in order, whichever stack it is on: so this switch synchronises. */
SWITCHING void pol__fiber_switch_begin(struct sanitizer_fiber *from,
                                       const struct sanitizer_fiber *to, void *flag)
{
    (void)from;
    __tsan_release(flag);
    __tsan_switch_to_fiber(to->state, 0);
    if (this_thread.ended)
        __tsan_destroy_fiber(this_thread.ended);
    this_thread.ended = NULL;
}

SWITCHING void pol__tsan_enter(struct sanitizer_fiber *fiber, const void *call_site)
{
    if (!this_thread.in_runtime)
        return;
    fiber->call_site = call_site;
    pol__tsan_deliver_signals();
    become(this_thread.in_runtime);
}

SWITCHING void pol__tsan_leave(struct sanitizer_fiber *fiber)
{
    pol__tsan_deliver_signals();
    hand_over_tls(fiber->serial);
    become(fiber->state);
}

void pol__tsan_act(struct sanitizer_fiber *fiber, enum fiber_action action, const void *address,
                   size_t size)
{
    if (!fiber->state || !address)
        return;
    void *before = become(fiber->state);
    if (action == ACTION_ACQUIRE) {
        __tsan_acquire((void *)address);
    } else if (action == ACTION_RELEASE) {
        __tsan_release((void *)address);
    } else {
        frame_push(fiber->call_site);
        if (action == ACTION_ATOMIC_WRITE)
            (void)relaxed_add(address, 0, 0);
        else
            (action == ACTION_READ ? range_read : range_write)(address, size);
        frame_pop();
    }
    become(before);
}

void pol__tsan_retire(struct sanitizer_fiber *fiber)
{
    if (fiber->serial)
        sanitizer_release(fiber, &pol__shared_edges[EDGE_RUN_END]);
}

/* ---- Signals ---- */

UNSEEN_BY_TSAN void pol__tsan_deliver_signals(void)
{
    static const char anything;
    (void)relaxed_load(&anything, 0);
}

void *pol__tsan_interrupt(void *resumed)
{
    return become(resumed ? resumed : this_thread.in_runtime);
}

SWITCHING const ucontext_t *pol__tsan_signal_context(void)
{
    return this_thread.signalled;
}

static struct range sanitizer_code;
static signal_handler *deferring_handler;

static int find_sanitizer_code(struct dl_phdr_info *module, size_t info_size, void *unused)
{
    (void)info_size, (void)unused;
    for (size_t i = 0; i < module->dlpi_phnum; i++) {
        const ElfW(Phdr) *header = &module->dlpi_phdr[i];
        struct range code = {module->dlpi_addr + header->p_vaddr, header->p_memsz};
        if (header->p_type != PT_LOAD || (uintptr_t)__tsan_acquire - code.start >= code.size)
            continue;
        uintptr_t last = (uintptr_t)last_interceptor;
        if (!*module->dlpi_name && last > (uintptr_t)__tsan_acquire &&
            last - code.start < code.size)
            code.size = last - code.start;
        sanitizer_code = code;
        return 1;
    }
    return 0;
}

/* If the signal lands in the sanitizer's own code, the thread may own locks that every other needs,
 * so it must not be stopped there. Elsewhere our handler is still called through the sanitizer,
 * which would otherwise ignore our edges inside a function that it intercepts. */
SWITCHING static void on_expedited_signal(int number, siginfo_t *info, void *ucontext)
{
    const mcontext_t *registers = &((const ucontext_t *)ucontext)->uc_mcontext;
#if defined(__x86_64__)
    uintptr_t pc = (uintptr_t)registers->gregs[REG_RIP];
#else
    uintptr_t pc = registers->pc;
#endif
    bool is_inside = pc - sanitizer_code.start < sanitizer_code.size;
    this_thread.signalled = ucontext;
    deferring_handler(number, info, ucontext);
    if (!is_inside)
        pol__tsan_deliver_signals();
    this_thread.signalled = NULL;
}

/* Changes the handler in the kernel, and not the sanitizer's record of it. Returns the old one. */
static signal_handler *swap_kernel_handler(int number, uintptr_t handler)
{
    struct {
        uintptr_t handler;
        unsigned long flags;
        void (*restorer)(void);
        uint64_t mask;
    } action = {0};
    syscall(SYS_rt_sigaction, number, NULL, &action, sizeof action.mask);
    uintptr_t before = action.handler;
    action.handler = handler;
    syscall(SYS_rt_sigaction, number, &action, NULL, sizeof action.mask);
    return (signal_handler *)before;
}

void pol__tsan_expedite(int number)
{
    if (dl_iterate_phdr(find_sanitizer_code, NULL))
        deferring_handler = swap_kernel_handler(number, (uintptr_t)on_expedited_signal);
}

/* Until then sigaction() reports our own function, and not the one that was installed. */
void pol__tsan_stop_expediting(int number)
{
    if (!deferring_handler)
        return;
    signal_handler *present = swap_kernel_handler(number, (uintptr_t)deferring_handler);
    if (present != on_expedited_signal)
        swap_kernel_handler(number, (uintptr_t)present);
}

void pol__tsan_bypass(int number, void (*handler)(int))
{
    swap_kernel_handler(number, (uintptr_t)handler);
}
#endif
