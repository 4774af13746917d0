/* Leaks, each of a size of its own. The tests know their lines by the comments. */
#include "subject.h"

#include <dlfcn.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <threads.h>
#include <unistd.h>

struct node {
    struct node *next;
};

static void *volatile kept;

static NOINLINE void lose_blocks(void)
{
    for (int i = 0; i < 3; i++)
        KEEP(malloc(1001)); /* three blocks */
    KEEP(calloc(2, 501));
    KEEP(realloc(malloc(5), 1003));
    KEEP(memalign(256, 1004));
    KEEP(strdup("twelve bytes"));
    KEEP(malloc(3000001));
}

static NOINLINE void lose_list(void)
{
    struct node *node = malloc(101); /* head */
    KEEP(node);
    for (int i = 0; i < 5; i++)
        node = node->next = calloc(1, 102); /* rest */
}

static NOINLINE void lose_by_freeing_the_owner(void)
{
    struct node *owner = malloc(sizeof *owner);
    owner->next = malloc(103);
    KEEP(owner);
    free(owner);
    kept = malloc(sizeof *owner); /* the same slot, and never written */
}

static void *lose_in_thread(void *argument)
{
    static _Thread_local void *volatile local;
    void *volatile on_stack = malloc(105);
    local = malloc(106);
    (void)on_stack, (void)local, (void)argument;
    return malloc(107);
}

static NOINLINE void lose_by_a_thread(void)
{
    pthread_join(start_thread(lose_in_thread, malloc(104)), NULL);
}

SCENARIO(loses_blocks)
{
    lose_blocks();
    lose_list();
    lose_by_freeing_the_owner();
    forget();
}

SCENARIO(loses_in_a_thread)
{
    lose_by_a_thread();
    forget();
}

static NOINLINE void lose_ring(void)
{
    struct node *first = malloc(108), *second = malloc(108);
    first->next = second, second->next = first;
    KEEP(first);
}

SCENARIO(loses_a_ring)
{
    lose_ring();
    forget();
}

static NOINLINE struct node *make_head(void)
{
    struct node *head = malloc(sizeof *head);
    KEEP(head);
    return head;
}

SCENARIO(loses_a_head)
{
    struct node *head = make_head();
    head->next = malloc(117);
    KEEP(head);
}

static NOINLINE void lose(size_t size)
{
    void *volatile copies[64];
    copies[0] = malloc(size);
    for (int i = 1; i < 64; i++)
        copies[i] = copies[0];
}

static int lose_in_c11_thread(void *unused)
{
    lose(118);
    return -7;
}

SCENARIO(loses_in_a_c11_thread)
{
    thrd_t thread;
    int result;
    CHECK(thrd_create(&thread, lose_in_c11_thread, NULL) == thrd_success);
    CHECK(thrd_join(thread, &result) == thrd_success && result == -7);
}

/* The frames of exit() come to lie on the copies. */
SCENARIO(loses_just_before_exit)
{
    lose(109);
    if (scenario_argument)
        exit((int)strtol(scenario_argument, NULL, 10));
}

static void free_at_exit(void)
{
    free(UNDISGUISED((uintptr_t)kept));
}

SCENARIO(frees_a_hidden_block_at_exit)
{
    kept = (void *)~(uintptr_t)new_treasure();
    CHECK(atexit(free_at_exit) == 0);
}

SCENARIO(hides_a_block_for_a_while)
{
    volatile uintptr_t treasure = ~(uintptr_t)new_treasure();
    forget();
    for (int i = 0; i < 10; i++)
        churn();
    check_treasure(UNDISGUISED(treasure));
    free(UNDISGUISED(treasure));
}

SCENARIO(hides_a_block_while_the_heap_grows)
{
    volatile uintptr_t treasure = ~(uintptr_t)new_treasure();
    forget();
    free(malloc(50 << 20));
    churn();
    check_treasure(UNDISGUISED(treasure));
}

SCENARIO(loses_in_an_unloaded_library)
{
    void *library = dlopen(getenv("PLUGIN"), RTLD_NOW);
    CHECK(library);
    ((void (*)(void))dlsym(library, "plugin_allocate"))();
    CHECK(dlclose(library) == 0);
}

/* The call stacks differ only far out, and the frames between vary in size. */
static NOINLINE void descend(unsigned turns, size_t size);

static NOINLINE void turn_left(unsigned turns, size_t size)
{
    char room[16 + size % 7 * 16];
    KEEP(room);
    descend(turns, size);
    KEEP(room);
}

static NOINLINE void turn_right(unsigned turns, size_t size)
{
    descend(turns, size);
    KEEP(turns);
}

static NOINLINE void descend(unsigned turns, size_t size)
{
    if (turns == 1)
        KEEP(malloc(size));
    else
        (turns % 2 ? turn_right : turn_left)(turns / 2, size);
    KEEP(turns);
}

SCENARIO(loses_by_many_paths)
{
    for (unsigned i = 0; i < 16 * 7; i++)
        descend(16 + i * 5 % 16, 1000 + i * 5 % 16);
    for (unsigned i = 0; i < 16 * 7; i++)
        descend(16 + i % 16, 7 * 16 * 100 + i);
}

/* For each line of input, loses a block of that size and answers. */
SCENARIO(loses_on_request)
{
    for (char line[32]; puts("ready"), fflush(stdout), fgets(line, sizeof line, stdin);) {
        lose(strtoul(line, NULL, 10));
        forget();
    }
}

SCENARIO(loses_in_children)
{
    lose(111);
    forget();
    int child = fork();
    if (child == 0) {
        lose(112);
        forget();
        _exit(0);
    }
    expect_success_of(child);
    if ((child = fork()) == 0)
        _exit(execl("/proc/self/exe", "subject", "loses_a_ring", NULL));
    expect_success_of(child);
}

SCENARIO(loses_as_a_daemon)
{
    CHECK(daemon(false, false) == 0);
    usleep(50000);
    lose(113);
}

/* Each of the calls is another frame, so nearly every block has a call stack of its own. */
static NOINLINE void branch(int depth)
{
    KEEP(malloc(8));
    if (depth) {
        branch(depth - 1), branch(depth - 1), branch(depth - 1), branch(depth - 1);
        KEEP(depth);
    }
}

SCENARIO(loses_in_a_wide_recursion)
{
    branch(8);
}
