/* Source lines for the steps and frames of a failed trial. Without addr2line or debugging
 * information, a place keeps its file and offset. */
#include "tools/stress/stress.h"

#include "tools/common/addr2line.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define MOST_PLACES 8192
#define INDENT 4           /* of a frame */
#define FILE_NAME_SHOWN 48 /* by pol__frame_text() */

struct known_place {
    const struct step_module *module;
    uint64_t offset;             /* of the call, as addr2line wants it */
    char text[SYMBOL_TEXT_SIZE]; /* empty if it has no line */
};

static uint32_t module_count(const struct step_log *log)
{
    return log->module_count < STEP_LOG_MODULES ? log->module_count : STEP_LOG_MODULES;
}

const struct step_module *module_of(const struct step_log *log, uint64_t address)
{
    const struct step_module *nearest = NULL;
    for (uint32_t i = 0; i < module_count(log); i++) {
        const struct step_module *module = &log->modules[i];
        if (module->bias <= address && (!nearest || module->bias > nearest->bias))
            nearest = module;
    }
    return nearest;
}

static bool is_system_library(const struct step_module *module)
{
    static const char *const starts[] = {"libc.so",   "libc-",  "libpthread", "ld-",
                                         "libstdc++", "libc++", "libgcc_s",   "linux-"};
    for (size_t i = 0; i < sizeof starts / sizeof *starts; i++) {
        if (strncmp(basename(module->path), starts[i], strlen(starts[i])) == 0)
            return true;
    }
    return false;
}

uint64_t crash_place(const struct step_log *log)
{
    for (uint32_t i = 0; i < log->frame_count && i < STEP_LOG_FRAMES; i++) {
        const struct step_module *module = module_of(log, log->frames[i]);
        if (module && !is_system_library(module))
            return log->frames[i];
    }
    return 0;
}

static struct known_place *find(const struct source_lines *lines, const struct step_module *module,
                                uint64_t offset)
{
    for (size_t i = 0; i < lines->count; i++) {
        if (lines->places[i].module == module && lines->places[i].offset == offset)
            return &lines->places[i];
    }
    return NULL;
}

/* The C library's debugging information, where it is installed, takes long to read. */
static void want(struct source_lines *lines, const struct step_module *module, uint64_t offset)
{
    if (module && lines->count < lines->capacity && !is_system_library(module) &&
        !find(lines, module, offset))
        lines->places[lines->count++] = (struct known_place){.module = module, .offset = offset};
}

static void want_address(struct source_lines *lines, uint64_t address)
{
    const struct step_module *module = address ? module_of(lines->log, address) : NULL;
    if (module)
        want(lines, module, address - 1 - module->bias);
}

static void want_steps(struct source_lines *lines, const struct step *steps, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        want_address(lines, steps[i].place);
        for (int outer = 0; steps[i].place && outer < STEP_OUTER_PLACES; outer++)
            want_address(lines, steps[i].outer_places[outer]);
        if (steps[i].subject.noun)
            want_address(lines, steps[i].subject.origin);
    }
}

/* A "function (file+0x1a2b)" in the output. */
struct frame {
    const char *start, *end;
    const struct step_module *module;
    uint64_t offset;
};

static const struct step_module *module_named(const struct step_log *log, const char *name,
                                              size_t length)
{
    for (uint32_t i = 0; i < module_count(log); i++) {
        const char *own = basename(log->modules[i].path);
        if (strnlen(own, FILE_NAME_SHOWN) == length && memcmp(own, name, length) == 0)
            return &log->modules[i];
    }
    /* The program has the name that it was started by, which need not be that of its file. */
    bool is_program = module_count(log) > 0 && strnlen(log->program, FILE_NAME_SHOWN) == length &&
                      memcmp(log->program, name, length) == 0;
    return is_program ? &log->modules[0] : NULL;
}

/* The text has a terminator after `end`. */
static bool next_frame(const struct step_log *log, const char *text, const char *end,
                       struct frame *frame)
{
    for (const char *plus = text; (plus = memmem(plus, (size_t)(end - plus), "+0x", 3)); plus++) {
        const char *open = plus;
        while (open > text && !strchr("(\n", *open))
            open--;
        char *close;
        frame->offset = strtoull(plus + 3, &close, 16);
        frame->module = *open == '(' && open > text && open[-1] == ' ' && *close == ')'
                            ? module_named(log, open + 1, (size_t)(plus - open - 1))
                            : NULL;
        if (!frame->module)
            continue;
        for (frame->start = open - 1; frame->start > text && !strchr(" \n", frame->start[-1]);)
            frame->start--;
        /* A sanitizer's frames have a line before the offset already. */
        if (memchr(frame->start, ':', (size_t)(open - frame->start)) || open[-2] == '>')
            continue;
        frame->end = close + 1;
        return true;
    }
    return false;
}

static void take_line(size_t index, const char *function, const char *line, void *places)
{
    struct known_place *place = ((struct known_place **)places)[index];
    snprintf(place->text, sizeof place->text, "%.120s (%.64s)", function, line);
}

static void look_up(struct source_lines *lines, const struct step_module *module)
{
    uint64_t *offsets = calloc(lines->count + 1, sizeof *offsets);
    struct known_place **places = (struct known_place **)calloc(lines->count + 1, sizeof *places);
    size_t count = 0;
    for (size_t i = 0; offsets && places && i < lines->count; i++) {
        if (lines->places[i].module == module) {
            offsets[count] = lines->places[i].offset;
            places[count++] = &lines->places[i];
        }
    }
    addr2line(module->path, offsets, count, take_line, (void *)places);
    free(offsets);
    free((void *)places);
}

static void read_place(void *context, uint64_t address, char text[SYMBOL_TEXT_SIZE])
{
    const struct source_lines *lines = context;
    const struct step_module *module = module_of(lines->log, address);
    if (!module)
        return;
    uint64_t offset = address - 1 - module->bias;
    const struct known_place *place = find(lines, module, offset);
    if (place && place->text[0]) {
        snprintf(text, SYMBOL_TEXT_SIZE, "%s", place->text);
        return;
    }
    struct symbol symbol = pol__symbol_in_file(module->path, offset);
    snprintf(text, SYMBOL_TEXT_SIZE, "%s (%.48s+0x%" PRIx64 ")",
             symbol.name[0] ? symbol.name : "??", basename(module->path), offset);
}

static void read_variable(void *context, uint64_t address, char text[SYMBOL_TEXT_SIZE])
{
    const struct step_module *module =
        module_of(((const struct source_lines *)context)->log, address);
    if (module)
        pol__variable_text(pol__symbol_in_file(module->path, address - module->bias), text);
}

static bool has_line(const struct source_lines *lines, uint64_t address)
{
    const struct step_module *module = address ? module_of(lines->log, address) : NULL;
    const struct known_place *place =
        module ? find(lines, module, address - 1 - module->bias) : NULL;
    return place && place->text[0];
}

/* Without optimisation, the functions in our headers have frames of their own. */
static void prefer_places_with_lines(const struct source_lines *lines, struct step *steps,
                                     uint64_t count)
{
    for (struct step *step = steps; step < steps + count; step++) {
        for (int i = 0; step->place && !has_line(lines, step->place) && i < STEP_OUTER_PLACES;
             i++) {
            if (has_line(lines, step->outer_places[i]))
                step->place = step->outer_places[i];
        }
    }
}

static uint64_t at_most(uint64_t count, uint64_t most)
{
    return count < most ? count : most;
}

void source_lines_open(struct source_lines *lines, struct step_log *log, const char *output,
                       size_t size)
{
    *lines = (struct source_lines){.reader = {read_place, read_variable, lines},
                                   .log = log,
                                   .places = calloc(MOST_PLACES, sizeof(struct known_place))};
    lines->capacity = lines->places ? MOST_PLACES : 0;
    for (uint32_t i = 0; i < at_most(log->frame_count, STEP_LOG_FRAMES); i++)
        want_address(lines, log->frames[i]);
    want_steps(lines, log->decisions, at_most(log->decision_count, STEP_LOG_DECISIONS));
    want_steps(lines, log->steps, at_most(log->count, STEP_LOG_LENGTH));
    for (struct frame frame = {.end = output}; next_frame(log, frame.end, output + size, &frame);)
        want(lines, frame.module, frame.offset);
    for (uint32_t i = 0; i < module_count(log); i++)
        look_up(lines, &log->modules[i]);
    prefer_places_with_lines(lines, log->decisions,
                             at_most(log->decision_count, STEP_LOG_DECISIONS));
    prefer_places_with_lines(lines, log->steps, at_most(log->count, STEP_LOG_LENGTH));
}

void source_lines_close(struct source_lines *lines)
{
    free(lines->places);
}

static bool is_whole_line(const struct frame *frame, const char *earliest)
{
    return frame->start - earliest >= INDENT && strspn(frame->start - INDENT, " ") == INDENT &&
           *frame->end == '\n';
}

/* An entry bears the name of its routine, which may have had a frame of its own just before. */
static bool is_entry_of(const struct frame *frame, const char *text, const char *previous)
{
    size_t length = strcspn(text, " (");
    return memmem(frame->start, (size_t)(frame->end - frame->start), ROUTINE_ENTRY_PREFIX,
                  strlen(ROUTINE_ENTRY_PREFIX)) &&
           strcspn(previous, " (") == length && strncmp(text, previous, length) == 0;
}

/* A frame of a backtrace, in a function that our headers have put into the program. */
static bool is_from_our_headers(const struct frame *frame)
{
    static const char *const starts[] = {"pol_", "_ZN6polder", "_ZNK6polder", "_ZZN6polder"};
    for (size_t i = 0; i < sizeof starts / sizeof *starts; i++) {
        if (strncmp(frame->start, starts[i], strlen(starts[i])) == 0)
            return true;
    }
    return false;
}

void write_with_lines(const struct source_lines *lines, const char *output, size_t size, FILE *to)
{
    const char *written = output, *end = output + size, *previous = "";
    /* Where there are no lines at all, the program's function may have been inlined into ours. */
    bool has_lines = false;
    for (size_t i = 0; i < lines->count; i++)
        has_lines |= lines->places[i].text[0] != '\0';
    for (struct frame frame = {.end = output}; next_frame(lines->log, frame.end, end, &frame);) {
        const struct known_place *place = find(lines, frame.module, frame.offset);
        if (!place)
            continue;
        bool is_ours = place->text[0] ? frame.start == written + 1 + INDENT &&
                                            is_entry_of(&frame, place->text, previous)
                                      : has_lines && is_from_our_headers(&frame);
        previous = place->text;
        if (is_ours && is_whole_line(&frame, written)) {
            fwrite(written, 1, (size_t)(frame.start - INDENT - written), to);
            written = frame.end + 1;
        } else if (place->text[0]) {
            fwrite(written, 1, (size_t)(frame.start - written), to);
            fputs(place->text, to);
            written = frame.end;
        }
    }
    fwrite(written, 1, (size_t)(end - written), to);
}
