#include "sched/stacks/registry.h"

#include "platform/rcu.h"
#include "sched/stacks/blocks.h"

struct block *_Atomic pol__registry;

void pol__registry_add(struct block *block)
{
    struct block *first = atomic_load(&pol__registry);
    atomic_init(&block->next, first);
    if (first)
        first->link = &block->next;
    block->link = &pol__registry;
    atomic_store(&pol__registry, block);
}

void pol__registry_remove(struct block *block)
{
    struct block *next = atomic_load(&block->next);
    atomic_store(block->link, next);
    if (next)
        next->link = block->link;
}

void pol__registry_await_readers(void)
{
    synchronize_rcu();
}

struct block *pol__registry_first(void)
{
    return atomic_load(&pol__registry);
}

void pol__each_goroutine(void (*visit)(struct goroutine *goroutine, void *context), void *context)
{
    /* The monitor needs no read section, as it alone unmaps blocks. Others are registered only for
     * one: liburcu would keep, in a forked child, a thread that had outlived its run. */
    bool is_reader = pol__current()->id != 0;
    if (is_reader) {
        rcu_register_thread();
        rcu_read_lock();
    }
    for (struct block *block = atomic_load(&pol__registry); block;
         block = atomic_load(&block->next)) {
        for (unsigned slot = 0; slot < block->slots; slot++) {
            if (atomic_load(&block->records[slot].phase) != GOROUTINE_FREE)
                visit(&block->records[slot], context);
        }
    }
    if (is_reader) {
        rcu_read_unlock();
        rcu_unregister_thread();
    }
}
