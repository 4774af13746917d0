/* Tests that run under many simulated seeds. */
#ifndef POL_TESTS_SIMULATED_SUPPORT_H
#define POL_TESTS_SIMULATED_SUPPORT_H

#include "tests/io/fixtures.h"

/* Runs `body` under `seeds` seeds, with only `faults` allowed. None may fail. */
void simulate(long seeds, unsigned faults, void (*body)(void));

/* A test whose body runs under a few seeds, with no faults. */
#define CALM_TEST(...) CALM_TEST_DEFINE(__VA_ARGS__, .outside = true, .workers = 1)
#define CALM_TEST_DEFINE(name, ...)   \
    static void name##_body(void);    \
    TEST(name, __VA_ARGS__)           \
    {                                 \
        simulate(10, 0, name##_body); \
    }                                 \
    static void name##_body(void)

/* `in` is on the host "server", where `listener` is on port 80, and `out` on "client". */
struct link link_between_hosts(pol_fd *listener);

#endif
