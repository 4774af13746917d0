/* `polder scale`: the rounds of timed runs, and then the traced one. A round has a run on each
 * number of CPUs, and every other round goes backwards, so that a machine that warms up or gets
 * busy favours none of them. */
#include "tools/scale/scale.h"

#include "platform/process.h"
#include "tools/scale/files.h"
#include "tools/scale/run.h"

#include <fcntl.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define TRACED_SLOWDOWN 20 /* times the timeout that a traced run may take */
#define BRIEF_RUN 0.05
#define WIDE_SPREAD 0.2

#define NOTE(findings, ...) (*APPEND((findings)->notes) = format_text(__VA_ARGS__))

static const char *plural(size_t count)
{
    return count == 1 ? "" : "s";
}

static void show_progress(const struct run *run)
{
    unsigned seconds = (unsigned)run->time;
    if (isatty(STDERR_FILENO))
        fprintf(stderr, "\r%s: %u s\033[K", run->title, seconds);
    else if (seconds && seconds % 30 == 0)
        fprintf(stderr, "%s: still running after %u s\n", run->title, seconds);
}

static void explain_ending(const struct run *run)
{
    if (run->ending == RUN_NOT_STARTED) {
        fprintf(stderr, "polder scale: cannot run %s: %s\n", run->command[0],
                strerror(run->status));
        return;
    }
    fprintf(stderr, "polder scale: %s: ", run->title);
    if (run->ending == RUN_INTERRUPTED) {
        fputs("interrupted\n", stderr);
        return;
    }
    if (run->ending == RUN_HUNG)
        fprintf(stderr, "%s hangs: it had not ended after %g s\n", run->command[0], run->timeout);
    else if (WIFSIGNALED(run->status))
        fprintf(stderr, "%s was killed by signal %d (%s)\n", run->command[0], WTERMSIG(run->status),
                strsignal(WTERMSIG(run->status)));
    else
        fprintf(stderr, "%s exited with status %d\n", run->command[0], WEXITSTATUS(run->status));
    run_print_tail(stderr, run);
}

static bool run_on(struct run *run, unsigned cpus, const char *what)
{
    static char title[80];
    (void)snprintf(title, sizeof title, "%s, on %u CPU%s", what, cpus, plural(cpus));
    run->title = title;
    run->cpu_count = cpus;
    run_program(run);
    if (isatty(STDERR_FILENO))
        fputs("\r\033[K", stderr);
    else if (run->ending == RUN_SUCCEEDED)
        fprintf(stderr, "%s: %.3f s\n", title, run->time);
    if (run->ending != RUN_SUCCEEDED)
        explain_ending(run);
    return run->ending == RUN_SUCCEEDED;
}

/* A round counts only if it is whole. */
static bool time_round(struct findings *findings, struct run *run)
{
    size_t count = findings->point_count, round = findings->runs;
    double cpu_times[MOST_POINTS] = {0};
    for (size_t step = 0; step < count; step++) {
        size_t i = round % 2 ? count - 1 - step : step;
        struct point *point = &findings->points[i];
        char what[48];
        (void)snprintf(what, sizeof what, "run %zu of %zu", round * count + step + 1,
                       findings->options->runs * count);
        if (!run_on(run, point->cpus, what))
            return false;
        point->times[round] = run->time;
        point->memory = fmax(point->memory, run->memory);
        cpu_times[i] = run->cpu_time;
    }
    findings->runs++;
    for (size_t i = 0; i < count; i++)
        findings->points[i].cpu_time +=
            (cpu_times[i] - findings->points[i].cpu_time) / findings->runs;
    return true;
}

static int rising(const void *one, const void *other)
{
    return ORDER(*(const double *)one, *(const double *)other);
}

static void work_out_figures(struct findings *findings)
{
    size_t runs = findings->runs;
    double *sorted = must(calloc(runs, sizeof *sorted));
    double cpus[MOST_POINTS], speedups[MOST_POINTS], widest = 0;
    for (size_t i = 0; i < findings->point_count; i++) {
        struct point *point = &findings->points[i];
        memcpy(sorted, point->times, runs * sizeof *sorted);
        qsort(sorted, runs, sizeof *sorted, rising);
        point->time = (sorted[(runs - 1) / 2] + sorted[runs / 2]) / 2;
        point->least = sorted[0];
        point->most = sorted[runs - 1];
        point->spread = (point->most - point->least) / point->time;
        speedups[i] = point->speedup = findings->points[0].time / point->time;
        cpus[i] = point->cpus;
        point->efficiency = point->speedup / point->cpus;
        widest = fmax(widest, point->spread);
    }
    free(sorted);
    findings->has_law = law_fit(&findings->law, cpus, speedups, findings->point_count);
    if (findings->points[0].time < BRIEF_RUN)
        NOTE(findings, "The runs are so short that starting the program is much of their time.");
    else if (widest > WIDE_SPREAD)
        NOTE(findings, "The times spread widely: is the machine busy? More --runs may help.");
}

static void note_machine(struct findings *findings)
{
    const struct cpu_order *cpus = findings->cpus;
    unsigned most = findings->points[findings->point_count - 1].cpus, quota = pol__usable_cpus();
    if (cpus->count == 1)
        NOTE(findings, "Only one CPU may be used here, so there is no speed-up to measure.");
    if (most > cpus->cores)
        NOTE(findings, "Beyond %u, the CPUs are second threads of the same cores.", cpus->cores);
    if (most > quota)
        NOTE(findings, "A cgroup allows the time of only %u CPU%s.", quota, plural(quota));
}

/* These would fix the number of workers, or have the timed runs traced. */
static void clear_environment(struct findings *findings)
{
    static const char *const names[] = {"POLDER_WORKERS", "POLDER_SEED", "POLDER_TRACE"};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        const char *value = getenv(names[i]);
        if (value && *value)
            NOTE(findings, "%s was taken out of the program's environment.", names[i]);
        unsetenv(names[i]);
    }
    const char *debug = getenv("POLDER_DEBUG");
    if (debug && (strstr(debug, "check") || strstr(debug, "gcstress")))
        NOTE(findings, "POLDER_DEBUG slows the program, and is in these times.");
}

struct gathering {
    struct findings *findings;
    unsigned cpus, fixed_workers;
    size_t files, processes;
    bool is_cut_short, is_old;
};

static void gather(const char *path, void *context)
{
    struct gathering *gathering = context;
    struct trace trace = {0};
    gathering->files++;
    if (trace_read(&trace, path)) {
        trace_digest(&trace);
        find_lines_of_waits(&trace);
        why_add(&gathering->findings->why, &trace);
        gathering->processes++;
        gathering->is_old |= trace.version < 2;
        gathering->is_cut_short |= trace.truncated;
        unsigned workers = trace.workers_started;
        if (trace.workers_from_program ||
            (workers && workers != gathering->cpus && workers != pol__usable_cpus()))
            gathering->fixed_workers = workers;
    } else {
        gathering->is_cut_short = true;
    }
    trace_free(&trace);
}

static void note_gathering(struct findings *findings, const struct gathering *gathering)
{
    if (!gathering->files)
        NOTE(findings, "The program left no trace, so its waits are not known: it does not call "
                       "pol_run, or it clears POLDER_TRACE from its environment.");
    if (gathering->is_old)
        NOTE(findings, "The program's library is too old to record waits.");
    if (gathering->is_cut_short)
        NOTE(findings, "A trace stops short, as after _exit or a signal: late waits are missing.");
    if (gathering->fixed_workers)
        NOTE(findings,
             "The program chooses its number of workers (%u), with .workers or POLDER_WORKERS. "
             "Leave that unset, and there is one for each CPU.",
             gathering->fixed_workers);
    if (findings->why.runs > 1)
        NOTE(findings, "The waits are those of %zu calls of pol_run in %zu process%s.",
             findings->why.runs, gathering->processes, gathering->processes == 1 ? "" : "es");
}

static bool find_why(struct findings *findings, struct run *run)
{
    char *directory = make_scratch_directory();
    if (!directory)
        return false;
    char *path = format_text("%s/%%p.json", directory);
    struct gathering gathering = {findings,
                                  .cpus = findings->points[findings->point_count - 1].cpus};
    run->trace_path = path;
    run->timeout *= TRACED_SLOWDOWN;
    bool good = run_on(run, gathering.cpus, "traced run");
    run->trace_path = NULL;
    consume_directory(directory, good ? gather : NULL, &gathering);
    if (good)
        note_gathering(findings, &gathering);
    why_finish(&findings->why);
    findings->has_why = gathering.processes && !gathering.is_old;
    findings->traced_time = run->time;
    free(path);
    free(directory);
    return good;
}

static char *command_line(char **command)
{
    char *line = format_text("%s", command[0]);
    while (*++command) {
        bool is_plain = **command && !strpbrk(*command, " \t\n\"$&;<>|*?");
        char *longer = format_text(is_plain ? "%s %s" : "%s '%s'", line, *command);
        free(line);
        line = longer;
    }
    return line;
}

/* What whole rounds have found is kept, whatever becomes of later runs. */
static int measure(struct findings *findings, struct run *run)
{
    const struct scale_options *options = findings->options;
    clear_environment(findings);
    note_machine(findings);
    bool good = true;
    while (good && findings->runs < options->runs)
        good = time_round(findings, run);
    if (!findings->runs)
        return run->ending == RUN_NOT_STARTED ? 2 : 1;
    work_out_figures(findings);
    print_points(stdout, findings);
    (void)fflush(stdout);
    if (!good)
        NOTE(findings, "Only %u of %u rounds were completed.", findings->runs, options->runs);
    else if (!options->skips_why && !(good = find_why(findings, run)))
        NOTE(findings, "The traced run was not completed, so the waits are not known.");
    print_why(stdout, findings);
    bool written = write_output(options->json_path, write_scale_json, findings);
    written &= write_output(options->page_path, write_scale_page, findings);
    if (written)
        printf("\nWrote %s and %s\n", options->page_path, options->json_path);
    return !(good && written);
}

static void free_findings(struct findings *findings)
{
    for (size_t i = 0; i < findings->point_count; i++)
        free(findings->points[i].times);
    for (size_t i = 0; i < findings->notes.count; i++)
        free(findings->notes.items[i]);
    free((void *)findings->notes.items);
    free(findings->command);
    why_free(&findings->why);
}

int scale_main(int argc, char **argv)
{
    static struct cpu_order cpus;
    static struct scale_options options;
    static struct run run;
    if (!cpus_find(&cpus)) {
        perror("polder scale: cannot find out which CPUs we may use");
        return 2;
    }
    int status = scale_parse(&options, cpus.count, argc, argv);
    if (status >= 0)
        return status;
    run = (struct run){.command = options.command,
                       .cpus = &cpus,
                       .timeout = options.timeout,
                       .tick = show_progress};
    if (!check_outputs(&options) || (run.input = open_input(options.input)) < 0)
        return 2;
    run.input_start = lseek(run.input, 0, SEEK_CUR);
    if (!runs_prepare()) {
        perror("polder scale: cannot watch for signals");
        return 2;
    }
    struct findings findings = {.options = &options,
                                .cpus = &cpus,
                                .command = command_line(options.command),
                                .point_count = options.count_count};
    for (size_t i = 0; i < findings.point_count; i++)
        findings.points[i] = (struct point){.cpus = options.counts[i],
                                            .times = must(calloc(options.runs, sizeof(double)))};
    status = measure(&findings, &run);
    free_findings(&findings);
    if (run.ending == RUN_INTERRUPTED)
        runs_die_by(run.status);
    return status;
}
