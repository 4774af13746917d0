/* Which faults of the network a seed may inject. */
#include "io/simulated/network.h"
#include "polder/simulate.h"

#include <stdlib.h>

#define VARIABLE "POLDER_NETWORK_FAULTS"

enum {
    LONGEST_DELAY_MS = 20,
    LONGEST_RETRANSMISSION_MS = 1000
};

static const unsigned classes[INJECTIONS] = {
    [INJECT_DELAY] = POL_FAULT_DELAY,
    [INJECT_LONG_DELAY] = POL_FAULT_DELAY,
    [INJECT_LATE_DATAGRAM] = POL_FAULT_DELAY,
    [INJECT_SHORT_READ] = POL_FAULT_SHORT,
    [INJECT_SHORT_WRITE] = POL_FAULT_SHORT,
    [INJECT_SMALL_BUFFER] = POL_FAULT_SHORT,
    [INJECT_FULL_BUFFER] = POL_FAULT_SHORT,
    [INJECT_REFUSAL] = POL_FAULT_RESET,
    [INJECT_RESET] = POL_FAULT_RESET,
    [INJECT_LOST_DATAGRAM] = POL_FAULT_DATAGRAM,
    [INJECT_DOUBLED_DATAGRAM] = POL_FAULT_DATAGRAM,
};

static struct allowance {
    bool is_known;
    unsigned by_variable, now;
} allowed;

static unsigned class_named(const char *word, size_t length)
{
    static const struct {
        const char *word;
        unsigned faults;
    } words[] = {{"none", 0},
                 {"delay", POL_FAULT_DELAY},
                 {"short", POL_FAULT_SHORT},
                 {"reset", POL_FAULT_RESET},
                 {"datagram", POL_FAULT_DATAGRAM},
                 {"all", POL_FAULT_ALL}};
    for (size_t i = 0; i < sizeof words / sizeof *words; i++)
        if (strlen(words[i].word) == length && memcmp(words[i].word, word, length) == 0)
            return words[i].faults;
    pol__misuse(VARIABLE, "list some of delay, short, reset and datagram, with commas; or say none",
                "found \"%.*s\" there, which is no kind of fault", (int)smaller(length, 100), word);
}

static unsigned read_variable(void)
{
    const char *text = getenv(VARIABLE);
    if (!text || !*text)
        return POL_FAULT_ALL;
    unsigned faults = 0;
    for (size_t length; *text; text += length + (text[length] == ',')) {
        length = strcspn(text, ",");
        faults |= class_named(text, length);
    }
    return faults;
}

static unsigned allowed_now(void)
{
    if (!allowed.is_known) {
        unsigned faults = read_variable();
        allowed = (struct allowance){true, faults, faults};
    }
    return allowed.now;
}

uint64_t pol__draw_fault(enum injection kind, uint64_t most)
{
    return most && allowed_now() & classes[kind] ? pol__inject(kind, most) : 0;
}

int64_t pol__draw_delay(void)
{
    uint64_t milliseconds = pol__draw_fault(INJECT_DELAY, LONGEST_DELAY_MS);
    milliseconds += pol__draw_fault(INJECT_LONG_DELAY, LONGEST_RETRANSMISSION_MS);
    return (int64_t)milliseconds * POL_MSEC;
}

unsigned pol_network_faults(unsigned faults)
{
    struct goroutine *self = pol__enter_simulation(__func__);
    unsigned before = allowed_now();
    allowed.now = faults & allowed.by_variable;
    pol__leave(self);
    return before;
}

void pol__faults_stop(void)
{
    allowed.is_known = false;
}
