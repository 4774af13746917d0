/* Steps in words. Nothing here allocates, or trusts what is in the log. */
#ifndef POL_SCHED_SEEDED_STEP_TEXT_H
#define POL_SCHED_SEEDED_STEP_TEXT_H

#include "platform/symbols.h"
#include "sched/seeded/step_log.h"

/* Looks up the addresses of the process that wrote the log. */
struct step_reader {
    /* A return address, as "function (where)". */
    void (*place)(void *context, uint64_t address, char text[SYMBOL_TEXT_SIZE]);
    /* The static variable that an address lies in; empty if there is none. */
    void (*variable)(void *context, uint64_t address, char text[SYMBOL_TEXT_SIZE]);
    void *context;
};

/* For a log that this process has written. */
extern INTERNAL const struct step_reader pol__own_step_reader;

#define STEP_TEXT_SIZE 720

/* What happened, without the goroutine. Returns `text`. */
const char *pol__step_text(const struct step *step, const struct step_reader *reader,
                           char text[STEP_TEXT_SIZE]);

/* The number of the first step to show, if there is room for `most`. */
uint64_t pol__first_step_shown(const struct step_log *log, uint64_t most);

typedef void line_printer(void *context, const char *line);

/* Up to `most` of the last steps, as a table; and the decisions of a schedule, as a list. */
void pol__print_steps(const struct step_log *log, uint64_t most, const struct step_reader *reader,
                      line_printer *print, void *context);
void pol__print_decisions(const struct step_log *log, const struct step_reader *reader,
                          line_printer *print, void *context);

#endif
