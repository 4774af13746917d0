// The message workloads on Boost.Fiber. They stay on one thread, where it is fastest: its
// work-stealing scheduler only adds locking to work that is all hand-offs.
#include "common/workload.h"

#include <boost/fiber/buffered_channel.hpp>
#include <boost/fiber/fiber.hpp>
#include <boost/fiber/pooled_fixedsize_stack.hpp>
#include <boost/fiber/unbuffered_channel.hpp>

#include <vector>

namespace
{

namespace fibers = boost::fibers;
using Rendezvous = fibers::unbuffered_channel<long>;
using Queue = fibers::buffered_channel<long>;
using Stacks = fibers::pooled_fixedsize_stack;
constexpr auto success = fibers::channel_op_status::success;

void join_all(std::vector<fibers::fiber> &running)
{
    for (auto &fiber : running)
        fiber.join();
}

long pingpong(long round_trips)
{
    Rendezvous ping, pong;
    fibers::fiber partner([&] {
        for (long ball; ping.pop(ball) == success;)
            pong.push(ball + 1);
    });
    long ball = 0;
    for (long i = 0; i < round_trips; i++) {
        ping.push(ball);
        pong.pop(ball);
    }
    ping.close();
    partner.join();
    return ball;
}

long ring(long passes)
{
    std::vector<Rendezvous> links(RING_MEMBERS);
    std::vector<fibers::fiber> members;
    long last = 0;
    for (size_t i = 0; i < links.size(); i++) {
        members.emplace_back([&, i] {
            Rendezvous &in = links[i], &out = links[(i + 1) % links.size()];
            long token = -1;
            while (in.pop(token) == success && token > 0)
                out.push(token - 1);
            if (token == 0)
                last = static_cast<long>(i) + 1;
            out.close();
        });
    }
    links[0].push(passes);
    join_all(members);
    return last;
}

long buffered(long messages)
{
    Queue queue(CHANNEL_CAPACITY);
    std::vector<fibers::fiber> parties;
    long sum = 0, each = messages / PARTIES;
    for (int party = 0; party < PARTIES; party++) {
        parties.emplace_back([&] {
            for (long i = 0; i < each; i++)
                queue.push(i);
        });
        parties.emplace_back([&] {
            for (long i = 0; i < each; i++) {
                long value = queue.value_pop();
                sum += value;
            }
        });
    }
    join_all(parties);
    return sum;
}

// Each child is joined before the next starts. The ready queue is first in, first out, so otherwise
// the tree unfolds breadth first, with a stack for every fiber at once.
void fork_join(Stacks &stacks, Queue &parent, long first, long leaves)
{
    long sum = first;
    if (leaves >= FAN_OUT) {
        Queue children(16);
        long share = leaves / FAN_OUT;
        for (long i = 0; i < FAN_OUT; i++) {
            auto child = [&, i] { fork_join(stacks, children, first + i * share, share); };
            fibers::fiber(fibers::launch::dispatch, std::allocator_arg, stacks, child).join();
        }
        sum = 0;
        for (int i = 0; i < FAN_OUT; i++)
            sum += children.value_pop();
    }
    parent.push(sum);
}

long forkjoin(long leaves)
{
    Stacks stacks(16 << 10);
    Queue root(2);
    fork_join(stacks, root, 0, leaves);
    return root.value_pop();
}

const workload workloads[] = {
    {"pingpong", pingpong}, {"ring", ring}, {"buffered", buffered}, {"forkjoin", forkjoin}, {},
};

} // namespace

int main(int argc, char **argv)
{
    parse_request(argc, argv, workloads);
    run_request();
}
