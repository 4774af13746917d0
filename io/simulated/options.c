/* The socket options that the simulation heeds. Until the program has a socket's number they are in
 * its record, as our defaults or as its listener had them. From then on the stand-in keeps them. */
#include "io/inspect.h"
#include "io/simulated/network.h"
#include "io/socket.h"

#include <netinet/tcp.h>

static const struct {
    int level, name, initial;
} options[OPTIONS] = {
    [OPTION_SEND_BUFFER] = {SOL_SOCKET, SO_SNDBUF, 0},
    [OPTION_RECEIVE_BUFFER] = {SOL_SOCKET, SO_RCVBUF, 0},
    [OPTION_RESETS_ON_CLOSE] = {SOL_SOCKET, SO_LINGER, false},
    [OPTION_KEEPS_ALIVE] = {SOL_SOCKET, SO_KEEPALIVE, true},
    [OPTION_IDLE_SECONDS] = {IPPROTO_TCP, TCP_KEEPIDLE, KEEP_ALIVE_SECONDS},
    [OPTION_PROBE_SECONDS] = {IPPROTO_TCP, TCP_KEEPINTVL, KEEP_ALIVE_SECONDS},
    [OPTION_PROBES] = {IPPROTO_TCP, TCP_KEEPCNT, KEEP_ALIVE_PROBES},
    [OPTION_TIMEOUT_MS] = {IPPROTO_TCP, TCP_USER_TIMEOUT, 0},
};

static bool is_buffer(enum option option)
{
    return option == OPTION_SEND_BUFFER || option == OPTION_RECEIVE_BUFFER;
}

/* The kernel does not say whether a size was set, so we compare it with a fresh socket's. */
static int default_size(const struct socket *socket, enum option option)
{
    static int sizes[2][2];
    bool is_tcp = socket->transport == TRANSPORT_TCP;
    int *size = &sizes[is_tcp][option == OPTION_SEND_BUFFER];
    if (*size)
        return *size;
    int fresh = (int)syscall(SYS_socket, is_tcp ? AF_INET : AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fresh >= 0) {
        *size = inspect_int(fresh, options[option].name);
        (void)syscall(SYS_close, fresh);
    }
    return *size;
}

void pol__options_start(struct socket *socket, const struct socket *listener)
{
    for (enum option option = 0; option < OPTIONS; option++)
        socket->options[option] = listener && is_over_ip(listener) ? pol__option(listener, option)
                                                                   : options[option].initial;
}

int pol__option(const struct socket *socket, enum option option)
{
    if (!socket->descriptor || !socket->is_exposed)
        return socket->options[option];
    /* Each of the others is an int, and fills the first member. */
    struct linger value = {0};
    if (syscall(SYS_getsockopt, handle_number(socket->fd), options[option].level,
                options[option].name, &value, &(socklen_t){sizeof value}) != 0)
        return socket->options[option];
    if (option == OPTION_RESETS_ON_CLOSE)
        return value.l_onoff && value.l_linger == 0;
    return is_buffer(option) && value.l_onoff == default_size(socket, option) ? 0 : value.l_onoff;
}

void pol__options_hand_over(const struct socket *socket)
{
    for (enum option option = 0; option < OPTIONS; option++) {
        /* The kernel doubles a size that it is given. */
        struct linger value = {socket->options[option] / (is_buffer(option) ? 2 : 1), 0};
        if (socket->options[option] != options[option].initial)
            (void)syscall(SYS_setsockopt, handle_number(socket->fd), options[option].level,
                          options[option].name, &value, sizeof value);
    }
}
