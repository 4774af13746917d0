/* `failures KIND` fails in one way, for the tests of what `polder stress` reports. They find lines
 * by the comments at their ends. */
#undef NDEBUG
#include <polder.h>

#include <assert.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#define APART __attribute__((noinline))

static volatile int zero;
static int *volatile nowhere;
static void (*volatile no_function)(void);

static APART void fault(void)
{
    *nowhere = 1; /* fault */
}

static APART void divide(void)
{
    zero = 7 / zero + raise(SIGFPE); /* division */
}

static APART void call_nothing(void)
{
    no_function(); /* bad_call */
}

/* clang-format off */
static APART void overflow(void) { if (!zero) overflow(); zero++; } /* overflow */
/* clang-format on */

static APART void assertion(void)
{
    assert(zero == 1);
}

static APART void misuse(void)
{
    pol_mutex_unlock(&(pol_mutex){0});
}

static APART void send_after_close(void)
{
    pol_chan *ch = pol_chan_new(pol_local(), sizeof(int), 1);
    pol_close(ch);
    pol_send(ch, &(int){0});
}

static APART void use_objects(void)
{
    static pol_mutex static_lock;
    pol_mutex local_lock = {0};
    pol_chan *jobs = pol_chan_new(pol_local(), sizeof(int), 1);
    pol_chan *results = pol_chan_new(pol_local(), sizeof(int), 0); /* made */
    pol_chan_set_name(jobs, "jobs");
    pol_send(jobs, &(int){0}); /* send */
    pol_mutex_lock(&static_lock);
    pol_mutex_lock(&local_lock); /* first use */
    pol_mutex_unlock(&local_lock);
    pol_case cases[] = {POL_SEND(jobs, &(int){0}), POL_RECV(results, NULL)};
    pol_select(cases, 2, pol_now() + POL_SEC);
    pol_select(cases, 2, POL_FOREVER);
}

static APART void allocate(void)
{
    for (int i = 0; i < 50; i++)
        *(volatile int *)pol_alloc(pol_local(), sizeof(int)) = i; /* allocation */
}

static void overtake(void *unused)
{
    (void)unused;
    zero = 1;
}

static APART void be_overtaken(void)
{
    pol_go(overtake, NULL, 0);
    if (zero)
        pol_explore_fail("overtaken");
}

static APART void wait_for_child(void)
{
    FILE *child = popen("sleep 0.05; echo", "r"); /* NOLINT(cert-env33-c) */
    assert(pol_poll(fileno(child), POL_READABLE, pol_now() + 60 * POL_SEC) > 0);
    pclose(child);
}

static void never_end(void)
{
    pol_chan *ch = pol_chan_new(pol_local(), 0, 1);
    while (pol_send(ch, NULL) == POL_OK && pol_recv(ch, NULL) == POL_OK)
        continue;
}

static const struct kind {
    const char *name;
    void (*fail)(void);
} kinds[] = {{"fault", fault},
             {"division", divide},
             {"bad_call", call_nothing},
             {"overflow", overflow},
             {"assertion", assertion},
             {"misuse", misuse},
             {"closed", send_after_close},
             {"objects", use_objects},
             {"allocation", allocate},
             {"second_run", be_overtaken},
             {"child", wait_for_child},
             {"endless", never_end}};

static void first(void *kind)
{
    if (kind)
        ((const struct kind *)kind)->fail(); /* dispatch */
}

int main(int argc, char **argv)
{
    for (size_t i = 0; argc == 2 && i < sizeof kinds / sizeof *kinds; i++) {
        if (strcmp(argv[1], kinds[i].name) != 0)
            continue;
        if (kinds[i].fail == be_overtaken)
            pol_run(NULL, first, NULL);
        return pol_run(NULL, first, (void *)&kinds[i]) != POL_OK;
    }
    fputs("usage: failures KIND\n", stderr);
    return 2;
}
