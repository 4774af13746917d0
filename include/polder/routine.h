/* Starting a goroutine with typed arguments. */
#ifndef POL_ROUTINE_H
#define POL_ROUTINE_H

#include "goroutine.h"

/**
 * `POL_ROUTINE(fn, types...)`, at file scope after `fn` is declared, lets `fn` be started as a
 * goroutine. List exactly the types of its 0 to 8 parameters. What `fn` returns is ignored, except
 * by POL_GO_TRY.
 */
#define POL_ROUTINE(...) POL_IMPL_ROUTINE(POL_IMPL_ARITY(__VA_ARGS__), __VA_ARGS__)

/**
 * `POL_GO(fn, args...)` starts a goroutine, which holds every region of the caller's that an
 * argument names or points into. Returns POL_OK or POL_ENOMEM.
 */
#define POL_GO(...) POL_IMPL_START(__VA_ARGS__, POL_IMPL_HERE, NULL, NULL)

/** `POL_GO_IN(group, fn, args...)` starts a goroutine as a member of `group`. */
#define POL_GO_IN(group, ...) POL_IMPL_START(__VA_ARGS__, POL_IMPL_HERE, (group), NULL)

/** `POL_SPAWN(&options, fn, args...)` starts a goroutine with pol_spawn_options. */
#define POL_SPAWN(options, ...) POL_IMPL_START(__VA_ARGS__, POL_IMPL_HERE, NULL, (options))

/**
 * `POL_GO_TRY(group, fn, args...)` is POL_GO_IN for an `fn` that returns `int`. A negative result
 * goes to pol_group_fail. So does the error of a start that fails, which is returned as well.
 */
#define POL_GO_TRY(group, ...) \
    POL_IMPL_TRY(__VA_ARGS__, POL_IMPL_HERE, (group), POL_IMPL_TRYING(pol_spawn_options))

/**
 * `POL_SPAWN_TRY(&options, fn, args...)` is POL_GO_TRY with options, which must name a group. A
 * start that is refused because of `.no_wait` does not fail the group.
 */
#define POL_SPAWN_TRY(options, ...) \
    POL_IMPL_TRY(__VA_ARGS__, POL_IMPL_HERE, POL_IMPL_TRYING(pol_group), (options))

#define POL_IMPL_TRY(fn, ...) \
    ((void)sizeof(POL_IMPL_REQUIRE_INT(pol_impl_returns_int_##fn)), POL_IMPL_START(fn, __VA_ARGS__))

static inline void pol_impl_routine_returned(int result)
{
    if (result < 0)
        pol_impl_routine_failed(result);
}

/* The constant is there to be missed: calling an undeclared function is only a warning. */
#define POL_IMPL_START(fn, ...) \
    ((void)pol_impl_missing_POL_ROUTINE_for_##fn, pol_impl_go_##fn(__VA_ARGS__))

/* POL_IMPL_PASSED is the type that a parameter really has: no array, and no qualifier. */
#define POL_IMPL_OTHER_TYPES(fn) "POL_ROUTINE: list exactly the parameter types of " #fn
#define POL_IMPL_NOT_INT "POL_GO_TRY: the routine must return int"
#ifdef __cplusplus
extern "C++" {
template <bool is_int> struct pol_impl_require_int {
    static_assert(is_int, POL_IMPL_NOT_INT);
};
template <typename T> T pol_impl_by_value(T);
template <typename... Parameters> struct pol_impl_takes {
    template <typename Result> static char (&two_if_so(Result (*)(Parameters...)))[2];
    static char two_if_so(...);
    typedef int (*returns_int)(Parameters...);
    static char (&two_if_int(returns_int))[2];
    template <typename Result> static char two_if_int(Result (*)(Parameters...));
    static char two_if_int(...);
    static returns_int if_int(returns_int function)
    {
        return function;
    }
    template <typename Result> static returns_int if_int(Result (*)(Parameters...))
    {
        return nullptr;
    }
    static returns_int if_int(...);
};
template <typename... Parameters>
pol_impl_takes<Parameters...> pol_impl_like(void (*)(Parameters...));
}
#define POL_IMPL_REQUIRE_INT(is_int) pol_impl_require_int<is_int>
#define POL_IMPL_RETURNS_INT(fn, types) \
    (sizeof decltype(pol_impl_like((void(*) types)0))::two_if_int(fn) == 2)
#define POL_IMPL_CALL_IF_INT(fn, types, arguments) \
    decltype(pol_impl_like((void(*) types)0))::if_int(fn) arguments
#define POL_IMPL_PASSED(type) decltype(pol_impl_by_value(*(__typeof__(type) *)0))
#define POL_IMPL_CHECK_ROUTINE(fn, call, types)                                         \
    static_assert(sizeof decltype(pol_impl_like((void(*) types)0))::two_if_so(fn) == 2, \
                  POL_IMPL_OTHER_TYPES(fn));                                            \
    static_assert(__is_trivially_copyable(pol_impl_arguments_##fn),                     \
                  "POL_ROUTINE: the arguments of " #fn " are copied as bytes, so pass a pointer")
#else
#define POL_IMPL_REQUIRE_INT(is_int)              \
    struct {                                      \
        _Static_assert(is_int, POL_IMPL_NOT_INT); \
        char one;                                 \
    }
#define POL_IMPL_RETURNS_INT(fn, types) \
    __extension__ __builtin_types_compatible_p(__typeof__(*fn), int types)
#define POL_IMPL_CALL_IF_INT(fn, types, arguments) \
    __builtin_choose_expr(POL_IMPL_RETURNS_INT(fn, types), fn arguments, 0)
#define POL_IMPL_PASSED(type) __typeof__((void)0, *(__typeof__(type) *)0)
#define POL_IMPL_CHECK_ROUTINE(fn, call, types)                                              \
    _Static_assert(                                                                          \
        __extension__ __builtin_types_compatible_p(__typeof__(*fn), __typeof__(call) types), \
        POL_IMPL_OTHER_TYPES(fn))
#endif

#define POL_IMPL_ARITY(...) POL_IMPL_TENTH(__VA_ARGS__, 8, 7, 6, 5, 4, 3, 2, 1, 0, unused)
#define POL_IMPL_TENTH(fn, t1, t2, t3, t4, t5, t6, t7, t8, arity, ...) arity
#define POL_IMPL_FIRST(fn, ...) fn

#define POL_IMPL_EACH_0(make, fn)
#define POL_IMPL_EACH_1(make, fn, t1) POL_IMPL_EACH_0(make, fn) make(t1, 1)
#define POL_IMPL_EACH_2(make, fn, t1, t2) POL_IMPL_EACH_1(make, fn, t1) make(t2, 2)
#define POL_IMPL_EACH_3(make, fn, t1, t2, t3) POL_IMPL_EACH_2(make, fn, t1, t2) make(t3, 3)
#define POL_IMPL_EACH_4(make, fn, t1, t2, t3, t4) POL_IMPL_EACH_3(make, fn, t1, t2, t3) make(t4, 4)
#define POL_IMPL_EACH_5(make, fn, t1, t2, t3, t4, t5) \
    POL_IMPL_EACH_4(make, fn, t1, t2, t3, t4) make(t5, 5)
#define POL_IMPL_EACH_6(make, fn, t1, t2, t3, t4, t5, t6) \
    POL_IMPL_EACH_5(make, fn, t1, t2, t3, t4, t5) make(t6, 6)
#define POL_IMPL_EACH_7(make, fn, t1, t2, t3, t4, t5, t6, t7) \
    POL_IMPL_EACH_6(make, fn, t1, t2, t3, t4, t5, t6) make(t7, 7)
#define POL_IMPL_EACH_8(make, fn, t1, t2, t3, t4, t5, t6, t7, t8) \
    POL_IMPL_EACH_7(make, fn, t1, t2, t3, t4, t5, t6, t7) make(t8, 8)

#define POL_IMPL_PASS_0
#define POL_IMPL_PASS_1 pol_impl_copy.arg1
#define POL_IMPL_PASS_2 POL_IMPL_PASS_1, pol_impl_copy.arg2
#define POL_IMPL_PASS_3 POL_IMPL_PASS_2, pol_impl_copy.arg3
#define POL_IMPL_PASS_4 POL_IMPL_PASS_3, pol_impl_copy.arg4
#define POL_IMPL_PASS_5 POL_IMPL_PASS_4, pol_impl_copy.arg5
#define POL_IMPL_PASS_6 POL_IMPL_PASS_5, pol_impl_copy.arg6
#define POL_IMPL_PASS_7 POL_IMPL_PASS_6, pol_impl_copy.arg7
#define POL_IMPL_PASS_8 POL_IMPL_PASS_7, pol_impl_copy.arg8

#define POL_IMPL_TYPES_0(fn) (void)
#define POL_IMPL_TYPES_1(fn, ...) (__VA_ARGS__)
#define POL_IMPL_TYPES_2 POL_IMPL_TYPES_1
#define POL_IMPL_TYPES_3 POL_IMPL_TYPES_1
#define POL_IMPL_TYPES_4 POL_IMPL_TYPES_1
#define POL_IMPL_TYPES_5 POL_IMPL_TYPES_1
#define POL_IMPL_TYPES_6 POL_IMPL_TYPES_1
#define POL_IMPL_TYPES_7 POL_IMPL_TYPES_1
#define POL_IMPL_TYPES_8 POL_IMPL_TYPES_1

#define POL_IMPL_MEMBER(type, n) POL_IMPL_PASSED(type) arg##n;
#define POL_IMPL_PARAMETER(type, n) POL_IMPL_PASSED(type) pol_impl_arg##n,
#define POL_IMPL_PACK(type, n)                                         \
    __builtin_memcpy(pol_impl_bytes + offsetof(pol_impl_pack, arg##n), \
                     (const void *)&pol_impl_arg##n, sizeof(POL_IMPL_PASSED(type)));

#define POL_IMPL_ROUTINE(arity, ...) \
    POL_IMPL_ROUTINE_(arity, POL_IMPL_FIRST(__VA_ARGS__, unused), __VA_ARGS__)
#define POL_IMPL_ROUTINE_(arity, fn, ...) POL_IMPL_WRAPPERS(arity, fn, __VA_ARGS__)

/* Padding is zeroed, since a stale word there would share a region. The entry wipes the packed
 * arguments, which are roots: they would keep alive whatever the goroutine was first given. */
#define POL_IMPL_WRAPPERS(arity, fn, ...)                                                         \
    struct pol_impl_arguments_##fn {                                                              \
        POL_IMPL_EACH_##arity(POL_IMPL_MEMBER, __VA_ARGS__) char end;                             \
    };                                                                                            \
    enum {                                                                                        \
        pol_impl_returns_int_##fn = POL_IMPL_RETURNS_INT(fn, POL_IMPL_TYPES_##arity(__VA_ARGS__)) \
    };                                                                                            \
    static inline void pol_impl_entry_##fn(void *pol_impl_packed)                                 \
    {                                                                                             \
        struct pol_impl_arguments_##fn pol_impl_copy;                                             \
        POL_IMPL_CHECK_ROUTINE(fn, fn(POL_IMPL_PASS_##arity),                                     \
                               POL_IMPL_TYPES_##arity(__VA_ARGS__));                              \
        __builtin_memcpy((void *)&pol_impl_copy, pol_impl_packed,                                 \
                         offsetof(struct pol_impl_arguments_##fn, end));                          \
        __builtin_memset(pol_impl_packed, 0, offsetof(struct pol_impl_arguments_##fn, end));      \
        if (POL_IMPL_RETURNS_INT(fn, POL_IMPL_TYPES_##arity(__VA_ARGS__)))                        \
            pol_impl_routine_returned(POL_IMPL_CALL_IF_INT(                                       \
                fn, POL_IMPL_TYPES_##arity(__VA_ARGS__), (POL_IMPL_PASS_##arity)));               \
        else                                                                                      \
            (void)fn(POL_IMPL_PASS_##arity);                                                      \
    }                                                                                             \
    enum {                                                                                        \
        pol_impl_missing_POL_ROUTINE_for_##fn                                                     \
    };                                                                                            \
    __attribute__((unused)) static inline int pol_impl_go_##fn(                                   \
        POL_IMPL_EACH_##arity(POL_IMPL_PARAMETER, __VA_ARGS__) const char *pol_impl_site,         \
        pol_group *pol_impl_group, const pol_spawn_options *pol_impl_options)                     \
    {                                                                                             \
        typedef struct pol_impl_arguments_##fn pol_impl_pack;                                     \
        static const pol_impl_routine pol_impl_this = {pol_impl_entry_##fn, #fn};                 \
        unsigned char pol_impl_bytes[sizeof(pol_impl_pack)] __attribute__((aligned(8))) = {0};    \
        POL_IMPL_EACH_##arity(POL_IMPL_PACK, __VA_ARGS__) return pol_impl_start(                  \
            &pol_impl_this, pol_impl_bytes, offsetof(pol_impl_pack, end), pol_impl_site,          \
            pol_impl_group, pol_impl_options);                                                    \
    }                                                                                             \
    struct pol_impl_arguments_##fn

#endif
