// Groups that carry exceptions.
#ifndef POL_CPP_GROUP_HPP
#define POL_CPP_GROUP_HPP

#include "../group.h"
#include "go.hpp"
#include "region.hpp"
#include "sync.hpp"

namespace polder
{

/**
 * Goroutines that do not outlive this object, so they may capture by reference what was declared
 * before it. The first exception that leaves one of them cancels the rest. A negative int that one
 * returns counts as the exception that check() throws for it. Any goroutine may use the object.
 */
class group : detail::immovable
{
  public:
    /** Nested in the caller's group, if it has one. */
    group()
    {
        region home;
        group_ = detail::allocated(pol_group_new(home.get()));
        home_ = ticket(home.get());
    }

    /** Nested in `parent`, or in none if that is null. */
    explicit group(pol_group *parent)
    {
        region home;
        group_ = detail::allocated(pol_group_new_in(home.get(), parent));
        home_ = ticket(home.get());
    }

    /** Waits for the members, which it first cancels if an exception is leaving its block. It
     * prints an exception of theirs that would otherwise go unnoticed. */
    ~group()
    {
        bool is_unwinding = std::uncaught_exceptions() > exceptions_at_start_;
        if (is_unwinding)
            cancel();
        pol_group_wait(group_);
        if (first_ && !was_rethrown_ && !is_unwinding)
            report(first_);
    }

    /** polder::go for a member. It waits while the group is at its limit, and throws an error if
     * the caller is cancelled meanwhile. */
    template <typename Callable> void go(Callable &&callable, detail::site where = detail::site())
    {
        check(
            detail::start(nullptr, group_, runner{this}, std::forward<Callable>(callable), where));
    }

    /** With options, whose `group` is ignored. Returns false if `no_wait` kept it from starting. */
    template <typename Callable>
    bool go(pol_spawn_options options, Callable &&callable, detail::site where = detail::site())
    {
        options.group = group_;
        int result =
            detail::start(&options, nullptr, runner{this}, std::forward<Callable>(callable), where);
        return result != -EAGAIN && check(result) == POL_OK;
    }

    /** Waits for the members, and rethrows the first of their exceptions. */
    void wait()
    {
        wait_until(POL_FOREVER);
    }

    /** The same, unless the deadline passes first: then it returns false. */
    bool wait_until(int64_t deadline)
    {
        if (pol_group_wait_until(group_, deadline) != POL_OK)
            return false;
        std::lock_guard<mutex> lock(mutex_);
        was_rethrown_ = first_ != nullptr;
        if (first_)
            std::rethrow_exception(first_);
        return true;
    }

    void cancel() noexcept
    {
        pol_group_cancel(group_);
    }
    void cancel_at(int64_t deadline) noexcept
    {
        pol_group_cancel_at(group_, deadline);
    }
    void limit(size_t members) noexcept
    {
        pol_group_limit(group_, members);
    }
    /** pol_group_error. An exception gives its code if it is a polder::error, else POL_ECANCELED.
     */
    int error() const noexcept
    {
        return pol_group_error(group_);
    }
    /** For on_ready(). */
    pol_chan *done() const
    {
        return detail::allocated(pol_group_done(group_));
    }
    pol_group *get() const noexcept
    {
        return group_;
    }

  private:
    struct runner {
        group *owner;

        template <typename Body> void operator()(Body body) const
        {
            int code = POL_OK;
            try {
                check(body());
                return;
            } catch (const polder::error &thrown) {
                code = thrown.code();
                owner->keep(std::current_exception());
            } catch (...) {
                owner->keep(std::current_exception());
            }
            pol_group_fail(owner->group_, code);
        }
    };

    void keep(std::exception_ptr thrown)
    {
        std::lock_guard<mutex> lock(mutex_);
        if (!first_)
            first_ = std::move(thrown);
    }

    static void report(const std::exception_ptr &thrown) noexcept
    {
        const char *format = "polder: a group ends with an exception that nobody saw: %s\n"
                             "  fix: call wait() before the end of its block\n";
        try {
            std::rethrow_exception(thrown);
        } catch (const std::exception &known) {
            std::fprintf(stderr, format, known.what());
        } catch (...) {
            std::fprintf(stderr, format, "it is no std::exception");
        }
    }

    ticket home_; // keeps the region of `group_`, whichever goroutine ends up with this object
    pol_group *group_ = nullptr;
    int exceptions_at_start_ = std::uncaught_exceptions();
    mutex mutex_; // protects the rest
    std::exception_ptr first_;
    bool was_rethrown_ = false;
};

/** pol_group_enter until the end of the block. With nullptr, it shields from cancellation. */
class under : detail::immovable
{
  public:
    explicit under(pol_group *entered)
    {
        check(pol_group_enter(entered));
    }
    explicit under(const group &entered) : under(entered.get())
    {
    }
    ~under()
    {
        pol_group_leave();
    }
};

} // namespace polder

#endif
