#include "sched/settings.h"

#include "platform/memory.h"
#include "platform/print.h"
#include "platform/process.h"

#include <stdlib.h>
#include <string.h>

#define DEFAULT_STACK_SIZE ((size_t)256 << 10)
/* The runtime's own calls, a collection among them, need this much. */
#define SMALLEST_STACK_SIZE ((size_t)32 << 10)
#define DEFAULT_MAX_THREADS 10000
#define LARGEST_STACK_SIZE ((size_t)1 << 44)

struct settings pol__settings;

bool pol__stack_size_fit(size_t *size)
{
    if (*size > LARGEST_STACK_SIZE)
        return false;
    *size = round_up(*size < SMALLEST_STACK_SIZE ? SMALLEST_STACK_SIZE : *size, pol__page_size());
    return true;
}

/* NULL if it is unset or empty, or the program is set-uid. */
static const char *variable(const char *name)
{
    const char *value = secure_getenv(name);
    return value && *value ? value : NULL;
}

static int reject(const char *name, const char *value, const char *expected)
{
    pol__print("polder: pol_run: %s=\"%.200s\" is not understood\n  expected: %s\n", name, value,
               expected);
    return POL_EINVAL;
}

const char *pol__parse_digits(const char *text, uint64_t *number)
{
    const char *rest = text;
    for (*number = 0; *rest >= '0' && *rest <= '9'; rest++) {
        if (__builtin_mul_overflow(*number, 10, number) ||
            __builtin_add_overflow(*number, *rest - '0', number))
            return NULL;
    }
    return rest != text ? rest : NULL;
}

static bool parse_number(const char *text, uint64_t *number)
{
    const char *rest = pol__parse_digits(text, number);
    return rest && !*rest;
}

/* "M" and "MB" are refused, since some tools mean powers of 1000 by them and some 1024. */
static bool parse_bytes(const char *text, size_t *bytes)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB"};
    uint64_t number = 0;
    const char *unit = pol__parse_digits(text, &number);
    for (size_t i = 0; unit && i < sizeof units / sizeof *units; i++) {
        if (!*unit || strcmp(unit, units[i]) == 0)
            return !__builtin_mul_overflow(number, UINT64_C(1) << 10 * i, bytes);
    }
    return false;
}

static bool parse_debug(struct settings *settings, const char *list)
{
    const struct {
        const char *name;
        bool *flag;
    } words[] = {{"check", &settings->check},
                 {"gcstress", &settings->gcstress},
                 {"incremental", &settings->incremental},
                 {"untracked", &settings->untracked},
                 {"leaks", &settings->leaks},
                 {"stats", &settings->stats},
                 {"strict", &settings->strict},
                 {"simulate", &settings->simulate},
                 {"nomem", &settings->nomem},
                 {"fastclock", &settings->fastclock}};
    while (*(list += strspn(list, ", "))) {
        size_t length = strcspn(list, ", ");
        bool known = false;
        for (size_t i = 0; i < sizeof words / sizeof *words; i++) {
            if (strlen(words[i].name) == length && strncmp(list, words[i].name, length) == 0)
                known = *words[i].flag = true;
        }
        if (!known)
            return false;
        list += length;
    }
    return true;
}

static int read_environment(struct settings *settings)
{
    const char *value = variable("POLDER_WORKERS");
    uint64_t workers = 0;
    if (value && (!parse_number(value, &workers) || workers < 1 || workers > MAX_WORKERS))
        return reject("POLDER_WORKERS", value, "a number from 1 to " POL_IMPL_TEXT(MAX_WORKERS));
    settings->workers = (unsigned)workers;

    value = variable("POLDER_MAX_THREADS");
    uint64_t threads = DEFAULT_MAX_THREADS;
    if (value && (!parse_number(value, &threads) || threads < 1))
        return reject("POLDER_MAX_THREADS", value, "a number from 1 up");
    settings->max_threads = threads;

    value = variable("POLDER_MEMORY_LIMIT");
    if (value && !parse_bytes(value, &settings->memory_limit))
        return reject("POLDER_MEMORY_LIMIT", value,
                      "a whole number of B, KiB, MiB, GiB or TiB, such as 512MiB; or 0 for none");

    value = variable("POLDER_SEED");
    settings->seeded = value != NULL;
    if (value && !parse_number(value, &settings->seed))
        return reject("POLDER_SEED", value, "a number from 0 to 18446744073709551615");

    value = variable("POLDER_DEBUG");
    if (value && !parse_debug(settings, value))
        return reject("POLDER_DEBUG", value,
                      "a comma list of check, gcstress, incremental, untracked, leaks, stats, "
                      "strict, simulate, nomem and fastclock");

    settings->schedule = variable("POLDER_SCHEDULE");
    settings->trace_path = variable("POLDER_TRACE");
    return POL_OK;
}

int pol__settings_read(struct settings *settings, const pol_config *config)
{
    static const pol_config defaults;
    config = config ? config : &defaults;
    *settings = (struct settings){.stack_size =
                                      config->stack_size ? config->stack_size : DEFAULT_STACK_SIZE};
    int result = read_environment(settings);
    if (result != POL_OK)
        return result;
    if (config->workers < 0 || config->workers > MAX_WORKERS) {
        pol__print("polder: pol_run: .workers is %d\n  expected: 1 to %d, or 0 for the default\n",
                   config->workers, MAX_WORKERS);
        return POL_EINVAL;
    }
    if (!pol__stack_size_fit(&settings->stack_size)) {
        pol__print("polder: pol_run: .stack_size is %zu\n  expected: at most %zu\n",
                   config->stack_size, LARGEST_STACK_SIZE);
        return POL_EINVAL;
    }
    if (config->memory_limit)
        settings->memory_limit = config->memory_limit;
    settings->workers_from_program = config->workers != 0;
    if (config->workers)
        settings->workers = (unsigned)config->workers;
    if (settings->seeded)
        settings->workers = 1;
    if (!settings->workers)
        settings->workers = pol__usable_cpus();
    if (settings->workers > MAX_WORKERS)
        settings->workers = MAX_WORKERS;
    if (config->max_threads)
        settings->max_threads = config->max_threads;
    /* Each worker keeps a thread, so a lower cap would leave none for a bound goroutine. */
    if (settings->max_threads <= settings->workers)
        settings->max_threads = settings->workers + 1;
    return POL_OK;
}
