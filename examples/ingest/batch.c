#include "batch.h"

#include <jansson.h>
#include <string.h>

#define MAX_BATCH_LINES 1000
#define MAX_BATCH_BYTES ((size_t)256 << 10)

#define TEXT_OF(macro) QUOTED(macro)
#define QUOTED(text) #text

Batch *batch_new(pol_region *region)
{
    Batch *batch = pol_alloc(region, sizeof *batch);
    return batch && (batch->outcome = pol_chan_new(region, sizeof(char *), 1)) ? batch : NULL;
}

/* ---- Reading ---- */

// Any line may start with a byte-order mark, since files are joined with cat.
static void trim(pol_line *line)
{
    static const char mark[] = "\xef\xbb\xbf", spaces[] = " \t\r";
    size_t lead = strncmp(line->text, mark, strlen(mark)) == 0 ? strlen(mark) : 0;
    lead += strspn(line->text + lead, spaces);
    line->text += lead;
    line->size -= lead;
    while (line->size > 0 && memchr(spaces, line->text[line->size - 1], sizeof spaces - 1))
        line->size--;
}

static Event *event_new(pol_region *region, const pol_line *line, bool is_too_long)
{
    Event *event = pol_alloc(region, sizeof *event);
    if (!event)
        return NULL;
    event->number = line->number;
    if (is_too_long) {
        event->refusal = "longer than " TEXT_OF(MAX_LINE) " bytes";
        return event;
    }
    char *copy = pol_alloc_bytes(region, line->size);
    if (!copy)
        return NULL;
    event->text = memcpy(copy, line->text, line->size);
    event->size = line->size;
    return event;
}

int batch_read(Batch *batch, pol_reader *reader, int64_t deadline)
{
    pol_region *region = pol_region_of(batch);
    Event **end = &batch->events;
    for (size_t lines = 0, bytes = 0; lines < MAX_BATCH_LINES && bytes < MAX_BATCH_BYTES; lines++) {
        pol_line line;
        int result = pol_reader_line(reader, &line, lines == 0 ? deadline : POL_NOWAIT);
        if (result == POL_ETIMEDOUT && lines > 0)
            break; // the reader keeps half a line for the next batch
        if (result != POL_OK && result != POL_ETOOLONG)
            return result;
        bytes += line.size;
        trim(&line);
        if (line.size > 0 || result == POL_ETOOLONG) {
            if (!(*end = event_new(region, &line, result == POL_ETOOLONG)))
                return POL_ENOMEM;
            end = &(*end)->next;
        }
        batch->last_number = line.number;
    }
    return POL_OK;
}

/* ---- Parsing ---- */

static const char *describe_error(pol_region *region, const Event *event, const json_error_t *error)
{
    if (memchr(event->text, '\0', event->size))
        return "has a zero byte: send UTF-8, not UTF-16";
    if (json_error_code(error) == json_error_invalid_utf8)
        return pol_sprintf(region, "not UTF-8, after column %d", error->column);
    if (json_error_code(error) == json_error_end_of_input_expected)
        return "text follows the value: send one object a line, and end lines with LF or CRLF";
    // Jansson quotes the client's bytes, and a reply must stay one line of text.
    char *text = pol_sprintf(region, "bad JSON at column %d: %s", error->column, error->text);
    for (char *at = text; at && *at; at++)
        if (*at < ' ' || *at > '~')
            *at = '?';
    return text;
}

static int parse_event(pol_region *region, Event *event)
{
    // The text is stored as it came, so an integer of any size will do.
    const size_t flags =
        JSON_DECODE_ANY | JSON_DECODE_INT_AS_REAL | JSON_ALLOW_NUL | JSON_REJECT_DUPLICATES;
    json_error_t error;
    json_t *value = json_loadb(event->text, event->size, flags, &error);
    if (!value) {
        if (*error.text && json_error_code(&error) != json_error_out_of_memory)
            event->refusal = describe_error(region, event, &error);
        return event->refusal ? POL_OK : POL_ENOMEM;
    }
    int result = POL_OK;
    const json_t *source = json_object_get(value, "source");
    const char *name = json_string_value(source);
    if (!json_is_object(value))
        event->refusal = "not a JSON object";
    else if (name && strlen(name) == json_string_length(source))
        result = (event->source = pol_strdup(region, name)) ? POL_OK : POL_ENOMEM;
    else if (source && !json_is_null(source))
        event->refusal = "\"source\" must be a string, with no \\u0000";
    json_decref(value);
    return result;
}

int batch_parse(Batch *batch)
{
    pol_region *region = pol_region_of(batch);
    int result = POL_OK;
    for (Event *event = batch->events; event && result == POL_OK; event = event->next)
        if (!event->refusal)
            result = parse_event(region, event);
    return result;
}
