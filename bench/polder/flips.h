/* The goroutines of fannkuch-redux, which allocate nothing. */
#ifndef BENCH_FLIPS_H
#define BENCH_FLIPS_H

#include "polder/support.h"

#include <string.h>

enum {
    MAX_PANCAKES = 16
};

typedef struct Flips {
    long checksum, most;
} Flips;

static long count_flips(const unsigned char *permutation)
{
    unsigned char stack[MAX_PANCAKES];
    memcpy(stack, permutation, sizeof stack);
    long flips = 0;
    for (int top = stack[0]; top != 0; flips++) {
        for (int i = 1, j = top - 1; i < j; i++, j--) {
            unsigned char swapped = stack[i];
            stack[i] = stack[j];
            stack[j] = swapped;
        }
        int next = stack[top];
        stack[top] = (unsigned char)top;
        top = next;
    }
    return flips;
}

static void rotate_prefix(unsigned char *permutation, int last)
{
    for (int i = 0; i < last; i++) {
        unsigned char swapped = permutation[i];
        permutation[i] = permutation[i + 1];
        permutation[i + 1] = swapped;
    }
}

/* Visits the (length - 1)! permutations that follow `turns` rotations of the whole. That is an
 * even number, so the signs of the checksum start afresh in each block. */
static void flip_block(int length, int turns, pol_chan *results)
{
    unsigned char permutation[MAX_PANCAKES];
    int rotations[MAX_PANCAKES] = {0};
    for (int i = 0; i < MAX_PANCAKES; i++)
        permutation[i] = (unsigned char)((i + turns) % length);
    Flips result = {0, 0};
    for (int sign = 1, last = 0; last < length - 1; sign = -sign) {
        long flips = count_flips(permutation);
        result.checksum += sign * flips;
        result.most = flips > result.most ? flips : result.most;
        for (last = 1; last < length - 1; last++) {
            rotate_prefix(permutation, last);
            if (++rotations[last] <= last)
                break;
            rotations[last] = 0;
        }
    }
    must(pol_send(results, &result));
}
POL_ROUTINE(flip_block, int, int, pol_chan *);

#endif
