/* The AArch64 half of platform/context.h. `modes` holds FPCR. */
#ifndef POL_PLATFORM_CONTEXT_AARCH64_H
#define POL_PLATFORM_CONTEXT_AARCH64_H

#define CONTEXT_RED_ZONE 0
#define CONTEXT_REGISTERS 31

#define CLOBBERS                                                                                   \
    "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13", "x14", "x15", "x16", "x17",    \
        "x18", "x19", "x20", "x21", "x22", "x23", "x24", "x25", "x26", "x27", "x28", "x30", "v0",  \
        "v1", "v2", "v3", "v4", "v5", "v6", "v7", "v8", "v9", "v10", "v11", "v12", "v13", "v14",   \
        "v15", "v16", "v17", "v18", "v19", "v20", "v21", "v22", "v23", "v24", "v25", "v26", "v27", \
        "v28", "v29", "v30", "v31", "cc", "memory"

#define SAVE_FRAME         \
    "mov x4, sp\n\t"       \
    "adr x5, 1f\n\t"       \
    "mrs x6, fpcr\n\t"     \
    "stp x4, x5, [x0]\n\t" \
    "stp x29, x6, [x0, #16]\n\t"

/* `hint #36` is the landing pad that branch target identification asks of an indirect jump. */
static ALWAYS_INLINE void context_jump(struct context *from, const struct context *to,
                                       _Atomic uint8_t *flag, uint8_t value)
{
    register struct context *x0 __asm__("x0") = from;
    register const struct context *x1 __asm__("x1") = to;
    register _Atomic uint8_t *x2 __asm__("x2") = flag;
    register uint64_t x3 __asm__("x3") = value;
    __asm__ volatile(SAVE_FRAME "ldp x4, x5, [x1]\n\t"
                                "ldp x29, x7, [x1, #16]\n\t"
                                "cmp x6, x7\n\t"
                                "b.eq 2f\n\t"
                                "msr fpcr, x7\n"
                                "2:\n\t"
                                "mov sp, x4\n\t"
                                "stlrb w3, [x2]\n\t"
                                "br x5\n"
                                "1:\n\t"
                                "hint #36"
                     : "+r"(x0), "+r"(x1), "+r"(x2), "+r"(x3)
                     :
                     : CLOBBERS);
}

static ALWAYS_INLINE void context_save(struct context *context)
{
    register struct context *x0 __asm__("x0") = context;
    __asm__ volatile(SAVE_FRAME "1:" : "+r"(x0) : : CLOBBERS);
}

static inline void context_inherit_modes(struct context *context)
{
    __asm__ volatile("mrs %0, fpcr" : "=r"(context->modes));
}

static inline struct context context_interrupted(const ucontext_t *interrupted)
{
    return (struct context){.sp = interrupted->uc_mcontext.sp,
                            .pc = interrupted->uc_mcontext.pc,
                            .fp = interrupted->uc_mcontext.regs[29]};
}

static inline const uintptr_t *context_registers(const ucontext_t *interrupted)
{
    return (const uintptr_t *)interrupted->uc_mcontext.regs;
}

/* At `svc #0`, to restart it, or just after it. The page before may not be mapped. */
UNSANITIZED static inline bool context_in_system_call(const ucontext_t *interrupted)
{
    const uint32_t *next = (const uint32_t *)interrupted->uc_mcontext.pc, svc = 0xd4000001;
    return next[0] == svc || ((uintptr_t)next % 4096 != 0 && next[-1] == svc);
}

#endif
