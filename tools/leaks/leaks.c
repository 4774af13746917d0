/* `polder leaks` starts the program, and prints the reports that its processes send. Naming frames
 * takes memory, descriptors and another process, so it is done here and not in theirs. */
#include "tools/leaks/leaks.h"

#include "platform/clock.h"
#include "platform/descriptors.h"
#include "tools/leaks/memory.h"
#include "tools/leaks/options.h"
#include "tools/leaks/print.h"
#include "tools/leaks/program.h"

#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/signalfd.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    STRANGER_TIMEOUT_SECONDS = 5, /* any process can connect */
    EXIT_BY_SIGNAL = 128,
};

/* One that has not made its last report. */
struct process {
    pid_t id, reporter;
    bool has_leaks; /* in its latest */
    bool owes_answer;
};

struct session {
    const struct leaks_options *options;
    FILE *out;
    int listener, signals;
    uint64_t socket, token;
    int64_t began;
    pid_t program;
    int program_status; /* as wait() gives it */
    bool has_started, has_ended, has_reported;
    bool has_leaks, has_failed;
    struct process *processes;
    size_t process_count;
};

static int fail(const char *what)
{
    fprintf(stderr, "polder leaks: cannot %s: %s\n", what, strerror(errno));
    return EXIT_CANNOT_CHECK;
}

/* ---- Reports ---- */

static struct process *process_for(struct session *session, pid_t id)
{
    for (size_t i = 0; i < session->process_count; i++) {
        if (session->processes[i].id == id)
            return &session->processes[i];
    }
    struct process *process = APPEND(session->processes, session->process_count);
    process->id = id;
    return process;
}

/* To our own thread there, so that no call of the program's is interrupted. If that has yet to
 * start, it is asked when it does. */
static void request_report(struct process *process)
{
    siginfo_t info = {.si_signo = PRELOAD_SIGNAL, .si_code = SI_QUEUE};
    info.si_value.sival_int = REPORT_REQUEST;
    process->owes_answer = true;
    if (process->reporter)
        syscall(SYS_rt_tgsigqueueinfo, process->id, process->reporter, PRELOAD_SIGNAL, &info);
}

/* A script may start hundreds of processes, and a daemon may be checked for months. */
static bool is_worth_printing(const struct session *session, const struct message *report,
                              const struct process *process)
{
    if (report->occasion == OCCASION_EXIT)
        return report->leak_count || report->process == session->program;
    return report->direct.new_blocks || report->indirect.new_blocks || process->owes_answer ||
           !session->options->every;
}

/* In one write, so that the program's own output does not cut into it. */
static void print_report(struct session *session, const struct message *report)
{
    char *text = NULL;
    size_t size = 0;
    FILE *buffer = needed(open_memstream(&text, &size));
    double seconds = (double)(real_now() - session->began) / 1e9;
    (session->options->as_json ? print_as_json : print_as_text)(buffer, report, seconds);
    if (fclose(buffer) != 0)
        needed(NULL);
    if (fwrite(text, 1, size, session->out) != size || fflush(session->out) != 0)
        session->has_failed = fail("write the report");
    free(text);
}

static void take_message(struct session *session, struct message *message)
{
    struct process *process = process_for(session, message->process);
    bool is_last = message->occasion == OCCASION_EXIT || message->occasion == OCCASION_REFUSED;
    process->reporter = message->reporter;
    session->has_started = true;
    session->has_reported |= is_last && message->process == session->program;
    if (message->failure) {
        fprintf(stderr, "polder leaks: %s (process %d) could not be checked: %s\n", message->name,
                (int)message->process, message->failure);
        session->has_failed |= is_last;
    } else if (message->occasion != OCCASION_START) {
        message_sum_up(message, &session->options->suppressions);
        if (session->options->as_json || is_worth_printing(session, message, process))
            print_report(session, message);
        process->has_leaks = message->leak_count != 0;
        process->owes_answer = false;
    } else if (process->owes_answer) {
        request_report(process);
    }
    if (is_last) {
        session->has_leaks |= process->has_leaks;
        *process = session->processes[--session->process_count];
    }
}

static void set_timeout(int fd, time_t seconds)
{
    struct timeval timeout = {.tv_sec = seconds};
    (void)setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
}

/* False if nobody has connected. */
static bool take_connection(struct session *session)
{
    int fd = accept4(session->listener, NULL, NULL, SOCK_CLOEXEC);
    if (fd < 0)
        return false;
    FILE *in = needed(fdopen(fd, "r"));
    struct message message = {0};
    set_timeout(fd, STRANGER_TIMEOUT_SECONDS);
    bool is_ours = message_is_ours(in, session->token);
    set_timeout(fd, 0);
    bool is_whole = is_ours && message_read(&message, in);
    (void)fclose(in);
    if (is_whole)
        take_message(session, &message);
    message_free(&message);
    return true;
}

/* ---- Signals ---- */

static void request_reports(struct session *session)
{
    for (size_t i = 0; i < session->process_count; i++)
        request_report(&session->processes[i]);
}

/* Returns whether there is more to wait for. */
static bool reap(struct session *session)
{
    int status;
    pid_t child;
    while ((child = waitpid(-1, &status, WNOHANG)) > 0) {
        if (child == session->program && !session->has_ended) {
            session->program_status = status;
            session->has_ended = true;
        }
    }
    return child == 0 && (!session->has_ended || session->options->follows_children);
}

/* Once the program has gone, its orphans are our children. */
static void pass_on(const struct session *session, int number)
{
    if (!session->has_ended) {
        kill(session->program, number);
        return;
    }
    FILE *children = fopen("/proc/thread-self/children", "re");
    char *word = NULL;
    for (size_t size = 0; children && getdelim(&word, &size, ' ', children) > 0;) {
        pid_t child = (pid_t)strtol(word, NULL, 10);
        if (child > 0)
            kill(child, number);
    }
    free(word);
    if (children)
        (void)fclose(children);
}

/* What the terminal sends, the program has had too, unless it has become a daemon. Returns whether
 * there is more to wait for. */
static bool take_signal(struct session *session)
{
    struct signalfd_siginfo info;
    if (read(session->signals, &info, sizeof info) != sizeof info)
        return true;
    int number = (int)info.ssi_signo;
    if (number == SIGCHLD)
        return reap(session);
    if (number == session->options->signal)
        request_reports(session);
    else if (number != SIGPIPE && (info.ssi_code != SI_KERNEL || session->has_ended))
        pass_on(session, number);
    return true;
}

/* ---- The session ---- */

static bool listen_for_reports(struct session *session)
{
    uint64_t numbers[2];
    if (getrandom(numbers, sizeof numbers, 0) != sizeof numbers)
        return false;
    session->socket = numbers[0] | 1;
    session->token = numbers[1];
    struct sockaddr_un address;
    socklen_t length = leaks_address(session->socket, &address);
    session->listener =
        pol__above_standard(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
    return session->listener >= 0 &&
           bind(session->listener, (struct sockaddr *)&address, length) == 0 &&
           listen(session->listener, SOMAXCONN) == 0;
}

static bool start_program(struct session *session, const struct program *program)
{
    const struct leaks_options *options = session->options;
    char settings[256];
    (void)snprintf(
        settings, sizeof settings,
        ",socket=%" PRIu64 ",token=%" PRIu64 ",depth=%" PRIu64 ",every=%" PRId64 ",signal=%d%s%s",
        session->socket, session->token, options->depth, options->every, options->signal,
        options->follows_children ? ",children" : "", options->prints_stats ? ",stats" : "");
    const int taken[] = {SIGCHLD, SIGPIPE, SIGHUP,  SIGINT,         SIGQUIT,
                         SIGTERM, SIGUSR1, SIGUSR2, options->signal};
    sigset_t ours, before;
    sigemptyset(&ours);
    for (size_t i = 0; i < sizeof taken / sizeof *taken && taken[i]; i++)
        sigaddset(&ours, taken[i]);
    sigprocmask(SIG_BLOCK, &ours, &before);
    void (*on_child)(int) = signal(SIGCHLD, SIG_DFL);
    session->signals = pol__above_standard(signalfd(-1, &ours, SFD_CLOEXEC));
    if (options->follows_children)
        prctl(PR_SET_CHILD_SUBREAPER, 1);
    session->began = real_now();
    session->program = session->signals < 0 ? -1 : fork();
    if (session->program == 0) {
        (void)signal(SIGCHLD, on_child);
        sigprocmask(SIG_SETMASK, &before, NULL);
        program_exec(program, settings);
    }
    return session->program > 0;
}

static void serve(struct session *session)
{
    for (bool goes_on = true; goes_on;) {
        struct pollfd events[] = {{.fd = session->listener, .events = POLLIN},
                                  {.fd = session->signals, .events = POLLIN}};
        if (poll(events, 2, -1) <= 0)
            continue;
        if (events[0].revents)
            take_connection(session);
        if (events[1].revents)
            goes_on = take_signal(session);
    }
    while (take_connection(session))
        continue;
}

static int conclude(struct session *session)
{
    const char *name = session->options->command[0];
    int status = session->program_status;
    if (!session->has_reported && WIFSIGNALED(status))
        fprintf(stderr, "polder leaks: no report at exit: %s was killed (%s)\n", name,
                strsignal(WTERMSIG(status)));
    else if (!session->has_reported && session->has_started)
        fprintf(stderr,
                "polder leaks: no report at exit: %s became a static or set-uid program,\n"
                "  changed LD_PRELOAD or " MALLOC_VARIABLE ", left our network namespace,\n"
                "  ran out of descriptors, or ended without libc\n",
                name);
    else if (!session->has_reported)
        fprintf(stderr, "polder leaks: no report: %s did not load the library\n", name);
    for (size_t i = 0; i < session->process_count; i++) {
        const struct process *process = &session->processes[i];
        session->has_leaks |= process->has_leaks;
        if (process->id != session->program)
            fprintf(stderr,
                    "polder leaks: no report from process %d: it was killed, or became a program "
                    "that cannot be checked\n",
                    (int)process->id);
    }
    if (status)
        return WIFSIGNALED(status) ? EXIT_BY_SIGNAL + WTERMSIG(status) : WEXITSTATUS(status);
    if (session->has_leaks && session->options->exit_code)
        return (int)session->options->exit_code;
    return session->has_failed || !session->has_reported ? EXIT_CANNOT_CHECK : 0;
}

static FILE *open_output(const char *path)
{
    int fd = pol__above_standard(open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666));
    return fd < 0 ? NULL : fdopen(fd, "w");
}

int leaks_main(int argc, char **argv)
{
    static struct leaks_options options;
    static struct session session = {.options = &options};
    int status;
    if (!leaks_parse(&options, argc, argv, &status))
        return status;
    struct program program = {
        .tool = "polder leaks", .command = options.command, .must_not_collect = true};
    if ((status = program_find(&program)))
        return status;
    if (!(session.out = options.output ? open_output(options.output) : stderr)) {
        fprintf(stderr, "polder leaks: cannot write %s: %s\n", options.output, strerror(errno));
        return EXIT_CANNOT_CHECK;
    }
    if (!listen_for_reports(&session))
        return fail("listen for reports");
    if (!start_program(&session, &program))
        return fail("start the program");
    process_for(&session, session.program);
    serve(&session);
    return conclude(&session);
}
