/* Strings in regions. This is ordinary user code: it may call stdio. */
#include <polder/alloc.h>
#include <polder/text.h>

#include <string.h>

/* Results that fit here are formatted only once. */
#define SHORT_TEXT 256

static char *terminated_copy(pol_region *region, const char *bytes, size_t size)
{
    char *copy = pol_alloc_bytes(region, size + 1);
    if (!copy)
        return NULL;
    memcpy(copy, bytes, size);
    copy[size] = '\0';
    return copy;
}

char *pol_strdup(pol_region *region, const char *string)
{
    return string ? terminated_copy(region, string, strlen(string)) : NULL;
}

char *pol_strndup(pol_region *region, const char *string, size_t size)
{
    return string ? terminated_copy(region, string, strnlen(string, size)) : NULL;
}

char *pol_vsprintf(pol_region *region, const char *format, va_list arguments)
{
    int error = errno; /* for %m */
    char buffer[SHORT_TEXT];
    va_list again;
    va_copy(again, arguments);
    int size = vsnprintf(buffer, sizeof buffer, format, arguments);
    char *text = NULL;
    if (size >= SHORT_TEXT) {
        text = pol_alloc_bytes(region, (size_t)size + 1);
        errno = error;
        if (text && vsnprintf(text, (size_t)size + 1, format, again) < 0)
            text = NULL;
    } else if (size >= 0) {
        text = terminated_copy(region, buffer, (size_t)size);
    }
    va_end(again);
    return text;
}

char *pol_sprintf(pol_region *region, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text = pol_vsprintf(region, format, arguments);
    va_end(arguments);
    return text;
}
