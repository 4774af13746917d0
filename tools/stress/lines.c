/* Source lines for the steps of a failed trial. Without addr2line or debugging information, and
 * for calls from a library, a place keeps its file and offset. */
#include "tools/stress/stress.h"

#include "tools/common/addr2line.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The "(file+0x1a2b)" of a place that is in the program itself, or NULL. */
static char *program_offset(struct step *step, const char *program)
{
    step->place[sizeof step->place - 1] = '\0';
    char *open = strchr(step->place, '(');
    const char *file = basename(program);
    size_t length = strlen(file);
    bool found = open && strncmp(open + 1, file, length) == 0 && open[1 + length] == '+';
    return found && strchr(open, ')') ? open : NULL;
}

static void take_line(size_t index, const char *function, const char *line, void *context)
{
    struct step *step = ((struct step **)context)[index];
    snprintf(step->place, sizeof step->place, "%.44s (%.48s)", function, line);
}

void find_source_lines(struct step_log *log)
{
    log->program[sizeof log->program - 1] = '\0';
    uint64_t offsets[STEP_LOG_LENGTH];
    struct step *steps[STEP_LOG_LENGTH];
    size_t count = 0;
    for (size_t i = 0; i < STEP_LOG_LENGTH && i < log->count; i++) {
        const char *open = program_offset(&log->steps[i], log->program);
        if (!open)
            continue;
        offsets[count] = strtoull(strrchr(open, '+') + 1, NULL, 16);
        steps[count++] = &log->steps[i];
    }
    addr2line(log->program, offsets, count, take_line, (void *)steps);
}
