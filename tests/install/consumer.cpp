// A C++ program that knows Polder only as it is installed.
#include <polder.hpp>

#include <cstdio>
#include <string>

int main()
{
    return polder::run([] {
        polder::region region;
        std::pmr::string line(region.resource());
        polder::chan<std::string> words;
        polder::group group;
        group.go([&] {
            words.send("consumer");
            polder::select(polder::on_send(words, " ok", [&](bool) { words.close(); }));
        });
        for (const std::string &word : words)
            line += word;
        group.wait();
        std::puts(line.c_str());
    });
}
