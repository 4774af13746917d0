/* Changing signatures and calls, which LLVM's C API has no single function for. */
#ifndef POL_COMPILER_INFER_REWRITE_H
#define POL_COMPILER_INFER_REWRITE_H

#include "compiler/infer/program.h"

/* ---- rewrite.c ---- */

unsigned attribute_kind(const char *name);
LLVMAttributeRef new_attribute(const struct program *program, const char *name);
/* The function type with `count` more pointers after its parameters. */
LLVMTypeRef with_pointers(LLVMTypeRef type, size_t count);
/* Those of the result too. Each is a function or a call. */
void copy_parameter_attributes(LLVMValueRef from, LLVMValueRef to);
/* What decides how a function passes vectors, and whether it can be unwound. */
void copy_target_attributes(LLVMValueRef function, LLVMValueRef to);
/* A new internal function with `count` more pointers, and with the body that `function` had. */
LLVMValueRef move_body(const struct program *program, LLVMValueRef function, size_t count);

void place_before(LLVMBuilderRef builder, LLVMValueRef instruction);
/* Calls `callee` with the first `count` parameters of `caller`, and then `extra`, if any. */
LLVMValueRef forward_call(LLVMBuilderRef builder, LLVMValueRef caller, unsigned count,
                          LLVMValueRef callee, const struct list *extra);
void return_result(LLVMBuilderRef builder, LLVMValueRef call);
/* Replaces the call by one of `callee`, with `extra` after the same arguments. */
LLVMValueRef redirect_call(LLVMBuilderRef builder, LLVMValueRef call, LLVMValueRef callee,
                           const struct list *extra);

/* ---- helpers.c: the fast paths of slots, as functions that are always inlined ---- */

bool add_helpers(const struct program *program);
void remove_unused_helpers(const struct program *program);

#endif
