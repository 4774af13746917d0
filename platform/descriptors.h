/* Keeping new descriptors off 0, 1 and 2. The kernel gives out the lowest free number, so in a
 * process with a closed standard stream, one of ours would get the program's output, or be replaced
 * by its dup2(). */
#ifndef POL_PLATFORM_DESCRIPTORS_H
#define POL_PLATFORM_DESCRIPTORS_H

#include "polder/base.h"

#include <stdbool.h>

/* Takes the result of a call that makes a close-on-exec descriptor, and returns it in the same
 * form: a number above 2, or -1 with errno set and nothing left open. */
int pol__above_standard(int number);

/* The same, but it returns `number` itself if no other is free. */
int pol__above_standard_if_possible(int number);

/* Whether the error of such a call means that descriptors or memory have run out. */
static inline bool is_shortage(int error)
{
    return error == EMFILE || error == ENFILE || error == ENOMEM || error == ENOBUFS;
}

#endif
