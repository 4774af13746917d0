#include "sched/seeded/script.h"

#include "platform/growing.h"
#include "platform/memory.h"
#include "sched/seeded/step_log.h"
#include "sched/settings.h"
#include "sched/worker.h"

static struct script {
    const struct schedule *followed; /* or NULL */
    struct schedule *parsed;         /* from the environment */
    struct word_map index;           /* to a decision's place in `followed`, plus one */
    struct schedule *recorded;       /* or NULL */
} script;

static uint64_t key_of(const struct decision *decision)
{
    uint64_t state = decision->goroutine << 40 ^ decision->step;
    state = random_next(&state) ^ ((uint64_t)decision->occurrence << 8 | decision->kind);
    return random_next(&state) | 1;
}

static size_t mapping_size(void)
{
    return round_up(sizeof(struct schedule), pol__page_size());
}

static int follow(const struct schedule *schedule)
{
    script.followed = schedule;
    for (uint32_t i = 0; i < schedule->length && i < SCHEDULE_LENGTH; i++) {
        if (!pol__word_map_set(&script.index, key_of(&schedule->decisions[i]), i + 1))
            return POL_ENOMEM;
    }
    return POL_OK;
}

static int parse(const char *text)
{
    script.parsed = pol__map(mapping_size());
    if (!script.parsed)
        return POL_ENOMEM;
    if (pol__schedule_read(script.parsed, text))
        return POL_OK;
    pol__print("polder: pol_run: POLDER_SCHEDULE=\"%.200s\" is not understood\n"
               "  expected: what this version of polder stress has printed\n",
               text);
    return POL_EINVAL;
}

int pol__script_start(void)
{
    static uint64_t runs;
    /* pol_explore makes the same run over and over. */
    uint64_t run = pol__settings.repeats_run ? runs : ++runs;
    struct step_log *log = pol__step_log_current();
    const struct schedule *given = log && log->given.run ? &log->given : NULL;
    if (!given && pol__settings.schedule) {
        int result = parse(pol__settings.schedule);
        if (result != POL_OK)
            return result;
        given = script.parsed;
    }
    if (log && log->records) {
        script.recorded = &log->taken;
        script.recorded->run = run;
        script.recorded->length = 0;
    }
    return given && given->run == run ? follow(given) : POL_OK;
}

void pol__script_stop(void)
{
    if (script.parsed)
        pol__unmap(script.parsed, mapping_size());
    pol__word_map_free(&script.index);
    script = (struct script){0};
}

bool pol__script_is_followed(void)
{
    return script.followed != NULL;
}

uint64_t pol__script_value(const struct decision *decision)
{
    uint32_t place = pol__word_map_get(&script.index, key_of(decision));
    return place ? script.followed->decisions[place - 1].value : 0;
}

void pol__script_record(const struct decision *decision)
{
    struct schedule *recorded = script.recorded;
    if (!recorded || !pol__step_log_current())
        return;
    uint64_t length = recorded->length++;
    if (length < SCHEDULE_LENGTH)
        recorded->decisions[length] = *decision;
}
