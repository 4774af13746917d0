/* Signals, as messages on a channel. */
#ifndef POL_SIGNALS_H
#define POL_SIGNALS_H

#include "channel.h"

#ifdef __cplusplus
extern "C" {
#endif

/**
 * Makes a channel of `int` in `region`, on which each of the `count` signals arrives in place of
 * its usual action. Every subscriber gets it. A signal that is still waiting in the channel is not
 * queued twice, and none is lost. They arrive even if the inherited signal mask blocks them. While
 * there is a subscription, no deadlock is reported.
 *
 * Returns POL_OK, POL_ENOMEM, -EMFILE, or POL_EINVAL for a signal that cannot be caught, one that
 * reports a fault, or SIGURG, which the runtime uses.
 */
POL_API int pol_signal_subscribe(pol_chan **ch, pol_region *region, const int *signals,
                                 size_t count);

/**
 * Ends a subscription and closes its channel, as reclaiming its region does. A signal that has no
 * subscriber left gets its earlier action back. Returns POL_OK, or POL_ECLOSED if it had ended.
 */
POL_API int pol_signal_unsubscribe(pol_chan *ch);

#ifdef __cplusplus
}
#endif

#endif
