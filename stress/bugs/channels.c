/* Misuse of channels, select and cancellation. */
#include "bugs.h"

static void answer(pol_chan *reply, int value)
{
    work(4);
    put(reply, value);
}
POL_ROUTINE(answer, pol_chan *, int);

/* The caller times out, and nobody ever takes the reply. */

BUG(stranded_sender, LEAKS)
{
    pol_chan *reply = int_chan(fixed ? 1 : 0);
    POL_GO_IN(team, answer, reply, 1);
    pol_recv_until(reply, NULL, pol_now() + 10 * POL_MSEC);
}

/* The first error ends the gathering, and strands the others unless it came last. */

BUG(early_return_on_error, LEAKS)
{
    pol_chan *replies = int_chan(fixed ? 3 : 0);
    for (int i = 1; i >= -1; i--)
        POL_GO_IN(team, answer, replies, i);
    for (int i = 0; i < 3; i++)
        if (get(replies) < 0)
            return;
}

/* When a message and the order to stop are both ready, select may take either. */

static void send_then_stop(pol_chan *data, pol_chan *stop)
{
    put(data, 1);
    work(16);
    pol_close(stop);
}
POL_ROUTINE(send_then_stop, pol_chan *, pol_chan *);

BUG(stop_overtakes_data, MISCOMPUTES)
{
    pol_chan *data = int_chan(1), *stop = int_chan(0);
    POL_GO_IN(team, send_then_stop, data, stop);
    int total = 0, value;
    pol_case cases[] = {POL_RECV(data, &value), POL_RECV(stop, NULL)};
    while (pol_select(cases, 2, POL_FOREVER) == 0)
        total += value;
    while (fixed && pol_recv_until(data, &value, POL_NOWAIT) == POL_OK)
        total += value;
    EXPECT(total == 1);
}

/* The last sender to be started closes the channel, but it need not be the last to send. */

static void send_part(pol_chan *parts, _Atomic int *left, bool started_last)
{
    work(started_last ? 12 : 0);
    EXPECT(put(parts, 1) == POL_OK);
    if (fixed ? --*left == 0 : started_last)
        pol_close(parts);
}
POL_ROUTINE(send_part, pol_chan *, _Atomic int *, bool);

BUG(close_before_last_send, MISCOMPUTES)
{
    pol_chan *parts = int_chan(3);
    _Atomic int *left = NEW(_Atomic int);
    *left = 3;
    for (int i = 0; i < 3; i++)
        POL_GO_IN(team, send_part, parts, left, i == 2);
}

/* Two goroutines both see that the channel is still open, and both clean up. */

static void shut_down(pol_chan *stop, _Atomic int *cleanups)
{
    if (pol_recv_until(stop, NULL, POL_NOWAIT) == POL_ECLOSED)
        return;
    if (pol_close(stop) == POL_OK || !fixed)
        EXPECT(++*cleanups == 1);
}
POL_ROUTINE(shut_down, pol_chan *, _Atomic int *);

BUG(double_close, MISCOMPUTES)
{
    pol_chan *stop = int_chan(0);
    _Atomic int *cleanups = NEW(_Atomic int);
    POL_GO_IN(team, shut_down, stop, cleanups);
    POL_GO_IN(team, shut_down, stop, cleanups);
}

/* The length is out of date by the time of the receive. */

static void drain(pol_chan *jobs)
{
    while (pol_chan_len(jobs) > 0)
        pol_recv_until(jobs, NULL, fixed ? POL_NOWAIT : POL_FOREVER);
}
POL_ROUTINE(drain, pol_chan *);

BUG(length_then_receive, DEADLOCKS)
{
    pol_chan *jobs = int_chan(4);
    for (int i = 0; i < 4; i++)
        put(jobs, i);
    POL_GO_IN(team, drain, jobs);
    POL_GO_IN(team, drain, jobs);
}

/* A try-send on a rendezvous is lost unless the receiver is already there. */

static void notify(pol_chan *bell)
{
    int ring = 1;
    work(10);
    pol_send_until(bell, &ring, POL_NOWAIT);
}
POL_ROUTINE(notify, pol_chan *);

BUG(dropped_notification, DEADLOCKS)
{
    pol_chan *bell = int_chan(fixed ? 1 : 0);
    POL_GO_IN(team, notify, bell);
    get(bell);
}

/* Each peer sends unless it has heard from the other, so both may send at once. */

static void greet(pol_chan *in, pol_chan *out)
{
    int hello = 1;
    pol_case cases[] = {POL_RECV(in, NULL), POL_SEND(out, &hello)};
    if (fixed)
        pol_select(cases, 2, POL_FOREVER);
    else if (pol_recv_until(in, NULL, POL_NOWAIT) != POL_OK)
        put(out, hello);
}
POL_ROUTINE(greet, pol_chan *, pol_chan *);

BUG(both_send, DEADLOCKS)
{
    pol_chan *east = int_chan(0), *west = int_chan(0);
    POL_GO_IN(team, greet, east, west);
    work(10);
    greet(west, east);
}

/* A reply that came too late is taken for the reply to the next request. */

BUG(late_reply_mistaken, MISCOMPUTES)
{
    pol_chan *reply = int_chan(2);
    for (int request = 1; request <= 2; request++) {
        if (fixed)
            reply = int_chan(1);
        POL_GO_IN(team, answer, reply, request);
        int value;
        if (pol_recv_until(reply, &value, pol_now() + 2 * POL_MSEC) == POL_OK)
            EXPECT(value == request);
    }
}

/* A cancelled goroutine returns a permit that it never got. */

static void use_permit(pol_chan *permits)
{
    if (pol_recv(permits, NULL) != POL_OK && fixed)
        return;
    work(2);
    put(permits, 1);
}
POL_ROUTINE(use_permit, pol_chan *);

BUG(cancel_mints_permit, MISCOMPUTES)
{
    pol_chan *permits = int_chan(4);
    put(permits, 1);
    POL_GO_IN(team, use_permit, permits);
    POL_GO_IN(team, use_permit, permits);
    pol_yield();
    pol_group_cancel(team);
    pol_group_wait(team);
    EXPECT(pol_chan_len(permits) == 1);
}
