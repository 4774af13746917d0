#include "tools/leaks/message.h"

#include "tools/leaks/memory.h"

#include <inttypes.h>

/* ---- Reading ---- */

/* What the process's numbers stand for. */
struct numbering {
    struct numbered {
        uint64_t number;
        const void *thing;
    } * entries;
    size_t count;
    bool is_sorted;
};

struct reader {
    struct message *message;
    struct numbering modules, sites;
    char *rest; /* of the line */
};

static int compare_numbers(const void *first, const void *second)
{
    const struct numbered *one = first, *other = second;
    return (one->number > other->number) - (one->number < other->number);
}

static void number_thing(struct numbering *numbering, uint64_t number, const void *thing)
{
    *APPEND(numbering->entries, numbering->count) = (struct numbered){number, thing};
    numbering->is_sorted = false;
}

static const void *thing_numbered(struct numbering *numbering, uint64_t number)
{
    if (!numbering->count)
        return NULL;
    if (!numbering->is_sorted)
        qsort(numbering->entries, numbering->count, sizeof *numbering->entries, compare_numbers);
    numbering->is_sorted = true;
    const struct numbered *found =
        bsearch(&(struct numbered){.number = number}, numbering->entries, numbering->count,
                sizeof *numbering->entries, compare_numbers);
    return found ? found->thing : NULL;
}

static bool take_word(struct reader *reader, const char *word)
{
    size_t length = strcspn(reader->rest, " ");
    if (length != strlen(word) || strncmp(reader->rest, word, length) != 0)
        return false;
    reader->rest += length + (reader->rest[length] != '\0');
    return true;
}

static uint64_t take_number(struct reader *reader, int base)
{
    uint64_t number = strtoull(reader->rest, &reader->rest, base);
    reader->rest += *reader->rest != '\0';
    return number;
}

static void take_site(struct reader *reader)
{
    uint64_t number = take_number(reader, 10);
    struct frame *frames[DEPTH_MAX];
    size_t count = 0;
    while (*reader->rest && count < DEPTH_MAX) {
        const char *module = thing_numbered(&reader->modules, take_number(reader, 10));
        frames[count++] = frame_for(module ? module : module_for(""), take_number(reader, 16));
    }
    number_thing(&reader->sites, number, call_stack_for(frames, count));
}

static bool take_leak(struct reader *reader)
{
    struct leak *leak = APPEND(reader->message->leaks, reader->message->leak_count);
    leak->stack = thing_numbered(&reader->sites, take_number(reader, 10));
    leak->holder = thing_numbered(&reader->sites, take_number(reader, 10));
    leak->amount.bytes = take_number(reader, 10);
    leak->amount.blocks = take_number(reader, 10);
    leak->amount.new_bytes = take_number(reader, 10);
    leak->amount.new_blocks = take_number(reader, 10);
    return leak->stack != NULL;
}

static bool take_occasion(struct reader *reader)
{
    static const char *const words[OCCASIONS] = {"start", "running", "exit", "refused"};
    for (enum occasion occasion = 0; occasion < OCCASIONS; occasion++) {
        if (take_word(reader, words[occasion])) {
            reader->message->occasion = occasion;
            return true;
        }
    }
    return false;
}

static bool take_line(struct reader *reader)
{
    struct message *message = reader->message;
    if (!message->name && take_word(reader, "process")) {
        message->process = (pid_t)take_number(reader, 10);
        message->reporter = (pid_t)take_number(reader, 10);
        message->name = needed(strdup(reader->rest));
    } else if (!message->failure && take_word(reader, "failed")) {
        message->failure = needed(strdup(reader->rest));
    } else if (take_word(reader, "module")) {
        uint64_t number = take_number(reader, 10);
        number_thing(&reader->modules, number, module_for(reader->rest));
    } else if (take_word(reader, "site")) {
        take_site(reader);
    } else {
        return take_word(reader, "lost") ? take_leak(reader) : take_occasion(reader);
    }
    return true;
}

bool message_is_ours(FILE *in, uint64_t token)
{
    char heading[64], expected[sizeof heading];
    (void)snprintf(expected, sizeof expected, "polder-leaks %d %" PRIu64 "\n", PROTOCOL_VERSION,
                   token);
    return fgets(heading, sizeof heading, in) && strcmp(heading, expected) == 0;
}

bool message_read(struct message *message, FILE *in)
{
    *message = (struct message){0};
    char *line = NULL;
    bool is_good = true, has_ended = false;
    struct reader reader = {.message = message};
    for (size_t size = 0; is_good && !has_ended && getline(&line, &size, in) > 0;) {
        line[strcspn(line, "\n")] = '\0';
        reader.rest = line;
        is_good = (has_ended = take_word(&reader, "end")) || take_line(&reader);
    }
    free(line);
    free(reader.modules.entries);
    free(reader.sites.entries);
    return has_ended && message->name;
}

void message_free(struct message *message)
{
    free(message->name);
    free(message->failure);
    free(message->leaks);
}

/* ---- Summing up ---- */

static void add(struct amount *total, struct amount amount)
{
    total->bytes += amount.bytes;
    total->blocks += amount.blocks;
    total->new_bytes += amount.new_bytes;
    total->new_blocks += amount.new_blocks;
}

static int by_origin(const void *first, const void *second)
{
    const struct leak *one = first, *other = second;
    int kinds = !!one->holder - !!other->holder;
    return kinds ? kinds : call_stack_compare(one->stack, other->stack);
}

static int by_bytes(const void *first, const void *second, void *message)
{
    const struct amount *one = &((const struct leak *)first)->amount;
    const struct amount *other = &((const struct leak *)second)->amount;
    bool is_running = ((const struct message *)message)->occasion == OCCASION_RUNNING;
    if (is_running && one->new_bytes != other->new_bytes)
        return one->new_bytes > other->new_bytes ? -1 : 1;
    if (one->bytes != other->bytes)
        return one->bytes > other->bytes ? -1 : 1;
    return by_origin(first, second);
}

/* What only a suppressed block leads to is suppressed with it. */
void message_sum_up(struct message *message, const struct suppressions *suppressions)
{
    if (!message->leak_count)
        return;
    frames_name();
    struct leak *leaks = message->leaks;
    qsort(leaks, message->leak_count, sizeof *leaks, by_origin);
    size_t kept = 0;
    for (const struct leak *leak = leaks; leak < leaks + message->leak_count; leak++) {
        if (suppressions_match(suppressions, leak->stack) ||
            (leak->holder && suppressions_match(suppressions, leak->holder))) {
            add(&message->suppressed, leak->amount);
            continue;
        }
        add(leak->holder ? &message->indirect : &message->direct, leak->amount);
        if (kept && by_origin(&leaks[kept - 1], leak) == 0)
            add(&leaks[kept - 1].amount, leak->amount);
        else
            leaks[kept++] = *leak;
    }
    message->leak_count = kept;
    qsort_r(leaks, kept, sizeof *leaks, by_bytes, message);
}
