/* The malloc family. The scenarios named "works_..." hold under glibc's too. */
#include "subject.h"

#include <errno.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>

#define MIB ((size_t)1 << 20)

static volatile size_t huge = SIZE_MAX; /* or the compiler objects */

static bool is_filled(const unsigned char *block, int byte, size_t size)
{
    return !size || (block[0] == byte && memcmp(block, block + 1, size - 1) == 0);
}

static size_t next_size(size_t size)
{
    return size + 1 + (size < 300 ? 0 : size / 9);
}

SCENARIO(works_with_every_size)
{
    for (size_t size = 0; size < 5 * MIB; size = next_size(size)) {
        unsigned char *blocks[3];
        for (int i = 0; i < 3; i++) {
            CHECK((blocks[i] = malloc(size)) && (uintptr_t)blocks[i] % 16 == 0);
            CHECK(malloc_usable_size(blocks[i]) >= size);
            memset(blocks[i], i + 1, malloc_usable_size(blocks[i]));
        }
        for (int i = 0; i < 3; i++) {
            CHECK(is_filled(blocks[i], i + 1, malloc_usable_size(blocks[i])));
            free(blocks[i]);
        }
        CHECK((blocks[0] = calloc(size, 1)) && is_filled(blocks[0], 0, size));
        free(blocks[0]);
    }
}

SCENARIO(works_with_every_alignment)
{
    static const size_t sizes[] = {0, 1, 100, 4096, 30000, 70000, 3 * MIB};
    for (size_t align = 8; align <= 64 * MIB; align *= 2) {
        for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
            void *blocks[3] = {memalign(align, sizes[i]), aligned_alloc(align, sizes[i])};
            CHECK(posix_memalign(&blocks[2], align, sizes[i]) == 0);
            for (int k = 0; k < 3; k++) {
                CHECK(blocks[k] && (uintptr_t)blocks[k] % align == 0);
                CHECK(malloc_usable_size(blocks[k]) >= sizes[i]);
                memset(blocks[k], k + 1, sizes[i] % MIB);
            }
            CHECK((blocks[0] = realloc(blocks[0], sizes[i] + 9)));
            for (int k = 0; k < 3; k++) {
                CHECK(is_filled(blocks[k], k + 1, sizes[i] % MIB));
                free(blocks[k]);
            }
        }
    }
    void *odd = memalign(48, 1), *page = valloc(1), *whole = pvalloc(1);
    CHECK((uintptr_t)odd % 64 == 0 && (uintptr_t)page % 4096 == 0 && (uintptr_t)whole % 4096 == 0);
    CHECK(malloc_usable_size(whole) >= 4096);
    free(odd), free(page), free(whole);
}

#define FAILS_WITH(error, call) CHECK((errno = 0, !(call)) && errno == (error))

SCENARIO(works_with_errors)
{
    char *kept = strdup("kept");
    void *untouched = &untouched;
    for (size_t size = huge; size > (size_t)1 << 44; size = size / 2 + 1) {
        FAILS_WITH(ENOMEM, malloc(size));
        FAILS_WITH(ENOMEM, calloc(1, size));
        FAILS_WITH(ENOMEM, memalign(4096, size));
        FAILS_WITH(ENOMEM, pvalloc(size));
        FAILS_WITH(ENOMEM, realloc(kept, size));
        CHECK(posix_memalign(&untouched, 64, size) == ENOMEM);
    }
    FAILS_WITH(ENOMEM, calloc(huge / 2 + 2, 2));
    FAILS_WITH(ENOMEM, reallocarray(kept, huge / 2 + 2, 2));
    FAILS_WITH(EINVAL, memalign(huge, 1));
    CHECK(posix_memalign(&untouched, 24, 1) == EINVAL &&
          posix_memalign(&untouched, 4, 1) == EINVAL);
    CHECK(posix_memalign(&untouched, 0, 1) == EINVAL && untouched == &untouched);
    CHECK(strcmp(kept, "kept") == 0 && malloc_usable_size(NULL) == 0);
    errno = EDOM;
    free(malloc(40 * MIB));
    free(NULL);
    CHECK(errno == EDOM && realloc(kept, 0) == NULL);
}

SCENARIO(works_with_resizing)
{
    unsigned char *block = NULL;
    size_t size = 0;
    for (size_t next = 1; next < 24 * MIB; size = next, next += 1 + next / 3) {
        CHECK((block = realloc(block, next)) && is_filled(block, 7, size));
        memset(block + size, 7, next - size);
    }
    for (; size; size = size * 2 / 3)
        CHECK((block = realloc(block, size)) && is_filled(block, 7, size));
    free(block);
}

SCENARIO(works_when_a_guard_page_is_freed)
{
    for (size_t size = MIB / 4; size < 100 * MIB; size *= 160) {
        char *stack = valloc(size);
        CHECK(mprotect(stack, 4096, PROT_NONE) == 0);
        free(stack);
        KEEP(stack = memset(valloc(size), 1, 4096));
        free(stack);
    }
}

SCENARIO(survives_a_limit_on_address_space)
{
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){200 * MIB, 200 * MIB}) == 0);
    void **chain = NULL;
    size_t count = 0;
    for (void **link; (link = (void **)malloc(20000)); chain = link, count++)
        *link = (void *)chain;
    CHECK(errno == ENOMEM && count > 2000);
    for (void **next; chain; chain = next) {
        next = (void **)*chain;
        *chain = NULL;
        free((void *)chain);
    }
    void *block = malloc(20 * MIB);
    CHECK(block);
    free(block);
}

SCENARIO(frees_twice)
{
    void *volatile block = malloc(strtoul(scenario_argument, NULL, 10));
    free(block);
    free(block);
}

SCENARIO(frees_the_middle)
{
    char *volatile block = malloc(strtoul(scenario_argument, NULL, 10));
    free(block + 16);
}

SCENARIO(uses_after_free)
{
    char *volatile treasure = new_treasure();
    free(treasure);
    churn();
    check_treasure(treasure);
    char *volatile old = treasure;
    check_treasure(realloc(treasure, 100000));
    churn();
    check_treasure(old);
}

/* A gibibyte, in lists and rings of all sizes. */
SCENARIO(leaks_without_end)
{
    void **list = NULL;
    for (size_t total = 0, i = 0; total < 1024 * MIB; i++) {
        size_t size = i % 1000 ? 16 + i * 7919 % 3000 : 16 + i * 7919 % (3 * MIB);
        void **block = (void **)memset(malloc(size), 1, size);
        block[0] = i % 50 ? (void *)list : (void *)block;
        KEEP(list = block);
        total += size;
    }
    CHECK(peak_mebibytes() < 80);
}

SCENARIO(leaks_beside_an_untouched_block)
{
    char **volatile sparse = (char **)calloc(1024, MIB);
    sparse[77777777] = new_treasure();
    forget();
    leaks_without_end();
    check_treasure(sparse[77777777]);
}

SCENARIO(frees_a_huge_block_again_and_again)
{
    for (int i = 0; i < 200; i++)
        free(malloc(i < 100 ? 20 * MIB : 100 * MIB));
}
