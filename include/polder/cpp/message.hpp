// How a C++ value passes through a call that copies bytes: as itself if it is trivially copyable,
// else as a pointer to the heap, which the receiver frees.
#ifndef POL_CPP_MESSAGE_HPP
#define POL_CPP_MESSAGE_HPP

#include <cstddef>
#include <cstring>
#include <memory>
#include <new>
#include <optional>
#include <type_traits>
#include <utility>

namespace polder::detail
{

template <typename T>
inline constexpr bool is_boxed =
    !std::is_trivially_copyable_v<T> || !std::is_trivially_move_constructible_v<T>;

template <typename T> inline constexpr size_t message_size = is_boxed<T> ? sizeof(T *) : sizeof(T);

// The sender's end. Until sent() the value is still the sender's.
template <typename T, bool = is_boxed<T>> class outgoing
{
  public:
    explicit outgoing(const T &value) : value_(value)
    {
    }
    explicit outgoing(T &&value) : value_(std::move(value))
    {
    }

    void *message()
    {
        return std::addressof(value_);
    }
    void sent()
    {
    }
    void take_back()
    {
    }

  private:
    T value_;
};

template <typename T> class outgoing<T, true>
{
  public:
    explicit outgoing(const T &value) : box_(new T(value))
    {
    }
    explicit outgoing(T &&value) : box_(new T(std::move(value))), source_(std::addressof(value))
    {
    }
    outgoing(const outgoing &) = delete;
    outgoing &operator=(const outgoing &) = delete;
    ~outgoing()
    {
        delete box_;
    }

    void *message()
    {
        return &box_;
    }
    void sent()
    {
        box_ = nullptr;
    }
    // After a send that failed: undoes the move, if the type allows.
    void take_back()
    {
        if constexpr (std::is_move_assignable_v<T>) {
            if (source_)
                *source_ = std::move(*box_);
        }
    }

  private:
    T *box_;
    T *source_ = nullptr;
};

// The receiver's end. Once a message is in it, take() must be called.
template <typename T> class incoming
{
  public:
    void *message()
    {
        return bytes_;
    }

    T take()
    {
        if constexpr (is_boxed<T>)
            return std::move(*unbox(bytes_));
        else
            return std::move(*std::launder(reinterpret_cast<T *>(bytes_)));
    }

    // For a message that nobody receives.
    static void destroy(const void *message)
    {
        if constexpr (is_boxed<T>)
            unbox(message);
    }

  private:
    static std::unique_ptr<T> unbox(const void *message)
    {
        T *box;
        std::memcpy(&box, message, sizeof box);
        return std::unique_ptr<T>(box);
    }

    alignas(std::conditional_t<is_boxed<T>, T *, T>) unsigned char bytes_[message_size<T>];
};

} // namespace polder::detail

#endif
