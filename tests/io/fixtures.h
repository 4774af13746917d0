/* What the I/O tests share. Every socket is on loopback or in the Unix domain. */
#ifndef POL_TESTS_IO_FIXTURES_H
#define POL_TESTS_IO_FIXTURES_H

#include "tests/harness/harness.h"

enum link_kind {
    LINK_TCP,
    LINK_UNIX,
    LINK_PIPE
};

/* What is written to `out` is read from `in`; sockets work the other way too. Buffers are small. */
struct link {
    pol_fd in, out;
};

struct link link_open(enum link_kind kind);

struct endpoint {
    pol_fd fd;
    pol_address address;
    char text[POL_ADDRESS_TEXT_SIZE];
};

struct endpoint endpoint_open(pol_network network, const char *address);

/* A name in the abstract Unix namespace that no other test has. It is good until the next call. */
const char *unique_unix_name(void);

/* A call made by another goroutine. */
typedef long fd_call(pol_fd fd);
pol_chan *call_start(pol_group *group, fd_call *call, pol_fd fd);
long call_result(pol_chan *call);

/* These wait for ever. The first returns the byte, or what pol_read did if that is not 1. */
long read_a_byte(pol_fd fd);
long write_too_much(pol_fd fd);
long accept_one(pol_fd listener);

/* More than the buffers of a link hold. */
#define TOO_MUCH (1 << 20)

void write_text(pol_fd fd, const char *text);
void expect_text(pol_fd fd, const char *text);

/* Returns once `count` goroutines are parked on the descriptor. */
void await_waiters(pol_fd fd, int count);

/* Returns once a system call on the descriptor is in progress. */
void await_use(pol_fd fd);

int open_descriptor_count(void);

static inline int64_t soon(void)
{
    return pol_now() + 2 * POL_MSEC;
}

#endif
