/* What the stages of the inference know about a program. They run in this order:
 *
 *   prepare.c      puts local variables in registers, and resolves calls through pointers
 *   program.c      visits the functions, callees first, and for each runs
 *     model.c        which builds its points-to graph, with calls.c and library.c,
 *     plan.c         which decides its regions, with liveness.c, growth.c, keeping.c, parcels.c
 *                    and merges.c, and
 *     summary.c      which keeps the part of the graph that callers need
 *   explain.c      reports on each allocation
 *   transform.c    changes the code */
#ifndef POL_COMPILER_INFER_PROGRAM_H
#define POL_COMPILER_INFER_PROGRAM_H

#include "compiler/infer/graph.h"
#include "compiler/infer/infer.h"

#include <llvm-c/Target.h>

struct program {
    LLVMModuleRef module;
    LLVMContextRef context;
    LLVMTargetDataRef layout;
    struct inference_options options;
    struct list functions; /* callees first */
    struct map by_value;   /* the functions; and what is known of the library's */
    struct map types;      /* whether each has a pointer in it */
    uint64_t values;
    bool has_auto;
    bool jumps;             /* it has a setjmp or a longjmp */
    bool has_current_group; /* it calls pol_group_current */
};

struct block {
    LLVMBasicBlockRef ref;
    unsigned index;
    unsigned first, after_phis, end; /* its values */
    struct list predecessors, successors;
    unsigned loop; /* its component of the flow graph */
    bool is_in_loop;
};

/* A parameter, or an instruction that can be reached. */
struct value {
    LLVMValueRef ref;
    struct block *block; /* NULL for a parameter */
    LLVMOpcode opcode;
    /* The rest is made anew by each analysis of the function. */
    struct cell cell;  /* for a struct in registers, a node that stands for it */
    struct call *call; /* if it calls or starts a function that has a summary */
    const struct library_function *library;
    struct event *events;
    bool allocates;     /* any memory, as far as we know */
    bool may_jump;      /* it leads to a longjmp */
    bool calls_unknown; /* or to code that might */
};

enum event_kinds {
    USES_SLOT = 1,
    ALLOCATES = 2,
    FREES = 4,
    SENDS = 8,
    RECEIVES = 16,
    BY_MESSAGE = 32 /* in a callee, which reaches the node only through a channel */
};

/* Something that an instruction does to a node. */
struct event {
    struct event *next; /* of the same instruction */
    struct value *at;
    struct node *node;
    unsigned kinds;
};

enum {
    MOST_RELEASED_PARAMETERS = 4
};

struct call {
    struct value *at;
    struct function *caller, *callee;
    struct node **nodes; /* the caller's, for each of the summary's */
    bool is_start;
    struct young *young; /* if its result has a region of its own at first */
    /* For each region that the callee can release early: the caller's slot, or NULL while the
     * caller protects it. */
    struct slot *grants[MOST_RELEASED_PARAMETERS];
};

/* A region that came with a message of one channel may go on with one of another. */
struct relay {
    struct node *from, *to; /* the nodes of the messages */
};

/* The part of a function's graph that its parameters and its result lead to. */
struct summary {
    struct list nodes;
    struct cell *ends;   /* each parameter, and then the result */
    struct list regions; /* the nodes whose slots are passed to it, in order */
    struct list relays;
    bool allocates, may_jump, calls_unknown;
    bool repeats;    /* it may allocate many items */
    bool only_frees; /* it has no other effect */
    uint64_t kept;   /* it makes one item, returns it, and stores these parameters in it */
};

enum slot_kind {
    SLOT_REGION,
    SLOT_ARENA,
    SLOT_PARCEL,  /* for a message that has a region of its own */
    SLOT_GRANTED, /* the caller's, which this function may release */
};

/* Where a function keeps a region that it makes or releases. */
struct slot {
    enum slot_kind kind;
    mask bits;
    unsigned flags;    /* of all its nodes */
    bool links_global; /* its items may point into pol_global() */
    struct list links; /* the nodes of other regions that they may point to */
    struct value *first_use;
    const struct reason *note;
    unsigned parameter; /* of a granted one */
    bool is_granted;    /* by any caller */
    bool has_buffer;    /* in the frame, for its first items */
    LLVMValueRef ref;
};

/* The nodes of a channel's messages, and of all that shares memory with them. */
struct parcel {
    struct list nodes;
    struct slot slot;
    bool is_external;
    bool is_given; /* if it is external: as far as this function can tell */
};

/* See merges.c. */
struct young {
    struct call *call;
    struct slot slot;
    LLVMValueRef home;  /* the slot of its class */
    struct list merges; /* the instructions before which it is merged into its home */
    struct list releases;
};

/* The lifetimes that end after an instruction, or if that is NULL as a block begins. */
struct release {
    struct block *block;
    struct value *after;
    mask bits;
};

struct function {
    struct program *program;
    LLVMValueRef ref;
    const char *name;
    size_t index;
    uint64_t serial;      /* of its first value, in the program */
    struct value *values; /* parameters first; a definition comes before its uses, but for phis */
    unsigned parameter_count, value_count;
    struct list blocks;
    struct map places; /* its values and blocks, by their references */
    struct list callees, callers;
    unsigned component;
    bool is_recursive, has_loops;
    bool is_foreign_callee; /* code that we cannot see may be below it on the stack */
    bool is_below_recursion;
    const char *opaque; /* why nothing in it can be followed, or NULL */
    const char *fixed;  /* why its signature must stay, or NULL */

    unsigned rounds;
    bool is_stale;
    struct graph graph;
    struct cell result;
    struct list events, calls;
    struct list slots, parcels, relays, releases;
    struct slot *granted[MOST_RELEASED_PARAMETERS];
    unsigned granted_count;
    struct summary summary;

    struct list incoming; /* the calls to it, once all is analysed */
    LLVMValueRef with_regions, thunk;
};

/* ---- body.c ---- */

void read_body(struct function *function);
/* NULL for a constant, or an instruction that cannot be reached. */
struct value *value_of(const struct function *function, LLVMValueRef ref);
struct block *block_of(const struct function *function, LLVMBasicBlockRef ref);
const char *name_of(LLVMValueRef value);
bool has_attribute(LLVMValueRef function, const char *name);
bool has_local_linkage(LLVMValueRef global);
bool is_pointer_type(LLVMTypeRef type);
bool is_call(LLVMValueRef value);
/* Whether the value is an integer constant, and which. */
bool is_constant(LLVMValueRef value, int64_t *number);

static inline unsigned index_of(const struct function *function, const struct value *value)
{
    return (unsigned)(value - function->values);
}

/* ---- prepare.c ---- */

bool prepare_module(struct program *program);

/* ---- program.c ---- */

void analyse_program(struct program *program);
/* The function, if its definition is here and is the one that will run. */
struct function *function_of(const struct program *program, LLVMValueRef ref);
struct function *direct_callee(const struct program *program, LLVMValueRef call);

/* ---- model.c, calls.c ---- */

void model_function(struct function *function);
void model_call(struct function *function, struct value *call);
/* The function that a call of the library's starts or calls back, if it is known. */
struct function *callback_of(const struct program *program, LLVMValueRef call);
/* Of an item of a constant pol_type that needs no more alignment than a word; else 0. */
int64_t size_in_words(LLVMValueRef type);
struct cell cell_for(struct function *function, LLVMValueRef ref);
bool has_pointers(struct program *program, LLVMTypeRef type);
void escape_operands(struct function *function, struct value *value, const struct reason *why);

/* ---- plan.c ---- */

void plan_function(struct function *function);
/* The parcel that the node is given with, if each message may have a region of its own. */
struct parcel *given_with(const struct node *node);

/* ---- merges.c ---- */

/* Whether young structures may be merged into the slot's region. */
bool takes_merges(const struct slot *slot);

/* ---- summary.c ---- */

/* Sets `is_external` and `is_direct`, and returns the external nodes. The caller frees the list. */
struct list find_external(struct function *function);
/* Keeps the summary small, and that of a recursive function finite. */
void fold_external(struct function *function);
void keep_last_summary(struct function *function);
/* Returns whether it changed. */
bool summarize(struct function *function);
/* Copies a summary into a graph, and returns the copy of each node. */
struct node **instantiate(struct graph *graph, const struct summary *summary);
struct cell copied_cell(struct node *const *copies, struct cell cell);
/* Whether what one end leads to is apart from all the others, and has none of `flags`; and the
 * others have none of `other_flags`. */
bool is_isolated(const struct function *callee, unsigned end, unsigned flags, unsigned other_flags);

/* ---- explain.c, transform.c ---- */

void explain_program(const struct program *program);
/* "file.c:12", for the first use of the slot. */
const char *region_name(const struct function *function, const struct slot *slot);
bool transform_program(struct program *program);

#endif
