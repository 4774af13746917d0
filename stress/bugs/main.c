/* `bugs NAME [fixed] [explore]` runs one program, or tries 1,000 seeds of it in this process.
 * `bugs --list` prints each name with its symptom. */
#include "bugs.h"

#include <stdio.h>
#include <string.h>

bool fixed;
static struct bug *bugs, **bugs_end = &bugs;

void bug_register(struct bug *bug)
{
    *bugs_end = bug;
    bugs_end = &bug->next;
}

void work(int calls)
{
    pol_mutex own = {0};
    for (int i = 0; i < calls; i += 2) {
        pol_mutex_lock(&own);
        pol_mutex_unlock(&own);
    }
}

static void run_bug(void *chosen)
{
    const struct bug *bug = chosen;
    pol_group *team = pol_group_new(pol_local());
    printf("running %s%s\n", bug->name, fixed ? ", fixed" : "");
    bug->body(team);
    if (strcmp(bug->symptom, LEAKS) != 0)
        pol_group_wait(team);
}

int main(int argc, char **argv)
{
    bool list = argc == 2 && strcmp(argv[1], "--list") == 0;
    struct bug *bug = bugs;
    for (; bug && (argc < 2 || strcmp(bug->name, argv[1]) != 0); bug = bug->next)
        if (list)
            printf("%s %s\n", bug->name, bug->symptom);
    if (list)
        return 0;
    int next = 2;
    fixed = next < argc && strcmp(argv[next], "fixed") == 0;
    next += fixed;
    bool explore = next < argc && strcmp(argv[next], "explore") == 0;
    if (!bug || next + explore != argc) {
        fputs("usage: bugs --list | bugs NAME [fixed] [explore]\n", stderr);
        return 2;
    }
    pol_explore_options options = {.simulate = strncmp(bug->name, "net_", 4) == 0};
    return (explore ? pol_explore(&options, run_bug, bug) : pol_run(NULL, run_bug, bug)) != 0;
}
