// Locks that park the goroutine, for std::lock_guard, std::unique_lock and std::shared_lock.
#ifndef POL_CPP_SYNC_HPP
#define POL_CPP_SYNC_HPP

#include "../sync.h"
#include "error.hpp"

#include <mutex>
#include <shared_mutex>
#include <utility>

namespace polder
{

class mutex : detail::immovable
{
  public:
    void lock() noexcept
    {
        pol_mutex_lock(&mutex_);
    }
    bool try_lock() noexcept
    {
        return pol_mutex_trylock(&mutex_);
    }
    void unlock() noexcept
    {
        pol_mutex_unlock(&mutex_);
    }
    pol_mutex *get() noexcept
    {
        return &mutex_;
    }

  private:
    pol_mutex mutex_ = {};
};

class shared_mutex : detail::immovable
{
  public:
    void lock() noexcept
    {
        pol_rwmutex_lock(&mutex_);
    }
    bool try_lock() noexcept
    {
        return pol_rwmutex_trylock(&mutex_);
    }
    void unlock() noexcept
    {
        pol_rwmutex_unlock(&mutex_);
    }
    void lock_shared() noexcept
    {
        pol_rwmutex_rlock(&mutex_);
    }
    bool try_lock_shared() noexcept
    {
        return pol_rwmutex_tryrlock(&mutex_);
    }
    void unlock_shared() noexcept
    {
        pol_rwmutex_runlock(&mutex_);
    }
    pol_rwmutex *get() noexcept
    {
        return &mutex_;
    }

  private:
    pol_rwmutex mutex_ = {};
};

class condition_variable : detail::immovable
{
  public:
    void wait(std::unique_lock<mutex> &lock) noexcept
    {
        pol_cond_wait(&cond_, lock.mutex()->get());
    }
    template <typename Predicate> void wait(std::unique_lock<mutex> &lock, Predicate is_ready)
    {
        while (!is_ready())
            wait(lock);
    }
    void notify_one() noexcept
    {
        pol_cond_signal(&cond_);
    }
    void notify_all() noexcept
    {
        pol_cond_broadcast(&cond_);
    }
    pol_cond *get() noexcept
    {
        return &cond_;
    }

  private:
    pol_cond cond_ = {};
};

class semaphore : detail::immovable
{
  public:
    explicit semaphore(int64_t capacity) noexcept : semaphore_{{}, capacity}
    {
    }
    pol_semaphore *get() noexcept
    {
        return &semaphore_;
    }

  private:
    pol_semaphore semaphore_;
};

/** A share of a semaphore, until it is destroyed. It can be moved to another goroutine. */
class permit
{
  public:
    /** Throws an error with what pol_semaphore_acquire returns. */
    explicit permit(semaphore &from, int64_t weight = 1, int64_t deadline = POL_FOREVER)
        : from_(&from), weight_(weight)
    {
        check(pol_semaphore_acquire(from.get(), weight, deadline));
    }
    permit(permit &&other) noexcept
        : from_(std::exchange(other.from_, nullptr)), weight_(other.weight_)
    {
    }
    permit &operator=(permit other) noexcept
    {
        std::swap(from_, other.from_);
        std::swap(weight_, other.weight_);
        return *this;
    }
    ~permit()
    {
        if (from_)
            pol_semaphore_release(from_->get(), weight_);
    }

  private:
    semaphore *from_;
    int64_t weight_;
};

} // namespace polder

#endif
