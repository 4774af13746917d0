/* For polder-explore: a lost update, which an argument cures with a mutex of libc's. */
#include <polder.h>

#include <pthread.h>

static long hits;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void count_hit(bool locks)
{
    if (locks)
        pthread_mutex_lock(&lock);
    hits++;
    if (locks)
        pthread_mutex_unlock(&lock);
}
POL_ROUTINE(count_hit, bool);

static void app(void *locks)
{
    pol_group *group = pol_group_new(pol_local());
    for (int i = 0; i < 3; i++)
        POL_GO_IN(group, count_hit, locks != NULL);
    pol_group_wait(group);
    if (hits != 3)
        pol_explore_fail("an update was lost");
}

int main(int argc, char **argv)
{
    return pol_run(NULL, app, argc > 1 ? argv : NULL) != POL_OK;
}
