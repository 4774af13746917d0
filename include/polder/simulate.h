/* Hosts and faults of the simulated network, for tests. A run is simulated under `polder stress
 * --simulate`, or with the option of that name of pol_explore. In any other run, all of these but
 * pol_simulated abort. */
#ifndef POL_SIMULATE_H
#define POL_SIMULATE_H

#include "base.h"

#ifdef __cplusplus
extern "C" {
#endif

/** Whether the sockets and pipes of this run are simulated. */
POL_API bool pol_simulated(void);

/**
 * Puts the caller on a host, and with it all goroutines that it starts from now on and the sockets
 * and pipes that they make. A new name makes a new host, and a host that has crashed starts again.
 * The name is an IPv4 address, or up to 253 letters, digits, dots, hyphens and underscores. NULL is
 * "main", where a run begins. Returns POL_OK, POL_EINVAL, POL_ENOMEM, or POL_ECANCELED if the
 * caller has crashed.
 */
POL_API int pol_host_enter(const char *name);

/** The name of the caller's host. It lasts until the run ends. */
POL_API const char *pol_host_name(void);

/**
 * From now on nothing gets from either host to the other. Datagrams are lost, and TCP keeps trying
 * until it times out. NULL is every other host that there is. Returns POL_OK or POL_ENOMEM, or
 * POL_ENOHOST if a name has never been entered.
 */
POL_API int pol_host_partition(const char *one, const char *other);

/** Undoes pol_host_partition, with the same arguments and results. Two NULLs heal all. */
POL_API int pol_host_heal(const char *one, const char *other);

/**
 * Cuts a host's power. Its sockets and pipes are closed, and no peer is told. Its goroutines are
 * cancelled for good, and so are any that they start, and none of them can make a socket or a pipe
 * again. It does not wait for them to end. Returns POL_OK, POL_ENOHOST, or POL_EINVAL for "main".
 */
POL_API int pol_host_crash(const char *name);

/** What a seed may do to the network; they can be combined with `|`. */
enum {
    POL_FAULT_DELAY = 1,    /* data and connections come late, and datagrams out of order */
    POL_FAULT_SHORT = 2,    /* short reads and writes; small and full buffers */
    POL_FAULT_RESET = 4,    /* refused and reset connections */
    POL_FAULT_DATAGRAM = 8, /* lost and doubled datagrams */
    POL_FAULT_ALL = 15
};

/**
 * Allows only these faults for the rest of the run, and returns those that were allowed before. A
 * run begins with all, or with those that POLDER_NETWORK_FAULTS lists, which it never exceeds.
 */
POL_API unsigned pol_network_faults(unsigned allowed);

#ifdef __cplusplus
}
#endif

#endif
