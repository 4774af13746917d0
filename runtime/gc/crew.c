/* Sharing the marking among threads: see tracer.h. The pool is lists of packets. A tracer that
 * finds it empty at a breath gives it half of what it has, so there is always work for a newcomer.
 */
#include "runtime/gc/collection.h"

#include "platform/clock.h"
#include "platform/meta.h"

#include <string.h>

/* A helper that has found nothing to do for this long goes back to sleep. */
#define HELPER_PATIENCE (200 * POL_USEC)

enum {
    PACKET_ENTRIES = 170, /* it then takes 4 KiB */
    STACK_ENTRIES = 1280,
    SPARES_MAX = 32,
    PAGES_PER_BATCH = 32,
    PAGES_WORTH_HELP = 2048,
};

struct packet {
    struct packet *next;
    size_t count;
    struct grey entries[PACKET_ENTRIES];
};

struct shared_tracer {
    struct tracer tracer;
    struct grey stack[STACK_ENTRIES];
};

static void help(struct chore *chore);

static size_t logs_size(void)
{
    return pol__worker_count() * sizeof(struct packet *);
}

bool pol__crew_start(struct collection *collection)
{
    if (collection->crew)
        return true;
    struct crew *crew = pol__meta_alloc(sizeof *crew);
    if (!crew)
        return false;
    crew->chore.run = help;
    crew->collection = collection;
    atomic_init(&crew->closed, true);
    collection->crew = crew;
    /* So the collector itself is sure of a tracer in every stop. */
    struct tracer *first = pol__crew_join(crew);
    if (first)
        pol__crew_leave(crew, first);
    if (!first || (collection->incremental && !(crew->logs = pol__meta_alloc(logs_size()))))
        pol__crew_free(collection);
    return collection->crew != NULL;
}

static void free_packets(struct packet *packet)
{
    for (struct packet *next; packet; packet = next) {
        next = packet->next;
        pol__meta_free(packet, sizeof *packet);
    }
}

void pol__crew_free(struct collection *collection)
{
    struct crew *crew = collection->crew;
    if (!crew)
        return;
    for (size_t kind = 0; kind < WORK_KINDS; kind++)
        free_packets(crew->pool[kind]);
    free_packets(crew->spares);
    for (unsigned i = 0; crew->logs && i < pol__worker_count(); i++)
        free_packets(crew->logs[i]);
    pol__meta_free(crew->logs, logs_size());
    for (struct tracer *tracer; (tracer = crew->resting);) {
        crew->resting = tracer->next;
        pol__meta_free(tracer, sizeof(struct shared_tracer));
    }
    pol__meta_free(crew, sizeof *crew);
    collection->crew = NULL;
}

/* ---- The pool, under the lock ---- */

static void note_pool(struct crew *crew)
{
    bool has_work = crew->pool[WORK_GREY] || crew->pool[WORK_RESCAN];
    if (atomic_load(&crew->has_work) != has_work)
        atomic_store(&crew->has_work, has_work);
}

static struct packet *packet_new(struct crew *crew)
{
    struct packet *packet = crew->spares;
    if (packet) {
        crew->spares = packet->next;
        crew->spare_count--;
        packet->next = NULL;
    } else if (!(packet = pol__meta_alloc(sizeof *packet))) {
        atomic_store(&crew->lost_work, true);
    }
    return packet;
}

static void packet_push(struct packet **list, struct packet *packet)
{
    packet->next = *list;
    *list = packet;
}

/* Takes up to `most` entries of the list's first packet. */
static size_t take_entries(struct crew *crew, struct packet **list, struct grey *to, size_t most)
{
    struct packet *packet = *list;
    size_t count = smaller(packet->count, most);
    packet->count -= count;
    memcpy(to, packet->entries + packet->count, count * sizeof *to);
    if (packet->count)
        return count;
    *list = packet->next;
    if (crew->spare_count < SPARES_MAX) {
        packet_push(&crew->spares, packet);
        crew->spare_count++;
    } else {
        pol__meta_free(packet, sizeof *packet);
    }
    return count;
}

void pol__crew_add(struct crew *crew, enum work_kind kind, const struct grey *work, size_t count)
{
    pol__lock(&crew->lock);
    for (struct packet *packet = crew->pool[kind]; count;) {
        if (!packet || packet->count == PACKET_ENTRIES) {
            if (!(packet = packet_new(crew)))
                break;
            packet_push(&crew->pool[kind], packet);
        }
        size_t part = smaller(count, PACKET_ENTRIES - packet->count);
        memcpy(packet->entries + packet->count, work, part * sizeof *work);
        packet->count += part;
        work += part;
        count -= part;
    }
    note_pool(crew);
    pol__unlock(&crew->lock);
}

void pol__crew_relieve(struct crew *crew, struct tracer *tracer, size_t count)
{
    if (!count)
        return;
    pol__crew_add(crew, WORK_GREY, tracer->bottom, count);
    tracer->top -= count;
    memmove(tracer->bottom, tracer->bottom + count,
            (size_t)(tracer->top - tracer->bottom) * sizeof *tracer->top);
}

void pol__crew_open(struct crew *crew)
{
    pol__lock(&crew->lock);
    atomic_store(&crew->closed, false);
    pol__unlock(&crew->lock);
}

/* ---- The barrier's logs ---- */

void pol__crew_take_log(struct crew *crew, unsigned worker)
{
    struct packet *log = crew->logs[worker];
    if (!log || !log->count)
        return;
    pol__crew_add(crew, WORK_GREY, log->entries, log->count);
    log->count = 0;
}

void pol__crew_log(struct crew *crew, unsigned worker, struct grey grey)
{
    struct packet *log = crew->logs[worker];
    if (unlikely(!log)) {
        pol__lock(&crew->lock);
        log = crew->logs[worker] = packet_new(crew);
        pol__unlock(&crew->lock);
        if (!log)
            return;
    }
    log->entries[log->count++] = grey;
    if (log->count == PACKET_ENTRIES)
        pol__crew_take_log(crew, worker);
}

/* ---- Working ---- */

struct tracer *pol__crew_join(struct crew *crew)
{
    pol__lock(&crew->lock);
    struct tracer *tracer = crew->resting;
    if (tracer)
        crew->resting = tracer->next;
    pol__unlock(&crew->lock);
    struct shared_tracer *fresh = tracer ? NULL : pol__meta_alloc(sizeof *fresh);
    if (!fresh)
        return tracer;
    fresh->tracer = (struct tracer){.top = fresh->stack,
                                    .bottom = fresh->stack,
                                    .ceiling = fresh->stack + STACK_ENTRIES,
                                    .collection = crew->collection,
                                    .shared = true};
    return &fresh->tracer;
}

/* Under the lock. */
static void set_busy(struct crew *crew, struct tracer *tracer, bool busy)
{
    if (tracer->busy != busy)
        atomic_fetch_add(&crew->busy, busy ? 1U : -1U);
    tracer->busy = busy;
}

void pol__crew_leave(struct crew *crew, struct tracer *tracer)
{
    pol__tracer_publish(tracer);
    pol__tracer_unfetch(tracer);
    pol__crew_relieve(crew, tracer, (size_t)(tracer->top - tracer->bottom));
    pol__lock(&crew->lock);
    set_busy(crew, tracer, false);
    tracer->next = crew->resting;
    crew->resting = tracer;
    pol__unlock(&crew->lock);
}

/* A long range is left to the stack, which takes it a piece at a time. */
static void scan_or_push(struct tracer *tracer, struct page *page, char *start, char *end)
{
    if (!page->zone->slot_size || (!key_is_single(page->zone->key) && end - start > PIECE))
        pol__tracer_push(tracer, page, start, end);
    else
        pol__tracer_scan(tracer, page, start, end);
}

enum {
    RESCANS_AT_ONCE = 8
};

struct rescans {
    struct grey ranges[RESCANS_AT_ONCE];
    size_t count;
};

static void take_rescans(struct crew *crew, struct rescans *rescans, size_t most)
{
    for (size_t bytes = 0;
         bytes < most && rescans->count < RESCANS_AT_ONCE && crew->pool[WORK_RESCAN];) {
        struct grey *range = &rescans->ranges[rescans->count++];
        take_entries(crew, &crew->pool[WORK_RESCAN], range, 1);
        bytes += (size_t)(range->end - range->start);
    }
}

static void rescan(struct tracer *tracer, const struct rescans *rescans)
{
    for (size_t i = 0; i < rescans->count; i++) {
        struct grey range = rescans->ranges[i];
        if (range.page)
            pol__each_run(tracer, range, false, scan_or_push);
        else
            pol__tracer_mark(tracer, (uintptr_t)range.start);
        tracer->work += CACHE_LINE;
    }
}

/* For a tracer with nothing grey. */
static enum crew_progress take_work(struct crew *crew, struct tracer *tracer, size_t most)
{
    if (!tracer->busy &&
        (atomic_load(&crew->closed) || (atomic_load(&crew->busy) && !atomic_load(&crew->has_work))))
        return CREW_WAITS;
    struct rescans rescans = {.count = 0};
    pol__tracer_publish(tracer);
    pol__lock(&crew->lock);
    bool is_open = !atomic_load(&crew->closed);
    if (is_open && crew->pool[WORK_GREY])
        tracer->top += take_entries(crew, &crew->pool[WORK_GREY], tracer->top, PACKET_ENTRIES);
    else if (is_open)
        take_rescans(crew, &rescans, most);
    note_pool(crew);
    set_busy(crew, tracer, has_grey(tracer) || rescans.count);
    bool is_last = is_open && !atomic_load(&crew->busy);
    if (is_last)
        atomic_store(&crew->closed, true);
    pol__unlock(&crew->lock);
    for (const struct grey *grey = tracer->top; grey-- > tracer->bottom;)
        __builtin_prefetch(grey->start);
    rescan(tracer, &rescans);
    return tracer->busy ? CREW_WORKED : is_last ? CREW_EXHAUSTED : CREW_WAITS;
}

/* The bottom of the stack is what has waited longest, and as a rule leads to the most. */
static void share(struct crew *crew, struct tracer *tracer)
{
    if (tracer->top - tracer->bottom < 2)
        pol__tracer_unfetch(tracer);
    struct grey *first = tracer->bottom;
    size_t length = tracer->top != first ? (size_t)(first->end - first->start) : 0;
    size_t stride = length ? first->page->zone->stride : 0;
    if (length > 2 * (WORK_PER_BREATH + stride) && first->page->zone->scan != SCAN_OBJECT) {
        struct grey half = {first->start + length / 2 / stride * stride, first->end, first->page};
        first->end = half.start;
        pol__crew_add(crew, WORK_GREY, &half, 1);
    } else {
        pol__crew_relieve(crew, tracer, (size_t)(tracer->top - first) / 2);
    }
}

enum crew_progress pol__crew_work(struct crew *crew, struct tracer *tracer, size_t most)
{
    tracer->work = 0;
    tracer->work_limit = smaller(most, WORK_PER_BREATH);
    enum crew_progress progress =
        has_grey(tracer) ? CREW_WORKED : take_work(crew, tracer, tracer->work_limit);
    if (progress != CREW_WORKED)
        return progress;
    pol__tracer_drain(tracer);
    pol__tracer_publish(tracer);
    atomic_fetch_add(&crew->work_done, tracer->work);
    if (!atomic_load(&crew->has_work))
        share(crew, tracer);
    return CREW_WORKED;
}

bool pol__crew_helper_stays(struct crew *crew, bool has_worked, int64_t *idle_since,
                            int64_t patience)
{
    if (!has_worked && *idle_since)
        return spin_until(real_now() + POL_USEC) - *idle_since <= patience;
    *idle_since = has_worked ? 0 : real_now();
    if (has_worked && !atomic_load(&crew->was_helped))
        atomic_store(&crew->was_helped, true);
    return true;
}

/* ---- In a stop ---- */

/* False if none is left. */
static bool visit_some_pages(struct crew *crew)
{
    pol__lock(&crew->lock);
    struct page *first = crew->pages;
    for (size_t i = 0; i < PAGES_PER_BATCH && crew->pages; i++)
        crew->pages = crew->pages->next;
    struct page *end = crew->pages;
    pol__unlock(&crew->lock);
    for (struct page *page = first; page != end; page = page->next)
        crew->visit(crew->collection, page);
    return first != end;
}

static void help_to_mark(struct crew *crew)
{
    struct tracer *tracer = pol__crew_join(crew);
    size_t breath = crew->collection->tracer.work_limit;
    int64_t idle_since = 0;
    while (tracer && !atomic_load(&crew->closed) && !pol__chore_must_end(&crew->chore)) {
        bool has_worked = pol__crew_work(crew, tracer, breath) == CREW_WORKED;
        if (!pol__crew_helper_stays(crew, has_worked, &idle_since, HELPER_PATIENCE))
            break;
        if (has_worked && atomic_load(&crew->has_work))
            pol__chore_invite(&crew->chore);
    }
    if (tracer)
        pol__crew_leave(crew, tracer);
}

static void help(struct chore *chore)
{
    struct crew *crew = CONTAINER_OF(chore, struct crew, chore);
    if (!crew->visit)
        help_to_mark(crew);
    while (crew->visit && !pol__chore_must_end(chore) && visit_some_pages(crew))
        continue;
}

static void breathe_and_invite(struct collection *collection)
{
    struct chore *chore = &collection->crew->chore;
    pol__breathe(collection);
    bool has_lent = !collection->pause.self->worker;
    if (atomic_load(&chore->leader_has_lent) != has_lent)
        atomic_store(&chore->leader_has_lent, has_lent);
    if (collection->crew->visit || atomic_load(&collection->crew->has_work))
        pol__chore_invite(chore);
}

static void lead(struct collection *collection, struct tracer *tracer)
{
    struct crew *crew = collection->crew;
    for (unsigned attempts = 0; !atomic_load(&crew->closed) && !collection->abandoned;) {
        if (pol__crew_work(crew, tracer, collection->tracer.work_limit) == CREW_WORKED)
            attempts = 0;
        else if (!atomic_load(&crew->closed))
            pol__back_off(&attempts);
        breathe_and_invite(collection);
    }
}

static void take_objects(struct collection *collection)
{
    struct crew *crew = collection->crew;
    for (struct grey grey; crew->pool[WORK_OBJECTS];) {
        take_entries(crew, &crew->pool[WORK_OBJECTS], &grey, 1);
        pol__tracer_scan(&collection->tracer, grey.page, grey.start, grey.end);
    }
}

void pol__crew_drain(struct collection *collection)
{
    struct tracer *own = &collection->tracer;
    if (!pol__crew_start(collection)) {
        collection->may_share = false;
        return;
    }
    struct crew *crew = collection->crew;
    collection->was_shared = true;
    do {
        uint64_t work_before = atomic_load(&crew->work_done);
        struct tracer *tracer = pol__crew_join(crew);
        pol__tracer_unfetch(own);
        pol__crew_relieve(crew, own, (size_t)(own->top - own->bottom));
        pol__crew_open(crew);
        lead(collection, tracer);
        pol__crew_leave(crew, tracer);
        pol__chore_recall(&crew->chore);
        collection->work_done += atomic_load(&crew->work_done) - work_before;
        take_objects(collection);
    } while (atomic_load(&crew->has_work) && !collection->abandoned);
    collection->was_helped |= atomic_load(&crew->was_helped);
    for (struct tracer *tracer = crew->resting; tracer; tracer = tracer->next) {
        own->bytes_moved += tracer->bytes_moved;
        tracer->bytes_moved = 0;
    }
}

void pol__crew_visit_pages(struct collection *collection, struct page *pages,
                           void (*visit)(const struct collection *collection, struct page *page))
{
    struct crew *crew = collection->crew;
    if (!collection->was_helped ||
        (collection->target->heap->page_count < PAGES_WORTH_HELP && !pol__settings.incremental))
        return;
    crew->pages = pages;
    crew->visit = visit;
    do
        breathe_and_invite(collection);
    while (visit_some_pages(crew));
    pol__chore_recall(&crew->chore);
    crew->visit = NULL;
}
