/* What listening and dialling share. */
#ifndef POL_IO_SOCKET_H
#define POL_IO_SOCKET_H

#include "io/address.h"
#include "io/descriptor.h"
#include "polder/goroutine.h"

/* How long to wait before trying a full Unix socket again, for which the kernel sends no event. */
#define FULL_QUEUE_PAUSE POL_MSEC

/* As in Go: a peer that has vanished is noticed after two and a half minutes. */
enum {
    KEEP_ALIVE_SECONDS = 15,
    KEEP_ALIVE_PROBES = 9
};

/* Makes a socket of the address's family, with our default options. */
int pol__socket_open(pol_fd *fd, pol_network network, const pol_address *address, const char *call);

/* The same on the real network, in any run. It does not enter the runtime. */
int pol__socket_open_real(pol_fd *fd, pol_network network, int family, const char *call);

/* A simulated pipe leaves it to its stand-in to say that it is no socket. */
static inline bool simulated_socket(const struct descriptor *descriptor)
{
    return simulated(descriptor) && descriptor->kind != DESCRIPTOR_PIPE;
}

/* pol_dial, after the look-up. */
int pol__dial(pol_fd *connection, pol_network network, const struct address_list *list,
              int64_t deadline);

static inline void socket_discard(pol_fd *fd)
{
    (void)pol_fd_close(*fd);
    *fd = (pol_fd){0};
}

/* Sleeps for `pause`, or until the deadline. POL_OK unless the call should give up. */
static inline int pause_within(int64_t pause, int64_t deadline)
{
    int64_t end = pol_now() + pause;
    int result = pol_sleep_until(end < deadline ? end : deadline);
    return result == POL_OK && end > deadline ? POL_ETIMEDOUT : result;
}

/* For a system call that never waits. */
static inline int perform_once(const char *call, io_attempt *attempt, pol_fd fd, void *context)
{
    return (int)io_return(RESULT_STATUS, io_perform(&(struct io_operation){call, 0, attempt}, fd,
                                                    context, POL_NOWAIT));
}

#endif
