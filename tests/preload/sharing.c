/* Every lock that threads can share is in the library's static data. We make that read-only, again
 * after each round of work, and count the rounds in which it is written. */
#include "subject.h"

#include <link.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum {
    PAGE = 4096,
    BLOCKS = 500,
    ROUNDS = 200,
    HOUSEKEEPING_MILLISECONDS = 250,
    ROUNDS_AFTER_HOUSEKEEPING = 2
};

static char *start, *end;
static _Atomic int writes;
static pthread_barrier_t barrier;

static int find_data(struct dl_phdr_info *module, size_t size, void *unused)
{
    for (size_t i = 0; strstr(module->dlpi_name, "polder-malloc") && i < module->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &module->dlpi_phdr[i];
        if (segment->p_type == PT_LOAD && segment->p_flags & PF_W) {
            start = (char *)(module->dlpi_addr + segment->p_vaddr / PAGE * PAGE);
            end = (char *)(module->dlpi_addr + segment->p_vaddr + segment->p_memsz);
        }
    }
    return 0;
}

static void protect(int protection)
{
    CHECK(mprotect(start, (size_t)(end - start), protection) == 0);
}

static void on_write(int number, siginfo_t *info, void *context)
{
    CHECK((char *)info->si_addr >= start && (char *)info->si_addr < end);
    atomic_fetch_add(&writes, 1);
    protect(PROT_READ | PROT_WRITE);
}

static void work_a_round(void)
{
    void *blocks[BLOCKS];
    for (size_t i = 0; i < BLOCKS; i++)
        blocks[i] = malloc(i == 7 ? 3 << 20 : i % 100 == 0 ? 40000 + 100 * i : i * 37 % 1500);
    for (size_t i = 0; i < BLOCKS; i++)
        free(blocks[i * 7 % BLOCKS]);
}

static void *work(void *unused)
{
    for (int round = -ROUNDS / 10; round < ROUNDS; round++) {
        if (pthread_barrier_wait(&barrier) && round >= 0)
            protect(PROT_READ);
        pthread_barrier_wait(&barrier);
        work_a_round();
    }
    return unused;
}

SCENARIO(watches_the_static_data_of_malloc)
{
    dl_iterate_phdr(find_data, NULL);
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_write, .sa_flags = SA_SIGINFO}, NULL);
    CHECK(start && pthread_barrier_init(&barrier, NULL, 2) == 0);
    int64_t began = milliseconds();
    pthread_t other = start_thread(work, NULL);
    work(NULL);
    protect(PROT_READ | PROT_WRITE);
    join_thread(other);
    int64_t housekeepings = 2 + (milliseconds() - began) / HOUSEKEEPING_MILLISECONDS;
    CHECK(writes <= 2 * ROUNDS_AFTER_HOUSEKEEPING * housekeepings);
}
