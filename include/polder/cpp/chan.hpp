// Typed channels.
#ifndef POL_CPP_CHAN_HPP
#define POL_CPP_CHAN_HPP

#include "../channel.h"
#include "../observe.h"
#include "error.hpp"
#include "message.hpp"

#include <iterator>

namespace polder
{

/**
 * A handle to a channel of any movable type. Copies name the same channel, which lives on the heap
 * until the last of them goes, and then destroys the values that nobody received.
 */
template <typename T> class chan
{
  public:
    using value_type = T;
    class iterator;

    chan() : chan(0)
    {
    }

    explicit chan(size_t capacity)
    {
        // Not in the class, or a T could not have a chan<T> as a member.
        static_assert(std::is_object_v<T> && !std::is_const_v<T> && std::is_move_constructible_v<T>,
                      "polder::chan: the type must be one that can be moved");
        size_t size = pol_impl_chan_size(detail::message_size<T>, capacity);
        if (size == 0)
            throw std::bad_alloc();
        channel_.reset(pol_impl_chan_init(::operator new(size), detail::message_size<T>, capacity),
                       destroy);
    }

    /** A channel that is never ready, like a handle that has been moved from. */
    static chan none() noexcept
    {
        return chan(std::shared_ptr<pol_chan>());
    }

    /** False if the channel is closed, or the caller is cancelled. The caller then keeps `value`.
     */
    bool send(T &&value) const
    {
        return send_until(std::move(value), POL_FOREVER) == POL_OK;
    }
    bool send(const T &value) const
    {
        return send_until(value, POL_FOREVER) == POL_OK;
    }

    /** Returns what pol_send_until does. */
    int send_until(T &&value, int64_t deadline) const
    {
        return offer(detail::outgoing<T>(std::move(value)), deadline);
    }
    int send_until(const T &value, int64_t deadline) const
    {
        return offer(detail::outgoing<T>(value), deadline);
    }

    /** Empty if the channel is closed and drained, or the caller is cancelled. */
    std::optional<T> recv() const
    {
        std::optional<T> value;
        recv_until(value, POL_FOREVER);
        return value;
    }

    /** Returns what pol_recv_until does. `value` is empty unless that is POL_OK. */
    int recv_until(std::optional<T> &value, int64_t deadline) const
    {
        detail::incoming<T> in;
        value.reset();
        int result = pol_chan_recv(channel_.get(), in.message(), detail::message_size<T>, deadline);
        if (result == POL_OK)
            value.emplace(in.take());
        return result;
    }

    /** False if it was closed already. */
    bool close() const
    {
        return pol_close(channel_.get()) == POL_OK;
    }

    size_t size() const
    {
        return pol_chan_len(channel_.get());
    }
    size_t capacity() const noexcept
    {
        return pol_chan_cap(channel_.get());
    }
    void set_name(const char *name) const
    {
        check(pol_chan_set_name(channel_.get(), name));
    }

    /** Range-for receives until recv() is empty. */
    iterator begin() const
    {
        return iterator(*this);
    }
    iterator end() const
    {
        return iterator();
    }

    friend bool operator==(const chan &one, const chan &other) noexcept
    {
        return one.channel_ == other.channel_;
    }
    friend bool operator!=(const chan &one, const chan &other) noexcept
    {
        return !(one == other);
    }

    // For select.hpp. Its messages are not always values of T.
    pol_chan *pol_impl_channel() const noexcept
    {
        return channel_.get();
    }

  private:
    explicit chan(std::shared_ptr<pol_chan> channel) noexcept : channel_(std::move(channel))
    {
    }

    // A partner may destroy this handle as soon as it has the message.
    template <typename Outgoing> int offer(Outgoing &&out, int64_t deadline) const
    {
        int result =
            pol_chan_send(channel_.get(), out.message(), detail::message_size<T>, deadline);
        if (result == POL_OK)
            out.sent();
        else
            out.take_back();
        return result;
    }

    static void destroy(pol_chan *channel)
    {
        pol_impl_chan_finish(channel, detail::incoming<T>::destroy);
        ::operator delete(channel);
    }

    std::shared_ptr<pol_chan> channel_;
};

template <typename T> class chan<T>::iterator
{
  public:
    using iterator_category = std::input_iterator_tag;
    using value_type = T;
    using difference_type = std::ptrdiff_t;
    using pointer = T *;
    using reference = T &;

    iterator() = default;
    explicit iterator(const chan &source) : source_(&source), value_(source.recv())
    {
    }

    T &operator*() const
    {
        return *value_;
    }
    T *operator->() const
    {
        return std::addressof(*value_);
    }
    iterator &operator++()
    {
        source_->recv_until(value_, POL_FOREVER);
        return *this;
    }
    iterator operator++(int)
    {
        iterator before = std::move(*this);
        ++*this;
        return before;
    }

    friend bool operator==(const iterator &one, const iterator &other) noexcept
    {
        return one.value_.has_value() == other.value_.has_value();
    }
    friend bool operator!=(const iterator &one, const iterator &other) noexcept
    {
        return !(one == other);
    }

  private:
    const chan *source_ = nullptr;
    mutable std::optional<T> value_;
};

} // namespace polder

#endif
