#include "sched/seeded/step_text.h"

#include "platform/text.h"
#include "sched/seeded/injection.h"

#include <inttypes.h>
#include <stdio.h>

#define LINE_SIZE (STEP_TEXT_SIZE + 128)

struct phrase {
    char *text;
    size_t length;
    const struct step_reader *reader;
};

static PRINTF_LIKE(2, 3) void say(struct phrase *phrase, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(phrase->text + phrase->length, STEP_TEXT_SIZE - phrase->length, format,
                    arguments);
    va_end(arguments);
    phrase->length += strlen(phrase->text + phrase->length);
}

#define ESCAPED_SIZE 100

/* For a field of the log, which need not have a terminator. */
static const char *escaped(const char *field, size_t size, char text[ESCAPED_SIZE])
{
    char copy[ESCAPED_SIZE] = "";
    memcpy(copy, field, size < sizeof copy ? size : sizeof copy - 1);
    pol__escape(copy, text, ESCAPED_SIZE);
    return text;
}

static void say_place(struct phrase *phrase, const char *before, uint64_t address)
{
    char place[SYMBOL_TEXT_SIZE] = "";
    if (address)
        phrase->reader->place(phrase->reader->context, address, place);
    if (place[0])
        say(phrase, "%s%s", before, place);
}

static void say_subject(struct phrase *phrase, const struct step_subject *subject)
{
    static const char *const nouns[NOUNS] = {[NOUN_CHANNEL] = "channel",
                                             [NOUN_MUTEX] = "mutex",
                                             [NOUN_RWMUTEX] = "rwmutex",
                                             [NOUN_COND] = "condition",
                                             [NOUN_WAITGROUP] = "wait group",
                                             [NOUN_SEMAPHORE] = "semaphore",
                                             [NOUN_ONCE] = "once",
                                             [NOUN_GROUP] = "group",
                                             [NOUN_DESCRIPTOR] = "descriptor"};
    char name[ESCAPED_SIZE], variable[SYMBOL_TEXT_SIZE] = "";
    if (subject->address)
        phrase->reader->variable(phrase->reader->context, subject->address, variable);
    const char *noun = subject->noun < NOUNS && nouns[subject->noun] ? nouns[subject->noun] : "?";
    if (subject->noun == NOUN_MEMORY && variable[0])
        say(phrase, "%s", variable);
    else if (subject->noun == NOUN_MEMORY)
        say(phrase, "%" PRIu32 " bytes at 0x%" PRIx64, subject->number, subject->address);
    else if (subject->noun == NOUN_DESCRIPTOR)
        say(phrase, "%s %" PRId32, noun, (int32_t)subject->number);
    else if (!subject->address)
        say(phrase, "a NULL %s", noun);
    else if (subject->name[0])
        say(phrase, "%s \"%s\"", noun, escaped(subject->name, sizeof subject->name, name));
    else if (variable[0])
        say(phrase, "%s %s", noun, variable);
    else
        say(phrase, "%s #%" PRIu32, noun, subject->number);
    if (subject->noun != NOUN_MEMORY && !subject->name[0] && !variable[0])
        say_place(phrase, subject->was_made ? ", made in " : ", first used in ", subject->origin);
}

static void say_call(struct phrase *phrase, const struct step *step)
{
    say_place(phrase, " in ", step->place);
    if (step->subject.noun) {
        struct step_subject subject = step->subject;
        subject.origin = subject.origin == step->place ? 0 : subject.origin;
        say(phrase, " on ");
        say_subject(phrase, &subject);
    }
    if (step->variety == RESULT_NONE)
        return;
    if (step->number < 0)
        say(phrase, ": %s", pol_strerror((int)step->number));
    else if (step->variety == RESULT_STATUS)
        say(phrase, ": ok");
    else
        say(phrase, ": %s%" PRId64, step->variety == RESULT_CASE ? "case " : "", step->number);
}

static void say_access(struct phrase *phrase, const struct step *step)
{
    static const char *const verbs[] = {
        [ACCESS_READ] = "reads",
        [ACCESS_WRITE] = "writes",
        [ACCESS_ATOMIC_LOAD] = "atomically loads",
        [ACCESS_ATOMIC_STORE] = "atomically stores to",
        [ACCESS_ATOMIC_UPDATE] = "atomically updates",
        [ACCESS_COMPARE_AND_SWAP] = "tries a compare-and-swap of",
    };
    say(phrase, "%s ", step->variety < sizeof verbs / sizeof *verbs ? verbs[step->variety] : "?");
    say_subject(phrase, &step->subject);
    say_place(phrase, " in ", step->place);
}

static void say_decision(struct phrase *phrase, const struct step *step, const char *when)
{
    uint64_t value = (uint64_t)step->number;
    bool is_self = value == step->goroutine;
    if (step->variety == DECIDE_SWITCH && is_self) {
        say(phrase, "keeps its turn");
    } else if (step->variety == DECIDE_SWITCH) {
        say(phrase, "is switched out for goroutine %" PRIu64, value);
    } else if (step->variety == DECIDE_NEXT) {
        say(phrase, "is followed by goroutine %" PRIu64 ", out of turn", value);
    } else if (step->variety == DECIDE_LAG && is_self) {
        say(phrase, "is left behind while others can run");
    } else if (step->variety == DECIDE_LAG) {
        say(phrase, "leaves goroutine %" PRIu64 " behind while others can run", value);
    } else if (step->variety == DECIDE_STALL) {
        say(phrase, "the machine stalls until the next timer");
    } else if (step->variety < DECISION_KINDS) {
        const struct injection_kind *kind = &pol__injection_kinds[step->variety - DECIDE_INJECTION];
        say(phrase, "fault: %s", kind->phrase);
        if (kind->unit)
            say(phrase, " (%" PRIu64 " %s)", value, kind->unit);
    }
    if (step->subject.noun) {
        say(phrase, ", before it touches ");
        say_subject(phrase, &step->subject);
    } else if (when[0]) {
        say(phrase, ", %s", when);
    }
    say_place(phrase, " in ", step->place);
}

const char *pol__step_text(const struct step *step, const struct step_reader *reader,
                           char text[STEP_TEXT_SIZE])
{
    static const char *const starts[STEP_DECISION] = {[STEP_CALL] = "calls ",
                                                      [STEP_RETURN] = "returns from ",
                                                      [STEP_PARK] = "waits ",
                                                      [STEP_END] = "ends",
                                                      [STEP_START] = "is started",
                                                      [STEP_WAKE] = "is woken",
                                                      [STEP_IDLE] =
                                                          "all wait until the next timer"};
    struct phrase phrase = {text, 0, reader};
    char detail[ESCAPED_SIZE];
    escaped(step->text, sizeof step->text, detail);
    text[0] = '\0';
    if (step->kind < STEP_DECISION && starts[step->kind])
        say(&phrase, "%s%s", starts[step->kind], detail);
    if (step->kind == STEP_CALL || step->kind == STEP_RETURN) {
        say_call(&phrase, step);
    } else if (step->kind == STEP_CASE) {
        say(&phrase, "  case %" PRId64 ": %s on ", step->number, detail);
        say_subject(&phrase, &step->subject);
    } else if (step->kind == STEP_ACCESS) {
        say_access(&phrase, step);
    } else if (step->kind == STEP_DECISION) {
        say_decision(&phrase, step, detail);
    }
    return text;
}

uint64_t pol__first_step_shown(const struct step_log *log, uint64_t most)
{
    /* The oldest entry may be half overwritten. */
    uint64_t shown = most < STEP_LOG_LENGTH ? most : STEP_LOG_LENGTH - 1;
    return log->count > shown ? log->count - shown : 0;
}

static const char *who(const struct step *step, char text[2 * ESCAPED_SIZE])
{
    char name[ESCAPED_SIZE];
    text[0] = '\0';
    if (step->goroutine)
        (void)snprintf(text, (size_t)2 * ESCAPED_SIZE, "%" PRIu64 " %s", step->goroutine,
                       escaped(step->name, sizeof step->name, name));
    return text;
}

void pol__print_steps(const struct step_log *log, uint64_t most, const struct step_reader *reader,
                      line_printer *print, void *context)
{
    char line[LINE_SIZE + 2 * ESCAPED_SIZE], label[2 * ESCAPED_SIZE], text[STEP_TEXT_SIZE];
    uint64_t count = log->count;
    if (count > 0)
        print(context, "  step time (us)  goroutine");
    for (uint64_t i = pol__first_step_shown(log, most); i < count; i++) {
        const struct step *step = &log->steps[i % STEP_LOG_LENGTH];
        (void)snprintf(line, sizeof line, "%6" PRIu64 " %9" PRId64 " %c%-18s %s", i + 1,
                       step->time / POL_USEC, step->kind == STEP_DECISION ? '*' : ' ',
                       who(step, label), pol__step_text(step, reader, text));
        print(context, line);
    }
}

void pol__print_decisions(const struct step_log *log, const struct step_reader *reader,
                          line_printer *print, void *context)
{
    char line[LINE_SIZE + 2 * ESCAPED_SIZE], label[2 * ESCAPED_SIZE], text[STEP_TEXT_SIZE];
    uint32_t count = log->decision_count;
    for (uint32_t i = 0; i < count && i < STEP_LOG_DECISIONS; i++) {
        const struct step *step = &log->decisions[i];
        (void)snprintf(line, sizeof line, "  %" PRIu32 ". goroutine %s: %s", i + 1,
                       who(step, label), pol__step_text(step, reader, text));
        print(context, line);
    }
    if (log->taken.length > count) {
        (void)snprintf(line, sizeof line, "  and %" PRIu64 " more", log->taken.length - count);
        print(context, line);
    }
}

static void own_place(void *unused, uint64_t address, char text[SYMBOL_TEXT_SIZE])
{
    (void)unused;
    pol__frame_text((const void *)address, text);
}

static void own_variable(void *unused, uint64_t address, char text[SYMBOL_TEXT_SIZE])
{
    (void)unused;
    pol__variable_name((const void *)address, text);
}

const struct step_reader pol__own_step_reader = {own_place, own_variable, NULL};
