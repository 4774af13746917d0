/* OpenSSL is given the non-blocking socket, and we wait between its calls and never inside one. Its
 * queue of errors belongs to the thread, which a wait may change. So the queue is cleared just
 * before each call, and read just after it. */
#include "tls.h"

#include <openssl/err.h>
#include <stdio.h>

static const char *first_error(void)
{
    unsigned long error = ERR_peek_error();
    if (ERR_SYSTEM_ERROR(error))
        return pol_strerror(-ERR_GET_REASON(error));
    const char *reason = ERR_reason_error_string(error);
    return reason ? reason : "TLS failed";
}

SSL_CTX *tls_context_new(const char *certificate, const char *key)
{
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION)) {
        fprintf(stderr, "ingest: cannot set up TLS: %s\n", first_error());
    } else if (!SSL_CTX_use_certificate_chain_file(context, certificate)) {
        fprintf(stderr, "ingest: cannot use %s as a PEM certificate: %s\n", certificate,
                first_error());
    } else if (!SSL_CTX_use_PrivateKey_file(context, key, SSL_FILETYPE_PEM) ||
               !SSL_CTX_check_private_key(context)) {
        fprintf(stderr, "ingest: cannot use %s as the certificate's PEM key: %s\n", key,
                first_error());
    } else {
        // A pol_writer repeats a write that timed out with the same bytes, but from another place.
        SSL_CTX_set_mode(context,
                         SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
        // Many clients just close the socket. A JSON object that was cut short is refused anyway.
        SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF | SSL_OP_NO_RENEGOTIATION);
        return context;
    }
    SSL_CTX_free(context);
    return NULL;
}

// Follows a call that returned `returned` and did not succeed. POL_OK means: make it again.
static int await_socket(Tls *tls, int returned, int64_t deadline)
{
    int system_error = errno, error = SSL_get_error(tls->ssl, returned);
    if (error == SSL_ERROR_ZERO_RETURN)
        return POL_EEOF;
    if (error != SSL_ERROR_WANT_READ && error != SSL_ERROR_WANT_WRITE) {
        bool from_system = error == SSL_ERROR_SYSCALL && system_error != 0;
        tls->failure = from_system ? pol_strerror(-system_error) : first_error();
        return from_system ? -system_error : -EPROTO;
    }
    if (pol_now() >= deadline)
        return POL_ETIMEDOUT;
    int ready =
        pol_fd_wait(tls->fd, error == SSL_ERROR_WANT_READ ? POL_READABLE : POL_WRITABLE, deadline);
    return ready < 0 ? ready : POL_OK;
}

int tls_accept(Tls *tls, SSL_CTX *context, pol_fd fd, int64_t deadline)
{
    *tls = (Tls){.ssl = SSL_new(context), .fd = fd};
    int result = tls->ssl && SSL_set_fd(tls->ssl, pol_fd_number(fd)) ? POL_OK : POL_ENOMEM;
    while (result == POL_OK) {
        ERR_clear_error();
        int returned = SSL_accept(tls->ssl);
        if (returned == 1)
            return POL_OK;
        result = await_socket(tls, returned, deadline);
    }
    if (!tls->failure)
        tls->failure = pol_strerror(result);
    return result;
}

ssize_t tls_read(void *context, void *buffer, size_t size, int64_t deadline)
{
    Tls *tls = context;
    int result = tls->failure ? -EPIPE : POL_OK;
    while (result == POL_OK) {
        ERR_clear_error();
        size_t count;
        if (SSL_read_ex(tls->ssl, buffer, size, &count))
            return (ssize_t)count;
        result = await_socket(tls, 0, deadline);
    }
    return result == POL_EEOF ? 0 : result;
}

ssize_t tls_write(void *context, const void *data, size_t size, int64_t deadline)
{
    Tls *tls = context;
    int result = tls->failure ? -EPIPE : POL_OK;
    while (result == POL_OK) {
        ERR_clear_error();
        size_t count;
        if (SSL_write_ex(tls->ssl, data, size, &count))
            return (ssize_t)count;
        result = await_socket(tls, 0, deadline);
    }
    return result;
}

// Closing with input unread resets the connection, and the peer might lose our last replies.
static void linger(pol_fd fd, int64_t deadline)
{
    char unread[4096];
    pol_shutdown_write(fd);
    while (pol_read(fd, unread, sizeof unread, deadline) > 0 && pol_now() < deadline)
        continue;
}

void tls_close(Tls *tls, int64_t deadline)
{
    for (int result = POL_OK; result == POL_OK && !tls->failure;) {
        ERR_clear_error();
        int returned = SSL_shutdown(tls->ssl);
        if (returned >= 0) {
            linger(tls->fd, deadline);
            break;
        }
        result = await_socket(tls, returned, deadline);
    }
    SSL_free(tls->ssl);
    pol_fd_close(tls->fd);
}
