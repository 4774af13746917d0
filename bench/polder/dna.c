/* k-nucleotide and regex-dna, on a sequence that the program generates. */
#include "polder/workloads.h"

#include "polder/search.h"

#include <string.h>

#define COUNT(array) ((long)(sizeof(array) / sizeof *(array)))

POL_TYPE(long);

/* `letters` drawn from `alphabet`, in lines of `width` unless that is 0, after `header`. */
static char *generate(const char *header, const char *alphabet, long letters, long width)
{
    char *text = need(pol_alloc_bytes(need(pol_local()), strlen(header) + 2 * (size_t)letters + 1));
    char *end = stpcpy(text, header);
    long choices = (long)strlen(alphabet);
    for (long i = 1, random = 42; i <= letters; i++) {
        random = (random * 3877 + 29573) % 139968;
        *end++ = alphabet[random * choices / 139968];
        if (width && i % width == 0)
            *end++ = '\n';
    }
    *end = '\0';
    return text;
}

static int64_t append_base(int64_t code, char base)
{
    return code << 2 | (base >> 1 & 3);
}

/* Counts every fragment as long as `wanted`, and reports on that one and on how many differ. */
static void count_fragments(const char *sequence, const char *wanted, pol_chan *results)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_map *counts = need(POL_MAP_NEW(region, POL_KEY_INT, long));
    long length = (long)strlen(wanted);
    int64_t mask = (INT64_C(1) << 2 * length) - 1, code = 0;
    for (long i = 0; sequence[i]; i++) {
        code = append_base(code, sequence[i]) & mask;
        if (i + 1 >= length)
            ++*(long *)need(pol_map_insert(counts, pol_key_int(code), NULL));
    }
    for (code = 0; *wanted; wanted++)
        code = append_base(code, *wanted);
    const long *found = pol_map_get(counts, pol_key_int(code));
    long result = length * ((found ? *found : 0) + (long)pol_map_len(counts));
    must(pol_send(results, &result));
}
POL_ROUTINE(count_fragments, const char *, const char *, pol_chan *);

long run_nucleotide(long bases)
{
    static const char *const fragments[] = {
        "ggtattttaatttatagt", "ggtattttaatt", "ggtatt", "ggta", "ggt", "gg", "g"};
    const char *sequence = generate("", "aaaccggttt", bases, 0);
    pol_chan *results = new_channel(COUNT(fragments));
    for (long i = 0; i < COUNT(fragments); i++)
        must(POL_GO(count_fragments, sequence, fragments[i], results));
    return sum_of_next(results, COUNT(fragments));
}

POL_TYPE(char);

/* The result is in a new region, which the caller holds. */
static char *replace(const char *text, const char *pattern, const char *with)
{
    pol_region *region = new_region(POL_GC_OFF);
    struct search search;
    search_start(&search, pattern, text);
    pol_slice result = POL_SLICE_MAKE(region, char, 0, (size_t)search.length * 9 / 8 + 1);
    regoff_t copied = 0;
    for (; search_next(&search); copied = search.match.rm_eo) {
        size_t kept = (size_t)(search.match.rm_so - copied);
        must(POL_SLICE_EXTEND(region, &result, char, text + copied, kept));
        must(POL_SLICE_EXTEND(region, &result, char, with, strlen(with)));
    }
    must(POL_SLICE_EXTEND(region, &result, char, text + copied, strlen(text + copied) + 1));
    return result.data;
}

long run_regex(long bases)
{
    static const char *const variants[] = {
        "agggtaaa|tttaccct",         "[cgt]gggtaaa|tttaccc[acg]", "a[act]ggtaaa|tttacc[agt]t",
        "ag[act]gtaaa|tttac[agt]ct", "agg[act]taaa|ttta[agt]cct", "aggg[acg]aaa|ttt[cgt]ccct",
        "agggt[cgt]aa|tt[acg]accct", "agggta[cgt]a|t[acg]taccct", "agggtaa[cgt]|[acg]ttaccct"};
    static const char *const codes[][2] = {{"B", "(c|g|t)"}, {"D", "(a|g|t)"}, {"H", "(a|c|t)"},
                                           {"K", "(g|t)"},   {"M", "(a|c)"},   {"N", "(a|c|g|t)"},
                                           {"R", "(a|g)"},   {"S", "(c|g)"},   {"V", "(a|c|g)"},
                                           {"W", "(a|t)"},   {"Y", "(c|t)"}};
    const char *alphabet = "aaaaaaaaaaaaaaccccccggggggttttttttttttttBDHKMNRSVWY";
    char *text = replace(generate(">sample\n", alphabet, bases, 60), ">[^\n]*\n|\n", "");
    long checksum = (long)strlen(text);
    pol_chan *results = new_channel(COUNT(variants));
    for (long i = 0; i < COUNT(variants); i++)
        must(POL_GO(count_matches, text, variants[i], i + 1, results));
    for (long i = 0; i < COUNT(codes); i++) {
        POL_SCOPED pol_region *previous = pol_region_of(text);
        text = replace(text, codes[i][0], codes[i][1]);
    }
    checksum += (long)strlen(text);
    pol_region_release(pol_region_of(text));
    return checksum + sum_of_next(results, COUNT(variants));
}
