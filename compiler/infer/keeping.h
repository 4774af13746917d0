/* Whether a function keeps what it allocates, by storing it in a new item that it returns. growth.c
 * has the same question about loops. */
#ifndef POL_COMPILER_INFER_KEEPING_H
#define POL_COMPILER_INFER_KEEPING_H

#include "compiler/infer/plan.h"

enum {
    MOST_WRAPPERS = 8
};

bool is_of(const struct value *value, const struct node *node);
/* In any node, if `node` is NULL. */
bool allocates_in(const struct value *value, const struct node *node);
const struct value *base_of(const struct function *function, LLVMValueRef address);
/* The new item in which `user` stores `value`, or NULL. */
const struct value *keeper_of(const struct function *function, const struct value *user,
                              const struct value *value);
/* Whether it may cut parts off what it and its callees have built. */
bool rewires_its_items(const struct function *function);
/* Whether what `at` allocates may become garbage at each level of a recursion. */
bool recursion_drops(const struct function *function, const struct value *at);

#endif
