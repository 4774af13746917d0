/* A program that uses Polder and malloc. Its blocks are known only to a collected region, to a
 * channel and to the stacks of goroutines. It loses one more. */
#include <polder.h>

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    GOROUTINES = 8,
    ROUNDS = 3000,
    TEXT_SIZE = 300,
    KEPT = 50
};

static void relay(pol_chan *texts, pol_region *region)
{
    char **boxes[KEPT] = {0}, *text;
    for (int i = 0; i < ROUNDS + KEPT; i++) {
        char **old = boxes[i % KEPT];
        if (old) {
            pol_send(texts, old);
            pol_yield();
            pol_recv(texts, &text);
            if (memcmp(text, text + 1, TEXT_SIZE - 1) != 0 || (unsigned char)*text >= 100)
                abort();
            free(memset(text, 255, TEXT_SIZE));
        }
        if (i < ROUNDS)
            *(boxes[i % KEPT] = (char **)pol_alloc(region, 1000)) =
                memset(malloc(TEXT_SIZE), i % 100, TEXT_SIZE);
    }
}
POL_ROUTINE(relay, pol_chan *, pol_region *);

/* While it is parked, its thread runs higher up on the same stack. */
static void keep_while_bound(pol_chan *done)
{
    char *volatile text = memset(malloc(TEXT_SIZE), 200, TEXT_SIZE);
    pol_recv(done, &(char){0});
    if ((unsigned char)*text != 200)
        abort();
    free(text);
}
POL_ROUTINE(keep_while_bound, pol_chan *);

static void app(void *unused)
{
    (void)unused;
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    pol_chan *texts = pol_chan_new(region, sizeof(char *), GOROUTINES);
    pol_chan *done = pol_chan_new(region, 1, 0);
    pol_group *group = pol_group_new(region), *bound = pol_group_new(region);
    pol_spawn_options options = {.group = bound, .bind_thread = true};
    POL_SPAWN(&options, keep_while_bound, done);
    pol_sleep(5 * POL_MSEC);
    for (int i = 0; i < GOROUTINES; i++)
        POL_GO_IN(group, relay, texts, region);
    pol_group_wait(group);
    pol_close(done);
    pol_group_wait(bound);
    char *volatile lost = malloc(5000);
    (void)lost;
    puts("relayed");
}

int main(void)
{
    return pol_run(NULL, app, NULL) != POL_OK;
}
