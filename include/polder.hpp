// Polder for C++17: a thin layer over <polder.h>, whose calls can be mixed with it.
#ifndef POL_POLDER_HPP
#define POL_POLDER_HPP

#if !defined(__cplusplus) || __cplusplus < 201703L
#error "polder.hpp needs C++17 or later"
#endif

#include "polder.h"

#include "polder/cpp/chan.hpp"
#include "polder/cpp/error.hpp"
#include "polder/cpp/go.hpp"
#include "polder/cpp/group.hpp"
#include "polder/cpp/region.hpp"
#include "polder/cpp/select.hpp"
#include "polder/cpp/sync.hpp"

#endif
