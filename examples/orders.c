/* Ten goroutines allocate ten million orders in one collected region, and nothing frees them.
 * The region's collector keeps the program to a few MiB. */
#include <polder.h>
#include <stdio.h>

typedef struct Order {
    struct Order *next;
    long amount;
} Order;
POL_TYPE(Order, next); // the fields that are pointers

static void producer(pol_chan *out, long count)
{
    for (long i = 0; i < count; i++) {
        Order *order = POL_NEW(pol_region_of(out), Order);
        order->amount = i;
        if (pol_send(out, &order) != POL_OK)
            return;
    }
} // its wrapper releases the region here
POL_ROUTINE(producer, pol_chan *, long);

static void app(void *unused)
{
    (void)unused;
    pol_region *orders = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    pol_chan *queue = pol_chan_new(orders, sizeof(Order *), 64);
    for (int i = 0; i < 10; i++)
        POL_GO(producer, queue, 1000000); // holds `orders`, because `queue` lives there

    long total = 0;
    Order *order;
    for (long i = 0; i < 10000000 && pol_recv(queue, &order) == POL_OK; i++)
        total += order->amount;
    printf("%ld\n", total);

    pol_region_info info = pol_region_stats(orders);
    fprintf(stderr, "%llu collections moved %llu bytes\n", (unsigned long long)info.collections,
            (unsigned long long)info.bytes_moved);
    pol_region_release(orders);
}

int main(void)
{
    return pol_run(NULL, app, NULL) != POL_OK;
}
