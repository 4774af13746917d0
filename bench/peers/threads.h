/* Threads and a bounded blocking queue: what a C program uses in place of goroutines and
 * channels. */
#ifndef BENCH_THREADS_H
#define BENCH_THREADS_H

#include "common/workload.h"

#include <pthread.h>

static inline pthread_t thread_start(void *(*run)(void *), void *argument)
{
    pthread_t thread;
    if (pthread_create(&thread, NULL, run, argument) != 0)
        fail("cannot create a thread");
    return thread;
}

union message {
    long number;
    void *pointer;
};

struct queue {
    pthread_mutex_t lock; /* protects all of the rest */
    pthread_cond_t has_room, has_message;
    unsigned long pushed, popped, capacity;
    union message slots[CHANNEL_CAPACITY];
};

static inline void queue_init(struct queue *queue, unsigned long capacity)
{
    *queue = (struct queue){.lock = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP,
                            .has_room = PTHREAD_COND_INITIALIZER,
                            .has_message = PTHREAD_COND_INITIALIZER,
                            .capacity = capacity};
}

static inline void queue_push(struct queue *queue, union message message)
{
    pthread_mutex_lock(&queue->lock);
    while (queue->pushed - queue->popped == queue->capacity)
        pthread_cond_wait(&queue->has_room, &queue->lock);
    queue->slots[queue->pushed++ % CHANNEL_CAPACITY] = message;
    pthread_mutex_unlock(&queue->lock);
    pthread_cond_signal(&queue->has_message);
}

static inline union message queue_pop(struct queue *queue)
{
    pthread_mutex_lock(&queue->lock);
    while (queue->pushed == queue->popped)
        pthread_cond_wait(&queue->has_message, &queue->lock);
    union message message = queue->slots[queue->popped++ % CHANNEL_CAPACITY];
    pthread_mutex_unlock(&queue->lock);
    pthread_cond_signal(&queue->has_room);
    return message;
}

#endif
