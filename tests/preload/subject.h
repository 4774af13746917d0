/* A program that knows nothing of Polder. `subject NAME [ARG]` runs one scenario, and exits with 0
 * if all its checks hold. */
#ifndef POL_TESTS_PRELOAD_SUBJECT_H
#define POL_TESTS_PRELOAD_SUBJECT_H

#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define NOINLINE __attribute__((noinline))
#define CHECK(condition) ((condition) ? (void)0 : check_failed(#condition, __FILE__, __LINE__))
#define KEEP(value) __asm__ volatile("" : : "r"(value) : "memory")

struct scenario {
    const char *name;
    void (*run)(void);
};

#define SCENARIO(name)                                                                        \
    static void name(void);                                                                   \
    static const struct scenario scenario_##name                                              \
        __attribute__((section("scenarios"), used, aligned(sizeof(void *)))) = {#name, name}; \
    static NOINLINE void name(void)

extern const char *scenario_argument;

_Noreturn void check_failed(const char *condition, const char *file, int line);

enum {
    TREASURE_SIZE = 200
};

/* A block with a pattern, which shows if it is ever given out again. */
char *new_treasure(void);
#define UNDISGUISED(treasure) ((char *)~(treasure))
void check_treasure(const char *treasure);

/* Zeroes the dead part of the stack, and the scratch registers. */
void forget(void);
/* Goes through enough blocks like a treasure for several collections, or reports, to happen. */
void churn(void);

pthread_t start_thread(void *(*run)(void *), void *argument);
void *join_thread(pthread_t thread);
void expect_success_of(int child);
int64_t milliseconds(void);
size_t peak_mebibytes(void);

#endif
