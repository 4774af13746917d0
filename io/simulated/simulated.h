/* The network of a simulated run, as the rest of io/ sees it.
 *
 * A simulated socket or pipe has a slot in the table of descriptors like any other, and waits on
 * that slot's watch. Its number is that of a stand-in: a real socket that is never bound or
 * connected, or a real pipe. Where an attempt would make a system call on the number, it calls the
 * function here that imitates that call. */
#ifndef POL_IO_SIMULATED_SIMULATED_H
#define POL_IO_SIMULATED_SIMULATED_H

#include "io/address.h"
#include "io/descriptor.h"

/* ---- Outside the runtime ---- */

/* Each makes descriptors that were just opened the stand-ins of simulated ones. */
int pol__simulated_socket(pol_fd fd, int family, const char *call);
int pol__simulated_pipe(pol_fd reader, pol_fd writer);

/* pol__io_retry(), which makes its attempts inside the runtime. */
ssize_t pol__simulated_retry(const struct io_operation *operation, pol_fd fd, void *context,
                             int64_t deadline);

/* Before a connect: puts the socket on the network that has `to`. That is the real one only if the
 * program has adopted a socket with that address. */
int pol__simulated_route(pol_fd fd, const pol_address *to, const char *call);

/* The program is given the number; it is about to take it back; it has adopted one. */
void pol__simulated_expose(pol_fd fd);
void pol__simulated_before_detach(pol_fd fd);
void pol__simulated_note_adopted(int number);

/* Writes the address of host `name` as text. Returns POL_OK or POL_ENOHOST. */
int pol__simulated_look_up(const char *name, char *text, size_t size);

/* When the run has ended. */
void pol__simulated_stop(void);

/* ---- Inside the runtime. Each returns what the system_result() of its model would be. ---- */

int pol__simulated_listen(struct socket *socket, const pol_address *address);
int pol__simulated_accept(struct socket *listener, pol_fd *connection, pol_address *peer);
int pol__simulated_connect(struct socket *socket, const pol_address *address);
int pol__simulated_take_error(struct socket *socket);
int pol__simulated_shutdown(struct socket *socket);
int pol__simulated_local_address(const struct socket *socket, pol_address *address);
int pol__simulated_peer_address(const struct socket *socket, pol_address *address);
ssize_t pol__simulated_send(struct socket *socket, const struct msghdr *message, int flags);
ssize_t pol__simulated_receive(struct socket *socket, struct msghdr *message, int flags);
/* The POLLIN, POLLOUT, POLLHUP and POLLERR that hold. */
int pol__simulated_poll(const struct socket *socket);

/* Leaves the descriptor a real one, for its stand-in to be closed. The network must then settle. */
void pol__simulated_close(struct descriptor *descriptor);
/* Brings about all that follows at once from the changes that were made. */
void pol__network_settle(struct wake_list *woken);

#endif
