/* Polder: goroutines, channels and memory regions for C. Programs include this header only. */
#ifndef POL_POLDER_H
#define POL_POLDER_H

#include "polder/alloc.h"
#include "polder/base.h"
#include "polder/channel.h"
#include "polder/explore.h"
#include "polder/goroutine.h"
#include "polder/group.h"
#include "polder/io.h"
#include "polder/map.h"
#include "polder/net.h"
#include "polder/observe.h"
#include "polder/routine.h"
#include "polder/signals.h"
#include "polder/slice.h"
#include "polder/sync.h"
#include "polder/text.h"

#endif
