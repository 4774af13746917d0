/* Region inference: see docs/internals/inference.md. */
#ifndef POL_COMPILER_INFER_INFER_H
#define POL_COMPILER_INFER_INFER_H

#include <llvm-c/Core.h>
#include <stdbool.h>

struct inference_options {
    bool malloc;  /* infer regions for malloc's memory too */
    bool explain; /* report on each allocation */
    bool count;   /* have the program count its allocations */
    bool time;    /* report how long it took */
};

/* Transforms a linked program that has not been optimised. Returns false after printing why. */
bool infer_regions(LLVMModuleRef module, struct inference_options options);

#endif
