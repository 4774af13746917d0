// The harness for C++. The options of a TEST must be in the order of struct test.
#ifndef POL_TESTS_CPP_SUPPORT_HPP
#define POL_TESTS_CPP_SUPPORT_HPP

#include <polder.hpp>

#include <atomic>
#include <string>

#define _Noreturn [[noreturn]]
extern "C" {
#include "tests/harness/harness.h"
}
#undef _Noreturn

constexpr int64_t hour = 3600 * POL_SEC;

// Counts the objects that have not been moved from. It has no default constructor and no copy.
class Counted
{
  public:
    static inline std::atomic<int> alive;

    explicit Counted(int given) : number(given)
    {
        alive++;
    }
    Counted(Counted &&other) noexcept : number(std::exchange(other.number, -1))
    {
    }
    Counted &operator=(Counted &&other) noexcept
    {
        std::swap(number, other.number);
        return *this;
    }
    ~Counted()
    {
        alive -= number >= 0;
    }

    int number;
};

// The what() of the exception that `function` throws.
template <typename Function> std::string thrown_by(Function function)
{
    try {
        function();
    } catch (const std::exception &thrown) {
        return thrown.what();
    }
    return "nothing";
}

#define assert_throws(statement, text) assert_true(thrown_by([&] { statement; }) == (text))

#endif
