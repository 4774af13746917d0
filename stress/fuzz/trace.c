/* `polder report`, from the bytes of a file to the page.
 *
 * - Every event is either used, or metadata, or counted as not understood.
 * - The page has no markup from the trace, and its shapes have finite coordinates.
 * - Compressed with gzip, in two members, the file gives the same page.
 * - A trace that is cut short is still read, if it names its format first. */
#include "stress/fuzz/fuzz.h"
#include "tools/report/page.h"

#include <math.h>
#include <sys/mman.h>
#include <unistd.h>
#include <zlib.h>

static int file = -1;

static void empty_file(void)
{
    if (file < 0)
        file = memfd_create("trace", 0);
    CHECK(ftruncate(file, 0) == 0 && lseek(file, 0, SEEK_SET) == 0);
}

static void append_gzip(const uint8_t *data, size_t size)
{
    gzFile out = gzdopen(dup(file), "wb1");
    CHECK(out && gzwrite(out, data, (unsigned)size) == (int)size && gzclose(out) == Z_OK);
}

static bool read_file(struct trace *trace)
{
    char path[32];
    (void)snprintf(path, sizeof path, "/proc/self/fd/%d", file);
    *trace = (struct trace){0};
    return trace_read(trace, path);
}

static bool is_own_tag(const char *name)
{
    static const char tags[] =
        " !DOCTYPE html head meta style title body h1 h2 p dl div dt dd span "
        "i b svg path rect text table tr th td ";
    char word[16];
    (void)snprintf(word, sizeof word, " %.*s ", (int)strcspn(name, " >"), name);
    return strstr(tags, word) && word[strlen(word) - 1] == ' ';
}

static void check_markup(const char *page)
{
    int depth = 0;
    for (const char *tag = page; (tag = strchr(tag, '<')); tag++) {
        const char *end = tag + 1 + strcspn(tag + 1, "<>");
        CHECK(*end == '>' && is_own_tag(tag + 1 + (tag[1] == '/')));
        CHECK(!memmem(tag, (size_t)(end - tag), "nan", 3) &&
              !memmem(tag, (size_t)(end - tag), "inf", 3));
        if (end[-1] != '/' && tag[1] != '!' && strncmp(tag, "<meta", 5) != 0)
            depth += tag[1] == '/' ? -1 : 1;
    }
    CHECK(depth == 0);
}

static struct text draw(struct trace *trace)
{
    trace_digest(trace);
    struct text text;
    struct page page = {.out = text_begin(&text),
                        .trace = trace,
                        .window = fit_window(trace, (struct span){0, INFINITY})};
    write_page(&page, "fuzz");
    text_end(&text);
    return text;
}

static void check_gzip(const uint8_t *data, size_t size, struct text expected)
{
    empty_file();
    append_gzip(data, size / 3);
    append_gzip(data + size / 3, size - size / 3);
    struct trace trace;
    CHECK(read_file(&trace));
    struct text page = draw(&trace);
    CHECK(same_text(page, expected));
    free(page.bytes);
    trace_free(&trace);
}

static void check_cut(const uint8_t *data, size_t size, size_t events)
{
    static const char opening[] = "{\"otherData\":{\"format\":\"polder-trace\",\"version\":";
    size_t least = strlen(opening) + strlen("2},");
    if (size <= least || memcmp(data, opening, strlen(opening)) != 0 ||
        memcmp(data + least - 2, "},", 2) != 0)
        return;
    CHECK(ftruncate(file, (off_t)(least + crc32(0, data, (unsigned)size) % (size - least))) == 0);
    struct trace trace;
    CHECK(read_file(&trace) && trace.events <= events);
    trace_free(&trace);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    empty_file();
    CHECK(write(file, data, size) == (ssize_t)size);
    struct trace trace;
    if (read_file(&trace)) {
        size_t used =
            trace.turns.count + trace.resizes.count + trace.collections.count + trace.wait_events;
        CHECK(trace.waits.count <= trace.wait_events);
        CHECK(used + trace.unknown_events <= trace.events);
        /* Metadata has the phase "M", which may be escaped or compressed. */
        CHECK(used + trace.unknown_events == trace.events || memmem(data, size, "\"M\"", 3) ||
              memchr(data, '\\', size) || data[0] == 0x1f);
        struct text page = draw(&trace);
        check_markup(page.bytes);
        if (!trace.truncated)
            check_cut(data, size, trace.events);
        if (data[0] != 0x1f && size % 4 == 0) /* only some, since it is slow */
            check_gzip(data, size, page);
        free(page.bytes);
    }
    trace_free(&trace);
    return 0;
}
