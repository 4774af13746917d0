// Error codes as exceptions.
#ifndef POL_CPP_ERROR_HPP
#define POL_CPP_ERROR_HPP

#include "../base.h"

#include <new>
#include <stdexcept>

namespace polder
{

/** One of Polder's negative results. */
class error : public std::runtime_error
{
  public:
    explicit error(int code) : std::runtime_error(pol_strerror(code)), code_(code)
    {
    }

    int code() const noexcept
    {
        return code_;
    }

  private:
    int code_;
};

/** Returns a result that is not negative. Throws std::bad_alloc for POL_ENOMEM, else an error. */
template <typename Result> Result check(Result result)
{
    if (result == POL_ENOMEM)
        throw std::bad_alloc();
    if (result < 0)
        throw error(static_cast<int>(result));
    return result;
}

namespace detail
{

template <typename T> T *allocated(T *pointer)
{
    if (!pointer)
        throw std::bad_alloc();
    return pointer;
}

// For what cannot change its address, or its goroutine.
struct immovable {
    immovable() = default;
    immovable(const immovable &) = delete;
    immovable &operator=(const immovable &) = delete;
};

} // namespace detail
} // namespace polder

#endif
