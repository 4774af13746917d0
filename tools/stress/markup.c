/* Text for the HTML page and the JUnit file. A program may print any bytes. */
#include "tools/stress/stress.h"

/* The length of the character that XML allows here; 0 if there is none. */
static size_t character_length(const unsigned char *text, size_t size)
{
    if (text[0] < 0x80)
        return text[0] >= ' ' || text[0] == '\n' || text[0] == '\t';
    size_t length = text[0] < 0xc0   ? 0
                    : text[0] < 0xe0 ? 2
                    : text[0] < 0xf0 ? 3
                    : text[0] < 0xf8 ? 4
                                     : 0;
    if (length == 0 || length > size)
        return 0;
    uint32_t code = text[0] & 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (text[i] & 0x3fU);
    }
    static const uint32_t lowest[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    bool is_allowed = code >= lowest[length] && code <= 0x10ffff &&
                      (code < 0xd800 || code > 0xdfff) && code != 0xfffe && code != 0xffff;
    return is_allowed ? length : 0;
}

void write_markup_text(FILE *to, const char *text, size_t size)
{
    for (size_t at = 0; at < size;) {
        size_t length = character_length((const unsigned char *)text + at, size - at);
        char first = text[at];
        if (length == 0)
            fputs("\xef\xbf\xbd", to);
        else if (first == '<' || first == '>' || first == '&' || first == '"')
            fprintf(to, "&#%d;", first);
        else
            fwrite(text + at, 1, length, to);
        at += length ? length : 1;
    }
}

void write_markup_command(FILE *to, const struct stress_options *options)
{
    for (char **word = options->command; *word; word++) {
        fputs(word != options->command ? " " : "", to);
        write_markup(to, *word);
    }
}
