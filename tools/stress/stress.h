/* `polder stress`: its options, and one trial of the program. */
#ifndef POL_TOOLS_STRESS_STRESS_H
#define POL_TOOLS_STRESS_STRESS_H

#include "sched/seeded/step_log.h"

#include <sys/types.h>

enum {
    EXIT_NOTHING_FOUND,
    EXIT_FOUND,
    EXIT_USAGE
};

struct stress_options {
    uint64_t runs, jobs, first_seed, steps;
    int64_t timeout;
    const char *input;
    bool allow_leaks, keep_going, unseeded, simulate;
    char **command;
};

/* `argv[0]` is "stress". */
int stress_main(int argc, char **argv);

/* False, with the exit status in *status, if there is nothing to run. */
bool stress_parse(struct stress_options *options, int argc, char **argv, int *status);

#define OUTPUT_KEPT ((size_t)1 << 20)

/* A run of the program, in a process group of its own. The record is reused from seed to seed. */
struct trial {
    uint64_t seed;
    pid_t pid;   /* 0 when it is not running */
    int pipe_fd; /* its output; -1 once that has ended */
    int status;  /* from waitpid() */
    bool hung;
    int64_t deadline;
    char *output; /* a ring of OUTPUT_KEPT bytes */
    uint64_t output_size;
    int log_fd;
    struct step_log *shared_log;
    struct step_log log; /* a copy, from when it ended or hung */
};

/* These two print why they fail. `detail_from` is that of the step log. */
bool trial_create(struct trial *trial);
bool trial_start(struct trial *trial, const struct stress_options *options, uint64_t seed,
                 uint64_t detail_from);
void trial_destroy(struct trial *trial);

/* Reads its output and enforces its deadline, without waiting. True once it has ended. */
bool trial_service(struct trial *trial);
void trial_kill(struct trial *trial);

bool trial_failed(const struct trial *trial);
/* Prints all about a failed trial to standard output, except how to replay it. */
void trial_report(struct trial *trial, const struct stress_options *options);
void trial_print_replay(const struct trial *trial, const struct stress_options *options);

/* Turns the offsets in the places of the log into files and lines, if addr2line can. */
void find_source_lines(struct step_log *log);

#endif
