/* `polder stress`: its options, one trial of the program, and the report of one that failed. */
#ifndef POL_TOOLS_STRESS_STRESS_H
#define POL_TOOLS_STRESS_STRESS_H

#include "sched/seeded/step_text.h"
#include "tools/stress/command.h"

#include <stdio.h>
#include <string.h>
#include <sys/types.h>

struct stress_options {
    uint64_t runs, jobs, first_seed, steps;
    int64_t timeout;
    const char *input;
    const char *page_path, *junit_path; /* or NULL */
    bool allow_leaks, keep_going, unseeded, simulate, strict, fail_allocations, no_shrink;
    bool fast_clock;
    char **command;
};

/* False, with the exit status in *status, if there is nothing to run. */
bool stress_parse(struct stress_options *options, int argc, char **argv, int *status);

/* ---- trial.c ---- */

#define OUTPUT_KEPT ((size_t)1 << 20)

/* A run of the program, in a process group of its own. The record is reused from seed to seed. */
struct trial {
    uint64_t seed;
    pid_t pid;   /* 0 when it is not running */
    int pipe_fd; /* its output; -1 once that has ended */
    int status;  /* from waitpid() */
    bool hung;
    int64_t began, deadline, duration;
    char *output; /* a ring of OUTPUT_KEPT bytes */
    uint64_t output_size;
    int log_fd;
    struct step_log *log; /* shared with it; once it has ended, its texts have terminators */
};

struct trial_plan {
    uint64_t seed;
    uint64_t detail_from;            /* as in the step log */
    bool records;                    /* its schedule */
    const struct schedule *schedule; /* to follow, or NULL */
    int64_t timeout;                 /* if that is not the usual one */
};

/* These two print why they fail. */
bool trial_create(struct trial *trial);
bool trial_start(struct trial *trial, const struct stress_options *options, struct trial_plan plan);
void trial_destroy(struct trial *trial);

/* Reads its output and enforces its deadline, without waiting. True once it has ended. */
bool trial_service(struct trial *trial);
void trial_kill(struct trial *trial);

bool trial_failed(const struct trial *trial);
/* What is kept of its output, for the caller to free; NULL if there is no memory. */
char *trial_output(const struct trial *trial, size_t *size);
/* The same for the notes and warnings of the runtime's in it; NULL if there are none. */
char *trial_remarks(const struct trial *trial);

/* ---- cause.c ---- */

#define CAUSE_SIZE 512

/* What went wrong in a failed trial. With no reader it has no source lines, and is quick. */
void find_cause(const struct trial *trial, const struct step_reader *reader,
                char cause[CAUSE_SIZE]);
/* Whether two causes are the same but for their numbers. */
bool causes_are_alike(const char *one, const char *other);

/* ---- lines.c ---- */

/* Names the addresses of a trial, with files and lines if addr2line can. */
struct source_lines {
    struct step_reader reader;
    const struct step_log *log;
    struct known_place *places;
    size_t count, capacity;
};

/* `output` is looked through for frames. */
void source_lines_open(struct source_lines *lines, struct step_log *log, const char *output,
                       size_t size);
void source_lines_close(struct source_lines *lines);
/* Writes the output, with source lines in the place of the offsets of frames. */
void write_with_lines(const struct source_lines *lines, const char *output, size_t size, FILE *to);
/* The innermost frame of a crash that is not the C or C++ library's; 0 if there is none. */
uint64_t crash_place(const struct step_log *log);
/* NULL if it is in none. */
const struct step_module *module_of(const struct step_log *log, uint64_t address);

/* ---- failure.c, page.c, junit.c and markup.c ---- */

enum replay {
    REPLAY_NOT_TRIED,
    REPLAY_DIFFERS,
    REPLAY_BY_SEED,
    REPLAY_BY_SCHEDULE
};

struct failure {
    const struct stress_options *options;
    const struct trial *trial;
    enum replay replay;
    uint64_t unshrunk_length; /* of its schedule */
    bool may_shrink_further;
    uint64_t failures, runs;

    /* Filled in by failure_describe(). */
    struct source_lines lines;
    char cause[CAUSE_SIZE];
    char *output, *command, *text;
    size_t output_size, text_size;
};

/* False if there is no memory. */
bool failure_describe(struct failure *failure);
void failure_free(struct failure *failure);

struct hunt_summary {
    const struct stress_options *options;
    const struct failure *failure; /* or NULL */
    uint64_t runs;
    double seconds;
    bool was_interrupted;
};

void write_lanes_page(FILE *to, const struct hunt_summary *summary);
void write_junit(FILE *to, const struct hunt_summary *summary);
/* As text of an XML or HTML document. What is not valid there becomes U+FFFD. */
void write_markup_text(FILE *to, const char *text, size_t size);
void write_markup_command(FILE *to, const struct stress_options *options);

static inline void write_markup(FILE *to, const char *text)
{
    write_markup_text(to, text, strlen(text));
}

#endif
