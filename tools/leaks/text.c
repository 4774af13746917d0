#include "tools/leaks/print.h"

#include <inttypes.h>
#include <string.h>

static void print_size(FILE *out, uint64_t bytes, uint64_t blocks)
{
    fprintf(out, "%" PRIu64 " byte%s in %" PRIu64 " block%s", bytes, bytes == 1 ? "" : "s", blocks,
            blocks == 1 ? "" : "s");
}

static void print_frame(FILE *out, const struct frame *frame)
{
    for (size_t i = 0; i < frame->place_count; i++) {
        const struct source_place *place = &frame->places[i];
        fprintf(out, "    %s ", place->function ? place->function : "??");
        if (place->file)
            fprintf(out, "(%s:%lu)\n", place->file, place->line);
        else
            fprintf(out, "(%s%s0x%" PRIx64 ")\n", frame->module, frame->module[0] ? "+" : "",
                    frame->offset);
    }
}

static void print_leak(FILE *out, const struct leak *leak, bool only_new)
{
    const struct amount *amount = &leak->amount;
    fputc('\n', out);
    print_size(out, only_new ? amount->new_bytes : amount->bytes,
               only_new ? amount->new_blocks : amount->blocks);
    fputs(leak->holder ? " lost indirectly" : " lost", out);
    if (only_new && amount->new_blocks != amount->blocks) {
        fputs(" (now ", out);
        print_size(out, amount->bytes, amount->blocks);
        fputc(')', out);
    }
    fputs(leak->stack->count ? ", allocated at\n" : ", allocated at an unknown place\n", out);
    for (size_t i = 0; i < leak->stack->count; i++)
        print_frame(out, leak->stack->frames[i]);
}

static void print_totals(FILE *out, const struct message *report)
{
    if (report->direct.blocks || report->indirect.blocks) {
        print_size(out, report->direct.bytes, report->direct.blocks);
        fputs(" lost", out);
    } else {
        fputs("no leaks", out);
    }
    if (report->indirect.blocks) {
        fputs(", and ", out);
        print_size(out, report->indirect.bytes, report->indirect.blocks);
        fputs(" that only lost blocks point to", out);
    }
    if (report->suppressed.blocks) {
        fputs("; ", out);
        print_size(out, report->suppressed.bytes, report->suppressed.blocks);
        fputs(" suppressed", out);
    }
}

void print_as_text(FILE *out, const struct message *report, double seconds)
{
    bool is_running = report->occasion == OCCASION_RUNNING;
    fprintf(out, "polder leaks: %s (process %d) ", report->name, (int)report->process);
    if (is_running)
        fprintf(out, "after %.1f s: ", seconds);
    else
        fputs("at exit: ", out);
    uint64_t new_blocks = report->direct.new_blocks + report->indirect.new_blocks;
    if (is_running && new_blocks) {
        print_size(out, report->direct.new_bytes + report->indirect.new_bytes, new_blocks);
        fputs(" newly lost; in all, ", out);
    } else if (is_running && report->leak_count) {
        fputs("nothing new; in all, ", out);
    }
    print_totals(out, report);
    fputc('\n', out);
    bool has_listed = false;
    for (const struct leak *leak = report->leaks; leak < report->leaks + report->leak_count;
         leak++) {
        if (is_running && !leak->amount.new_blocks)
            continue;
        print_leak(out, leak, is_running);
        has_listed = true;
    }
    if (has_listed)
        fputc('\n', out);
}
