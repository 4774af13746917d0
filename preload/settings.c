#include "preload/settings.h"

#include "platform/print.h"
#include "preload/interpose.h"
#include "preload/protocol.h"

#include <string.h>
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <unistd.h>

struct malloc_settings malloc_settings;

static const struct {
    const char *name;
    bool *flag;
    uint64_t *number;
} options[] = {
    {"ignore-free", .flag = &malloc_settings.ignores_free},
    {"stats", .flag = &malloc_settings.prints_stats},
    {"collect-every=", .number = &malloc_settings.collect_every},
    /* The rest come from `polder leaks`. */
    {"socket=", .number = &malloc_settings.socket},
    {"token=", .number = &malloc_settings.token},
    {"process=", .number = &malloc_settings.first_process},
    {"children", .flag = &malloc_settings.follows_children},
    {"every=", .number = &malloc_settings.report_every},
    {"signal=", .number = &malloc_settings.report_signal},
    {"depth=", .number = &malloc_settings.depth},
};

/* The loader can call malloc before libc has set `environ`. */
static const char *variable(const char *name)
{
    char **entry = environ;
    if (!entry)
        entry = (char **)__libc_stack_end + *(const long *)__libc_stack_end + 2;
    for (size_t length = strlen(name); *entry && !getauxval(AT_SECURE); entry++) {
        if (strncmp(*entry, name, length) == 0 && (*entry)[length] == '=')
            return *entry + length + 1;
    }
    return "";
}

/* strtoul() needs a locale, which there may not be yet. */
static bool read_number(const char *text, const char *end, uint64_t *number)
{
    *number = 0;
    for (const char *digit = text; digit < end; digit++) {
        if (*digit < '0' || *digit > '9' || __builtin_mul_overflow(*number, 10, number) ||
            __builtin_add_overflow(*number, *digit - '0', number))
            return false;
    }
    return text < end;
}

static bool take_word(const char *word, size_t length)
{
    for (size_t i = 0; i < sizeof options / sizeof *options; i++) {
        size_t name_length = strlen(options[i].name);
        if (name_length > length || memcmp(word, options[i].name, name_length) != 0)
            continue;
        if (options[i].number)
            return read_number(word + name_length, word + length, options[i].number);
        return *options[i].flag = name_length == length;
    }
    return length == 0;
}

void settings_read(void)
{
    struct malloc_settings *settings = &malloc_settings;
    for (const char *word = variable(MALLOC_VARIABLE); *word; word += *word == ',') {
        size_t length = strcspn(word, ",");
        if (!take_word(word, length)) {
            pol__print("polder: " MALLOC_VARIABLE " has \"%.*s\", which means nothing\n"
                       "  fix: use ignore-free, stats or collect-every=BYTES, with commas\n",
                       (int)length, word);
            syscall(SYS_exit_group, EXIT_CANNOT_CHECK);
        }
        word += length;
    }
    if (!settings->depth || settings->depth > DEPTH_MAX)
        settings->depth = DEPTH_DEFAULT;
    settings->collects = settings->first_process
                             ? !settings->socket
                             : !strstr(variable("LD_PRELOAD"), HARMLESS_SPELLING);
    settings->ignores_free &= settings->collects;
    settings->records = settings->reports =
        settings->socket &&
        (settings->follows_children || settings->first_process == (uint64_t)getpid());
}
