#include "preload/mappings.h"

#include "platform/compiler.h"
#include "platform/memory.h"
#include "platform/meta.h"
#include "polder/base.h"
#include "preload/own_memory.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sysinfo.h>
#include <unistd.h>

#define TEXT_SIZE_MIN ((size_t)64 << 10)
/* An inaccessible mapping that is larger is only address space in reserve. */
#define CLOSED_ROOT_MAX ((size_t)256 << 20)

#define PAGE_IS_PRESENT (UINT64_C(1) << 63)
#define PAGE_IS_SWAPPED (UINT64_C(1) << 62)
#define PAGE_IS_FILE (UINT64_C(1) << 61)
#define PAGE_IS_GUARD (UINT64_C(1) << 58)

enum {
    PAGES_AT_ONCE = 2048
};

struct exclusion {
    struct exclusion *next;
    uintptr_t start, end;
};

/* ---- The list ---- */

/* Sets `*length` to the capacity if the file may be longer. */
static int read_whole(const struct proc_text *file, const char *path, size_t *length)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t count = fd < 0 ? -1 : 1;
    for (*length = 0; count > 0 && *length<file->capacity; *length += count> 0 ? count : 0)
        count = read(fd, file->text + *length, file->capacity - *length);
    int error = count < 0 ? errno : 0;
    if (fd >= 0)
        close(fd);
    return error;
}

/* Growing the buffer changes the mappings, so it reads from the start again. */
int proc_text_read(struct proc_text *file, const char *path)
{
    for (;;) {
        size_t length;
        int error = read_whole(file, path, &length);
        if (error)
            return error;
        if (length < file->capacity) {
            file->text[length] = '\0';
            return 0;
        }
        size_t capacity = file->capacity ? 4 * file->capacity : TEXT_SIZE_MIN;
        pol__meta_free(file->text, file->capacity);
        file->text = pol__meta_alloc(capacity);
        file->capacity = file->text ? capacity : 0;
        if (!file->text)
            return ENOMEM;
    }
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* A line is "start-end permissions offset device inode name". */
static struct mapping parse_line(char *line)
{
    struct mapping mapping = {.start = strtoul(line, &line, 16)};
    mapping.end = strtoul(line + 1, &line, 16);
    mapping.readable = line[1] == 'r';
    mapping.writable = line[2] == 'w';
    mapping.executable = line[3] == 'x';
    mapping.shared = line[4] == 's';
    for (int field = 0; field < 3; field++)
        line = strchr(line + 1, ' ');
    mapping.has_file = strtoul(line, &line, 10) != 0;
    line += strspn(line, " ");
    mapping.is_shared_memory =
        mapping.shared && (starts_with(line, "/dev/zero") || starts_with(line, "/dev/shm/") ||
                           starts_with(line, "/memfd:") || starts_with(line, "/SYSV") ||
                           starts_with(line, "[anon_shmem:"));
    mapping.is_device = starts_with(line, "[v") ||
                        (starts_with(line, "/dev/") && !starts_with(line, "/dev/zero") &&
                         !starts_with(line, "/dev/shm/") && !starts_with(line, "/dev/hugepages/"));
    return mapping;
}

static size_t count_lines(const char *text)
{
    size_t count = 0;
    for (; (text = strchr(text, '\n')); text++)
        count++;
    return count;
}

static int read_list(struct mappings *mappings)
{
    for (;;) {
        int error = proc_text_read(&mappings->file, "/proc/thread-self/maps");
        if (error)
            return error;
        if ((mappings->count = count_lines(mappings->file.text)) <= mappings->capacity)
            return mappings->count ? 0 : ENOENT;
        pol__meta_free(mappings->all, mappings->capacity * sizeof *mappings->all);
        mappings->all = pol__meta_alloc(2 * mappings->count * sizeof *mappings->all);
        mappings->capacity = mappings->all ? 2 * mappings->count : 0;
        if (!mappings->all)
            return ENOMEM;
    }
}

int mappings_open(struct mappings *mappings)
{
    char *buffer = mappings->peeker.buffer;
    if (!buffer && !(buffer = mappings->peeker.buffer = pol__meta_alloc(PEEK_BUFFER_SIZE)))
        return ENOMEM;
    int error = read_list(mappings);
    if (error)
        return error;
    char *line = mappings->file.text;
    for (size_t i = 0; i < mappings->count; i++, line = strchr(line, '\n') + 1)
        mappings->all[i] = parse_line(line);
    mappings->peeker = pol__peeker_open(buffer);
    mappings->page_map = open("/proc/thread-self/pagemap", O_RDONLY | O_CLOEXEC);
    struct sysinfo machine;
    mappings->may_be_swapped = sysinfo(&machine) != 0 || machine.totalswap;
    return 0;
}

void mappings_close(struct mappings *mappings)
{
    for (size_t i = 0; i < mappings->count; i++) {
        for (struct exclusion *each = mappings->all[i].excluded, *next; each; each = next) {
            next = each->next;
            pol__meta_free(each, sizeof *each);
        }
    }
    pol__peeker_close(&mappings->peeker);
    if (mappings->page_map >= 0)
        close(mappings->page_map);
}

struct mapping *mapping_at(struct mappings *mappings, uintptr_t address)
{
    for (size_t low = 0, high = mappings->count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (address < mappings->all[middle].start)
            high = middle;
        else if (address >= mappings->all[middle].end)
            low = middle + 1;
        else
            return &mappings->all[middle];
    }
    return NULL;
}

void mapping_exclude(struct mapping *mapping, uintptr_t start, uintptr_t end)
{
    struct exclusion **place = &mapping->excluded, *exclusion = pol__meta_alloc(sizeof *exclusion);
    while (*place && (*place)->start < start)
        place = &(*place)->next;
    if (exclusion) {
        *exclusion = (struct exclusion){*place, start, end};
        *place = exclusion;
    }
}

/* ---- The pages that may have pointers ---- */

enum page_kind {
    PAGE_UNWRITTEN,
    PAGE_AT_HAND,
    PAGE_TO_PEEK_AT
};

struct visit {
    struct mappings *mappings;
    const struct mapping *mapping;
    range_visitor *visit;
    void *context;
};

static bool ask_page_map(const struct visit *visit, uintptr_t first, size_t count, uint8_t *kinds)
{
    uint64_t entries[PAGES_AT_ONCE];
    size_t size = count * sizeof *entries;
    off_t offset = (off_t)(first / pol__page_size() * sizeof *entries);
    if (visit->mapping->shared ||
        pread(visit->mappings->page_map, entries, size, offset) != (ssize_t)size)
        return false;
    for (size_t i = 0; i < count; i++) {
        bool is_written = entries[i] & (PAGE_IS_PRESENT | PAGE_IS_SWAPPED) &&
                          !(entries[i] & (PAGE_IS_FILE | PAGE_IS_GUARD));
        bool is_at_hand = entries[i] & PAGE_IS_PRESENT && visit->mapping->readable;
        kinds[i] = !is_written ? PAGE_UNWRITTEN : is_at_hand ? PAGE_AT_HAND : PAGE_TO_PEEK_AT;
    }
    return true;
}

/* A process that has changed its user may not read its own page map. A page that is not resident
 * then is unwritten only if there is no swap. */
static void ask_what_is_resident(const struct visit *visit, uintptr_t first, size_t count,
                                 uint8_t *kinds)
{
    const struct mapping *mapping = visit->mapping;
    bool knows = mincore((void *)first, count * pol__page_size(), kinds) == 0;
    bool reads_all = !knows || (visit->mappings->may_be_swapped && !mapping->shared);
    for (size_t i = 0; i < count; i++) {
        bool is_resident = knows && kinds[i] & 1;
        if (mapping->has_file && !mapping->writable && !mapping->shared)
            kinds[i] = PAGE_UNWRITTEN;
        else if (is_resident && mapping->readable && !mapping->has_file)
            kinds[i] = PAGE_AT_HAND;
        else
            kinds[i] = is_resident || reads_all ? PAGE_TO_PEEK_AT : PAGE_UNWRITTEN;
    }
}

static void visit_pages(const struct visit *visit, uintptr_t start, uintptr_t end)
{
    const size_t granule = pol__page_size();
    while (start < end) {
        uintptr_t first = start & ~(granule - 1);
        size_t count = (round_up(end, granule) - first) / granule;
        count = count < PAGES_AT_ONCE ? count : PAGES_AT_ONCE;
        uint8_t kinds[PAGES_AT_ONCE];
        if (!ask_page_map(visit, first, count, kinds))
            ask_what_is_resident(visit, first, count, kinds);
        for (size_t i = 0, after; i < count; i = after) {
            for (after = i + 1; after < count && kinds[after] == kinds[i];)
                after++;
            size_t size = (first + after * granule < end ? first + after * granule : end) - start;
            if (kinds[i] == PAGE_AT_HAND)
                visit->visit(visit->context, (const void *)start, size);
            else if (kinds[i] == PAGE_TO_PEEK_AT)
                pol__peek(&visit->mappings->peeker, (const char *)start, size, visit->visit,
                          visit->context);
            start += size;
        }
    }
}

void mappings_visit_written(struct mappings *mappings, uintptr_t start, uintptr_t end,
                            range_visitor *visitor, void *context)
{
    static const struct mapping plain = {.readable = true, .writable = true};
    visit_pages(&(struct visit){mappings, &plain, visitor, context}, start, end);
}

/* The kernel joins our mappings with the program's, if they are alike. */
static void visit_unless_own(const struct visit *visit, uintptr_t start, uintptr_t end)
{
    while (start < end) {
        struct range own = own_memory_after(start);
        visit_pages(visit, start, own.start < end ? own.start : end);
        start = own.end;
    }
}

static bool may_have_roots(const struct mapping *mapping)
{
    if (mapping->is_device)
        return false;
    if (mapping->writable)
        return true;
    bool may_be_written =
        mapping->shared ? mapping->is_shared_memory : !(mapping->has_file && mapping->executable);
    return may_be_written &&
           (mapping->readable || mapping->end - mapping->start <= CLOSED_ROOT_MAX);
}

void mappings_visit_roots(struct mappings *mappings, range_visitor *visitor,
                          range_visitor *visit_code, void *context)
{
    for (const struct mapping *each = mappings->all; each < mappings->all + mappings->count;
         each++) {
        if (!may_have_roots(each))
            continue;
        struct visit visit = {mappings, each, each->executable ? visit_code : visitor, context};
        uintptr_t start = each->start;
        for (const struct exclusion *gap = each->excluded; gap; gap = gap->next) {
            visit_unless_own(&visit, start, gap->start);
            start = gap->end > start ? gap->end : start;
        }
        visit_unless_own(&visit, start, each->end);
    }
}
