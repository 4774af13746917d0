/* It only serves reports. If memory runs out, an object is left without a number or an owner. */
#include "sched/seeded/objects.h"

#include "platform/growing.h"
#include "platform/text.h"
#include "sched/seeded/actors.h"
#include "sched/seeded/call_site.h"
#include "sched/seeded/step_log.h"

#define MOST_CASES_LOGGED 16

struct record {
    const void *first_use;
    uint32_t number; /* among those of its noun */
    uint32_t noun;
    uint32_t owners; /* the newest */
};

struct owner_entry {
    struct lock_owner owner;
    const void *lock; /* NULL if the entry is free */
    uint32_t next, previous;
};

/* Both arrays count from 1. */
static struct objects {
    struct word_map by_address;
    struct growing records, owners;
    uint32_t record_count, owner_count, free_owners;
    uint32_t numbers[NOUNS];
} known;

void pol__objects_stop(void)
{
    pol__word_map_free(&known.by_address);
    pol__growing_free(&known.records);
    pol__growing_free(&known.owners);
    known = (struct objects){0};
}

static struct owner_entry *owner_at(uint32_t index)
{
    return (struct owner_entry *)known.owners.start + index;
}

static struct record *find(const void *address)
{
    uint32_t index = pol__word_map_get(&known.by_address, (uintptr_t)address);
    return index ? (struct record *)known.records.start + index : NULL;
}

static void unlink_owner(struct record *record, uint32_t index)
{
    struct owner_entry *entry = owner_at(index);
    *(entry->previous ? &owner_at(entry->previous)->next : &record->owners) = entry->next;
    if (entry->next)
        owner_at(entry->next)->previous = entry->previous;
    *entry = (struct owner_entry){.next = known.free_owners};
    known.free_owners = index;
}

static struct record *find_or_add(const void *address)
{
    struct record *record = find(address);
    if (record || !pol__grow(&known.records, (known.record_count + 2) * sizeof *record) ||
        !pol__word_map_set(&known.by_address, (uintptr_t)address, known.record_count + 1))
        return record;
    return (struct record *)known.records.start + ++known.record_count;
}

static ALWAYS_INLINE void identify(const struct step_object *object, struct step_subject *subject)
{
    struct wait_subject described = {0};
    if (object->address && object->describe)
        object->describe(object->address, &described);
    *subject = (struct step_subject){.noun = object->noun,
                                     .was_made = described.made_at != NULL,
                                     .origin = (uintptr_t)described.made_at,
                                     .address = (uintptr_t)object->address};
    memcpy(subject->name, described.name, sizeof subject->name);
    struct record *record = object->address ? find_or_add(object->address) : NULL;
    if (!record)
        return;
    if (object->is_new || record->noun != object->noun) {
        while (record->owners)
            unlink_owner(record, record->owners);
        *record = (struct record){.number = ++known.numbers[object->noun], .noun = object->noun};
        if (!described.made_at)
            pol__call_sites(&record->first_use, 1);
    }
    subject->number = record->number;
    if (!subject->was_made)
        subject->origin = (uintptr_t)record->first_use;
}

void pol__step_on(struct goroutine *self, const struct step_object *object)
{
    struct step_subject subject;
    identify(object, &subject);
    struct step *step = pol__step_log_open_call(self);
    if (step && !step->subject.noun)
        step->subject = subject;
}

void pol__step_on_descriptor(struct goroutine *self, int64_t number)
{
    struct step *step = pol__step_log_open_call(self);
    if (step)
        step->subject = (struct step_subject){.noun = NOUN_DESCRIPTOR, .number = (uint32_t)number};
}

void pol__step_case(struct goroutine *self, size_t index, bool sends,
                    const struct step_object *object)
{
    struct step_subject subject;
    identify(object, &subject);
    struct step *step = index < MOST_CASES_LOGGED
                            ? pol__step_log_add(STEP_CASE, self, sends ? "send" : "receive")
                            : NULL;
    if (step) {
        step->subject = subject;
        step->number = (int64_t)index;
    }
}

static bool is_owned_by(uint32_t index, const struct goroutine *goroutine)
{
    return index && owner_at(index)->lock && owner_at(index)->owner.id == goroutine->id;
}

void pol__owner_add(struct goroutine *self, const void *lock, bool reads)
{
    struct record *record = find(lock);
    if (!record || !pol__grow(&known.owners, (known.owner_count + 2) * sizeof(struct owner_entry)))
        return;
    uint32_t index = known.free_owners ? known.free_owners : ++known.owner_count;
    struct owner_entry *entry = owner_at(index);
    known.free_owners = known.free_owners ? entry->next : 0;
    *entry = (struct owner_entry){{self->id, self->entry, reads, ""}, lock, record->owners, 0};
    if (self->name)
        fit_name(self->name, entry->owner.name, sizeof entry->owner.name);
    if (record->owners)
        owner_at(record->owners)->previous = index;
    record->owners = index;
    /* A lock may have very many readers, so each remembers its entries, as far as it has room. */
    uint32_t *owned = actor_of(self)->owned;
    size_t slot = 0;
    while (slot < OWNED_SLOTS - 1 && owned[slot] != index && is_owned_by(owned[slot], self))
        slot++;
    owned[slot] = index;
}

bool pol__owner_remove(struct goroutine *self, const void *lock)
{
    struct record *record = find(lock);
    if (!record || !record->owners)
        return false;
    const uint32_t *owned = actor_of(self)->owned;
    uint32_t index = record->owners;
    for (size_t slot = 0; slot < OWNED_SLOTS; slot++) {
        if (is_owned_by(owned[slot], self) && owner_at(owned[slot])->lock == lock)
            index = owned[slot];
    }
    while (!is_owned_by(index, self) && owner_at(index)->next)
        index = owner_at(index)->next;
    bool was_owner = is_owned_by(index, self);
    unlink_owner(record, index);
    return was_owner;
}

void pol__each_owner(const void *lock, void (*visit)(const struct lock_owner *owner, void *context),
                     void *context)
{
    const struct record *record = find(lock);
    for (uint32_t index = record ? record->owners : 0; index; index = owner_at(index)->next)
        visit(&owner_at(index)->owner, context);
}

const void *pol__first_use(const void *object)
{
    const struct record *record = find(object);
    return record ? record->first_use : NULL;
}
