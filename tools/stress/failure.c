/* What `polder stress` says about a failed trial. */
#include "tools/stress/stress.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* Well within what the kernel allows for one variable. */
#define LONGEST_SCHEDULE_TEXT 32768

/* As one word for a POSIX shell. */
static void write_word(FILE *to, const char *word)
{
    const char *harmless = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+./,:@";
    if (*word && word[strspn(word, harmless)] == '\0') {
        fputs(word, to);
        return;
    }
    fputc('\'', to);
    for (; *word; word++) {
        if (*word == '\'')
            fputs("'\\''", to);
        else
            fputc(*word, to);
    }
    fputc('\'', to);
}

static void write_command(FILE *to, const struct stress_options *options)
{
    for (char **word = options->command; *word; word++) {
        if (word != options->command)
            fputc(' ', to);
        write_word(to, *word);
    }
}

static void write_replay(FILE *to, const struct failure *failure)
{
    static char schedule[LONGEST_SCHEDULE_TEXT];
    fprintf(to, "POLDER_SEED=%" PRIu64 " ", failure->trial->seed);
    if (failure->replay == REPLAY_BY_SCHEDULE &&
        pol__schedule_write(&failure->trial->log->taken, schedule, sizeof schedule))
        fprintf(to, "POLDER_SCHEDULE=%s ", schedule);
    const char *debug = getenv("POLDER_DEBUG");
    if (debug && *debug) {
        fputs("POLDER_DEBUG=", to);
        write_word(to, debug);
        fputc(' ', to);
    }
    write_command(to, failure->options);
    if (failure->options->input) {
        fputs(" < ", to);
        write_word(to, failure->options->input);
    }
}

static void write_line(void *to, const char *line)
{
    fprintf(to, "%s\n", line);
}

static void write_decisions(FILE *to, const struct failure *failure)
{
    const struct step_log *log = failure->trial->log;
    if (log->taken.length == 0) {
        fputs("--- it needs no forced switch and no fault\n", to);
        return;
    }
    fprintf(to, "--- forced switches and faults: %" PRIu64, log->taken.length);
    if (failure->unshrunk_length > log->taken.length)
        fprintf(to, ", shrunk from %" PRIu64, failure->unshrunk_length);
    fputs(failure->may_shrink_further ? " until time ran out\n" : "\n", to);
    pol__print_decisions(log, &failure->lines.reader, write_line, to);
}

static void write_output(FILE *to, const struct failure *failure)
{
    uint64_t size = failure->trial->output_size;
    if (failure->output_size == 0)
        return;
    if (size >= OUTPUT_KEPT)
        fprintf(to, "--- output (the last %zu of %" PRIu64 " bytes)\n", OUTPUT_KEPT, size);
    else
        fputs("--- output\n", to);
    fwrite(failure->output, 1, failure->output_size, to);
    if (failure->output[failure->output_size - 1] != '\n')
        fputc('\n', to);
}

static void write_text(FILE *to, const struct failure *failure)
{
    const struct stress_options *options = failure->options;
    const struct step_log *log = failure->trial->log;
    if (failure->replay == REPLAY_BY_SCHEDULE)
        write_decisions(to, failure);
    write_output(to, failure);
    if (log->count > 0 && options->steps > 0) {
        fputs("--- last steps\n", to);
        pol__print_steps(log, options->steps, &failure->lines.reader, write_line, to);
    }
    fprintf(to, "--- %s %" PRIu64 " failed: %s\n", options->unseeded ? "run" : "seed",
            failure->trial->seed, failure->cause);
    if (options->keep_going)
        fprintf(to, "--- %" PRIu64 " of %" PRIu64 " runs failed\n", failure->failures,
                failure->runs);
    if (failure->replay == REPLAY_DIFFERS)
        fputs("--- a second run of this seed went differently: the program depends on something\n"
              "    that the seed does not decide, such as I/O, the real clock or other threads\n",
              to);
    if (log->outside[0])
        fprintf(to, "--- it may not replay: %s\n", log->outside);
    if (log->outside[0] && failure->trial->hung)
        fputs("    its time passed at the real rate; try a longer --timeout, or --fast-clock\n",
              to);
    if (!options->unseeded)
        fprintf(to, "--- replay it with\n%s\n", failure->command);
}

static bool write_to_memory(const struct failure *failure,
                            void (*write)(FILE *to, const struct failure *failure), char **text,
                            size_t *size)
{
    FILE *to = open_memstream(text, size);
    if (to)
        write(to, failure);
    return to && fclose(to) == 0;
}

bool failure_describe(struct failure *failure)
{
    size_t size = 0;
    char *output = trial_output(failure->trial, &size);
    FILE *to = output ? open_memstream(&failure->output, &failure->output_size) : NULL;
    if (to) {
        source_lines_open(&failure->lines, failure->trial->log, output, size);
        write_with_lines(&failure->lines, output, size, to);
        find_cause(failure->trial, &failure->lines.reader, failure->cause);
    }
    free(output);
    return to && fclose(to) == 0 &&
           write_to_memory(failure, write_replay, &failure->command, &size) &&
           write_to_memory(failure, write_text, &failure->text, &failure->text_size);
}

void failure_free(struct failure *failure)
{
    source_lines_close(&failure->lines);
    free(failure->output);
    free(failure->command);
    free(failure->text);
}
