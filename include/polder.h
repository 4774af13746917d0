/* Polder: goroutines, channels and memory regions for C. Programs include this header only. */
#ifndef POL_POLDER_H
#define POL_POLDER_H

#include "polder/alloc.h"
#include "polder/base.h"
#include "polder/channel.h"
#include "polder/compiler.h"
#include "polder/explore.h"
#include "polder/goroutine.h"
#include "polder/group.h"
#include "polder/infer.h"
#include "polder/io.h"
#include "polder/map.h"
#include "polder/net.h"
#include "polder/observe.h"
#include "polder/routine.h"
#include "polder/signals.h"
#include "polder/simulate.h"
#include "polder/slice.h"
#include "polder/stream.h"
#include "polder/sync.h"
#include "polder/text.h"
#include "polder/weak.h"

/* Only a program that asks for a collected region hears that its build is unsafe for one. */
#ifdef POL_IMPL_LOOPS_ARE_UNSAFE
#define POL_GC_MOVING POL_IMPL_LOOPS_ARE_UNSAFE POL_GC_MOVING
#define POL_GC_FIXED POL_IMPL_LOOPS_ARE_UNSAFE POL_GC_FIXED
#define pol_global() POL_IMPL_LOOPS_ARE_UNSAFE pol_global()
#endif

#endif
