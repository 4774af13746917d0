#include "polder/base.h"

#include <string.h>

const char *pol_version(void)
{
    return POL_IMPL_BUILD_VERSION;
}

const char *pol_strerror(int code)
{
    switch (code) {
    case POL_OK:
        return "success";
    case POL_ENOMEM:
        return "out of memory";
    case POL_EINVAL:
        return "invalid argument";
    case POL_ETIMEDOUT:
        return "timed out";
    case POL_ECANCELED:
        return "cancelled";
    case POL_EDEADLOCK:
        return "deadlock";
    case POL_ECLOSED:
        return "closed";
    case POL_ELEAK:
        return "goroutines leaked";
    case POL_EEOF:
        return "the stream ended too soon";
    case POL_ENOHOST:
        return "no host has that name";
    default:
        break;
    }
    const char *text = code < 0 && code > POL_ECLOSED ? strerrordesc_np(-code) : NULL;
    return text ? text : "unknown error";
}
