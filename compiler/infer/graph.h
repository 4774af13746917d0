/* The points-to graph of one function.
 *
 * A node is a class of memory: all that one pointer may point to. Nodes that may alias are unified,
 * each with an offset into the result. A field is a range of a node's bytes, with a directed edge
 * to what those bytes may hold. Offsets are taken modulo the node's stride, so an array is one
 * element.
 *
 * Two kinds of node are never unified, but infect what they meet. A NUMBER stands for bytes that
 * are used as anything but a pointer. An ESCAPED node is memory that we cannot follow, so all that
 * it leads to has escaped too. Bytes that are both a number and a pointer make their target escape,
 * which is how casts, unions and byte copies are handled. */
#ifndef POL_COMPILER_INFER_GRAPH_H
#define POL_COMPILER_INFER_GRAPH_H

#include "compiler/infer/support.h"

#include <llvm-c/Core.h>

/* The size of a range that has no known end. */
#define UNBOUNDED (INT64_C(1) << 40)

enum {
    WORD = 8
};

enum node_flags {
    POINTER = 1 << 0, /* a pointer points to it; with none of these three, it was only copied */
    NUMBER = 1 << 1,
    ESCAPED = 1 << 2,

    STACK = 1 << 3,
    HANDLE = 1 << 4,   /* the value of POL_AUTO; its first word leads to the items */
    COMPARED = 1 << 5, /* with a pointer that is not NULL */
    MESSAGE = 1 << 6,  /* the messages of a channel */

    /* A member of a struct that has a node of its own, so that indexing it does not blur the rest.
     * It is unified with its owner if it is ever used to reach the rest. */
    IN_NUMBERS = 1 << 7,
    IN_POINTERS = 1 << 8,
    IN_FIELD = 1 << 9,
    IN_FIRST = 1 << 27, /* its address is also that of the struct */
    COPIED = 1 << 28,   /* more than a word of it at once */
    HOLDS_POINTERS = 1 << 10,
    MOVED = 1 << 11,   /* a pointer to it is used beyond one word */
    OVERRUN = 1 << 12, /* or is moved backwards, or taken for a struct */

    /* What decides its region. An owner has these of all that it owns. */
    AUTO = 1 << 13,
    LIBC = 1 << 14,        /* from malloc */
    SCANNED = 1 << 15,     /* the collector would look for pointers in it */
    UNTYPED = 1 << 16,     /* in every word */
    NEEDED = 1 << 17,      /* the code needs its slot */
    ALLOCATED = 1 << 18,   /* by any call that adds to it, with a slot or without */
    GROWS = 1 << 19,       /* it may gather garbage */
    GROWS_GIVEN = 1 << 20, /* even if each message has a region of its own */
    SHARED = 1 << 21,      /* with a goroutine that was started */
    TIED = 1 << 22,        /* as a message, it cannot be given */
    FREED = 1 << 23,
    REPEATED = 1 << 24, /* malloc is called for it in a loop or a recursion */
    SIZABLE = 1 << 25,  /* or with a size that is not a small constant */
    WASTEFUL = 1 << 26, /* dropping its frees could cost memory or time */
    REWIRED = 1 << 29,  /* a pointer in it is changed after its item was built */
};

#define INTERIOR (IN_NUMBERS | IN_POINTERS | IN_FIELD)
#define REGION_FLAGS ((2 * WASTEFUL - AUTO) | REWIRED)

/* One step of the story of why something is not local. */
struct reason {
    LLVMValueRef place;
    const char *text;
    const char *advice; /* on the last step */
    const struct reason *cause;
};

/* What a pointer points to. Without a node it points to nothing, as NULL does. */
struct cell {
    struct node *node;
    int64_t offset;
};

struct field {
    int64_t offset, size;
    struct cell target;
    LLVMValueRef store; /* one that made the edge, or NULL */
    bool is_pointer;
};

/* A set of the lifetimes that a function keeps track of. */
__extension__ typedef unsigned __int128 mask;

/* What the plan of a function has found out about a node. */
struct node_plan {
    mask reach;            /* lifetimes that must last while a pointer to it does */
    mask near;             /* those of them that a channel does not pass on from its messages */
    struct slot *slot;     /* if the function makes its region */
    struct parcel *parcel; /* if it is part of a message */
    int bit;               /* of its own lifetime, or -1 */
    bool is_external;      /* a parameter or the result leads to it */
    bool is_direct;        /* even without going through a channel */
};

struct node {
    struct cell parent; /* where its offset 0 went, once it has been unified */
    unsigned flags;
    unsigned field_count, field_room;
    unsigned index;       /* in a summary */
    struct field *fields; /* in order, and disjoint */
    int64_t stride;
    struct node *owner; /* it lives in the region of this, and escapes with it */
    struct cell message;
    uint64_t origin; /* where it was first seen, to fold recursive structures; lowest wins */
    int64_t anchor;  /* the offset of what was seen there */
    const struct reason *why;  /* it escaped */
    const struct reason *note; /* why it grows, is tied or is wasteful */
    struct node *image;        /* its copy in the function's summary; there, the original */
    struct node_plan plan;
};

#define NO_ORIGIN UINT64_MAX

struct graph {
    struct list nodes;
    struct node *number;
    /* The instruction that is being modelled, its number, and what it does to a pointer. */
    LLVMValueRef here;
    uint64_t serial;
    const char *how;
    struct list joins, escapes; /* work that is left */
};

struct cell resolve(struct cell cell);
struct node *root_of(struct node *node);
/* The node whose region this one lives in. */
struct node *placement(struct node *node);

static inline bool is_followed(const struct node *node)
{
    return node && !(node->flags & (NUMBER | ESCAPED));
}

struct cell new_cell(struct graph *graph, unsigned flags);
struct cell escaped_cell(struct graph *graph, const struct reason *why);
const struct reason *new_reason(LLVMValueRef place, const char *text, const char *advice,
                                const struct reason *cause);

void add_flags(struct cell cell, unsigned flags);
void unify(struct graph *graph, struct cell a, struct cell b);
void escape(struct graph *graph, struct cell cell, const struct reason *why);
void add_stride(struct graph *graph, struct cell cell, int64_t stride);
void set_owner(struct graph *graph, struct cell cell, struct node *owner);

/* Each of these is an access to `size` bytes at a cell. The first gives what they point to. */
struct cell pointer_at(struct graph *graph, struct cell cell, int64_t size);
void store_pointer(struct graph *graph, struct cell cell, int64_t size, struct cell value);
void number_at(struct graph *graph, struct cell cell, int64_t size);
void copy_bytes(struct graph *graph, struct cell to, struct cell from, int64_t size);
struct cell message_of(struct graph *graph, struct cell channel);

/* Applies the rules about owners, until they all hold. */
void settle_owners(struct graph *graph);

/* The roots that a node has edges to, one for each `*cursor` from 0; NULL after the last. */
struct node *next_target(const struct node *node, unsigned *cursor, bool with_message);

static inline struct cell cell_plus(struct cell cell, int64_t offset)
{
    return (struct cell){cell.node, cell.offset + offset};
}

static inline struct cell cell_of(struct node *node)
{
    return (struct cell){node, 0};
}

#endif
