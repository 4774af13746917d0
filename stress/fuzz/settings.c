/* The POLDER_ variables. The input is an environment, one NAME=VALUE a line.
 *
 * - A refusal prints one message, which names a variable that is set. Success prints nothing.
 * - What is accepted has the value that a second, plainer parser finds.
 * - What that parser accepts is not refused.
 * - A schedule that is understood is the same after it has been written and read again. */
#include "sched/settings.h"

#include "platform/print.h"
#include "platform/process.h"
#include "sched/seeded/schedule.h"
#include "stress/fuzz/fuzz.h"

#include <errno.h>
#include <unistd.h>

#define MAX_VARIABLES 16
#define CPUS 3

static char message[1024];
static unsigned messages;

__typeof__(pol__print_to) __wrap_pol__print_to;
__typeof__(pol__usable_cpus) __wrap_pol__usable_cpus;

void __wrap_pol__print_to(int fd, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    CHECK(vsnprintf(message, sizeof message, format, arguments) < (int)sizeof message);
    va_end(arguments);
    messages++;
}

unsigned __wrap_pol__usable_cpus(void)
{
    return CPUS;
}

static const char *value_of(const char *name)
{
    const char *value = getenv(name);
    return value && *value ? value : NULL;
}

/* Whether `text` is digits that fit, and then `unit`. */
static bool is_number(const char *text, const char *unit, uint64_t *number)
{
    char *rest;
    errno = 0;
    *number = strtoull(text, &rest, 10);
    return *text >= '0' && *text <= '9' && errno == 0 && strcmp(rest, unit) == 0;
}

static bool is_size(const char *text, size_t *bytes)
{
    static const struct {
        const char *name;
        int shift;
    } units[] = {{"", 0}, {"B", 0}, {"KiB", 10}, {"MiB", 20}, {"GiB", 30}, {"TiB", 40}};
    for (size_t i = 0; i < sizeof units / sizeof *units; i++) {
        uint64_t number;
        if (is_number(text, units[i].name, &number) && number <= SIZE_MAX >> units[i].shift) {
            *bytes = number << units[i].shift;
            return true;
        }
    }
    return false;
}

static bool is_debug_list(const char *text, struct settings *settings)
{
    char *copy = copy_as_text(text, strlen(text)), *rest = copy, *word;
    while ((word = strsep(&rest, ", "))) {
        if (strcmp(word, "check") == 0)
            settings->check = true;
        else if (strcmp(word, "gcstress") == 0)
            settings->gcstress = true;
        else if (strcmp(word, "incremental") == 0)
            settings->incremental = true;
        else if (strcmp(word, "untracked") == 0)
            settings->untracked = true;
        else if (strcmp(word, "leaks") == 0)
            settings->leaks = true;
        else if (strcmp(word, "stats") == 0)
            settings->stats = true;
        else if (strcmp(word, "strict") == 0)
            settings->strict = true;
        else if (strcmp(word, "simulate") == 0)
            settings->simulate = true;
        else if (strcmp(word, "nomem") == 0)
            settings->nomem = true;
        else if (strcmp(word, "fastclock") == 0)
            settings->fastclock = true;
        else if (*word)
            break;
    }
    bool good = !word;
    free(copy);
    return good;
}

/* `refused` is the variable that the message names, or NULL. */
static void check_verdict(const char *name, bool valid, const char *refused)
{
    CHECK(refused ? !valid || strcmp(refused, name) != 0 : valid);
}

static void check_schedule(const char *text)
{
    static struct schedule read, again;
    static char written[1 << 16];
    if (!pol__schedule_read(&read, text) || !pol__schedule_write(&read, written, sizeof written))
        return;
    CHECK(strlen(written) <= strlen(text) && pol__schedule_read(&again, written));
    CHECK(read.run == again.run && read.length == again.length);
    CHECK(memcmp(read.decisions, again.decisions, read.length * sizeof *read.decisions) == 0);
}

static void check_environment(void)
{
    struct settings found, expected = {0};
    messages = 0;
    int result = pol__settings_read(&found, NULL);
    CHECK(result == POL_OK ? messages == 0 : result == POL_EINVAL && messages == 1);
    char name[64];
    const char *refused = result == POL_OK ? NULL : name;
    CHECK(!refused ||
          (sscanf(message, "polder: pol_run: %63[A-Z_]=", name) == 1 && value_of(name)));

    uint64_t workers = CPUS;
    const char *value = value_of("POLDER_WORKERS");
    check_verdict("POLDER_WORKERS",
                  !value || (is_number(value, "", &workers) && workers && workers <= MAX_WORKERS),
                  refused);
    uint64_t threads = 10000;
    value = value_of("POLDER_MAX_THREADS");
    check_verdict("POLDER_MAX_THREADS", !value || (is_number(value, "", &threads) && threads),
                  refused);
    value = value_of("POLDER_MEMORY_LIMIT");
    check_verdict("POLDER_MEMORY_LIMIT", !value || is_size(value, &expected.memory_limit), refused);
    expected.seeded = (value = value_of("POLDER_SEED")) != NULL;
    check_verdict("POLDER_SEED", !value || is_number(value, "", &expected.seed), refused);
    value = value_of("POLDER_DEBUG");
    check_verdict("POLDER_DEBUG", !value || is_debug_list(value, &expected), refused);
    if (refused)
        return;
    CHECK(found.workers == (expected.seeded ? 1 : workers));
    CHECK(found.max_threads == (threads > found.workers ? threads : found.workers + 1));
    CHECK(found.memory_limit == expected.memory_limit);
    CHECK(found.seeded == expected.seeded && found.seed == expected.seed);
    CHECK(found.check == expected.check && found.gcstress == expected.gcstress);
    CHECK(found.incremental == expected.incremental && found.untracked == expected.untracked);
    CHECK(found.leaks == expected.leaks && found.stats == expected.stats);
    CHECK(found.strict == expected.strict && found.simulate == expected.simulate);
    CHECK(found.nomem == expected.nomem && found.fastclock == expected.fastclock);
    if (found.schedule)
        check_schedule(found.schedule);
    CHECK(found.trace_path == value_of("POLDER_TRACE"));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *lines = copy_as_text(data, size), *rest = lines, *variables[MAX_VARIABLES + 1] = {0};
    size_t count = 0;
    for (char *line; count < MAX_VARIABLES && (line = strsep(&rest, "\n"));)
        variables[count++] = copy_as_text(line, strlen(line));
    char **own = environ;
    environ = variables;
    check_environment();
    environ = own;
    while (count)
        free(variables[--count]);
    free(lines);
    return 0;
}
