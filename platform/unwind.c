/* A reader of .eh_frame. libc's backtrace() cannot start from a saved context, and loads a library
 * and calls malloc on first use. The tables are trusted as the code is; anything in them that is
 * not understood ends the backtrace there. Names follow the DWARF standard: a frame description
 * entry (FDE) covers one function, and shares a common information entry (CIE) with others. */
#include "platform/unwind.h"

#include "platform/module.h"

#include <string.h>

#if defined(__x86_64__)
#define REGISTER_FP 6
#define REGISTER_SP 7
#else
#define REGISTER_FP 29
#define REGISTER_SP 31
#endif

#define REMEMBERED_STATES 4

enum {
    ENCODING_FORMAT = 0x0f,
    ENCODING_SIGNED = 0x08,
    ENCODING_PC_RELATIVE = 0x10,
    ENCODING_SORTED_TABLE = 0x3b, /* 32-bit offsets from the start of the index */
};

enum {
    CFA_NOP = 0x00,
    CFA_ADVANCE_LOC1 = 0x02,
    CFA_ADVANCE_LOC2 = 0x03,
    CFA_ADVANCE_LOC4 = 0x04,
    CFA_OFFSET_EXTENDED = 0x05,
    CFA_RESTORE_EXTENDED = 0x06,
    CFA_UNDEFINED = 0x07,
    CFA_SAME_VALUE = 0x08,
    CFA_REGISTER = 0x09,
    CFA_REMEMBER_STATE = 0x0a,
    CFA_RESTORE_STATE = 0x0b,
    CFA_DEF_CFA = 0x0c,
    CFA_DEF_CFA_REGISTER = 0x0d,
    CFA_DEF_CFA_OFFSET = 0x0e,
    CFA_DEF_CFA_EXPRESSION = 0x0f,
    CFA_EXPRESSION = 0x10,
    CFA_OFFSET_EXTENDED_SF = 0x11,
    CFA_NEGATE_RA_STATE = 0x2d,
    CFA_ARGS_SIZE = 0x2e,
    /* These three have an operand in the low bits. */
    CFA_ADVANCE_LOC = 0x40,
    CFA_OFFSET = 0x80,
    CFA_RESTORE = 0xc0,
    CFA_OPERAND = 0x3f,

    OP_DEREF = 0x06,
    OP_BREG0 = 0x70,
};

struct interpreter {
    const uint8_t *at; /* the next byte to read */
    uint64_t code_factor, return_register;
    int64_t data_factor;
    uint8_t address_encoding;
    bool augmented;
    uintptr_t location; /* where `rules` begin to hold */
    struct frame_rules rules, initial, remembered[REMEMBERED_STATES];
    unsigned remembered_count;
};

static uint64_t sign_extended(uint64_t value, unsigned bits)
{
    return bits < 64 && (value >> (bits - 1) & 1) ? value | UINT64_MAX << bits : value;
}

static uint64_t read_fixed(const uint8_t **at, size_t size)
{
    uint64_t value = 0;
    memcpy(&value, *at, size);
    *at += size;
    return value;
}

static uint64_t read_leb128(const uint8_t **at, bool is_signed)
{
    uint64_t value = 0;
    unsigned bits = 0;
    uint8_t byte;
    do {
        byte = *(*at)++;
        value |= (uint64_t)(byte & 0x7f) << bits;
        bits += 7;
    } while ((byte & 0x80) && bits < 64);
    return is_signed ? sign_extended(value, bits) : value;
}

static uint64_t read_unsigned(const uint8_t **at)
{
    return read_leb128(at, false);
}

static int64_t read_signed(const uint8_t **at)
{
    return (int64_t)read_leb128(at, true);
}

static uintptr_t read_encoded(const uint8_t **at, uint8_t encoding)
{
    uintptr_t base = (encoding & 0x70) == ENCODING_PC_RELATIVE ? (uintptr_t)*at : 0;
    bool is_signed = encoding & ENCODING_SIGNED;
    unsigned width = encoding & 7;
    if (width == 1)
        return base + read_leb128(at, is_signed);
    unsigned size = width == 2 ? 2 : width == 3 ? 4 : 8;
    uint64_t value = read_fixed(at, size);
    return base + (is_signed ? sign_extended(value, 8 * size) : value);
}

/* The last FDE that starts at or before `address`. */
static const uint8_t *find_fde(const uint8_t *index, uintptr_t address)
{
    if (index[0] != 1 || index[3] != ENCODING_SORTED_TABLE)
        return NULL;
    const uint8_t *table = index + 4;
    read_encoded(&table, index[1]);
    const uint8_t *fde = NULL;
    for (size_t low = 0, high = read_encoded(&table, index[2]); low < high;) {
        size_t middle = low + (high - low) / 2;
        struct {
            int32_t start, fde;
        } entry;
        memcpy(&entry, table + middle * sizeof entry, sizeof entry);
        if ((uintptr_t)index + (uintptr_t)(intptr_t)entry.start <= address) {
            fde = index + entry.fde;
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return fde;
}

static enum rule_base base_of(uint64_t number)
{
    return number == REGISTER_SP ? BASE_SP : number == REGISTER_FP ? BASE_FP : BASE_UNKNOWN;
}

/* Signal frames and realigned stacks use only "register plus offset", perhaps with a load. */
static struct unwind_rule read_expression(const uint8_t **at)
{
    size_t length = read_unsigned(at);
    const uint8_t *operation = *at;
    *at += length;
    struct unwind_rule rule = {.base = length ? base_of(*operation++ - OP_BREG0) : BASE_UNKNOWN};
    if (rule.base == BASE_UNKNOWN)
        return rule;
    rule.offset = read_signed(&operation);
    rule.load = operation < *at && *operation == OP_DEREF;
    if (operation + rule.load != *at)
        rule.base = BASE_UNKNOWN;
    return rule;
}

static void set_rule(struct interpreter *state, uint64_t number, struct unwind_rule rule)
{
    if (number == REGISTER_FP)
        state->rules.fp = rule;
    else if (number == state->return_register)
        state->rules.return_address = rule;
}

static void set_saved_at(struct interpreter *state, uint64_t number, int64_t slots)
{
    set_rule(state, number, (struct unwind_rule){BASE_CFA, true, slots * state->data_factor});
}

static void restore_rule(struct interpreter *state, uint64_t number)
{
    set_rule(state, number,
             number == REGISTER_FP ? state->initial.fp : state->initial.return_address);
}

/* The instructions that name a register. */
static bool run_register_instruction(struct interpreter *state, uint8_t code)
{
    const uint8_t **at = &state->at;
    uint64_t number = read_unsigned(at);
    struct unwind_rule rule = {.base = BASE_UNKNOWN};
    switch (code) {
    case CFA_OFFSET_EXTENDED:
    case CFA_OFFSET_EXTENDED_SF:
        set_saved_at(state, number, (int64_t)read_leb128(at, code == CFA_OFFSET_EXTENDED_SF));
        return true;
    case CFA_RESTORE_EXTENDED:
        restore_rule(state, number);
        return true;
    case CFA_DEF_CFA:
        state->rules.cfa = (struct unwind_rule){base_of(number), false, (int64_t)read_unsigned(at)};
        return true;
    case CFA_DEF_CFA_REGISTER:
        state->rules.cfa.base = base_of(number);
        return true;
    case CFA_UNDEFINED:
        break;
    case CFA_SAME_VALUE:
        rule.base = BASE_UNCHANGED;
        break;
    case CFA_REGISTER:
        rule.base = base_of(read_unsigned(at));
        break;
    case CFA_EXPRESSION:
        rule = read_expression(at);
        rule = (struct unwind_rule){rule.load ? BASE_UNKNOWN : rule.base, true, rule.offset};
        break;
    default:
        return false;
    }
    set_rule(state, number, rule);
    return true;
}

static bool run_instruction(struct interpreter *state)
{
    const uint8_t **at = &state->at;
    uint8_t code = *(*at)++;
    switch (code > CFA_OPERAND ? code & ~CFA_OPERAND : code) {
    case CFA_NOP:
    case CFA_NEGATE_RA_STATE:
        return true;
    case CFA_ARGS_SIZE:
        read_unsigned(at);
        return true;
    case CFA_ADVANCE_LOC:
        state->location += (code & CFA_OPERAND) * state->code_factor;
        return true;
    case CFA_ADVANCE_LOC1:
    case CFA_ADVANCE_LOC2:
    case CFA_ADVANCE_LOC4:
        state->location += read_fixed(at, 1U << (code - CFA_ADVANCE_LOC1)) * state->code_factor;
        return true;
    case CFA_OFFSET:
        set_saved_at(state, code & CFA_OPERAND, (int64_t)read_unsigned(at));
        return true;
    case CFA_RESTORE:
        restore_rule(state, code & CFA_OPERAND);
        return true;
    case CFA_REMEMBER_STATE:
        if (state->remembered_count == REMEMBERED_STATES)
            return false;
        state->remembered[state->remembered_count++] = state->rules;
        return true;
    case CFA_RESTORE_STATE:
        if (state->remembered_count == 0)
            return false;
        state->rules = state->remembered[--state->remembered_count];
        return true;
    case CFA_DEF_CFA_OFFSET:
        state->rules.cfa.offset = (int64_t)read_unsigned(at);
        return true;
    case CFA_DEF_CFA_EXPRESSION:
        state->rules.cfa = read_expression(at);
        return true;
    default:
        return run_register_instruction(state, code);
    }
}

static bool run_until(struct interpreter *state, const uint8_t *end, uintptr_t address)
{
    while (state->at < end && state->location <= address)
        if (!run_instruction(state))
            return false;
    return true;
}

static void read_augmentation(struct interpreter *state, const char *letters)
{
    size_t length = read_unsigned(&state->at);
    const uint8_t *data = state->at;
    state->at += length;
    for (; *letters; letters++) {
        if (*letters == 'R') {
            state->address_encoding = *data++;
        } else if (*letters == 'P') {
            uint8_t encoding = *data++;
            read_encoded(&data, encoding);
        } else if (*letters == 'L') {
            data++;
        } else if (*letters == 'S') {
            state->rules.signal_frame = true;
        }
    }
}

static bool run_cie(struct interpreter *state, const uint8_t *cie)
{
    size_t length = read_fixed(&cie, 4);
    uint8_t version = cie[4];
    const char *letters = (const char *)cie + 5;
    state->at = cie + 5 + strlen(letters) + 1;
    state->code_factor = read_unsigned(&state->at);
    state->data_factor = read_signed(&state->at);
    state->return_register = version == 1 ? *state->at++ : read_unsigned(&state->at);
    state->augmented = letters[0] == 'z';
    if (length == UINT32_MAX || version > 3 || (letters[0] && !state->augmented))
        return false;
    if (state->augmented)
        read_augmentation(state, letters + 1);
    bool understood = run_until(state, cie + length, UINTPTR_MAX);
    state->initial = state->rules;
    return understood;
}

bool pol__frame_rules(uintptr_t address, struct frame_rules *rules)
{
    struct module module;
    if (!pol__module_at(address, &module) || !module.unwind_index)
        return false;
    const uint8_t *fde = find_fde(module.unwind_index, address);
    if (!fde)
        return false;
    size_t length = read_fixed(&fde, 4);
    const uint8_t *at = fde;
    struct interpreter state = {0};
    if (length == UINT32_MAX || !run_cie(&state, fde - read_fixed(&at, 4)))
        return false;

    uintptr_t function = state.location = read_encoded(&at, state.address_encoding);
    if (address - state.location >= read_encoded(&at, state.address_encoding & ENCODING_FORMAT))
        return false;
    size_t augmentation = state.augmented ? read_unsigned(&at) : 0;
    state.at = at + augmentation;
    if (!run_until(&state, fde + length, address))
        return false;
    *rules = state.rules;
    rules->function = function;
    return true;
}
