#include "tools/leaks/print.h"

#include <inttypes.h>

enum {
    JSON_VERSION = 1
};

/* The bytes of the well-formed UTF-8 character that the text starts with, or 0. */
static size_t character_length(const unsigned char *text)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    if (*text < 0x80)
        return 1;
    size_t length = *text >= 0xf8   ? 0
                    : *text >= 0xf0 ? 4
                    : *text >= 0xe0 ? 3
                    : *text >= 0xc0 ? 2
                                    : 0;
    uint32_t code = *text & 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (text[i] & 0x3fU);
    }
    return code >= least[length] && code <= 0x10ffff && code >> 11 != 0xd800 >> 11 ? length : 0;
}

/* A file's name may be any bytes. */
static void print_string(FILE *out, const char *key, const char *value)
{
    fprintf(out, "\"%s\": %s", key, value ? "\"" : "null");
    for (const unsigned char *text = (const unsigned char *)value; text && *text;) {
        size_t length = character_length(text);
        if (!length || *text < ' ' || *text == '"' || *text == '\\')
            fprintf(out, "\\u%04x", length ? *text : 0xfffdU);
        else
            (void)fwrite(text, 1, length, out);
        text += length ? length : 1;
    }
    fputs(value ? "\", " : ", ", out);
}

static void print_amount(FILE *out, const struct amount *amount)
{
    fprintf(out,
            "\"bytes\": %" PRIu64 ", \"blocks\": %" PRIu64 ", \"new_bytes\": %" PRIu64
            ", \"new_blocks\": %" PRIu64,
            amount->bytes, amount->blocks, amount->new_bytes, amount->new_blocks);
}

static void print_stack(FILE *out, const struct call_stack *stack)
{
    for (size_t i = 0; i < stack->count; i++) {
        const struct frame *frame = stack->frames[i];
        for (size_t level = 0; level < frame->place_count; level++) {
            const struct source_place *place = &frame->places[level];
            fputs(i || level ? ", {" : "{", out);
            print_string(out, "function", place->function);
            print_string(out, "file", place->file);
            if (place->file)
                fprintf(out, "\"line\": %lu, ", place->line);
            else
                fputs("\"line\": null, ", out);
            print_string(out, "module", frame->module[0] ? frame->module : NULL);
            fprintf(out, "\"offset\": %" PRIu64 "}", frame->offset);
        }
    }
}

static void print_total(FILE *out, const char *key, const struct amount *amount)
{
    fprintf(out, "\"%s\": {", key);
    print_amount(out, amount);
    fputs("}, ", out);
}

void print_as_json(FILE *out, const struct message *report, double seconds)
{
    fprintf(out, "{\"version\": %d, \"process\": %d, ", JSON_VERSION, (int)report->process);
    print_string(out, "program", report->name);
    print_string(out, "when", report->occasion == OCCASION_RUNNING ? "running" : "exit");
    fprintf(out, "\"seconds\": %.3f, ", seconds);
    print_total(out, "direct", &report->direct);
    print_total(out, "indirect", &report->indirect);
    print_total(out, "suppressed", &report->suppressed);
    fputs("\"leaks\": [", out);
    for (size_t i = 0; i < report->leak_count; i++) {
        const struct leak *leak = &report->leaks[i];
        fputs(i ? ", {" : "{", out);
        print_string(out, "kind", leak->holder ? "indirect" : "direct");
        print_amount(out, &leak->amount);
        fputs(", \"stack\": [", out);
        print_stack(out, leak->stack);
        fputs("]}", out);
    }
    fputs("]}\n", out);
}
