/* What tells one channel, lock or group from another in dumps and traces. A name is kept in its
 * object, so it goes when that does, and the next object at the address starts without one. */
#ifndef POL_SCHED_LABEL_H
#define POL_SCHED_LABEL_H

#include "platform/compiler.h"
#include "polder/observe.h"

#include <stdatomic.h>

/* Part of an object that has a finalizer. All-zero is a label without a name. */
struct label {
    const void *made_at; /* the return address of the call that made it, or NULL */
    struct label_name *_Atomic name;
};

/* What a goroutine waits on. It is a copy, and outlasts the object. */
struct wait_subject {
    const char *kind;    /* as in a trace: "send", "receive", "mutex"...; NULL to leave it out */
    const void *made_at; /* or NULL */
    const void *address; /* of a lock, which may be a variable that has a symbol; else NULL */
    size_t capacity;     /* of a channel */
    bool is_timer;
    char name[POL_NAME_SIZE];
};

/* Inside a call. NULL takes the name away. Returns POL_OK or POL_ENOMEM. */
int pol__label_set(struct label *label, const char *name);
/* Fills in `made_at` and `name`. */
void pol__label_read(const struct label *label, struct wait_subject *subject);
void pol__label_free_name(struct label *label);

static inline void label_finalize(struct label *label)
{
    if (unlikely(atomic_load(&label->name)))
        pol__label_free_name(label);
}

/* A lock has no finalizer and few spare bits. It keeps the number of its name, in a table that has
 * each name once and lasts as long as the process. 0 stands for no name. */
#define LOCK_NAME_BITS 14

/* On any thread. Returns the number, or POL_ENOMEM if the table is full. */
int pol__lock_name_number(const char *name);
void pol__lock_name_read(unsigned number, char name[POL_NAME_SIZE]);

#endif
