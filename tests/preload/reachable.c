/* Each "keeps_..." scenario has the only pointer to a block in one odd place. The block must
 * neither be collected nor be reported. */
#include "subject.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <malloc.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

enum {
    PAGE = 4096,
    STACK_SIZE = 128 << 10
};

static NOINLINE void put(char *volatile *place, size_t offset)
{
    *place = new_treasure() + offset;
}

static NOINLINE void take(char *volatile *place, size_t offset)
{
    check_treasure(*place - offset);
    free(*place - offset);
}

static void keep_at(void *place, size_t offset)
{
    put((char *volatile *)place, offset);
    forget();
    churn();
    take((char *volatile *)place, offset);
}

static void keep_protected(char *page, int protection)
{
    put((char *volatile *)(void *)page, 0);
    CHECK(mprotect(page, PAGE, protection) == 0);
    forget();
    churn();
    CHECK(mprotect(page, PAGE, PROT_READ | PROT_WRITE) == 0);
    take((char *volatile *)(void *)page, 0);
}

static char *map(size_t size, int flags, int fd)
{
    char *start = (char *)syscall(SYS_mmap, NULL, size, PROT_READ | PROT_WRITE, flags, fd, 0L);
    CHECK(start != MAP_FAILED);
    return start;
}

static char *global;

SCENARIO(keeps_by_static_data)
{
    keep_at((void *)&global, 0);
}

SCENARIO(keeps_by_its_middle)
{
    keep_at((void *)&global, 77);
}

SCENARIO(keeps_by_its_end)
{
    for (size_t size = 16; size <= 1 << 21; size *= 2) {
        global = (char *)memset(malloc(size), 1, size) + size;
        forget();
        churn();
        free(global - size);
    }
}

SCENARIO(keeps_by_a_thread_local)
{
    static _Thread_local char *place;
    keep_at((void *)&place, 0);
}

SCENARIO(keeps_by_a_library)
{
    void *library = dlopen(getenv("PLUGIN"), RTLD_NOW);
    CHECK(library);
    keep_at(dlsym(library, "plugin_global"), 0);
    keep_at(dlsym(library, "plugin_local"), 0);
}

SCENARIO(keeps_by_a_mapping)
{
    size_t size = (size_t)1 << 30;
    keep_at(map(size, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1) + size / 3 / 8 * 8, 0);
    keep_at(map(PAGE, MAP_SHARED | MAP_ANONYMOUS, -1), 0);
    keep_at(map(PAGE, MAP_PRIVATE, open("/proc/self/exe", O_RDONLY)), 0);
    keep_at(sbrk(PAGE), 0);
}

SCENARIO(keeps_by_generated_code)
{
    char *code = map(PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
    CHECK(mprotect(code, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC) == 0);
    keep_at(code + 3, 0);
}

/* As after a change of user, much of /proc is then closed to it. */
SCENARIO(keeps_when_not_dumpable)
{
    CHECK((getuid() != 0 || setuid(65534) == 0) && prctl(PR_SET_DUMPABLE, 0) == 0);
    keep_at(map(PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1), 0);
    keep_at((void *)&global, 0);
    keep_protected(map(PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1), PROT_READ);
}

SCENARIO(keeps_by_a_protected_mapping)
{
    keep_protected(map(PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1), PROT_READ);
    keep_protected(map(PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1), PROT_NONE);
}

SCENARIO(keeps_by_protected_shared_memory)
{
    keep_protected(map(PAGE, MAP_SHARED | MAP_ANONYMOUS, -1), PROT_READ);
}

SCENARIO(keeps_by_a_protected_block)
{
    for (size_t size = PAGE; size < 8 << 20; size *= 32) {
        keep_protected(global = valloc(size), PROT_NONE);
        free(global);
    }
}

SCENARIO(keeps_by_a_chain_of_huge_blocks)
{
    const size_t size = 9 << 20, last = size / sizeof(char *) - 1;
    put(&global, 0);
    for (int i = 0; i < 4; i++) {
        char **block = (char **)malloc(size);
        block[last] = global;
        global = (char *)block;
    }
    forget();
    churn();
    for (int i = 0; i < 4; i++) {
        char **block = (char **)global;
        global = block[last];
        free((void *)block);
    }
    take(&global, 0);
}

static NOINLINE void give_to_epoll(int poller)
{
    int ends[2];
    struct epoll_event event = {.events = EPOLLOUT, .data.ptr = new_treasure()};
    CHECK(pipe(ends) == 0 && epoll_ctl(poller, EPOLL_CTL_ADD, ends[1], &event) == 0);
}

SCENARIO(keeps_by_epoll)
{
    int first = epoll_create1(0), poller = dup(first);
    give_to_epoll(first);
    close(first);
    forget();
    churn();
    struct epoll_event event;
    CHECK(epoll_wait(poller, &event, 1, 0) == 1);
    check_treasure(event.data.ptr);
}

/* More than the mark stack holds. */
SCENARIO(keeps_a_long_comb)
{
    struct tooth {
        struct tooth *next;
        size_t *values[3];
    } *comb = NULL;
    for (size_t i = 0; i < 60000; i++) {
        struct tooth *tooth = calloc(1, sizeof *tooth);
        tooth->next = comb;
        comb = tooth;
        for (int k = 0; k < 3; k++)
            *(tooth->values[k] = malloc(sizeof i)) = i;
    }
    churn();
    for (size_t i = 60000; i-- > 0;) {
        struct tooth *next = comb->next;
        for (int k = 0; k < 3; k++) {
            CHECK(*comb->values[k] == i);
            free(comb->values[k]);
        }
        free(comb);
        comb = next;
    }
}

/* ---- Other threads ---- */

static _Atomic int stage;
static uintptr_t disguised;

static void await_stage(int wanted)
{
    while (atomic_load(&stage) < wanted)
        usleep(100);
}

/* The thread takes the pointer from `global`, and hands it back as its result. */
static void keep_in_thread(void *(*hold)(void *))
{
    put(&global, 0);
    disguised = ~(uintptr_t)global;
    pthread_t thread = start_thread(hold, NULL);
    await_stage(1);
    global = NULL;
    forget();
    churn();
    atomic_store(&stage, 2);
    global = join_thread(thread);
    take(&global, 0);
}

#define HOLDER(name, before, after)                                                          \
    static void *name(void *unused)                                                          \
    {                                                                                        \
        sigset_t all;                                                                        \
        sigfillset(&all);                                                                    \
        pthread_sigmask(SIG_SETMASK, &all, NULL);                                            \
        __asm__ volatile("mov %2, %0\n\tnot %0\n\t" before "\n\txor %0, %0\n\tmovl $1, %1\n" \
                         "1:\tpause\n\tcmpl $2, %1\n\tjne 1b\n\t" after                      \
                         : "=&a"(unused), "+m"(stage)                                        \
                         : "m"(disguised)                                                    \
                         : "r10", "r11", "xmm9", "cc", "memory");                            \
        return unused;                                                                       \
    }

HOLDER(hold_in_register, "mov %0, %%r10", "mov %%r10, %0")
HOLDER(hold_in_vector, "movq %0, %%xmm9", "movq %%xmm9, %0")
HOLDER(hold_in_red_zone, "mov %0, -120(%%rsp)", "mov -120(%%rsp), %0")
HOLDER(hold_as_a_sum, "mov $0x12345678, %%r10\n\tmov %0, %%r11\n\tsub %%r10, %%r11",
       "lea (%%r10, %%r11), %0")

SCENARIO(keeps_by_a_register)
{
    keep_in_thread(hold_in_register);
}

SCENARIO(keeps_by_a_vector_register)
{
    keep_in_thread(hold_in_vector);
}

/* The handler's frame would otherwise be below the red zone. */
static void *hold_in_red_zone_beside_a_signal_stack(void *unused)
{
    static char stack[STACK_SIZE];
    CHECK(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL) == 0);
    return hold_in_red_zone(unused);
}

SCENARIO(keeps_by_the_red_zone)
{
    keep_in_thread(hold_in_red_zone_beside_a_signal_stack);
}

SCENARIO(keeps_by_a_sum_of_registers)
{
    keep_in_thread(hold_as_a_sum);
}

static void *hold_while_asleep(void *unused)
{
    (void)unused;
    register char *held __asm__("r15") = UNDISGUISED(disguised);
    __asm__ volatile("" : "+r"(held));
    atomic_store(&stage, 1);
    while (atomic_load(&stage) < 2)
        usleep(5000);
    __asm__ volatile("" : "+r"(held));
    return held;
}

SCENARIO(keeps_by_a_register_of_a_sleeper)
{
    keep_in_thread(hold_while_asleep);
}

/* The timer's thread sleeps with every signal blocked, and never calls malloc. */
SCENARIO(keeps_beside_a_thread_that_cannot_be_signalled)
{
    static timer_t timer;
    CHECK(timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_THREAD}, &timer) ==
          0);
    usleep(5000);
    keep_at((void *)&global, 0);
}

static void *make_result(void *unused)
{
    (void)unused;
    return new_treasure();
}

SCENARIO(keeps_by_the_result_of_a_thread)
{
    pthread_t thread = start_thread(make_result, NULL);
    churn();
    churn();
    global = join_thread(thread);
    take(&global, 0);
}

static void *use_argument(void *treasure)
{
    check_treasure(treasure);
    free(treasure);
    return NULL;
}

static void *keep_churning(void *unused)
{
    while (!atomic_load(&stage))
        free(malloc(100000));
    return unused;
}

static NOINLINE pthread_t start_with_treasure(void)
{
    put(&global, 0);
    pthread_t thread = start_thread(use_argument, global);
    global = NULL;
    return thread;
}

SCENARIO(keeps_by_the_argument_of_a_thread)
{
    pthread_t churner = start_thread(keep_churning, NULL);
    for (int i = 0; i < 40; i++) {
        pthread_t thread = start_with_treasure();
        forget();
        free(malloc(100000));
        free(malloc(100000));
        join_thread(thread);
    }
    atomic_store(&stage, 1);
    join_thread(churner);
}

/* ---- Other stacks ---- */

static ucontext_t outside, inside;

static void run_coroutine(void)
{
    churn();
}

static NOINLINE void hold_across_a_switch(void)
{
    char *volatile place;
    put(&place, 0);
    forget();
    CHECK(swapcontext(&outside, &inside) == 0);
    take(&place, 0);
}

/* The frame with the pointer is below the stack pointer, and yet alive. */
SCENARIO(keeps_below_a_coroutine_on_the_stack)
{
    char stack[STACK_SIZE];
    CHECK(getcontext(&inside) == 0);
    inside.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    inside.uc_link = &outside;
    makecontext(&inside, run_coroutine, 0);
    hold_across_a_switch();
}

static void churn_in_handler(int number)
{
    (void)number;
    churn();
}

static NOINLINE void hold_across_a_handler(void)
{
    char *volatile place;
    put(&place, 0);
    forget();
    CHECK(raise(SIGUSR1) == 0);
    take(&place, 0);
}

static void handle_on(char *stack)
{
    CHECK(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = STACK_SIZE}, NULL) == 0);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = churn_in_handler, .sa_flags = SA_ONSTACK},
              NULL);
}

SCENARIO(keeps_below_a_signal_stack_on_the_stack)
{
    char stack[STACK_SIZE];
    handle_on(stack);
    hold_across_a_handler();
    CHECK(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0);
}

static NOINLINE void handle_on_a_block(void)
{
    handle_on(malloc(STACK_SIZE));
}

SCENARIO(keeps_a_signal_stack)
{
    handle_on_a_block();
    forget();
    churn();
    stack_t stack;
    CHECK(sigaltstack(NULL, &stack) == 0 && malloc_usable_size(stack.ss_sp) >= STACK_SIZE);
    hold_across_a_handler();
}

static void *keep_on_own_stack(void *unused)
{
    char *place;
    keep_at((void *)&place, 0);
    return unused;
}

static void run_on(void *stack, void *(*run)(void *))
{
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stack, STACK_SIZE);
    CHECK(pthread_create(&thread, &attributes, run, stack) == 0);
    join_thread(thread);
}

SCENARIO(keeps_by_a_stack_that_is_a_block)
{
    void *stack = malloc(STACK_SIZE);
    run_on(stack, keep_on_own_stack);
    free(stack);
}

static void *keep_at_the_far_end(void *stack)
{
    keep_at(stack, 0);
    return NULL;
}

/* As Polder keeps a bound goroutine. */
SCENARIO(keeps_by_the_far_end_of_a_stack_that_it_made)
{
    run_on(map(STACK_SIZE, MAP_PRIVATE | MAP_ANONYMOUS, -1), keep_at_the_far_end);
}

/* ---- A handler that interrupts a blocking call ---- */

enum {
    FAR_APART = 1 << 17
};

static char *volatile shelf[FAR_APART];

/* If it ran during a marking, the pointer would often be at the end that is not being scanned. */
static void juggle(int number)
{
    (void)number;
    for (size_t from = 0; atomic_load(&stage) < 2; from = FAR_APART - 1 - from) {
        atomic_store(&stage, atomic_load(&stage) | 1);
        __asm__ volatile("mov %1, %%rax\n\tmov %%rax, %0\n\tmovq $0, %1"
                         : "=m"(shelf[FAR_APART - 1 - from]), "+m"(shelf[from])
                         :
                         : "rax");
        if (shelf[1])
            atomic_store(&stage, 2);
    }
}

static void *sleep_until_signalled(void *unused)
{
    shelf[2] = "";
    while (atomic_load(&stage) < 2)
        usleep(100000);
    return unused;
}

SCENARIO(keeps_what_a_handler_moves)
{
    memset((void *)shelf, 0, sizeof shelf);
    put(shelf, 0);
    forget();
    signal(SIGUSR1, juggle);
    pthread_t thread = start_thread(sleep_until_signalled, NULL);
    while (!shelf[2])
        usleep(100);
    usleep(5000);
    pthread_kill(thread, SIGUSR1);
    await_stage(1);
    for (int i = 0; i < 4; i++)
        churn();
    shelf[1] = "";
    join_thread(thread);
    take(shelf[0] ? shelf : shelf + FAR_APART - 1, 0);
}
