#include "polder/base.h"

#include <locale.h>
#include <string.h>

const char *pol_version(void)
{
    return POL_IMPL_BUILD_VERSION;
}

/* Constant and untranslated, or NULL for a number that is no error. */
static const char *system_error_text(int number)
{
#if defined(__GLIBC__) && __GLIBC_MINOR__ >= 32
    return strerrordesc_np(number);
#else
    /* For a number that it does not know, glibc allocates a text. Linux has left two unused. */
    if (number > EHWPOISON || number == 41 || number == 58)
        return NULL;
    /* Both libcs have this locale built in. */
    int saved = errno;
    locale_t plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    const char *text = plain ? strerror_l(number, plain) : NULL;
    if (plain)
        freelocale(plain);
    errno = saved;
    return text;
#endif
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
    case POL_ETOOLONG:
        return "the line is too long";
    default:
        break;
    }
    const char *text = code < 0 && code > POL_ECLOSED ? system_error_text(-code) : NULL;
    return text ? text : "unknown error";
}
