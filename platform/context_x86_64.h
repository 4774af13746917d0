/* The x86-64 half of platform/context.h. `modes` holds MXCSR and, above it, the x87 control word.
 */
#ifndef POL_PLATFORM_CONTEXT_X86_64_H
#define POL_PLATFORM_CONTEXT_X86_64_H

#define CONTEXT_RED_ZONE 128
#define CONTEXT_REGISTERS 15

#if defined(__AVX512F__)
#define CLOBBERS_AVX512                                                                           \
    , "xmm16", "xmm17", "xmm18", "xmm19", "xmm20", "xmm21", "xmm22", "xmm23", "xmm24", "xmm25",   \
        "xmm26", "xmm27", "xmm28", "xmm29", "xmm30", "xmm31", "k0", "k1", "k2", "k3", "k4", "k5", \
        "k6", "k7"
#else
#define CLOBBERS_AVX512
#endif

#if defined(__APX_F__) || defined(__EGPR__)
#define CLOBBERS_APX                                                                             \
    , "r16", "r17", "r18", "r19", "r20", "r21", "r22", "r23", "r24", "r25", "r26", "r27", "r28", \
        "r29", "r30", "r31"
#else
#define CLOBBERS_APX
#endif

#define CLOBBERS                                                                                \
    "rax", "rbx", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15", "xmm0", "xmm1", "xmm2", \
        "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12",      \
        "xmm13", "xmm14", "xmm15", "st", "st(1)", "st(2)", "st(3)", "st(4)", "st(5)", "st(6)",  \
        "st(7)", "cc", "memory" CLOBBERS_AVX512 CLOBBERS_APX

#define SAVE_FRAME              \
    "leaq 1f(%%rip), %%rax\n\t" \
    "movq %%rsp, 0(%%rdi)\n\t"  \
    "movq %%rax, 8(%%rdi)\n\t"  \
    "movq %%rbp, 16(%%rdi)\n\t"

/* Loading the modes is slow and they seldom differ. The jump, unlike a return, is predicted. */
static ALWAYS_INLINE void context_jump(struct context *from, const struct context *to,
                                       _Atomic uint8_t *flag, uint8_t value)
{
    __asm__ volatile("stmxcsr 24(%%rdi)\n\t"
                     "fnstcw 28(%%rdi)\n\t" SAVE_FRAME "movl 24(%%rdi), %%eax\n\t"
                     "movzwl 28(%%rdi), %%ebx\n\t"
                     "xorl 24(%%rsi), %%eax\n\t"
                     "xorw 28(%%rsi), %%bx\n\t"
                     "orl %%ebx, %%eax\n\t"
                     "jz 2f\n\t"
                     "ldmxcsr 24(%%rsi)\n\t"
                     "fldcw 28(%%rsi)\n"
                     "2:\n\t"
                     "movq 0(%%rsi), %%rsp\n\t"
                     "movq 16(%%rsi), %%rbp\n\t"
                     "movb %%cl, (%%rdx)\n\t"
                     "jmpq *8(%%rsi)\n"
                     "1:"
                     : "+D"(from), "+S"(to), "+d"(flag), "+c"(value)
                     :
                     : CLOBBERS);
}

static ALWAYS_INLINE void context_save(struct context *context)
{
    __asm__ volatile(SAVE_FRAME "1:" : "+D"(context) : : CLOBBERS);
}

static inline void context_inherit_modes(struct context *context)
{
    __asm__ volatile("stmxcsr 24(%0)\n\tfnstcw 28(%0)" : : "r"(context) : "memory");
}

static inline struct context context_interrupted(const ucontext_t *interrupted)
{
    const greg_t *registers = interrupted->uc_mcontext.gregs;
    return (struct context){.sp = (uintptr_t)registers[REG_RSP],
                            .pc = (uintptr_t)registers[REG_RIP],
                            .fp = (uintptr_t)registers[REG_RBP]};
}

static inline const uintptr_t *context_registers(const ucontext_t *interrupted)
{
    return (const uintptr_t *)interrupted->uc_mcontext.gregs;
}

/* `syscall` leaves the address after it in rcx. To restart it, the kernel steps back two bytes. */
static inline bool context_in_system_call(const ucontext_t *interrupted)
{
    const greg_t *registers = interrupted->uc_mcontext.gregs;
    uintptr_t ahead = (uintptr_t)registers[REG_RCX] - (uintptr_t)registers[REG_RIP];
    return ahead == 0 || ahead == 2;
}

#endif
