// Each goroutine sees only its own exceptions, wherever it waits.
#include <polder.h>

#include <atomic>
#include <cstdio>
#include <exception>
#include <stdexcept>
#include <string>

namespace
{

std::atomic<long> checks, failures;

void expect(bool condition)
{
    checks++;
    failures += !condition;
}

void wait_somehow(int round)
{
    if (round % 2)
        pol_yield();
    else
        pol_sleep(10 * POL_USEC);
}

class WaitsWhileUnwinding
{
  public:
    explicit WaitsWhileUnwinding(int round) : round(round)
    {
    }

    ~WaitsWhileUnwinding()
    {
        wait_somehow(round);
        expect(std::uncaught_exceptions() == 1);
    }

  private:
    int round;
};

void throw_and_rethrow(const std::string &name, int round)
{
    try {
        WaitsWhileUnwinding waiter(round);
        throw std::runtime_error(name);
    } catch (...) {
        wait_somehow(round / 2);
        try {
            throw round;
        } catch (int inner) {
            wait_somehow(round);
            expect(inner == round);
        }
        throw;
    }
}

void thrower(void * /*unused*/)
{
    const std::string name = std::to_string(pol_goroutine_id());
    for (int round = 0; round < 200; round++) {
        try {
            throw_and_rethrow(name, round);
        } catch (const std::runtime_error &error) {
            expect(error.what() == name);
        }
    }
}

void innocent(void * /*unused*/)
{
    for (int round = 0; round < 400; round++) {
        expect(std::uncaught_exceptions() == 0 && !std::current_exception());
        wait_somehow(round);
    }
}

void app(void * /*unused*/)
{
    pol_spawn_options options = {};
    options.group = pol_group_new(pol_local());
    for (int i = 0; i < 12; i++) {
        options.bind_thread = i == 0;
        expect(pol_spawn(&options, i % 3 == 2 ? innocent : thrower, nullptr, 0) == POL_OK);
    }
    pol_group_wait(options.group);
}

} // namespace

int main()
{
    for (const int workers : {1, 2, 8}) {
        pol_config config = {};
        config.workers = workers;
        expect(pol_run(&config, app, nullptr) == POL_OK);
    }
    std::printf("%ld of %ld checks failed\n", failures.load(), checks.load());
    return failures != 0;
}
