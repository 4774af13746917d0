#include "subject.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
    PATTERN = 0x5a,
    CHURNED_BLOCKS = 4096
};

extern const struct scenario __start_scenarios[], __stop_scenarios[];

const char *scenario_argument;

void check_failed(const char *condition, const char *file, int line)
{
    fprintf(stderr, "%s:%d: %s does not hold\n", file, line, condition);
    abort();
}

/* Its neighbours are freed, so that no pointer near to it is left to be taken for a biased one. */
NOINLINE char *new_treasure(void)
{
    char *blocks[5];
    for (size_t i = 0; i < 5; i++)
        CHECK((blocks[i] = malloc(TREASURE_SIZE)));
    char *treasure = memset(blocks[2], PATTERN, TREASURE_SIZE);
    for (size_t i = 0; i < 5; i++)
        free(i == 2 ? NULL : blocks[i]);
    explicit_bzero((void *)blocks, sizeof blocks);
    return treasure;
}

void check_treasure(const char *treasure)
{
    for (size_t i = 0; i < TREASURE_SIZE; i++)
        CHECK(treasure[i] == PATTERN);
}

NOINLINE void forget(void)
{
    char below[16 << 10];
    explicit_bzero(below, sizeof below);
    __asm__ volatile(
        ".irp r, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11\n\txor %%\\r, %%\\r\n\t.endr\n\t"
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7\n\tpxor %%xmm\\n, %%xmm\\n\n\t.endr"
        :
        :
        : "rax", "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "xmm0", "xmm1", "xmm2",
          "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "cc");
}

NOINLINE void churn(void)
{
    char **blocks = (char **)calloc(CHURNED_BLOCKS, sizeof *blocks);
    for (size_t i = 0; i < CHURNED_BLOCKS; i++)
        memset(blocks[i] = malloc(TREASURE_SIZE), ~PATTERN, TREASURE_SIZE);
    for (size_t i = 0; i < CHURNED_BLOCKS; i++)
        free(blocks[i]);
    free((void *)blocks);
    usleep(10000);
}

pthread_t start_thread(void *(*run)(void *), void *argument)
{
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, argument) == 0);
    return thread;
}

void *join_thread(pthread_t thread)
{
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

void expect_success_of(int child)
{
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}

int64_t milliseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

/* getrusage() would count what the process had before its exec. */
size_t peak_mebibytes(void)
{
    char text[4096] = "";
    FILE *status = fopen("/proc/self/status", "r");
    CHECK(status && fread(text, 1, sizeof text - 1, status) && fclose(status) == 0);
    return strtoul(strstr(text, "VmHWM:") + strlen("VmHWM:"), NULL, 10) / 1024;
}

int main(int argc, char **argv)
{
    for (const struct scenario *each = __start_scenarios; each < __stop_scenarios; each++) {
        if (argc == 1) {
            puts(each->name);
        } else if (strcmp(argv[1], each->name) == 0) {
            scenario_argument = argv[2];
            each->run();
            return 0;
        }
    }
    return argc == 1 ? 0 : 2;
}
