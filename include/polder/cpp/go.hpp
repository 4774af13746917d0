// Callables as goroutines.
#ifndef POL_CPP_GO_HPP
#define POL_CPP_GO_HPP

#include "../goroutine.h"
#include "error.hpp"
#include "message.hpp"

#include <cstdio>
#include <exception>

namespace polder
{
namespace detail
{

// As a default argument, the place of the call.
struct site {
    explicit site(const char *in = __builtin_FILE(), int at = __builtin_LINE()) : file(in), line(at)
    {
    }

    const char *file;
    int line;
};

// The runtime needs "file:line" as a string that lasts. A lambda's type is started in one place, so
// one string for each type serves. Any further place gets only its file.
template <typename Function> const char *site_text(site where)
{
    struct known {
        explicit known(site first) : place(first)
        {
            size_t length = std::strlen(first.file), room = sizeof text - 16;
            std::snprintf(text, sizeof text, "%.*s:%d", static_cast<int>(room),
                          first.file + (length > room ? length - room : 0), first.line);
        }

        site place;
        char text[128];
    };
    static const known kept(where);
    return kept.place.line == where.line && kept.place.file == where.file ? kept.text : where.file;
}

// Returns what it does if that is an int, else 0.
template <typename Function> int call(Function &function)
{
    if constexpr (std::is_same_v<std::invoke_result_t<Function &>, int>) {
        return function();
    } else {
        static_cast<void>(function());
        return 0;
    }
}

// A goroutine's argument. `words` has the bytes of the callable even if that is boxed, so that the
// goroutine holds the regions that its captures point into, and the collector sees those pointers
// until they are on its stack. `Runner` says how to call it, and what becomes of an exception.
template <typename Function, typename Runner> struct launch {
    Runner runner;
    Function *box;
    alignas(void *) unsigned char words[sizeof(Function)];

    Function take()
    {
        incoming<Function> in;
        std::memcpy(in.message(), is_boxed<Function> ? static_cast<void *>(&box) : words,
                    message_size<Function>);
        return in.take();
    }

    // NOLINTNEXTLINE(bugprone-exception-escape): it is to terminate where it was thrown.
    static void entry(void *argument) noexcept
    {
        launch *self = static_cast<launch *>(argument);
        Runner own = self->runner;
        own([self] {
            Function function = self->take();
            pol_impl_keep_alive(std::addressof(function));
            std::memset(self->words, 0, sizeof self->words);
            return call(function);
        });
    }
};

template <typename Runner, typename Callable>
int start(const pol_spawn_options *options, pol_group *members_of, Runner runner,
          Callable &&callable, site where)
{
    using Function = std::decay_t<Callable>;
    static_assert(std::is_invocable_v<Function &>, "polder: a goroutine takes no arguments");
    static constexpr pol_impl_routine routine = {launch<Function, Runner>::entry, "polder::go"};
    launch<Function, Runner> argument;
    std::memset(static_cast<void *>(&argument), 0, sizeof argument);
    argument.runner = runner;
    std::unique_ptr<Function> box;
    if constexpr (is_boxed<Function>) {
        box.reset(argument.box = new Function(std::forward<Callable>(callable)));
        std::memcpy(argument.words, static_cast<const void *>(argument.box), sizeof(Function));
    } else {
        Function copy(std::forward<Callable>(callable));
        if (!std::is_empty_v<Function>)
            std::memcpy(argument.words, static_cast<const void *>(std::addressof(copy)),
                        sizeof copy);
    }
    int result = pol_impl_start(&routine, &argument, sizeof argument, site_text<Function>(where),
                                members_of, options);
    if (result == POL_OK)
        argument.box = box.release();
    return result;
}

struct run_alone {
    template <typename Body> void operator()(Body body) const
    {
        body();
    }
};

} // namespace detail

/** Starts a copy of `callable`, or what is moved from it, as a goroutine. That holds the regions
 * that its captures point into. An exception that leaves it calls std::terminate. */
template <typename Callable> void go(Callable &&callable, detail::site where = detail::site())
{
    check(detail::start(nullptr, nullptr, detail::run_alone(), std::forward<Callable>(callable),
                        where));
}

template <typename Callable>
void go(const pol_spawn_options &options, Callable &&callable, detail::site where = detail::site())
{
    check(detail::start(&options, nullptr, detail::run_alone(), std::forward<Callable>(callable),
                        where));
}

/** pol_run for a callable. Rethrows its exception once the run is over. Else returns the error of
 * the run, or the int that the callable returned, or POL_OK. */
template <typename Callable> int run(const pol_config &config, Callable &&callable)
{
    struct first_goroutine {
        Callable &function;
        int result;
        std::exception_ptr thrown;

        static void entry(void *argument) noexcept
        {
            first_goroutine *self = static_cast<first_goroutine *>(argument);
            try {
                self->result = detail::call(self->function);
            } catch (...) {
                self->thrown = std::current_exception();
            }
        }
    } first = {callable, POL_OK, nullptr};
    int result = pol_run(&config, first_goroutine::entry, &first);
    if (first.thrown)
        std::rethrow_exception(first.thrown);
    return result != POL_OK ? result : first.result;
}

template <typename Callable> int run(Callable &&callable)
{
    return polder::run(pol_config(), std::forward<Callable>(callable));
}

} // namespace polder

#endif
