// A C++ program that knows nothing of Polder: it indexes made-up words on two threads. With "lose"
// it tries each kind of `new`, and loses one block of each.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <future>
#include <map>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <unordered_map>
#include <vector>

namespace
{

struct alignas(256) Aligned {
    char bytes[512];
};

void keep(const void *block)
{
    if (!block)
        std::abort();
    __asm__ volatile("" : : "r"(block) : "memory");
}

__attribute__((noinline)) void lose()
{
    keep(new std::uint64_t);
    keep(new char[115]);
    keep(new (std::nothrow) char[116]);
    auto *aligned = new Aligned;
    keep(reinterpret_cast<std::uintptr_t>(aligned) % alignof(Aligned) ? nullptr : aligned);
    volatile std::size_t too_much = std::size_t{1} << 60;
    try {
        keep(new char[too_much]);
    } catch (const std::bad_alloc &) {
        std::puts(new (std::nothrow) char[too_much] ? "granted" : "refused");
    }
}

std::size_t index_words(unsigned seed, long count)
{
    std::map<std::string, std::vector<long>> places;
    std::unordered_map<long, std::shared_ptr<std::string>> recent;
    std::size_t sum = 0;
    for (long i = 0; i < count; i++) {
        seed = seed * 1664525 + 1013904223;
        std::string word = "a word that is numbered " + std::to_string(seed >> 8 & 0xffff);
        places[word].push_back(i);
        recent[i % 5000] = std::make_shared<std::string>(word + word);
        try {
            if (i % 1000 == 0)
                throw std::runtime_error(word);
        } catch (const std::exception &error) {
            sum += std::string(error.what()).size();
        }
    }
    for (const auto &[word, list] : places)
        sum = sum * 31 + word.size() + static_cast<std::size_t>(list.back());
    return sum;
}

} // namespace

int main(int, char **argv)
{
    if (std::string(argv[1]) == "lose") {
        lose();
        return 0;
    }
    long count = std::stol(argv[1]);
    auto other = std::async(std::launch::async, index_words, 1, count);
    std::size_t own = index_words(2, count);
    std::printf("%zu %zu\n", own, other.get());
}
