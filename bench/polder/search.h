/* The searches of regex-dna, which allocate in no region. */
#ifndef BENCH_SEARCH_H
#define BENCH_SEARCH_H

#include "polder/support.h"

#include <regex.h>
#include <string.h>

/* The matches of one pattern in a text, from left to right. */
struct search {
    regex_t pattern;
    const char *text;
    regoff_t length;
    regmatch_t match;
};

static void search_start(struct search *search, const char *pattern, const char *text)
{
    *search = (struct search){.text = text, .length = (regoff_t)strlen(text)};
    if (regcomp(&search->pattern, pattern, REG_EXTENDED) != 0)
        fail("cannot compile a pattern");
}

static bool search_next(struct search *search)
{
    search->match = (regmatch_t){search->match.rm_eo, search->length};
    if (regexec(&search->pattern, search->text, 1, &search->match, REG_STARTEND) == 0)
        return true;
    regfree(&search->pattern);
    return false;
}

static void count_matches(const char *text, const char *pattern, long weight, pol_chan *results)
{
    struct search search;
    long result = 0;
    for (search_start(&search, pattern, text); search_next(&search);)
        result += weight;
    must(pol_send(results, &result));
}
POL_ROUTINE(count_matches, const char *, const char *, long, pol_chan *);

#endif
