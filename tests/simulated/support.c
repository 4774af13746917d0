#include "tests/simulated/support.h"

struct simulation {
    unsigned faults;
    void (*body)(void);
};

static void run_body(void *argument)
{
    const struct simulation *simulation = argument;
    (void)pol_network_faults(simulation->faults);
    simulation->body();
}

void simulate(long seeds, unsigned faults, void (*body)(void))
{
    pol_explore_options options = {.runs = seeds, .simulate = true};
    assert_int_equal(pol_explore(&options, run_body, &(struct simulation){faults, body}), 0);
}

struct link link_between_hosts(pol_fd *listener)
{
    struct link link;
    assert_ok(pol_host_enter("server"));
    assert_ok(pol_listen(listener, POL_TCP, ":80"));
    assert_ok(pol_host_enter("client"));
    assert_ok(pol_dial(&link.out, POL_TCP, "server:80", POL_FOREVER));
    assert_ok(pol_host_enter(NULL));
    assert_ok(pol_accept(*listener, &link.in, NULL, POL_FOREVER));
    return link;
}
