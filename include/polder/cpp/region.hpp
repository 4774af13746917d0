// Holds on regions as objects, and regions as memory resources.
#ifndef POL_CPP_REGION_HPP
#define POL_CPP_REGION_HPP

#include "../alloc.h"
#include "../goroutine.h"
#include "error.hpp"

#include <cstdint>
#include <memory>
#include <memory_resource>
#include <utility>

namespace polder
{
namespace detail
{

// It lives in its region, so a goroutine that captures a container also holds the region.
class region_resource final : public std::pmr::memory_resource
{
    void *do_allocate(size_t size, size_t alignment) override
    {
        size_t slack = alignment > alignof(std::max_align_t) ? alignment - 1 : 0;
        if (size > SIZE_MAX - slack)
            throw std::bad_alloc();
        size_t room = size + slack;
        void *memory = allocated(pol_alloc(pol_region_of(this), room ? room : 1));
        return std::align(alignment, size, memory, room);
    }

    void do_deallocate(void *, size_t, size_t) override
    {
    }

    bool do_is_equal(const std::pmr::memory_resource &other) const noexcept override
    {
#ifdef __cpp_rtti
        return pol_region_of(&other) == pol_region_of(this) &&
               dynamic_cast<const region_resource *>(&other);
#else
        return &other == this;
#endif
    }
};

} // namespace detail

/** A new resource that allocates in a plain region, and lasts as long. Only holders may allocate
 * from it, and it frees nothing. Throws an error with POL_EINVAL for a collected region, whose
 * collector would not find the containers that are on the heap. */
inline std::pmr::memory_resource *new_resource(pol_region *plain)
{
    if (pol_region_stats(plain).gc != POL_GC_OFF)
        throw error(POL_EINVAL);
    return new (detail::allocated(pol_alloc(plain, sizeof(detail::region_resource))))
        detail::region_resource;
}

/** A hold that can be moved to another goroutine or thread, where a region is made from it. */
class ticket
{
  public:
    ticket() = default;
    explicit ticket(pol_region *held) : ticket_(detail::allocated(pol_region_ticket(held)))
    {
    }
    ticket(ticket &&other) noexcept : ticket_(other.release())
    {
    }
    ticket &operator=(ticket other) noexcept
    {
        std::swap(ticket_, other.ticket_);
        return *this;
    }

    /** On any thread. After its run there is nothing left to drop. */
    ~ticket()
    {
        if (ticket_ && pol_goroutine_id() != 0) {
            pol_ticket_drop(ticket_);
        } else if (ticket_ && pol_attach() == POL_OK) {
            pol_ticket_drop(ticket_);
            pol_detach();
        }
    }

    /** The caller must redeem or drop the result. */
    pol_ticket *release() noexcept
    {
        return std::exchange(ticket_, nullptr);
    }

  private:
    pol_ticket *ticket_ = nullptr;
};

/** One hold of the goroutine that makes it, until the end of its block. */
class region : detail::immovable
{
  public:
    /** A new plain region. */
    region() : region_(detail::allocated(pol_region_new(nullptr)))
    {
    }
    /** Throws std::bad_alloc for options that are invalid too, after printing which. */
    explicit region(const pol_region_options &options)
        : region_(detail::allocated(pol_region_new(&options)))
    {
    }
    /** One more hold on a region that the caller holds. */
    explicit region(pol_region *held) : region_(held)
    {
        check(pol_region_hold(held));
    }
    /** Redeems the ticket. Throws an error with POL_EINVAL if that is empty. */
    explicit region(ticket &&hold) : region_(pol_ticket_redeem(hold.release()))
    {
        if (!region_)
            throw error(POL_EINVAL);
    }
    ~region()
    {
        pol_region_release(region_);
    }

    pol_region *get() const noexcept
    {
        return region_;
    }

    /** new_resource(), made once. */
    std::pmr::memory_resource *resource()
    {
        return resource_ ? resource_ : resource_ = new_resource(region_);
    }

  private:
    pol_region *region_;
    std::pmr::memory_resource *resource_ = nullptr;
};

} // namespace polder

#endif
