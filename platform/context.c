/* The outermost frame of every goroutine. Its return address is marked undefined, which is where
 * unwinders stop. */
#include "platform/context.h"

#if defined(__x86_64__)
#define CALL_FRAME_POINTER \
    ".cfi_undefined rip\n\tmovq %rbp, %rax\n\txorl %ebp, %ebp\n\tcallq *%rax\n\tud2\n\t"
#else
#define CALL_FRAME_POINTER \
    ".cfi_undefined x30\n\thint #36\n\tmov x0, x29\n\tmov x29, xzr\n\tblr x0\n\tbrk #0\n\t"
#endif

__asm__(".pushsection .text\n\t"
        ".globl pol__context_entry\n\t"
        ".hidden pol__context_entry\n\t"
        ".type pol__context_entry, %function\n\t"
        ".p2align 4\n"
        "pol__context_entry:\n\t"
        ".cfi_startproc\n\t" CALL_FRAME_POINTER ".cfi_endproc\n\t"
        ".size pol__context_entry, . - pol__context_entry\n\t"
        ".popsection");
