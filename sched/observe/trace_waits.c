/* Waits on channels, locks and groups. There is a row for each thing waited on and each place of
 * the wait, and an event gives a row's totals so far, with the waits that still go on. So the trace
 * grows with the program's text and its running time, and not with the number of waits.
 *
 * Things are told apart by name, and else by where they were made, never by address: the channels
 * of one loop share a row. Rows are never removed. As they run out, new ones get less detail. */
#include "platform/clock.h"
#include "platform/module.h"
#include "sched/observe/places.h"
#include "sched/observe/trace_buffer.h"
#include "sched/park.h"
#include "sched/worker.h"

#define ROWS_IN_FULL 1024
#define ROWS_WITH_PLACE 1536
#define ROWS 1600 /* the rest have only a kind, of which there are few */
#define SLOTS 4096
#define ROWS_IN_A_PERIOD 64 /* while the run goes on */

/* It has no padding, and is compared as bytes. */
struct wait_key {
    const char *kind;
    const void *place;  /* an address in the call, or at the start of the goroutine's function */
    const void *origin; /* an address in the call that made it, or that of a static lock */
    size_t capacity;
    uint32_t is_variable, is_tail_call; /* which of the two `origin` and `place` are */
    char name[POL_NAME_SIZE];
};

/* The time in which a thing has had any waiter of one kind, at whatever place. */
struct blockage {
    int64_t waiting;
    int64_t time;         /* of the stretches that have ended */
    int64_t began, ended; /* the stretch that goes on, if any waits; the last that did */
};

struct wait_row {
    struct wait_key key;
    struct wait_row *leader; /* the first row whose key differs in the place at most */
    _Alignas(CACHE_LINE) struct futex_lock lock; /* protects the rest */
    int64_t waits, waiting;
    int64_t time; /* of all waiters together, up to `updated` */
    int64_t updated;
    struct blockage blockage; /* only in a leader */
    bool has_news;
};

/* Of one worker, and used by the goroutine that has it. */
struct scratch {
    _Alignas(CACHE_LINE) bool has_subject;
    struct wait_subject subject;
    struct place_cache places;
};

static struct {
    struct futex_lock lock; /* for adding a row */
    _Atomic size_t count;
    _Alignas(CACHE_LINE) struct wait_row *_Atomic slots[SLOTS];
    struct wait_row rows[ROWS];
    struct futex_lock writing; /* protects the next two */
    size_t next_to_write;
    char places[ROWS][2][PLACE_TEXT_SIZE]; /* each row's `place` and `origin`, once written */
    struct scratch scratch[];
} * state;

/* The slot that has the key, or else the free one where it belongs. */
static struct wait_row *_Atomic *slot_for(const struct wait_key *key, struct wait_row **row)
{
    uint64_t words[sizeof *key / sizeof(uint64_t)], hash = 0;
    memcpy(words, key, sizeof words);
    for (size_t i = 0; i < sizeof words / sizeof *words; i++)
        hash = (hash ^ words[i]) * 0x9e3779b97f4a7c15U;
    for (hash >>= 52;; hash++) {
        *row = atomic_load(&state->slots[hash % SLOTS]);
        if (!*row || memcmp(&(*row)->key, key, sizeof *key) == 0)
            return &state->slots[hash % SLOTS];
    }
}

/* The row itself is among those searched. */
static struct wait_row *leader_of(const struct wait_row *row)
{
    for (struct wait_row *other = state->rows;; other++) {
        struct wait_key key = other->key;
        key.place = row->key.place;
        key.is_tail_call = row->key.is_tail_call;
        if (memcmp(&key, &row->key, sizeof key) == 0)
            return other;
    }
}

/* NULL if it would be new, and there are `limit` rows already. */
static struct wait_row *row_within(const struct wait_key *key, size_t limit)
{
    struct wait_row *row;
    slot_for(key, &row);
    if (row || atomic_load(&state->count) >= limit)
        return row;
    pol__lock(&state->lock);
    struct wait_row *_Atomic *slot = slot_for(key, &row);
    if (!row && atomic_load(&state->count) < limit) {
        row = &state->rows[atomic_load(&state->count)];
        row->key = *key;
        row->leader = leader_of(row);
        atomic_store(slot, row);
        atomic_fetch_add(&state->count, 1);
    }
    pol__unlock(&state->lock);
    return row;
}

/* `key` has the place. */
static struct wait_row *row_for(struct wait_key key, const struct wait_subject *subject)
{
    struct wait_key full = key;
    full.kind = key.kind = subject->kind;
    full.capacity = subject->capacity;
    memcpy(full.name, subject->name, sizeof full.name);
    if (!subject->name[0] && subject->made_at) {
        full.origin = (const char *)subject->made_at - 1;
    } else if (!subject->name[0] && subject->address &&
               pol__module_at((uintptr_t)subject->address, &(struct module){0})) {
        full.origin = subject->address;
        full.is_variable = true;
    }
    struct wait_row *row = row_within(&full, ROWS_IN_FULL);
    row = row ? row : row_within(&key, ROWS_WITH_PLACE);
    return row ? row : row_within(&(struct wait_key){.kind = key.kind}, ROWS);
}

/* Locks the row and brings it up to `now`, unless another thread has read the clock later. */
static int64_t lock_row(struct wait_row *row, int64_t now)
{
    pol__lock(&row->lock);
    if (now > row->updated) {
        row->time += row->waiting * (now - row->updated);
        row->updated = now;
    }
    return row->updated;
}

static void unlock_changed(struct wait_row *row)
{
    row->has_news = true;
    pol__unlock(&row->lock);
}

static void begin_blockage(struct wait_row *leader, int64_t now)
{
    struct blockage *blockage = &leader->blockage;
    pol__lock(&leader->lock);
    now = now > blockage->ended ? now : blockage->ended;
    if (blockage->waiting++ == 0 || now < blockage->began)
        blockage->began = now;
    unlock_changed(leader);
}

static void end_blockage(struct wait_row *leader, int64_t now)
{
    struct blockage *blockage = &leader->blockage;
    pol__lock(&leader->lock);
    if (--blockage->waiting == 0 && now > blockage->began) {
        blockage->time += now - blockage->began;
        blockage->ended = now;
    }
    unlock_changed(leader);
}

void pol__trace_subject(struct goroutine *self, const struct wait_reason *reason,
                        const void *object)
{
    struct scratch *scratch = &state->scratch[self->worker->index];
    scratch->subject = (struct wait_subject){.kind = reason->kind};
    if (reason->describe)
        reason->describe(object, &scratch->subject);
    scratch->has_subject = true;
}

struct traced_wait pol__trace_wait_begins(struct goroutine *self)
{
    struct scratch *scratch = &state->scratch[self->worker->index];
    if (!scratch->has_subject)
        pol__trace_subject(self, self->wait_reason, self->wait_object);
    scratch->has_subject = false;
    if (!scratch->subject.kind)
        return (struct traced_wait){0};
    const char *call = pol__place_of_call(&scratch->places);
    struct wait_key key = {.place = call ? call - 1 : (const void *)(uintptr_t)self->entry,
                           .is_tail_call = !call};
    struct traced_wait wait = {.row = row_for(key, &scratch->subject)};
    if (wait.row) {
        wait.began = lock_row(wait.row, real_now());
        wait.row->waits++;
        wait.row->waiting++;
        unlock_changed(wait.row);
        begin_blockage(wait.row->leader, wait.began);
    }
    return wait;
}

/* The row of the channel that ended a select, or NULL. */
static struct wait_row *row_of_case(struct goroutine *self, const struct wait_key *select)
{
    const struct wait_reason *reason = self->wait_reason;
    int32_t outcome = atomic_load(&self->outcome);
    struct wait_subject subject = {0};
    if (!reason->describe_case || outcome < 0 ||
        !reason->describe_case(self->wait_object, (size_t)outcome / 2, &subject) || !subject.kind)
        return NULL;
    return row_for((struct wait_key){.place = select->place, .is_tail_call = select->is_tail_call},
                   &subject);
}

void pol__trace_wait_ends(struct goroutine *self, struct traced_wait wait)
{
    if (!wait.row)
        return;
    struct wait_row *heir = row_of_case(self, &wait.row->key);
    int64_t now = lock_row(wait.row, real_now()), time = now - wait.began;
    wait.row->waiting--;
    if (heir) {
        wait.row->waits--;
        wait.row->time -= time;
    }
    unlock_changed(wait.row);
    end_blockage(wait.row->leader, now);
    if (!heir)
        return;
    /* Only now is it known which channel the select has waited for. */
    begin_blockage(heir->leader, wait.began);
    end_blockage(heir->leader, now);
    pol__lock(&heir->lock);
    heir->waits++;
    heir->time += time;
    unlock_changed(heir);
}

static void put_place(struct buffer *buffer, const char *field, const char *text)
{
    if (text[0]) {
        put(buffer, field);
        put(buffer, text);
    }
}

/* Returns whether there was anything to write. */
static bool write_row(size_t index)
{
    struct wait_row *row = &state->rows[index];
    const struct wait_key *key = &row->key;
    int64_t now = real_now();
    pol__lock(&row->lock);
    bool is_due = row->has_news || row->waiting || row->blockage.waiting;
    int64_t since = now > row->updated ? now - row->updated : 0;
    int64_t waits = row->waits, time = row->time + row->waiting * since;
    int64_t blocked = row->blockage.time;
    if (row->blockage.waiting && now > row->blockage.began)
        blocked += now - row->blockage.began;
    row->has_news = false;
    pol__unlock(&row->lock);
    if (!is_due)
        return false;
    char *place = state->places[index][0], *origin = state->places[index][1];
    if (key->place && !place[0])
        pol__place_text(key->place, place);
    if (key->origin && !origin[0])
        pol__place_text(key->origin, origin);

    struct buffer *buffer = pol__trace_lock_buffer(NO_WORKER);
    begin_event(buffer, "i", 0, now);
    buffer->length += pol__escape(key->name, buffer->text + buffer->length, NAME_BYTES);
    put_number(buffer, "\",\"cat\":\"wait\",\"args\":{\"row\":", index);
    put(buffer, ",\"kind\":\"");
    put(buffer, key->kind);
    put_number(buffer, "\",\"capacity\":",
               key->capacity < INT64_C(1) << 50 ? key->capacity : INT64_C(1) << 50);
    put_number(buffer, ",\"waits\":", (uint64_t)waits);
    put_time(buffer, ",\"time\":", time);
    put_time(buffer, ",\"blocked\":", blocked);
    put_place(buffer, key->is_tail_call ? ",\"within\":" : ",\"at\":", place);
    put_place(buffer, key->is_variable ? ",\"variable\":" : ",\"made_at\":", origin);
    put(buffer, "}}");
    pol__unlock(&buffer->lock);
    return true;
}

static size_t size(void)
{
    return sizeof *state + pol__worker_count() * sizeof *state->scratch;
}

static void start(void *memory)
{
    state = memory;
}

static void flush(bool is_last)
{
    pol__lock(&state->writing);
    size_t count = atomic_load(&state->count), written = 0;
    for (size_t i = 0; i < count && (is_last || written < ROWS_IN_A_PERIOD); i++)
        written += write_row(state->next_to_write++ % count);
    pol__unlock(&state->writing);
}

const struct trace_part pol__trace_waits = {size, start, flush};
