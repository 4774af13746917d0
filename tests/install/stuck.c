/* Deadlocks, so that the report has to walk a stack and name its functions. */
#include <polder.h>

__attribute__((noinline)) static void wait_for_ever(void)
{
    pol_recv(NULL, NULL);
    pol_yield();
}

static void app(void *unused)
{
    (void)unused;
    wait_for_ever();
    pol_yield();
}

int main(void)
{
    return pol_run(NULL, app, NULL) != POL_EDEADLOCK;
}
