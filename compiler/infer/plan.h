/* What the parts of a function's plan share. A *lifetime* is one bit of a mask. It stands for a
 * class that the function owns, for its present message, or for a region that it may be granted. */
#ifndef POL_COMPILER_INFER_PLAN_H
#define POL_COMPILER_INFER_PLAN_H

#include "compiler/infer/library.h"

enum {
    LIFETIMES = 128
};

static inline mask bit_mask(int bit)
{
    return bit < 0 ? 0 : (mask)1 << bit;
}

/* `bits` is not empty. */
static inline int lowest_bit(mask bits)
{
    return (uint64_t)bits ? __builtin_ctzll((uint64_t)bits)
                          : 64 + __builtin_ctzll((uint64_t)(bits >> 64));
}

static inline mask reach_of(struct cell cell)
{
    return cell.node ? root_of(cell.node)->plan.reach : 0;
}

static inline bool is_free(const struct value *value)
{
    return value->library && value->library->kind == LIB_LIBC_FREE;
}

struct liveness {
    /* What must last: by block, after its phis; and by value. */
    mask *at_start, *after;
    mask *touched; /* what an instruction's events may open */
    /* What ends there, and in each block as a whole. */
    mask *ends_at_start, *ends_after, *ends_in;
};

/* ---- liveness.c ---- */

/* `pinned` lasts until the function returns. `parcels` are the lifetimes of messages. */
void find_liveness(const struct function *function, struct liveness *liveness, mask pinned,
                   mask parcels);
/* The same for any lifetimes, given those that each value keeps. It leaves `touched` empty. */
void find_liveness_of(const struct function *function, struct liveness *liveness, const mask *keeps,
                      mask pinned);
/* Finds where the lifetimes end, if they can have begun; `open` have begun at the entry. */
void find_ends(const struct function *function, struct liveness *liveness, mask open);
void list_releases(struct function *function, const struct liveness *liveness,
                   struct list *releases);
void free_liveness(struct liveness *liveness);

/* ---- growth.c ---- */

/* Marks the nodes that may gather garbage, and the messages that are received into a long life. */
void find_growth(struct function *function, const struct liveness *liveness);
/* Marks those whose frees must stay. Returns whether that changes the function's own slots. */
bool find_waste(struct function *function, const struct liveness *liveness);
/* The same for those that would gain nothing. */
bool find_needless_arenas(struct function *function, const struct liveness *liveness);

/* ---- keeping.c ---- */

void mark_rewired(struct function *function);
/* See `kept` in struct summary. */
uint64_t find_kept(const struct function *function);

/* ---- merges.c ---- */

void find_merges(struct function *function);

/* ---- parcels.c ---- */

void find_parcels(struct function *function);
struct relay *new_relay(struct node *from, struct node *to);
void tie_parcel(struct parcel *parcel, const struct reason *why);

#endif
