/* Small programs with a bug that only some schedules show. Each is its own twin: when `fixed` is
 * set it takes the branch that cures the bug, and must then pass under every schedule. */
#ifndef POL_STRESS_BUGS_H
#define POL_STRESS_BUGS_H

#include <polder.h>

struct bug {
    const char *name;
    const char *symptom; /* what the failure must print */
    void (*body)(void *);
    struct bug *next;
};

#define DEADLOCKS "deadlock"
#define LEAKS "leak"
#define MISCOMPUTES "failed: expected"

extern bool fixed;

void bug_register(struct bug *bug);

/* The body runs as the first goroutine. `team` is a group that is waited for after it, unless
 * the symptom is a leak; locals that others use must therefore come from NEW. */
#define BUG(id, symptom)                                         \
    static void id(pol_group *team);                             \
    static void run_##id(void *team)                             \
    {                                                            \
        id(team);                                                \
    }                                                            \
    __attribute__((constructor)) static void register_##id(void) \
    {                                                            \
        static struct bug bug = {#id, symptom, run_##id, NULL};  \
        bug_register(&bug);                                      \
    }                                                            \
    static void id(__attribute__((unused)) pol_group *team)

#define NEW(type) ((type *)pol_alloc(pol_local(), sizeof(type)))
#define EXPECT(condition) ((condition) ? (void)0 : pol_explore_fail("expected %s", #condition))

static inline pol_chan *int_chan(size_t capacity)
{
    return pol_chan_new(pol_local(), sizeof(int), capacity);
}

static inline int put(pol_chan *chan, int value)
{
    return pol_send(chan, &value);
}

static inline int get(pol_chan *chan)
{
    int value;
    pol_recv(chan, &value);
    return value;
}

/* Stands for work that calls the runtime `calls` times without waiting for anybody. */
void work(int calls);

#endif
