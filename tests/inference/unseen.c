/* See unseen.h. */
#include "unseen.h"

void *unseen_pass(void *pointer)
{
    return pointer;
}

void *unseen_swap(void *pointer)
{
    static void *kept;
    void *old = kept;
    kept = pointer;
    return old;
}

void *unseen_call(void *(*function)(void *), void *pointer)
{
    return function(pointer);
}
