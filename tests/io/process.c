/* What we share with the rest of the process: standard streams, exit, SIGPIPE and signal masks. */
#include "tests/io/fixtures.h"

#include "platform/print.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

static int saved_streams[3];

static void make_one_of_everything(void *unused)
{
    (void)unused;
    pol_chan *signals;
    assert_ok(pol_signal_subscribe(&signals, pol_local(), (int[]){SIGUSR1}, 1));
    assert_ok(pol_open(&(pol_fd){0}, "/dev/null", O_RDONLY, 0));
    (void)link_open(LINK_PIPE);
    (void)link_open(LINK_TCP);
    /* The monitor has a file of /proc there for a moment, now and then. */
    for (int number = 0; number < 3; number++)
        AWAIT(fcntl(number, F_GETFD) < 0);
}

TEST(closed_standard_streams_are_not_taken, .outside = true, .timeout = 10, .skip = UNDER_TOOL)
{
    assert_ok(setenv("POLDER_TRACE", "/dev/null", 1));
    for (int number = 0; number < 3; number++)
        saved_streams[number] = fcntl(number, F_DUPFD, 3);
    for (int number = 0; number < 3; number++)
        close(number);
    int result = pol_run(NULL, make_one_of_everything, NULL);
    for (int number = 0; number < 3; number++)
        dup2(saved_streams[number], number);
    assert_ok(result);
}

/* ---- Blocking ---- */

static bool blocks(int number)
{
    return !(fcntl(number, F_GETFL) & O_NONBLOCK);
}

static int input[2], inherited[2];

static void *exit_from_thread(void *unused)
{
    (void)unused;
    exit(0);
}

static void adopt_and_end(void *how)
{
    assert_ok(pol_fd_adopt(&(pol_fd){0}, STDIN_FILENO));
    assert_ok(pol_fd_adopt(&(pol_fd){0}, inherited[0]));
    assert_false(blocks(STDIN_FILENO) || blocks(inherited[0]));
    pthread_t thread;
    switch (*(const char *)how) {
    case 'e':
        exit(0);
    case 'q':
        quick_exit(0);
    case 't':
        assert_ok(pthread_create(&thread, NULL, exit_from_thread, NULL));
        pthread_join(thread, NULL);
        break;
    default:
        break;
    }
}

static void run_with_input(void *how)
{
    dup2(input[0], STDIN_FILENO);
    assert_ok(pol_run(NULL, adopt_and_end, how));
}

TEST(every_orderly_end_makes_adopted_streams_block_again, .outside = true, .workers = 2)
{
    char *endings[] = {"exit", "quick_exit", "thread exits", "return"};
    for (size_t i = 0; i < sizeof endings / sizeof *endings; i++) {
        assert_ok(pipe(input) | pipe(inherited));
        struct test_child child = test_fork(run_with_input, endings[i], 20);
        if (child.exit_code != 0 || !blocks(input[0]) || !blocks(inherited[0]))
            fail_msg("%s: status %d: %s", endings[i], child.exit_code, child.output);
        free(child.output);
    }
}

TEST(exit_of_a_forked_child_leaves_our_streams_alone, .workers = 2, .skip = UNDER_TOOL)
{
    assert_ok(pipe(input));
    assert_ok(pol_fd_adopt(&(pol_fd){0}, dup2(input[0], STDIN_FILENO)));
    pid_t child = fork();
    if (child == 0)
        exit(0);
    assert_int_equal(waitpid(child, NULL, 0), child);
    assert_false(blocks(STDIN_FILENO));
}

TEST(copies_of_a_standard_stream_block_again_once_the_last_is_closed, .workers = 1)
{
    pol_fd first, second;
    assert_ok(pipe(input));
    assert_int_equal(dup2(input[0], STDIN_FILENO), STDIN_FILENO);
    assert_ok(pol_fd_adopt(&first, dup(STDIN_FILENO)) | pol_fd_adopt(&second, dup(STDIN_FILENO)));
    assert_ok(pol_fd_close(first));
    assert_false(blocks(STDIN_FILENO));
    assert_ok(pol_fd_close(second));
    assert_true(blocks(STDIN_FILENO));
}

/* ---- SIGPIPE ---- */

TEST(reader_that_leaves_during_a_blocking_write_raises_no_sigpipe)
{
    signal(SIGPIPE, SIG_DFL);
    struct link link = link_open(LINK_PIPE);
    assert_ok(fcntl(pol_fd_number(link.out), F_SETFL, 0));
    pol_chan *writer = call_start(NULL, write_too_much, link.out);
    assert_int_equal(read_a_byte(link.in), 0);
    assert_ok(pol_fd_close(link.in));
    assert_status(call_result(writer), -EPIPE);
}

TEST(message_to_a_broken_pipe_raises_no_sigpipe, .outside = true, .workers = 1)
{
    signal(SIGPIPE, SIG_DFL);
    int ends[2];
    assert_ok(pipe(ends) | close(ends[0]));
    errno = EDOM;
    pol__print_to(ends[1], "nobody reads this\n");
    assert_int_equal(errno, EDOM);
}

static sigset_t block(int number)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    assert_ok(pthread_sigmask(SIG_BLOCK, &set, NULL));
    return set;
}

static void count_sigpipes_around_a_write(void *unused)
{
    (void)unused;
    pol_bind_thread();
    sigset_t set = block(SIGPIPE);
    struct link link = link_open(LINK_PIPE);
    assert_ok(pol_fd_close(link.in));
    for (int for_thread = 0; for_thread < 2; for_thread++) {
        for (int for_process = 0; for_process < 2; for_process++) {
            assert_ok(for_thread ? raise(SIGPIPE) : 0);
            assert_ok(for_process ? kill(getpid(), SIGPIPE) : 0);
            assert_status(pol_write(link.out, "x", 1, NULL, POL_FOREVER), -EPIPE);
            int pending = 0;
            while (sigtimedwait(&set, NULL, &(struct timespec){0}) == SIGPIPE)
                pending++;
            assert_int_equal(pending, for_thread + for_process);
        }
    }
}

TEST(write_keeps_a_sigpipe_that_was_pending_and_adds_none, .outside = true, .workers = 2,
     .skip = UNDER_QEMU | UNDER_VALGRIND)
{
    signal(SIGPIPE, SIG_DFL);
    (void)block(SIGPIPE);
    assert_ok(pol_run(NULL, count_sigpipes_around_a_write, NULL));
}

/* ---- Inherited masks ---- */

static void receive_blocked_signals(void *unused)
{
    (void)unused;
    pol_chan *signals;
    assert_ok(pol_signal_subscribe(&signals, pol_local(), (int[]){SIGTERM, SIGALRM}, 2));
    int number;
    assert_ok(pol_recv(signals, &number));
    assert_int_equal(number, SIGTERM);
    for (long i = 0; i < test_scale(200); i++) {
        assert_ok(i % 2 ? raise(SIGTERM) : kill(getpid(), SIGTERM));
        assert_ok(pol_recv(signals, NULL));
    }
    /* This one comes when every thread sleeps. */
    ualarm(20000, 0);
    assert_ok(pol_recv(signals, &number));
    assert_int_equal(number, SIGALRM);

    assert_ok(pol_signal_unsubscribe(signals));
    assert_ok(kill(getpid(), SIGTERM));
    assert_status(pol_read(link_open(LINK_PIPE).in, &(char){0}, 1, soon()), POL_ETIMEDOUT);
}

TEST(subscription_gets_signals_that_the_inherited_mask_blocks, .outside = true, .timeout = 10,
     .skip = UNDER_VALGRIND)
{
    sigset_t set = block(SIGTERM);
    (void)block(SIGALRM);
    assert_ok(kill(getpid(), SIGTERM));
    int before = open_descriptor_count();
    assert_ok(pol_run(NULL, receive_blocked_signals, NULL));
    assert_int_equal(open_descriptor_count(), before);
    assert_int_equal(sigtimedwait(&set, NULL, &(struct timespec){0}), SIGTERM);
}
