// Select, with a function for each case.
#ifndef POL_CPP_SELECT_HPP
#define POL_CPP_SELECT_HPP

#include "chan.hpp"

namespace polder
{
namespace detail
{

// A case gives its pol_case in prepare(), learns in settle() whether it moved a message, and then,
// if it is the one that fired, calls its function in run().

template <typename T, typename Function> struct recv_case {
    pol_case prepare()
    {
        value.reset();
        return pol_impl_recv_case(channel.pol_impl_channel(), in.message(), message_size<T>);
    }
    void settle(bool moved)
    {
        if (moved)
            value.emplace(in.take());
    }
    void run(bool)
    {
        function(std::move(value));
    }

    const chan<T> &channel;
    Function function;
    incoming<T> in = {};
    std::optional<T> value = {};
};

template <typename T, typename Value, typename Function> struct send_case {
    pol_case prepare()
    {
        out.emplace(static_cast<Value>(value));
        return pol_impl_case(POL_CASE_SEND, channel.pol_impl_channel(), out->message(),
                             message_size<T>, nullptr);
    }
    void settle(bool moved)
    {
        if (moved)
            out->sent();
        else if (out)
            out->take_back();
        out.reset();
    }
    void run(bool moved)
    {
        function(moved);
    }

    const chan<T> &channel;
    Value value;
    Function function;
    std::optional<outgoing<T>> out = {};
};

template <typename Function> struct ready_case {
    pol_case prepare()
    {
        return pol_impl_recv_case(channel, nullptr, 0);
    }
    void settle(bool)
    {
    }
    void run(bool)
    {
        function();
    }

    pol_chan *channel;
    Function function;
};

} // namespace detail

/** A case that receives, and calls `function(std::optional<T>)`. Empty means closed. */
template <typename T, typename Function>
detail::recv_case<T, Function> on_recv(const chan<T> &channel, Function function)
{
    return {channel, std::move(function)};
}

/** A case that sends, and calls `function(bool)`. False means closed. Unless it is sent, the caller
 * keeps `value`. */
template <typename T, typename Function>
detail::send_case<T, T &&, Function>
on_send(const chan<T> &channel, typename chan<T>::value_type &&value, Function function)
{
    return {channel, std::move(value), std::move(function)};
}

template <typename T, typename Function>
detail::send_case<T, const T &, Function>
on_send(const chan<T> &channel, const typename chan<T>::value_type &value, Function function)
{
    return {channel, value, std::move(function)};
}

/** A case that receives from a channel of C's, such as a timer or a group's done(), discards the
 * message, and calls `function()`. */
template <typename Function>
detail::ready_case<Function> on_ready(pol_chan *channel, Function function)
{
    return {channel, std::move(function)};
}

/** Carries out one case, and returns its index; or POL_ETIMEDOUT or POL_ECANCELED. Cases refer to
 * their arguments, so make them in the call. */
template <typename... Cases> int select_until(int64_t deadline, Cases &&...cases)
{
    pol_case choices[sizeof...(cases) + 1] = {};
    try {
        [[maybe_unused]] pol_case *next = choices;
        ((*next++ = cases.prepare()), ...);
    } catch (...) {
        (cases.settle(false), ...);
        throw;
    }
    int fired = pol_select(choices, sizeof...(cases), deadline);
    [[maybe_unused]] bool moved = fired >= 0 && choices[fired].status == POL_OK;
    // The case that fired comes first: its message must have one owner even if another throws.
    [[maybe_unused]] int first = 0, second = 0, third = 0;
    ((first++ == fired ? cases.settle(moved) : void()), ...);
    ((second++ != fired ? cases.settle(false) : void()), ...);
    ((third++ == fired ? cases.run(moved) : void()), ...);
    return fired == POL_ENOMEM ? check(fired) : fired;
}

template <typename... Cases> int select(Cases &&...cases)
{
    return select_until(POL_FOREVER, cases...);
}

} // namespace polder

#endif
