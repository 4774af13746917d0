#include "platform/text.h"

#include <stdint.h>
#include <stdio.h>

#define REPLACEMENT 0xfffd

/* Returns the length of the character at `bytes`; 1 for a byte that starts none. */
static size_t decode(const unsigned char *bytes, uint32_t *character)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    *character = bytes[0] < 0x80 ? bytes[0] : REPLACEMENT;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 1;
    size_t length = bytes[0] < 0xe0 ? 2 : bytes[0] < 0xf0 ? 3 : 4;
    uint32_t value = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 1;
        value = value << 6 | (bytes[i] & 0x3f);
    }
    if (value < least[length] || value > 0x10ffff || (value >= 0xd800 && value < 0xe000))
        return 1;
    *character = value;
    return length;
}

size_t pol__escape(const char *name, char *text, size_t size)
{
    size_t length = 0;
    while (*name) {
        uint32_t character;
        size_t taken = decode((const unsigned char *)name, &character);
        char escape[8] = {'\\', *name};
        const char *piece = escape;
        size_t piece_size = 2;
        if (character < ' ' || (character >= 0x7f && character < 0xa0) ||
            character == REPLACEMENT) {
            piece_size = (size_t)snprintf(escape, sizeof escape, "\\u%04x", (uint16_t)character);
        } else if (character != '"' && character != '\\') {
            piece = name;
            piece_size = taken;
        }
        if (length + piece_size >= size)
            break;
        for (size_t i = 0; i < piece_size; i++)
            text[length++] = piece[i];
        name += taken;
    }
    text[length] = '\0';
    return length;
}
