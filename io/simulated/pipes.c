/* Making a simulated pipe, and taking it out of the simulation again. One whose number the program
 * asks for may go to a child process or a signal handler, so its stand-in takes over. So does that
 * of every pipe before a fork, since the child cannot tell us what it uses. */
#include "io/simulated/network.h"
#include "platform/meta.h"
#include "sched/suspend/safepoint.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

/* A pipe whose writer is closed has no real end to write to, but can be opened anew. */
static int open_for_writing(const struct socket *reader)
{
    char path[32];
    (void)snprintf(path, sizeof path, "/proc/self/fd/%d", handle_number(reader->fd));
    return (int)syscall(SYS_openat, AT_FDCWD, path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
}

static void pour_into_stand_in(const struct socket *reader)
{
    if (!reader->descriptor || !reader->arrived)
        return;
    char *bytes = pol__meta_alloc(reader->arrived);
    int number =
        reader->peer->descriptor ? handle_number(reader->peer->fd) : open_for_writing(reader);
    size_t size = 0;
    for (const struct packet *packet = reader->inbox.first; bytes && packet;
         packet = packet->next) {
        memcpy(bytes + size, packet->bytes + packet->start, packet_size(packet));
        size += packet_size(packet);
    }
    if (!bytes || syscall(SYS_write, number, bytes, size) != (long)size)
        pol__misuse("pol_fd_number", "ask for the number before anything is written",
                    "needs a real pipe, and the bytes in this simulated one cannot be moved there");
    if (!reader->peer->descriptor)
        (void)syscall(SYS_close, number);
    pol__meta_free(bytes, size);
}

void pol__pipe_make_real(struct socket *end, const char *call)
{
    if (pol__note_is_new(NOTE_REAL_PIPE))
        pol__print("polder: note: %s needs a real descriptor, so the pipe of descriptor %d is no "
                   "longer simulated\n",
                   call, handle_number(end->fd));
    pour_into_stand_in(end->writes_nothing ? end : end->peer);
    pol__socket_make_real(end);
    pol__socket_make_real(end->peer);
}

/* It takes no step, for libc may hold a lock that the next goroutine's fork would need. */
static void before_fork(void)
{
    struct goroutine *self = pol__current();
    if (!is_in_program(self) || !pol__settings.simulate)
        return;
    set_activity(self, ACTIVITY_RUNTIME);
    sanitizer_enter(fiber_of(self));
    pol__safepoint(self);
    for (struct host *host = pol__hosts(); host; host = host->next)
        EACH_SOCKET (socket, &host->sockets, on_host)
            if (socket->transport == TRANSPORT_PIPE && socket->descriptor)
                pol__pipe_make_real(socket, "fork");
    pol__network_settle_in(self);
    pol__leave_without_step(self);
    sanitizer_leave(fiber_of(self));
}

static int simulate_pipe(struct host *host, pol_fd reader, pol_fd writer)
{
    struct socket *in = pol__socket_new(host, TRANSPORT_PIPE, AF_UNIX);
    struct socket *out = in ? pol__socket_new(host, TRANSPORT_PIPE, AF_UNIX) : NULL;
    if (!out) {
        if (in)
            pol__socket_close(in);
        return POL_ENOMEM;
    }
    in->writes_nothing = out->reads_nothing = true;
    in->capacity = pol__draw_capacity(TRANSPORT_PIPE);
    pol__connection_join(in, out);
    pol__socket_attach(in, reader);
    pol__socket_attach(out, writer);
    return POL_OK;
}

int pol__simulated_pipe(pol_fd reader, pol_fd writer)
{
    static _Atomic bool fork_is_handled;
    if (!atomic_exchange(&fork_is_handled, true) && pthread_atfork(before_fork, NULL, NULL) != 0) {
        atomic_store(&fork_is_handled, false);
        return POL_ENOMEM;
    }
    struct goroutine *self = io_reenter("pol_pipe");
    struct host *host;
    int result = pol__host_of(self, &host);
    if (result == POL_OK)
        result = simulate_pipe(host, reader, writer);
    pol__network_settle_in(self);
    pol__leave(self);
    return result;
}
