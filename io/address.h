/* Addresses, for the socket calls. */
#ifndef POL_IO_ADDRESS_H
#define POL_IO_ADDRESS_H

#include "polder/net.h"

#include <string.h>
#include <sys/socket.h>

#define MAX_ADDRESSES 16

struct address_list {
    int count; /* at least 1, or a negative code */
    pol_address addresses[MAX_ADDRESSES];
};

/* What an empty host stands for. */
enum empty_host {
    EMPTY_IS_LOOPBACK,
    EMPTY_IS_ANY
};

/* Fills in `list` and returns its count. */
int pol__resolve(struct address_list *list, pol_network network, const char *text,
                 enum empty_host empty, int64_t deadline);

static inline struct sockaddr *address_raw(const pol_address *address)
{
    return (struct sockaddr *)address->storage;
}

static inline int address_family(const pol_address *address)
{
    sa_family_t family = AF_UNSPEC;
    if (address->size >= sizeof family)
        memcpy(&family, address->storage, sizeof family);
    return family;
}

#endif
