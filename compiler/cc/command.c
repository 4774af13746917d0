/* See command.h. */
#include "compiler/cc/command.h"

#include "compiler/cc/system.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

enum {
    MOST_RESPONSE_FILES = 1000
};

static const char with_value[] =
    "-o -x -I -L -l -D -U -B -F -T -u -e -z -A -MF -MT -MQ -MJ -include -include-pch -imacros "
    "-isystem -iquote "
    "-idirafter -isysroot -iprefix -iwithprefix -iwithprefixbefore -ivfsoverlay --sysroot -target "
    "-arch -mllvm -Xclang "
    "-Xlinker -Xassembler -Xpreprocessor -Xanalyzer --param -rpath -resource-dir --config -specs "
    "--serialize-diagnostics -dumpdir --output --include --include-directory --define-macro";

/* `words` has a space between each two. */
static bool is_among(const char *word, const char *words)
{
    size_t length = strlen(word);
    for (const char *at = words; length && (at = strstr(at, word)); at += length) {
        if ((at == words || at[-1] == ' ') && (at[length] == ' ' || !at[length]))
            return true;
    }
    return false;
}

/* Splits a response file in place, as a shell would with quotes and backslashes. */
static void split_words(char *text, struct list *words)
{
    while (*(text += strspn(text, " \t\r\n"))) {
        char *end = text, quote = 0;
        list_add(words, text);
        for (; *text && (quote || !strchr(" \t\r\n", *text)); text++) {
            if (*text == '\\' && text[1])
                *end++ = *++text;
            else if (quote ? *text == quote : *text == '"' || *text == '\'')
                quote = (char)(quote ? 0 : *text);
            else
                *end++ = *text;
        }
        text += *text != '\0';
        *end = '\0';
    }
}

static void expand(char *word, struct list *words, unsigned *files)
{
    size_t size;
    char *text = word[0] == '@' ? read_file(word + 1, &size) : NULL;
    if (!text) {
        list_add(words, word);
        return;
    }
    if (++*files > MOST_RESPONSE_FILES)
        die("the response file %s includes itself", word + 1);
    struct list inner = {0};
    split_words(text, &inner);
    FOR_EACH (char *, each, &inner)
        expand(each, words, files);
    list_free(&inner);
}

static struct argument *add(struct command *command, enum role role, const char *word,
                            const char *value)
{
    struct argument *argument = lasting(1, sizeof *argument);
    *argument = (struct argument){role, word, value, NULL};
    list_add(&command->arguments, argument);
    command->has_inputs |=
        role == ROLE_C || role == ROLE_OTHER_SOURCE || role == ROLE_FILE || role == ROLE_LIBRARY;
    return argument;
}

static void add_input(struct command *command, const char *word, const char *language)
{
    const char *suffix = strrchr(word, '.');
    bool is_c = language ? is_among(language, "c cpp-output") : suffix && is_among(suffix, ".c .i");
    bool is_source =
        language ||
        (suffix && is_among(suffix, ".s .S .sx .cc .cp .cpp .cxx .c++ .C .ii .m .mm .ll"));
    if (language ? strstr(language, "-header") != NULL : suffix && is_among(suffix, ".h .hh .hpp"))
        command->goal = GOAL_OTHER;
    command->reads_stdin |= strcmp(word, "-") == 0;
    add(command,
        is_c        ? ROLE_C
        : is_source ? ROLE_OTHER_SOURCE
                    : ROLE_FILE,
        word, NULL)
        ->language = language;
}

static bool take_own_option(struct command *command, const char *word)
{
    struct inference_options *options = &command->inference;
    bool *flag = strcmp(word, "--malloc") == 0    ? &options->malloc
                 : strcmp(word, "--explain") == 0 ? &options->explain
                 : strcmp(word, "--count") == 0   ? &options->count
                 : strcmp(word, "--time") == 0    ? &options->time
                 : strcmp(word, "--help") == 0    ? &command->wants_help
                                                  : NULL;
    if (flag)
        *flag = true;
    /* We link with lld, and optimise the whole program anyway. */
    return flag || starts_with(word, "-flto") || starts_with(word, "-fuse-ld=") ||
           is_among(word, "-ffat-lto-objects -fno-fat-lto-objects -fuse-linker-plugin");
}

static void note_option(struct command *command, const char *word)
{
    if (is_among(word, "-E -S -M -MM -fsyntax-only -emit-llvm -### --analyze --version "
                       "-dumpversion -dumpmachine") ||
        starts_with(word, "-print-") || starts_with(word, "--print-"))
        command->goal = GOAL_OTHER;
    if (command->goal == GOAL_PROGRAM && is_among(word, "-c -r"))
        command->goal = word[1] == 'c' ? GOAL_OBJECTS : GOAL_PARTIAL_LINK;
    if (starts_with(word, "-O"))
        command->optimisation = isdigit((unsigned char)word[2])
                                    ? (word[2] > '3' ? 3 : word[2] - '0')
                                : word[2] == 'f'                   ? 3
                                : word[2] == 's' || word[2] == 'z' ? 2
                                                                   : 1;
    if (is_among(word, "-g -g0 -g1 -g2 -g3 -gmlt -gline-tables-only -glldb -gfull") ||
        starts_with(word, "-ggdb") ||
        is_among(word, "-gdwarf -gdwarf-2 -gdwarf-3 -gdwarf-4 -gdwarf-5"))
        command->has_debug = word[strlen(word) - 1] != '0';
    command->is_static |= is_among(word, "-static -static-pie");
    command->is_instrumented |= is_among(word, "--coverage -coverage -ftest-coverage") ||
                                starts_with(word, "-fprofile-arcs") ||
                                starts_with(word, "-fprofile-generate") ||
                                starts_with(word, "-fprofile-instr-generate");
    command->writes_dependencies |= is_among(word, "-MD -MMD");
    command->names_dependency_file |= starts_with(word, "-MF");
    command->names_dependency_target |= starts_with(word, "-MT") || starts_with(word, "-MQ");
}

static enum role role_of(const char *word)
{
    if (strcmp(word, "-c") == 0)
        return ROLE_STAGE;
    if (starts_with(word, "-M") || starts_with(word, "-Wp,-M") ||
        starts_with(word, "-save-temps") || starts_with(word, "-gsplit-dwarf") ||
        starts_with(word, "-ftime-") ||
        is_among(word, "--serialize-diagnostics -fstack-usage -v -H"))
        return ROLE_SIDE_OUTPUT;
    if (starts_with(word, "-m") || starts_with(word, "--target") ||
        starts_with(word, "-fsanitize") || starts_with(word, "-fno-sanitize") ||
        starts_with(word, "-Wa,") || is_among(word, "-target -fno-integrated-as -no-integrated-as"))
        return ROLE_TARGET;
    return ROLE_OPTION;
}

/* Libraries and their directories count as if they had been given to the compiler. */
static void add_linker_word(struct command *command, const char *word)
{
    struct argument *last =
        command->arguments.count ? command->arguments.items[command->arguments.count - 1] : NULL;
    bool is_library = starts_with(word, "-l") && !starts_with(word, "-lto-");
    if (last && last->role == ROLE_LINKER && is_among(last->value, "-l -L"))
        *last = (struct argument){last->value[1] == 'l' ? ROLE_LIBRARY : ROLE_DIRECTORY,
                                  last->value, word, NULL};
    else if ((is_library || starts_with(word, "-L")) && word[2])
        add(command, is_library ? ROLE_LIBRARY : ROLE_DIRECTORY, is_library ? "-l" : "-L",
            word + 2);
    else
        add(command, ROLE_LINKER, "-Xlinker", word);
}

static void add_option(struct command *command, const char *word, const char *value,
                       const char **language)
{
    const char *joined = value ? value : word + 2;
    note_option(command, word);
    if (strcmp(word, "--output") == 0 ||
        (starts_with(word, "-o") && !starts_with(word, "-object"))) {
        command->output = joined;
        add(command, ROLE_STAGE, "-o", joined);
    } else if (starts_with(word, "-x")) {
        *language = strcmp(joined, "none") == 0 ? NULL : joined;
        add(command, ROLE_STAGE, "-x", joined);
    } else if (starts_with(word, "-l") || starts_with(word, "-L")) {
        add(command, word[1] == 'l' ? ROLE_LIBRARY : ROLE_DIRECTORY, word[1] == 'l' ? "-l" : "-L",
            joined);
    } else if (strcmp(word, "-Xlinker") == 0) {
        add_linker_word(command, value);
    } else if (starts_with(word, "-Wl,")) {
        for (char *rest = lasting_text("%s", word + 4), *each; (each = strsep(&rest, ","));) {
            if (*each)
                add_linker_word(command, each);
        }
    } else {
        add(command, role_of(word), word, value);
    }
}

void parse_command(int argc, char **argv, struct command *command)
{
    struct list words = {0};
    unsigned files = 0;
    const char *language = NULL;
    for (int i = 1; i < argc; i++)
        expand(argv[i], &words, &files);
    for (size_t i = 0; i < words.count; i++) {
        const char *word = words.items[i];
        bool takes_value = is_among(word, with_value);
        if (takes_value && i + 1 == words.count)
            die("%s needs a value", word);
        if (word[0] != '-' || !word[1])
            add_input(command, word, language);
        else if (!take_own_option(command, word))
            add_option(command, word, takes_value ? words.items[++i] : NULL, &language);
    }
    list_free(&words);
}

void add_argument(struct list *words, const struct argument *argument)
{
    list_add(words, (void *)argument->word);
    if (argument->value)
        list_add(words, (void *)argument->value);
}

const char *with_suffix(const char *path, const char *suffix)
{
    const char *dot = strrchr(path, '.'), *slash = strrchr(path, '/');
    size_t length = dot && (!slash || dot > slash) ? (size_t)(dot - path) : strlen(path);
    return lasting_text("%.*s%s", (int)length, path, suffix);
}
