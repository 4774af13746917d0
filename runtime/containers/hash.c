/* The process's hash secret. A seeded run draws one too: nothing that a program can see of a map,
 * neither its order nor its allocations, depends on it. */
#include "runtime/containers/hash.h"

#include <polder/base.h>

#include <pthread.h>
#include <sys/auxv.h>
#include <sys/random.h>

struct hash_secret pol__hash_secret;

static void draw_secret(void)
{
    struct hash_secret *secret = &pol__hash_secret;
    int error = errno;
    if (getrandom(secret, sizeof *secret, GRND_NONBLOCK) != (ssize_t)sizeof *secret) {
        /* Early in boot, or in a sandbox. These bytes are libc's stack canary too, so blur them. */
        const char *gift = (const char *)getauxval(AT_RANDOM);
        secret->left = fold(load64(gift), load64(gift + 8));
        secret->right = fold(secret->left, ~load64(gift));
        secret->last = fold(secret->right, ~load64(gift + 8));
    }
    errno = error;
}

void pol__hash_prepare(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, draw_secret);
}
