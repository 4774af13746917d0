/* Atomic operations, which the hooks must carry out themselves. All are sequentially consistent,
 * whatever was asked for: that last argument is left out. They are also right in an ordinary run.
 */
#include "hooks.h"

typedef uint8_t word8;
typedef uint16_t word16;
typedef uint32_t word32;
typedef uint64_t word64;
typedef __uint128_t word128;

/* Unlike the __atomic functions, this needs no libatomic for 16 bytes. */
#define SWAP(address, expected, wanted) __sync_val_compare_and_swap(address, expected, wanted)
#define LOAD_WIDE(address) SWAP(address, 0, 0)
#define LOAD(address) __atomic_load_n(address, __ATOMIC_SEQ_CST)

#define UPDATE(bits, load, name, kind, result)                                              \
    HOOK(word##bits, atomic##bits##_##name, volatile word##bits *address, word##bits value) \
    {                                                                                       \
        STEP(address, sizeof value, kind);                                                  \
        for (;;) {                                                                          \
            word##bits old = load(address);                                                 \
            if (SWAP(address, old, (word##bits)(result)) == old)                            \
                return old;                                                                 \
        }                                                                                   \
    }

#define COMPARE(bits, name)                                                         \
    HOOK(int, atomic##bits##_compare_exchange_##name, volatile word##bits *address, \
         word##bits *expected, word##bits wanted)                                   \
    {                                                                               \
        STEP(address, sizeof wanted, COMPARE_AND_SWAP);                             \
        word##bits hoped = *expected, found = SWAP(address, hoped, wanted);         \
        if (found != hoped)                                                         \
            *expected = found;                                                      \
        return found == hoped;                                                      \
    }

#define ATOMICS(bits, load)                                                             \
    HOOK(word##bits, atomic##bits##_load, volatile word##bits *address)                 \
    {                                                                                   \
        STEP(address, sizeof *address, ATOMIC_LOAD);                                    \
        return load(address);                                                           \
    }                                                                                   \
    HOOK(word##bits, atomic##bits##_compare_exchange_val, volatile word##bits *address, \
         word##bits expected, word##bits wanted)                                        \
    {                                                                                   \
        STEP(address, sizeof wanted, COMPARE_AND_SWAP);                                 \
        return SWAP(address, expected, wanted);                                         \
    }                                                                                   \
    COMPARE(bits, strong)                                                               \
    COMPARE(bits, weak)                                                                 \
    UPDATE(bits, load, store, ATOMIC_STORE, value)                                      \
    UPDATE(bits, load, exchange, ATOMIC_UPDATE, value)                                  \
    UPDATE(bits, load, fetch_add, ATOMIC_UPDATE, old + value)                           \
    UPDATE(bits, load, fetch_sub, ATOMIC_UPDATE, old - value)                           \
    UPDATE(bits, load, fetch_and, ATOMIC_UPDATE, old &value)                            \
    UPDATE(bits, load, fetch_or, ATOMIC_UPDATE, old | value)                            \
    UPDATE(bits, load, fetch_xor, ATOMIC_UPDATE, old ^ value)                           \
    UPDATE(bits, load, fetch_nand, ATOMIC_UPDATE, ~(old & value))

ATOMICS(8, LOAD)
ATOMICS(16, LOAD)
ATOMICS(32, LOAD)
ATOMICS(64, LOAD)
ATOMICS(128, LOAD_WIDE)

HOOK(void, atomic_thread_fence, void)
{
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
}

HOOK(void, atomic_signal_fence, void)
{
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
}
