/* The text of a schedule, such as "v1,3.17:switch=2,2.9.1:next=1". After the version and, unless it
 * is the first, the run, each decision is GOROUTINE.STEP[.OCCURRENCE]:KIND=VALUE. */
#include "sched/seeded/schedule.h"

#include "sched/seeded/injection.h"
#include "sched/settings.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define VERSION "v1"
#define RUN ",run="

static const char *word_of(uint32_t kind)
{
    static const char *const words[DECIDE_INJECTION] = {"switch", "next", "lag", "stall"};
    return kind < DECIDE_INJECTION ? words[kind]
           : kind < DECISION_KINDS ? pol__injection_kinds[kind - DECIDE_INJECTION].word
                                   : "?";
}

void pol__schedule_copy(struct schedule *to, const struct schedule *from)
{
    uint64_t length = from->length;
    to->run = from->run;
    to->length = length;
    if (length <= SCHEDULE_LENGTH)
        memcpy(to->decisions, from->decisions, length * sizeof *to->decisions);
}

bool pol__schedule_write(const struct schedule *schedule, char *text, size_t size)
{
    size_t used =
        (size_t)(schedule->run > 1 ? snprintf(text, size, VERSION RUN "%" PRIu64, schedule->run)
                                   : snprintf(text, size, VERSION));
    for (size_t i = 0; i < schedule->length && used < size; i++) {
        const struct decision *decision = &schedule->decisions[i];
        char occurrence[16] = "";
        if (decision->occurrence)
            (void)snprintf(occurrence, sizeof occurrence, ".%" PRIu32, decision->occurrence);
        used += (size_t)snprintf(text + used, size - used, ",%" PRIu64 ".%" PRIu64 "%s:%s=%" PRIu64,
                                 decision->goroutine, decision->step, occurrence,
                                 word_of(decision->kind), decision->value);
    }
    if (used >= size)
        text[0] = '\0';
    return used < size;
}

static bool skip(const char **text, const char *expected)
{
    bool is_there = strncmp(*text, expected, strlen(expected)) == 0;
    *text += is_there ? strlen(expected) : 0;
    return is_there;
}

static bool read_number(const char **text, uint64_t *number)
{
    return (*text = pol__parse_digits(*text, number)) != NULL;
}

static bool read_kind(const char **text, uint32_t *kind)
{
    size_t length = strcspn(*text, "=");
    for (*kind = 0; *kind < DECISION_KINDS; ++*kind) {
        if (strlen(word_of(*kind)) == length && skip(text, word_of(*kind)))
            return true;
    }
    return false;
}

static bool read_decision(const char **text, struct decision *decision)
{
    uint64_t occurrence = 0;
    bool is_good = skip(text, ",") && read_number(text, &decision->goroutine) && skip(text, ".") &&
                   read_number(text, &decision->step) &&
                   (!skip(text, ".") || read_number(text, &occurrence)) && skip(text, ":") &&
                   read_kind(text, &decision->kind) && skip(text, "=") &&
                   read_number(text, &decision->value);
    decision->occurrence = (uint32_t)occurrence;
    return is_good && occurrence <= UINT32_MAX && decision->value;
}

bool pol__schedule_read(struct schedule *schedule, const char *text)
{
    schedule->run = 1;
    schedule->length = 0;
    if (!skip(&text, VERSION) || (skip(&text, RUN) && !read_number(&text, &schedule->run)))
        return false;
    while (*text) {
        if (schedule->length == SCHEDULE_LENGTH ||
            !read_decision(&text, &schedule->decisions[schedule->length++]))
            return false;
    }
    return schedule->run > 0;
}
