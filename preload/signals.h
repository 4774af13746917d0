/* Our signal, which the program can neither block nor take over, and the program's handlers. */
#ifndef POL_PRELOAD_SIGNALS_H
#define POL_PRELOAD_SIGNALS_H

#include <stdint.h>
#include <sys/types.h>

void signals_start(void);
void signals_unblock(uint64_t mask);
void signals_unblock_ours(void);
void signals_send_stop(pid_t thread);
/* Sets the calling thread's mask as the kernel has it, and returns the one before. */
uint64_t signals_set_mask(uint64_t mask);

#endif
