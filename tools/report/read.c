/* Reads a trace. Jansson parses one value at a time, and only the commas and brackets around the
 * events are read here. So a file of any size needs no tree, and one that stops short still gives
 * its events. Layout and the order of keys do not matter, and unknown events are counted. */
#include "tools/report/trace.h"

#include "sched/observe/trace_file.h"
#include "sched/settings.h"
#include "tools/report/source.h"

#include <jansson.h>
#include <limits.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#define NOT_A_TRACE "this is not a trace from POLDER_TRACE: "
#define LARGEST_FIGURE 1e16
/* Some thirty years. Much later, a double could not tell one microsecond from the next. */
#define LATEST_TIME 1e15

struct reader {
    struct trace *trace;
    const char *path;
    const char *start, *at, *end;
    json_t *name_numbers, *row_numbers;
    bool has_version, has_events, failed;
    /* Kept for later: in another tool's file, the missing version is the better explanation. */
    const char *bad_field, *bad_event;
};

static size_t line_of(const struct reader *reader, const char *place)
{
    size_t line = 1;
    for (const char *at = reader->start; at < place; at++)
        line += *at == '\n';
    return line;
}

/* `place` may be NULL. Returns false. */
static PRINTF_LIKE(3, 4) bool fail(struct reader *reader, const char *place, const char *format,
                                   ...)
{
    fprintf(stderr, "polder report: %s", reader->path);
    if (place)
        fprintf(stderr, ", line %zu", line_of(reader, place));
    fputs(": ", stderr);
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    reader->failed = true;
    return false;
}

static bool is_space(char character)
{
    return character == ' ' || character == '\n' || character == '\r' || character == '\t';
}

static bool take(struct reader *reader, char mark)
{
    while (reader->at < reader->end && is_space(*reader->at))
        reader->at++;
    bool found = reader->at < reader->end && *reader->at == mark;
    reader->at += found;
    return found;
}

static bool expect(struct reader *reader, char mark)
{
    if (take(reader, mark))
        return true;
    if (reader->at < reader->end)
        fail(reader, reader->at, "invalid JSON: '%c' or ',' expected", mark);
    return false;
}

/* NULL after a failure, or if the file ends inside the value. */
static json_t *read_value(struct reader *reader)
{
    size_t left = (size_t)(reader->end - reader->at);
    json_error_t error;
    json_t *value = json_loadb(reader->at, left < INT_MAX ? left : INT_MAX,
                               JSON_DECODE_ANY | JSON_DISABLE_EOF_CHECK, &error);
    reader->at += error.position;
    /* The position of a character that was cut in two is that of its start. */
    ptrdiff_t slack = !value && json_error_code(&error) == json_error_invalid_utf8 ? 3 : 0;
    /* A bracket out of place is no sign of truncation, even as the last byte. */
    bool stray_bracket = !value && json_error_code(&error) == json_error_invalid_syntax &&
                         (reader->end[-1] == '}' || reader->end[-1] == ']');
    if (!value && (stray_bracket || reader->end - reader->at > slack))
        fail(reader, reader->at, "invalid JSON: %s", error.text);
    return value;
}

static double number_in(struct reader *reader, const json_t *value, const char *field)
{
    double number = json_number_value(value);
    if (json_is_number(value) && number >= 0 && number < LARGEST_FIGURE)
        return number;
    reader->bad_field = reader->bad_field ? reader->bad_field : field;
    return 0;
}

static double number_at(struct reader *reader, const json_t *object, const char *field)
{
    return number_in(reader, json_object_get(object, field), field);
}

static const char *text_at(struct reader *reader, const json_t *object, const char *field)
{
    const char *text = json_string_value(json_object_get(object, field));
    if (!text && !reader->bad_field)
        reader->bad_field = field;
    return text ? text : "";
}

static bool has_text(const json_t *object, const char *field, const char *wanted)
{
    const char *text = json_string_value(json_object_get(object, field));
    return text && strcmp(text, wanted) == 0;
}

static uint32_t name_at(struct reader *reader, const json_t *object, const char *field)
{
    const char *text = text_at(reader, object, field);
    json_t *number = json_object_get(reader->name_numbers, text);
    if (!number) {
        number = must(json_integer((json_int_t)reader->trace->names.count));
        if (json_object_set_new_nocheck(reader->name_numbers, text, number) != 0)
            must(NULL);
        APPEND(reader->trace->names)->text = must(strdup(text));
    }
    return (uint32_t)json_integer_value(number);
}

static uint64_t key_of(struct reader *reader, const json_t *event, uint64_t id)
{
    uint64_t run = (uint64_t)number_at(reader, event, "pid");
    if (run > UINT32_MAX)
        reader->bad_field = "pid";
    else if (run > reader->trace->runs)
        reader->trace->runs = (uint32_t)run;
    return run << ID_BITS | ID_OF(id);
}

static struct span span_of(struct reader *reader, const json_t *event, bool lasts)
{
    double from = number_at(reader, event, "ts");
    struct span span = {from, from + (lasts ? number_at(reader, event, "dur") : 0)};
    if (span.to > LATEST_TIME && !reader->bad_field)
        reader->bad_field = from > LATEST_TIME ? "ts" : "dur";
    if (span.to > reader->trace->end)
        reader->trace->end = span.to;
    return span;
}

static void read_turn(struct reader *reader, const json_t *event, const json_t *args)
{
    struct trace *trace = reader->trace;
    struct turn *turn = APPEND(trace->turns);
    turn->span = span_of(reader, event, true);
    turn->goroutine = key_of(reader, event, (uint64_t)number_at(reader, args, "goroutine"));
    turn->name = name_at(reader, event, "name");
    turn->is_sum = json_object_get(args, "turns") != NULL;
    trace->has_sums |= turn->is_sum;
    if (has_text(event, "cat", "compute")) {
        turn->worker = WITHOUT_WORKER;
        return;
    }
    double track = number_at(reader, event, "tid");
    if (track < 1 || track > MAX_WORKERS) {
        reader->bad_field = "tid";
        return;
    }
    turn->worker = (uint32_t)track - 1;
    if (turn->worker >= trace->workers)
        trace->workers = turn->worker + 1;
}

static void read_resize(struct reader *reader, const json_t *event, const json_t *args)
{
    struct resize *resize = APPEND(reader->trace->resizes);
    const char *id = text_at(reader, event, "id");
    resize->region = key_of(reader, event, strtoull(id, NULL, 10));
    if (!*id || id[strspn(id, "0123456789")])
        reader->bad_field = "id";
    resize->time = span_of(reader, event, false).from;
    resize->position = reader->trace->events;
    resize->name = name_at(reader, event, "name");
    resize->bytes = number_at(reader, args, "bytes");
    resize->regions =
        json_object_get(event, "regions") ? (size_t)number_at(reader, event, "regions") : 1;
}

/* NULL for one that a later version has added. */
static const struct wait_kind *wait_kind_of(const json_t *args)
{
    static const struct wait_kind kinds[] = {
        {"send", "channel", "send", ROLE_SEND},
        {"receive", "channel", "receive", ROLE_RECEIVE},
        {"mutex", "mutex", "lock", ROLE_LOCK},
        {"rwmutex", "rwmutex", "lock", ROLE_LOCK},
        {"cond", "condition", "wait", ROLE_LOCK},
        {"once", "once", "wait", ROLE_LOCK},
        {"select", "select", "select", ROLE_JOIN},
        {"waitgroup", "wait group", "wait", ROLE_JOIN},
        {"group", "group", "wait", ROLE_JOIN},
        {"limit", "group", "start", ROLE_LOCK},
        {"semaphore", "semaphore", "acquire", ROLE_LOCK},
    };
    for (size_t i = 0; i < sizeof kinds / sizeof *kinds; i++)
        if (has_text(args, "kind", kinds[i].word))
            return &kinds[i];
    return NULL;
}

static struct place place_at(struct reader *reader, const json_t *args, const char *call,
                             const char *otherwise)
{
    const json_t *exact = json_object_get(args, call);
    const json_t *place = exact ? exact : json_object_get(args, otherwise);
    if (!place)
        return (struct place){0};
    return (struct place){.symbol = must(strdup(text_at(reader, place, "symbol"))),
                          .file = must(strdup(text_at(reader, place, "file"))),
                          .offset = (uint64_t)number_at(reader, place, "offset"),
                          .modified = number_at(reader, place, "modified"),
                          .is_call = exact != NULL};
}

static void read_waits(struct reader *reader, const json_t *event, const json_t *args)
{
    struct trace *trace = reader->trace;
    struct wait_total wait = {.kind = wait_kind_of(args)};
    wait.row = key_of(reader, event, (uint64_t)number_at(reader, args, "row"));
    wait.as_of = span_of(reader, event, false).from;
    wait.name = must(strdup(text_at(reader, event, "name")));
    wait.place = place_at(reader, args, "at", "within");
    wait.origin = place_at(reader, args, "made_at", "variable");
    wait.capacity = number_at(reader, args, "capacity");
    wait.waits = number_at(reader, args, "waits");
    wait.time = number_at(reader, args, "time");
    wait.blocked = number_at(reader, args, "blocked");
    trace->wait_events++;

    char key[24];
    (void)snprintf(key, sizeof key, "%llx", (unsigned long long)wait.row);
    const json_t *number = json_object_get(reader->row_numbers, key);
    if (!number) {
        if (json_object_set_new(reader->row_numbers, key,
                                json_integer((json_int_t)trace->waits.count)) != 0)
            must(NULL);
        *APPEND(trace->waits) = wait;
        return;
    }
    struct wait_total *kept = &trace->waits.items[json_integer_value(number)];
    if (wait.as_of < kept->as_of) {
        wait_total_free(&wait);
    } else {
        wait_total_free(kept);
        *kept = wait;
    }
}

static void read_metadata(struct reader *reader, const json_t *args)
{
    double workers = json_number_value(json_object_get(args, "workers"));
    if (workers >= 1 && workers <= MAX_WORKERS)
        reader->trace->workers_started = (uint32_t)workers;
    reader->trace->workers_from_program |=
        json_is_true(json_object_get(args, "workers_from_program"));
}

static void read_collection(struct reader *reader, const json_t *event, const json_t *args)
{
    struct trace *trace = reader->trace;
    struct collection *collection = APPEND(trace->collections);
    const json_t *minor = json_object_get(args, "minor");
    const json_t *paused = json_object_get(args, "paused");
    if (!json_is_boolean(minor) || !json_is_array(paused))
        reader->bad_field = json_is_array(paused) ? "minor" : "paused";
    collection->span = span_of(reader, event, true);
    collection->name = name_at(reader, args, "region");
    collection->minor = json_is_true(minor);
    collection->partial = json_is_true(json_object_get(args, "partial"));
    collection->bytes_before = number_at(reader, args, "bytes_before");
    collection->bytes_after = number_at(reader, args, "bytes_after");
    collection->bytes_moved = number_at(reader, args, "bytes_moved");
    collection->collector = key_of(reader, event, (uint64_t)number_at(reader, args, "collector"));
    collection->paused_count = (size_t)number_at(reader, args, "paused_count");
    collection->first_listed = trace->paused.count;
    collection->listed_count = json_array_size(paused);
    for (size_t i = 0; i < collection->listed_count; i++) {
        uint64_t id = (uint64_t)number_in(reader, json_array_get(paused, i), "paused");
        *APPEND(trace->paused) = key_of(reader, event, id);
    }
}

static bool is_kind(const json_t *event, const char *category, const char *phase)
{
    return has_text(event, "cat", category) && has_text(event, "ph", phase);
}

/* These give names to a viewer's tracks, and hold nothing that the page would show. */
static bool is_metadata(const json_t *event)
{
    return has_text(event, "ph", "M") && !json_object_get(event, "cat");
}

static void read_event(struct reader *reader, const json_t *event)
{
    const json_t *args = json_object_get(event, "args");
    text_at(reader, event, "ph");
    if (is_kind(event, "run", "X") || is_kind(event, "compute", "X"))
        read_turn(reader, event, args);
    else if (is_kind(event, "region", "C"))
        read_resize(reader, event, args);
    else if (is_kind(event, "gc", "X"))
        read_collection(reader, event, args);
    else if (is_kind(event, "wait", "i") && wait_kind_of(args))
        read_waits(reader, event, args);
    else if (is_metadata(event))
        read_metadata(reader, args);
    else if (reader->trace->unknown_events++ == 0)
        reader->trace->first_unknown_line = line_of(reader, reader->at);
    reader->trace->events++;
}

static bool read_events(struct reader *reader)
{
    if (!take(reader, '['))
        return reader->at < reader->end &&
               fail(reader, reader->at, NOT_A_TRACE "\"traceEvents\" is not an array");
    reader->has_events = true;
    if (take(reader, ']'))
        return true;
    do {
        json_t *event = read_value(reader);
        if (!event)
            return false;
        read_event(reader, event);
        json_decref(event);
        if (reader->bad_field && !reader->bad_event)
            reader->bad_event = reader->at;
    } while (take(reader, ','));
    return expect(reader, ']');
}

static bool check_version(struct reader *reader, const json_t *other_data)
{
    if (!has_text(other_data, "format", "polder-trace"))
        return true;
    double version = json_number_value(json_object_get(other_data, "version"));
    if (version > TRACE_VERSION)
        return fail(reader, NULL,
                    "the trace has format version %g, and this command reads up to version %d\n"
                    "  fix: use the polder command that came with the traced program's library",
                    version, TRACE_VERSION);
    reader->trace->version = version;
    reader->has_version = version >= 1;
    return reader->has_version || fail(reader, NULL, "the trace has no valid format version");
}

static bool read_member(struct reader *reader, const char *key)
{
    if (!key)
        return fail(reader, reader->at, "invalid JSON: a key expected");
    if (!take(reader, ':'))
        return reader->at < reader->end && fail(reader, reader->at, "invalid JSON: ':' expected");
    if (strcmp(key, "traceEvents") == 0)
        return read_events(reader);
    json_t *value = read_value(reader);
    bool good = value && (strcmp(key, "otherData") != 0 || check_version(reader, value));
    json_decref(value);
    return good;
}

/* False after a failure, or if the file ends first. */
static bool read_members(struct reader *reader)
{
    if (take(reader, '}'))
        return true;
    do {
        json_t *key = read_value(reader);
        bool good = key && read_member(reader, json_string_value(key));
        json_decref(key);
        if (!good)
            return false;
    } while (take(reader, ','));
    return expect(reader, '}');
}

static bool starts_with(const struct reader *reader, const char *bytes, size_t size)
{
    return (size_t)(reader->end - reader->at) >= size && memcmp(reader->at, bytes, size) == 0;
}

static bool open_object(struct reader *reader)
{
    if (starts_with(reader, "\xef\xbb\xbf", 3))
        reader->at += 3;
    /* A crash of the machine can leave zeros where the last writes should be. */
    while (reader->end > reader->at && (is_space(reader->end[-1]) || !reader->end[-1]))
        reader->end--;
    if (reader->at == reader->end)
        return fail(reader, NULL, "the file is empty");
    if (starts_with(reader, "\xff\xfe", 2) || starts_with(reader, "\xfe\xff", 2) ||
        starts_with(reader, "{\0", 2) || starts_with(reader, "\0{", 2))
        return fail(reader, NULL,
                    "the file is in UTF-16 or UTF-32, and a trace is in UTF-8\n"
                    "  fix: convert it back with iconv");
    return take(reader, '{') || fail(reader, NULL, NOT_A_TRACE "it is not a JSON object");
}

static bool read_document(struct reader *reader)
{
    if (!open_object(reader))
        return false;
    bool truncated = reader->trace->truncated = !read_members(reader);
    if (reader->failed)
        return false;
    if (!reader->has_version)
        return fail(reader, NULL, NOT_A_TRACE "%s",
                    truncated ? "it is cut short before it names its format"
                              : "it has no \"otherData\" with the format \"polder-trace\"");
    if (!truncated && !reader->has_events)
        return fail(reader, NULL, NOT_A_TRACE "it has no \"traceEvents\"");
    if (reader->bad_event)
        return fail(reader, reader->bad_event, "an event's \"%s\" is missing or invalid",
                    reader->bad_field);
    if (!truncated && reader->at < reader->end)
        return fail(reader, reader->at, "more text follows the end of the trace");
    return true;
}

bool trace_read(struct trace *trace, const char *path)
{
    struct source source;
    if (!source_open(&source, path))
        return false;
    struct reader reader = {.trace = trace,
                            .path = source_name(path),
                            .start = source.bytes,
                            .at = source.bytes,
                            .end = source.bytes + source.size,
                            .name_numbers = must(json_object()),
                            .row_numbers = must(json_object())};
    bool good = read_document(&reader);
    trace->truncated |= source.truncated;
    json_decref(reader.name_numbers);
    json_decref(reader.row_numbers);
    source_close(&source);
    return good;
}
