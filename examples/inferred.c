/* A producer and two consumers that manage no memory. Built with `polder cc`, each order has a
 * region of its own, which goes with it through the channel and is reclaimed once it has been
 * priced. Built with any other compiler, the orders are collected.
 *
 *   polder cc -O2 --explain examples/inferred.c -o inferred && ./inferred */
#include <polder.h>
#include <stdio.h>
#include <string.h>

enum {
    ORDERS = 100000,
    CONSUMERS = 2
};

typedef struct Line {
    struct Line *next;
    char *article;
    long count;
} Line;
POL_TYPE(Line, next, article);

static Line *take_order(int number)
{
    Line *order = NULL;
    for (int i = 0; i <= number % 5; i++) {
        Line *line = POL_NEW(POL_AUTO, Line);
        line->article = pol_sprintf(POL_AUTO, "article %d", number + i);
        line->count = i + 1;
        line->next = order;
        order = line;
    }
    return order;
}

static void produce(pol_chan *orders)
{
    for (int number = 0; number < ORDERS; number++) {
        Line *order = take_order(number);
        pol_send(orders, &order);
    }
    pol_close(orders);
}
POL_ROUTINE(produce, pol_chan *);

static void consume(pol_chan *orders, pol_chan *totals)
{
    long total = 0;
    for (Line *order; pol_recv(orders, &order) == POL_OK;) {
        for (const Line *line = order; line; line = line->next)
            total += line->count * (long)strlen(line->article);
    }
    pol_send(totals, &total);
}
POL_ROUTINE(consume, pol_chan *, pol_chan *);

static void app(void *unused)
{
    (void)unused;
    pol_chan *orders = pol_chan_new(POL_AUTO, sizeof(Line *), 16);
    pol_chan *totals = pol_chan_new(POL_AUTO, sizeof(long), CONSUMERS);
    pol_group *group = pol_group_new(POL_AUTO);
    POL_GO_IN(group, produce, orders);
    for (int i = 0; i < CONSUMERS; i++)
        POL_GO_IN(group, consume, orders, totals);
    pol_group_wait(group);

    long sum = 0, total;
    while (pol_recv_until(totals, &total, POL_NOWAIT) == POL_OK)
        sum += total;
    printf("%d orders, worth %ld\n", ORDERS, sum);
}

int main(void)
{
    return pol_run(NULL, app, NULL) != POL_OK;
}
