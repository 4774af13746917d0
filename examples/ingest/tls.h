/* The server's side of TLS, through OpenSSL on a pol_fd. One goroutine at a time uses a Tls.
 * OpenSSL writes to the socket itself, so the program must ignore SIGPIPE. */
#ifndef INGEST_TLS_H
#define INGEST_TLS_H

#include <polder.h>

#include <openssl/ssl.h>

typedef struct Tls {
    SSL *ssl;
    pol_fd fd;
    const char *failure; // why the connection is of no more use, or NULL
} Tls;

// Reads two PEM files. On failure it prints why, and returns NULL.
SSL_CTX *tls_context_new(const char *certificate, const char *key);

// Takes over `fd` and shakes hands. Call tls_close whatever the result.
int tls_accept(Tls *tls, SSL_CTX *context, pol_fd fd, int64_t deadline);

// For pol_reader_from and pol_writer_to. Their context is a Tls.
pol_read_fn tls_read;
pol_write_fn tls_write;

// Ends the connection, and waits until the deadline for the peer to have read all that we sent.
void tls_close(Tls *tls, int64_t deadline);

#endif
