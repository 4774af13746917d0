/* What the models of calls share. */
#ifndef POL_COMPILER_INFER_CALLS_H
#define POL_COMPILER_INFER_CALLS_H

#include "compiler/infer/library.h"

/* ---- calls.c ---- */

struct cell argument(struct function *function, const struct value *call, unsigned index);
/* Its argument number `index` among those that are not pointers, or `otherwise`. */
int64_t number_argument(LLVMValueRef call, unsigned index, int64_t otherwise);
int64_t size_argument(LLVMValueRef call, unsigned index);
void add_event(struct function *function, struct value *at, struct cell cell, unsigned kinds);
LLVMValueRef constant_element(LLVMValueRef global, unsigned index);
void model_with_callback(struct function *function, struct value *at);

/* ---- library_calls.c ---- */

void model_library_call(struct function *function, struct value *at);

#endif
