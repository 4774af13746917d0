/* The headline of a failure. The runtime leaves what it knows in the log; sanitizers and the C and
 * C++ libraries only print theirs. */
#include "tools/stress/stress.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>

/* The first line of the output that has `mark` gives `before`, and what follows the mark. */
static const struct sign {
    const char *mark, *before;
    const char *ends[4]; /* where to cut that */
} signs[] = {
    {"WARNING: ThreadSanitizer: ", "", {" (pid="}},
    {"ERROR: ThreadSanitizer: ", "", {" on "}},
    {"ERROR: AddressSanitizer: ", "", {" on ", " in thread", " ("}},
    {"ERROR: LeakSanitizer: detected ", "", {NULL}},
    {": runtime error: ", "undefined behaviour: ", {" 0x"}},
    {": Assertion `", "assertion failed: ", {"' failed"}},
    {"Assertion failed: ", "assertion failed: ", {NULL}},
    {"terminate called after throwing an instance of ", "uncaught exception ", {NULL}},
    {"*** stack smashing detected", "stack smashing", {" ***"}},
    {"*** buffer overflow detected", "buffer overflow", {" ***"}},
    {"double free ", "double free ", {" in tcache"}},
    {"free(): invalid ", "free of an invalid ", {NULL}},
};

static bool read_sign(const char *output, size_t size, char *text, size_t room)
{
    const struct sign *first = NULL;
    const char *at = output + size;
    for (const struct sign *sign = signs; sign < signs + sizeof signs / sizeof *signs; sign++) {
        const char *found = memmem(output, size, sign->mark, strlen(sign->mark));
        if (found && found < at)
            first = sign, at = found;
    }
    if (!first)
        return false;
    at += strlen(first->mark);
    size_t length = strcspn(at, "\n");
    for (const char *const *end = first->ends; *end; end++) {
        const char *found = memmem(at, length, *end, strlen(*end));
        length = found ? (size_t)(found - at) : length;
    }
    snprintf(text, room, "%s%.*s", first->before, (int)length, at);
    return true;
}

/* "polder: CALL: goroutine 3 "name" DID THIS", followed by a fix. */
static bool read_misuse(const char *output, size_t size, char *text, size_t room)
{
    const char *fix = NULL, *line = NULL, *end = output + size;
    for (const char *at = output; (at = memmem(at, (size_t)(end - at), "\n  fix: ", 8)); at++)
        fix = at;
    for (const char *at = output; fix && (at = memmem(at, (size_t)(fix - at), "polder: ", 8)); at++)
        line = at + 8;
    const char *rest = fix ? strchr(fix + 1, '\n') : NULL;
    if (!line || !rest || (rest[1] && strncmp(rest + 1, "polder: crash", 13) != 0))
        return false;
    snprintf(text, room, "misuse of %.*s", (int)strcspn(line, "\n"), line);
    return true;
}

static void read_output(const struct trial *trial, char *text, size_t room)
{
    size_t size;
    char *output = trial_output(trial, &size);
    bool has_aborted = WIFSIGNALED(trial->status) && WTERMSIG(trial->status) == SIGABRT;
    if (output && !read_sign(output, size, text, room) && has_aborted)
        read_misuse(output, size, text, room);
    free(output);
}

static void describe_crash(const struct trial *trial, const struct step_reader *reader, char *text,
                           size_t room)
{
    char place[SYMBOL_TEXT_SIZE] = "";
    uint64_t address = crash_place(trial->log);
    const struct step_module *module = module_of(trial->log, address);
    if (address && reader) {
        reader->place(reader->context, address, place);
        /* In a static program, the C library's frames are known only by having no line. */
        for (uint32_t i = 0;
             i < trial->log->frame_count && i < STEP_LOG_FRAMES && strstr(place, "+0x"); i++) {
            char outer[SYMBOL_TEXT_SIZE] = "";
            reader->place(reader->context, trial->log->frames[i], outer);
            if (outer[0] && !strstr(outer, "+0x"))
                memcpy(place, outer, sizeof outer);
        }
    } else if (address && module) {
        /* In letters, since causes are compared without their numbers. */
        size_t length = 0;
        for (uint64_t offset = address - module->bias; offset; offset /= 16)
            place[length++] = (char)('g' + offset % 16);
        place[length] = '\0';
    }
    snprintf(text, room, "crash, signal %d (%s)%s%s", WTERMSIG(trial->status),
             strsignal(WTERMSIG(trial->status)), place[0] ? " in " : "", place);
}

static const char *runtime_verdict(const struct step_log *log)
{
    if (log->failure == POL_EDEADLOCK)
        return log->has_lock_cycle ? "deadlock: lock cycle" : "deadlock";
    return log->has_lock_cycle ? "deadlock: lock cycle among leaked goroutines"
                               : "leaked goroutines (--allow-leaks accepts them)";
}

void find_cause(const struct trial *trial, const struct step_reader *reader, char cause[CAUSE_SIZE])
{
    const struct step_log *log = trial->log;
    char known[sizeof log->cause] = "", crash[SYMBOL_TEXT_SIZE + 56] = "";
    snprintf(known, sizeof known, "%.*s", (int)strcspn(log->cause, "\n"), log->cause);
    if (!known[0] && (trial->status != 0 || log->failure))
        read_output(trial, known, sizeof known);
    if (trial->hung && !log->failure)
        snprintf(crash, sizeof crash, "hang, still running after %g s%s",
                 (double)log->time_limit / POL_SEC,
                 log->has_lock_cycle ? ": lock cycle"
                 : log->has_stuck    ? ": goroutines are stuck for good"
                                     : "");
    else if (log->failure)
        snprintf(crash, sizeof crash, "%s", runtime_verdict(log));
    else if (WIFSIGNALED(trial->status))
        describe_crash(trial, reader, crash, sizeof crash);
    else if (!known[0])
        snprintf(crash, sizeof crash, "exit status %d", WEXITSTATUS(trial->status));
    snprintf(cause, CAUSE_SIZE, "%s%s%s", known, known[0] && crash[0] ? "; " : "", crash);
    for (char *letter = cause; *letter; letter++) {
        if (iscntrl((unsigned char)*letter))
            *letter = ' ';
    }
}

static const char *skip_number(const char *text)
{
    text += text[0] == '-' && isdigit((unsigned char)text[1]);
    if (strncmp(text, "0x", 2) == 0)
        return text + 2 + strspn(text + 2, "0123456789abcdef");
    return text + strspn(text, "0123456789");
}

bool causes_are_alike(const char *one, const char *other)
{
    if (strncmp(one, "exit status", 11) == 0)
        return strcmp(one, other) == 0;
    for (;; one++, other++) {
        one = skip_number(one);
        other = skip_number(other);
        if (*one != *other || !*one)
            return *one == *other;
    }
}
