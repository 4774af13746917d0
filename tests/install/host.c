/* Loads plugin.c, uses it, unloads it, and then does what would reach any code left behind. */
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define EXPECT(condition) ((condition) ? (void)0 : (void)(printf("line %d\n", __LINE__), exit(1)))
#define PLUGIN "./plugin.so"

static void *plugin;

static void *load(const char *function)
{
    plugin = dlopen(PLUGIN, RTLD_NOW);
    if (!plugin)
        puts(dlerror());
    EXPECT(plugin);
    return dlsym(plugin, function);
}

static void call_and_unload(const char *function)
{
    EXPECT(((int (*)(void))load(function))() == 0);
    EXPECT(dlclose(plugin) == 0 && !dlopen(PLUGIN, RTLD_NOW | RTLD_NOLOAD));
}

static void fork_and_signal_after_a_run(void)
{
    call_and_unload("plugin_run");
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    int status;
    EXPECT(waitpid(child, &status, 0) == child && status == 0);
    EXPECT(signal(SIGURG, SIG_DFL) == SIG_DFL && signal(SIGSEGV, SIG_DFL) == SIG_DFL);
}

static void *attach_and_unload(void *unused)
{
    call_and_unload("plugin_attach_caller");
    return unused;
}

static pthread_key_t first_free_key(void)
{
    pthread_key_t key;
    EXPECT(pthread_key_create(&key, NULL) == 0 && pthread_key_delete(key) == 0);
    return key;
}

static void end_threads_that_were_attached(void)
{
    pthread_key_t key = first_free_key();
    for (int i = 0; i < 100; i++) {
        pthread_t thread;
        EXPECT(pthread_create(&thread, NULL, attach_and_unload, NULL) == 0);
        EXPECT(pthread_join(thread, NULL) == 0);
    }
    EXPECT(first_free_key() == key);
}

static void wake_a_straggler(void)
{
    int there[2], back[2];
    char byte = 'x';
    EXPECT(pipe(there) == 0 && pipe(back) == 0);
    EXPECT(((int (*)(int, int))load("plugin_leave_straggler"))(there[0], back[1]) == 0);
    EXPECT(dlclose(plugin) == 0);
    EXPECT(write(there[1], &byte, 1) == 1 && read(back[0], &byte, 1) == 1);
}

static int chained_signal;
static struct sigaction earlier;

static void pass_on(int number, siginfo_t *info, void *context)
{
    if (earlier.sa_flags & SA_SIGINFO)
        earlier.sa_sigaction(number, info, context);
    else
        earlier.sa_handler(number);
}

static void chain_handler(void)
{
    sigaction(chained_signal, &(struct sigaction){.sa_sigaction = pass_on, .sa_flags = SA_SIGINFO},
              &earlier);
}

static void pass_a_signal_on(int number)
{
    chained_signal = number;
    signal(number, SIG_DFL);
    EXPECT(((int (*)(void (*)(void)))load("plugin_call_in_run"))(chain_handler) == 0);
    EXPECT(dlclose(plugin) == 0 && raise(number) == 0);
}

int main(int argc, char **argv)
{
    EXPECT(argc == 2);
    if (strcmp(argv[1], "fork") == 0)
        fork_and_signal_after_a_run();
    else if (strcmp(argv[1], "attach") == 0)
        end_threads_that_were_attached();
    else if (strcmp(argv[1], "straggler") == 0)
        wake_a_straggler();
    else
        pass_a_signal_on(strcmp(argv[1], "SIGQUIT") == 0 ? SIGQUIT : SIGURG);
    return 0;
}
