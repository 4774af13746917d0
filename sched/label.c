#include "sched/label.h"

#include "platform/meta.h"
#include "platform/text.h"

#include <string.h>

#define LOCK_NAMES (1U << LOCK_NAME_BITS)

/* A reader that races with a renaming may get a mixture, but the last byte is always zero. So
 * relaxed accesses are enough. */
struct label_name {
    _Atomic char bytes[POL_NAME_SIZE];
};

enum slot_state {
    SLOT_FREE,
    SLOT_FILLING,
    SLOT_FILLED
};

/* Open addressing, without removal. Nobody waits for a slot that is being filled, since its writer
 * may be suspended: at worst a name gets two numbers. */
static _Atomic uint8_t lock_name_states[LOCK_NAMES];
static char lock_names[LOCK_NAMES][POL_NAME_SIZE];

/* Cuts between characters, and pads with zeros. */
static void fit(const char *name, char fitted[POL_NAME_SIZE])
{
    memset(fitted, 0, POL_NAME_SIZE);
    fit_name(name ? name : "", fitted, POL_NAME_SIZE);
}

int pol__label_set(struct label *label, const char *name)
{
    char fitted[POL_NAME_SIZE];
    fit(name, fitted);
    struct label_name *kept = atomic_load(&label->name);
    if (!kept) {
        struct label_name *made = pol__meta_alloc(sizeof *made);
        if (!made)
            return POL_ENOMEM;
        if (atomic_compare_exchange_strong(&label->name, &kept, made))
            kept = made;
        else
            pol__meta_free(made, sizeof *made);
    }
    for (size_t i = 0; i < POL_NAME_SIZE; i++)
        atomic_store_explicit(&kept->bytes[i], fitted[i], memory_order_relaxed);
    return POL_OK;
}

void pol__label_read(const struct label *label, struct wait_subject *subject)
{
    subject->made_at = label->made_at;
    const struct label_name *kept = atomic_load(&label->name);
    for (size_t i = 0; kept && i < POL_NAME_SIZE; i++)
        subject->name[i] = atomic_load_explicit(&kept->bytes[i], memory_order_relaxed);
}

void pol__label_free_name(struct label *label)
{
    pol__meta_free(atomic_exchange(&label->name, NULL), sizeof(struct label_name));
}

int pol__lock_name_number(const char *name)
{
    char fitted[POL_NAME_SIZE];
    fit(name, fitted);
    if (!fitted[0])
        return 0;
    uint32_t hash = 0;
    for (const char *at = fitted; *at; at++)
        hash = (hash ^ (unsigned char)*at) * 0x9e3779b1U;
    for (unsigned tried = 0; tried < LOCK_NAMES; tried++) {
        unsigned number = ((hash >> (32 - LOCK_NAME_BITS)) + tried) % LOCK_NAMES;
        if (number == 0)
            continue;
        uint8_t state = atomic_load(&lock_name_states[number]);
        if (state == SLOT_FREE &&
            atomic_compare_exchange_strong(&lock_name_states[number], &state, SLOT_FILLING)) {
            memcpy(lock_names[number], fitted, POL_NAME_SIZE);
            atomic_store(&lock_name_states[number], SLOT_FILLED);
            return (int)number;
        }
        if (state == SLOT_FILLED && memcmp(lock_names[number], fitted, POL_NAME_SIZE) == 0)
            return (int)number;
    }
    return POL_ENOMEM;
}

void pol__lock_name_read(unsigned number, char name[POL_NAME_SIZE])
{
    if (number && atomic_load(&lock_name_states[number]) == SLOT_FILLED)
        memcpy(name, lock_names[number], POL_NAME_SIZE);
}
