/* Making and closing channels, and what the collector asks of them. */
#include "channels/channel.h"

#include "platform/meta.h"

#define CLOSING_BATCH 256

static void scan_waiter(const pol_chan *ch, const struct chan_waiter *end, object_visitor *visit,
                        void *context)
{
    visit(&end->value, sizeof end->value, context);
    visit(end->value, (1 + (size_t)end->more) * ch->item_size, context);
}

static struct chan_waiter *as_end(struct waiter *waiter)
{
    return CONTAINER_OF(waiter, struct chan_waiter, waiter);
}

static void scan_senders(const pol_chan *ch, object_visitor *visit, void *context)
{
    for (struct waiter *at = ch->senders.first; at; at = wait_queue_after(&ch->senders, at))
        scan_waiter(ch, as_end(at), visit, context);
}

/* A receiver's variable is scanned if it lies in a region, since a sender that is not paused may
 * fill it while the collector is updating pointers. Receivers join at the end, so a crowd of others
 * is passed only once. */
static void scan_receivers(const pol_chan *ch, object_visitor *visit, void *context)
{
    struct waiter *first = ch->receivers.first, *at = first ? first->previous : NULL;
    while (at != first && !as_end(at)->needs_no_scan)
        at = at->previous;
    for (bool needs_no_scan = true; at; at = wait_queue_after(&ch->receivers, at)) {
        if (pol_region_of(as_end(at)->value)) {
            scan_waiter(ch, as_end(at), visit, context);
            needs_no_scan = false;
        } else if (needs_no_scan) {
            as_end(at)->needs_no_scan = true;
        }
    }
}

static void chan_scan_exactly(void *object, object_visitor *words, object_visitor *pointers,
                              void *context)
{
    pol_chan *ch = object;
    object_visitor *visit = chan_accepts(ch) == CHAN_POINTERS ? pointers : words;
    chan_lock(ch);
    if (ch->count && ch->item_size >= sizeof(void *)) {
        size_t to_end = ch->capacity - ch->head < ch->count ? ch->capacity - ch->head : ch->count;
        visit(ch->buffer + ch->head * ch->item_size, to_end * ch->item_size, context);
        if (to_end < ch->count)
            visit(ch->buffer, (ch->count - to_end) * ch->item_size, context);
    }
    scan_senders(ch, words, context);
    scan_receivers(ch, words, context);
    spin_unlock(&ch->lock);
}

static void chan_scan(void *object, object_visitor *visit, void *context)
{
    chan_scan_exactly(object, visit, visit, context);
}

static void chan_finalize(struct goroutine *self, void *object)
{
    pol_chan *ch = object;
    /* Waits for a sender that gave away its last hold on this region, and has yet to unlock. */
    chan_lock(ch);
    spin_unlock(&ch->lock);
    label_finalize(&ch->label);
    if (chan_is_timer(ch))
        pol__timer_chan_finalize(ch);
    if (!ch->parcels)
        return;
    while (ch->count) {
        struct parcel *parcel = chan_pop(ch, NULL);
        if (parcel)
            pol__parcel_drop(self, parcel);
    }
    size_t size = ch->capacity * sizeof(struct parcel *);
    pol__object_keeps(ch, -(int64_t)size);
    pol__meta_free(ch->parcels, size);
}

pol_chan *pol__chan_new(struct goroutine *self, pol_region *region, size_t item_size,
                        size_t capacity, size_t extra, const char *call)
{
    static const struct object_ops ops = {chan_scan, chan_finalize, chan_scan_exactly};
    size_t size;
    if (__builtin_mul_overflow(item_size, capacity, &size) || size > SIZE_MAX / 2 ||
        capacity > SIZE_MAX / 2) {
        pol__require_holder(self, region, call);
        return NULL;
    }
    extra += edges_extra_bytes(item_size, capacity);
    pol_chan *ch = pol__object_new(self, region, sizeof *ch + size + extra, &ops, call);
    if (ch) {
        ch->item_size = item_size;
        ch->capacity = capacity;
        /* Another region's collector may be looking already. Relaxed: it finds no message. */
        atomic_store_explicit(&ch->accepts,
                              item_size == sizeof(void *) ? CHAN_POINTERS : CHAN_ANYTHING,
                              memory_order_relaxed);
        atomic_init(&ch->hindrances, pol__settings.check ? CHAN_NEEDS_CARE : 0);
        atomic_init(&ch->shortcut_size, pol__settings.check           ? NO_SHORTCUT
                                        : item_size == sizeof(void *) ? POL_IMPL_POINTER_SIZE
                                                                      : item_size);
        atomic_init(&ch->ready, chan_readiness(ch));
    }
    return ch;
}

pol_chan *pol_chan_new(pol_region *region, size_t item_size, size_t capacity)
{
    struct goroutine *self = pol__enter("pol_chan_new");
    pol_chan *ch = pol__chan_new(self, region, item_size, capacity, 0, "pol_chan_new");
    if (ch) {
        ch->label.made_at = __builtin_return_address(0);
        step_on_channel(self, ch, true);
    }
    pol__leave(self);
    return ch;
}

void pol__chan_check(struct goroutine *self, pol_chan *ch, const void *value, size_t size,
                     bool sends, const char *call)
{
    bool is_pointer = size == POL_IMPL_POINTER_SIZE;
    size = is_pointer ? sizeof(void *) : size;
    chan_require_holder(self, ch, call);
    if (sends && chan_is_done(ch))
        pol__misuse(call, "only receive from it", "sends on the channel of pol_group_done");
    if (sends && chan_is_timer(ch))
        pol__misuse(call, "only receive from a timer or ticker", "sends on a timer's channel");
    if (!value && sends && ch->item_size)
        pol__misuse(call, "pass the address of the message",
                    "passed NULL for a message of %zu bytes", ch->item_size);
    if (value && size != ch->item_size)
        pol__misuse(
            call,
            size ? "pass the address of a variable of the channel's type"
                 : "pass a typed pointer, or give the size to pol_chan_send or pol_chan_recv",
            "passed a message of %zu bytes to a channel of %zu-byte messages", size, ch->item_size);
    if (sends && !is_pointer && chan_accepts(ch) == CHAN_POINTERS) {
        atomic_store(&ch->accepts, CHAN_ANYTHING);
        if (!pol__settings.check)
            atomic_store(&ch->shortcut_size, size);
    }
}

static bool make_room_for_parcels(pol_chan *ch)
{
    if (ch->capacity == 0 || atomic_load(&ch->hindrances) & CHAN_HAS_PARCELS)
        return true;
    size_t size = ch->capacity * sizeof(struct parcel *);
    struct parcel **parcels =
        ch->capacity < SIZE_MAX / sizeof(struct parcel *) ? pol__meta_alloc(size) : NULL;
    if (!parcels)
        return false;
    chan_lock(ch);
    bool is_first = !ch->parcels;
    if (is_first)
        ch->parcels = parcels;
    atomic_fetch_or(&ch->hindrances, CHAN_HAS_PARCELS);
    chan_unlock(ch);
    if (is_first)
        pol__object_keeps(ch, (int64_t)size);
    else
        pol__meta_free(parcels, size);
    return true;
}

struct parcel *pol__chan_parcel(struct goroutine *self, pol_chan *ch, const void *value,
                                pol_region *region, const char *call)
{
    struct parcel *parcel = make_room_for_parcels(ch)
                                ? pol__parcel_new(self, region, value, ch->item_size, call)
                                : NULL;
    if (parcel && ch->capacity)
        pol__parcel_weigh(parcel, ch);
    return parcel;
}

/* Returns whether none is left. */
static bool fail_some_receivers(pol_chan *ch, struct wake_list *woken)
{
    for (struct chan_waiter *receiver;
         woken->length < CLOSING_BATCH && (receiver = chan_claim(&ch->receivers, true));) {
        edges_of_notice(waiter_fiber(receiver), ch, receiver->value, ch->item_size);
        if (receiver->value)
            memset(receiver->value, 0, ch->item_size);
        wake_list_add(woken, receiver->waiter.goroutine);
    }
    return !ch->receivers.first;
}

COLD void pol__chan_note_closed(struct goroutine *self, const char *call, bool sends)
{
    if (!pol__settings.strict)
        return;
    if (calls_are_steps())
        pol__step_result(self, RESULT_STATUS, POL_ECLOSED);
    pol__fail_strictly(call, sends ? "send to a closed channel" : "second close of a channel",
                       sends ? "close a channel only after all its senders are done"
                             : "let only one goroutine close it");
}

int pol_close(pol_chan *ch)
{
    struct goroutine *self = pol__enter("pol_close");
    if (!ch)
        pol__misuse("pol_close", "check the result of pol_chan_new", "closes a NULL channel");
    chan_require_holder(self, ch, "pol_close");
    if (chan_is_done(ch))
        pol__misuse("pol_close", "cancel the group instead",
                    "closes the channel of pol_group_done");
    step_on_channel(self, ch, false);
    struct wake_list woken = {0};
    chan_lock(ch);
    int result = ch->closed ? POL_ECLOSED : POL_OK;
    if (result == POL_OK)
        sanitizer_release(own_fiber(), ch);
    ch->closed = true;
    for (struct chan_waiter *sender; (sender = chan_claim(&ch->senders, true));) {
        edges_of_notice(waiter_fiber(sender), ch, NULL, 0);
        wake_list_add(&woken, sender->waiter.goroutine);
    }
    /* Other workers can run a crowd while we are still failing it. Those that remain keep the
     * channel alive. */
    while (!fail_some_receivers(ch, &woken)) {
        chan_unlock(ch);
        pol__wake_all(self->worker, &woken);
        chan_lock(ch);
    }
    if (chan_is_timer(ch))
        pol__timer_chan_watch(ch, self->worker);
    chan_unlock(ch);
    pol__wake_soon(self->worker, &woken);
    if (result == POL_ECLOSED)
        pol__chan_note_closed(self, "pol_close", false);
    return leave_with_status(self, result);
}

size_t pol_chan_len(pol_chan *ch)
{
    struct goroutine *self = pol__enter("pol_chan_len");
    size_t count = 0;
    if (ch) {
        if (unlikely(pol__settings.check) && !pol__chan_is_outside(ch))
            pol__require_live_object(self, ch, "channel", "pol_chan_len");
        step_on_channel(self, ch, false);
        chan_lock(ch);
        if (chan_is_timer(ch))
            pol__timer_chan_refresh(ch);
        count = ch->count;
        chan_unlock(ch);
    }
    return (size_t)leave_with(self, RESULT_COUNT, (int64_t)count);
}

size_t pol_chan_cap(const pol_chan *ch)
{
    return ch ? ch->capacity : 0;
}

bool pol__chan_offer(pol_chan *ch, const void *value, struct wake_list *woken)
{
    struct goroutine *receiver = NULL;
    chan_lock(ch);
    bool delivered = chan_try_send(ch, value, NULL, &receiver) == POL_OK;
    chan_unlock(ch);
    if (receiver)
        wake_list_add(woken, receiver);
    return delivered;
}
