/* What the inference knows of libc's functions and Polder's. Any other is unknown code. */
#ifndef POL_COMPILER_INFER_LIBRARY_H
#define POL_COMPILER_INFER_LIBRARY_H

#include "compiler/infer/program.h"

enum library_kind {
    LIB_PLAIN,    /* it does only what its letters say */
    LIB_JUMP,     /* it leaves frames without returning to them, or ends our holds */
    LIB_EXPLICIT, /* it gives a region that the program manages */
    LIB_AUTO,
    LIB_NEW,
    LIB_NEW_ARRAY,
    LIB_ALLOC,
    LIB_ALLOC_BYTES,
    LIB_STRING,
    LIB_OBJECT,
    LIB_GROUP,
    LIB_REALLOC,
    LIB_SLICE_MAKE,
    LIB_SLICE_AT,
    LIB_SLICE_CUT,
    LIB_SLICE_APPEND,
    LIB_MAP_NEW,
    LIB_MAP_GET,
    LIB_MAP_INSERT,
    LIB_MAP_STORE,
    LIB_MAP_NEXT,
    LIB_SEND,
    LIB_RECEIVE,
    LIB_EXCHANGE_MANY,
    LIB_SELECT,
    LIB_START,
    LIB_SPAWN,
    LIB_PARALLEL_FOR,
    LIB_SORT,
    LIB_SEARCH,
    LIB_COPY,
    LIB_FILL,
    LIB_LIBC_MALLOC,
    LIB_LIBC_CALLOC,
    LIB_LIBC_STRDUP,
    LIB_LIBC_STRNDUP,
    LIB_LIBC_REALLOC,
    LIB_LIBC_FREE,
};

struct library_function {
    const char *names; /* with spaces between */
    enum library_kind kind;
    /* A letter for each fixed parameter that is a pointer. With none of them does the function keep
     * the pointer, or make it out of other memory:
     *   -  it moves no pointer through that memory, unless its kind says so
     *   b  it reads or writes the bytes from there on
     *   a  the same, and it returns that pointer
     *   i  the same, and it returns a pointer into those bytes
     *   n  it stores a pointer into the first parameter there
     *   r  it returns that pointer, and touches nothing
     *   f  a format of printf's; s: one of scanf's
     *   e  it escapes
     * A declaration with another number of pointers is taken for unknown code. */
    const char *pointers;
};

/* NULL if the call is to anything else. */
const struct library_function *library_function_for(struct program *program, LLVMValueRef call);

/* Its argument number `index` among those that are pointers. */
LLVMValueRef pointer_argument(LLVMValueRef call, unsigned index);

static inline bool is_libc_allocator(const struct library_function *known)
{
    return known && known->kind >= LIB_LIBC_MALLOC && known->kind <= LIB_LIBC_REALLOC;
}

#endif
