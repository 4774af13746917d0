/* `threads N`: each of N threads allocates and frees blocks of its own, of up to 100 KB. Prints the
 * nanoseconds that a pair takes. Threads that share no lock take as long as one does. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum {
    PAIRS = 10000000,
    KEPT = 4096,
    THREADS_MAX = 64
};

static void *work(void *unused)
{
    char *kept[KEPT] = {0};
    unsigned draw = 1;
    for (int i = 0; i < PAIRS; i++) {
        draw = draw * 1664525 + 1013904223;
        char **place = &kept[draw >> 20];
        free(*place);
        *place = malloc(1 + (draw >> 4) % (i % 1024 == 0 ? 100000 : i % 16 == 0 ? 2000 : 128));
        **place = 1;
    }
    for (int i = 0; i < KEPT; i++)
        free(kept[i]);
    return unused;
}

int main(int argc, char **argv)
{
    long count = argc == 2 ? strtol(argv[1], NULL, 10) : 0;
    pthread_t threads[THREADS_MAX];
    struct timespec began, ended;
    if (count < 1 || count > THREADS_MAX)
        return 2;
    clock_gettime(CLOCK_MONOTONIC, &began);
    for (long i = 0; i < count; i++)
        pthread_create(&threads[i], NULL, work, NULL);
    for (long i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
    clock_gettime(CLOCK_MONOTONIC, &ended);
    printf("%.1f\n",
           ((double)(ended.tv_sec - began.tv_sec) * 1e9 + (double)(ended.tv_nsec - began.tv_nsec)) /
               PAIRS);
}
