/* `--junit FILE`: the hunt as one test case, in the XML that CI servers read. */
#include "tools/stress/stress.h"

#include <inttypes.h>

void write_junit(FILE *to, const struct hunt_summary *summary)
{
    const struct failure *failure = summary->failure;
    bool is_error = !failure && summary->was_interrupted;
    fputs("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n", to);
    for (int level = 0; level < 2; level++)
        fprintf(to,
                "%s name=\"polder stress\" tests=\"1\" failures=\"%d\" errors=\"%d\" "
                "time=\"%.3f\">\n",
                level ? "  <testsuite" : "<testsuites", failure != NULL, is_error,
                summary->seconds);
    fprintf(to, "    <testcase classname=\"polder.stress\" time=\"%.3f\" name=\"",
            summary->seconds);
    write_markup_command(to, summary->options);
    fputs("\">\n", to);
    if (failure) {
        fprintf(to, "      <failure message=\"%s %" PRIu64 " failed: ",
                summary->options->unseeded ? "run" : "seed", failure->trial->seed);
        write_markup(to, failure->cause);
        fputs("\">", to);
        write_markup_text(to, failure->text, failure->text_size);
        fputs("</failure>\n", to);
    } else if (is_error) {
        fputs("      <error message=\"the hunt did not finish\"/>\n", to);
    }
    fprintf(to,
            "      <system-out>%" PRIu64 " runs</system-out>\n"
            "    </testcase>\n  </testsuite>\n</testsuites>\n",
            summary->runs);
}
