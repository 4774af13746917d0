/* The message workloads with a thread for each party. Threads that still wait at the end go with
 * the process, so everything that they use is static. */
#include "common/work.h"
#include "peers/threads.h"

#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>

/* There is one token, so a semaphore is all that a hand-off needs. */
static struct mailbox {
    _Alignas(64) sem_t full;
    long token;
} mailboxes[RING_MEMBERS + 1];

static void put(struct mailbox *mailbox, long token)
{
    mailbox->token = token;
    sem_post(&mailbox->full);
}

static long take(struct mailbox *mailbox)
{
    while (sem_wait(&mailbox->full) != 0)
        continue;
    return mailbox->token;
}

static void *answer(void *unused)
{
    for (long i = 0; i < request.size; i++)
        put(&mailboxes[0], take(&mailboxes[1]) + 1);
    return unused;
}

static long pingpong(long round_trips)
{
    pthread_t partner = thread_start(answer, NULL);
    long ball = 0;
    for (long i = 0; i < round_trips; i++) {
        put(&mailboxes[1], ball);
        ball = take(&mailboxes[0]);
    }
    pthread_join(partner, NULL);
    return ball;
}

static void *ring_member(void *argument)
{
    struct mailbox *in = argument;
    long number = in - mailboxes;
    for (long token; (token = take(in)) > 0;)
        put(&mailboxes[number % RING_MEMBERS + 1], token - 1);
    put(&mailboxes[0], number);
    return NULL;
}

static long ring(long passes)
{
    for (int number = 1; number <= RING_MEMBERS; number++)
        pthread_detach(thread_start(ring_member, &mailboxes[number]));
    put(&mailboxes[1], passes);
    return take(&mailboxes[0]);
}

static struct queue queue;

static void *produce(void *unused)
{
    for (long i = 0; i < request.size / PARTIES; i++)
        queue_push(&queue, (union message){.number = i});
    return unused;
}

static void *consume(void *total)
{
    long sum = 0;
    for (long i = 0; i < request.size / PARTIES; i++)
        sum += queue_pop(&queue).number;
    *(atomic_long *)total += sum;
    return NULL;
}

static long buffered(long messages)
{
    (void)messages;
    atomic_long total = 0;
    pthread_t parties[2 * PARTIES];
    queue_init(&queue, CHANNEL_CAPACITY);
    for (int i = 0; i < 2 * PARTIES; i++)
        parties[i] = thread_start(i % 2 ? consume : produce, &total);
    for (int i = 0; i < 2 * PARTIES; i++)
        pthread_join(parties[i], NULL);
    return total;
}

/* Keeps the caller on one of the CPUs that it may use. A new thread would otherwise share its
 * parent's until the kernel next balanced them. */
static void stay_on_cpu(const cpu_set_t *allowed, int nth)
{
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        if (CPU_ISSET(cpu, allowed) && nth-- == 0) {
            cpu_set_t one;
            CPU_ZERO(&one);
            CPU_SET(cpu, &one);
            sched_setaffinity(0, sizeof one, &one);
        }
    }
}

static cpu_set_t allowed_cpus;
static atomic_int threads_placed;

/* The time runs from when every thread is on its own CPU. */
static void take_place(void)
{
    static atomic_int next_cpu;
    stay_on_cpu(&allowed_cpus, next_cpu++);
    threads_placed++;
    while (threads_placed < (request.workers > 1 ? 2 : 1))
        sched_yield();
}

static void *do_half(void *value)
{
    *(uint64_t *)value = work(*(uint64_t *)value, request.size / 2);
    return NULL;
}

static void *do_half_in_place(void *value)
{
    take_place();
    return do_half(value);
}

/* Two independent runs of arithmetic, on one thread or on two. */
static long two_halves(long steps)
{
    (void)steps;
    uint64_t first = 1, second = 2;
    sched_getaffinity(0, sizeof allowed_cpus, &allowed_cpus);
    bool is_shared = request.workers > 1;
    pthread_t partner = is_shared ? thread_start(do_half_in_place, &second) : pthread_self();
    take_place();
    int64_t start = monotonic_ns();
    do_half(&first);
    if (is_shared)
        pthread_join(partner, NULL);
    else
        do_half(&second);
    return finish_timed(start, first + second);
}

int main(int argc, char **argv)
{
    static const struct workload workloads[] = {
        {"pingpong", pingpong},     {"ring", ring}, {"buffered", buffered},
        {"two-halves", two_halves}, {NULL, NULL},
    };
    parse_request(argc, argv, workloads);
    for (int i = 0; i <= RING_MEMBERS; i++)
        sem_init(&mailboxes[i].full, 0, 0);
    run_request();
    return 0;
}
