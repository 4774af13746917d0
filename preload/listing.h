/* Listing the threads or descriptors in a directory of /proc, without malloc. */
#ifndef POL_PRELOAD_LISTING_H
#define POL_PRELOAD_LISTING_H

#include <dirent.h>
#include <fcntl.h>
#include <stdbool.h>
#include <unistd.h>

/* Goes on for as long as `visit` returns true. False if the directory cannot be read. */
static inline bool list_numbered(const char *path,
                                 bool (*visit)(void *context, int directory, const char *name),
                                 void *context)
{
    int directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return false;
    _Alignas(struct dirent64) char entries[4096];
    ssize_t size = 0;
    for (bool goes_on = true;
         goes_on && (size = getdents64(directory, entries, sizeof entries)) > 0;) {
        const struct dirent64 *entry;
        for (ssize_t at = 0; goes_on && at < size; at += entry->d_reclen) {
            entry = (const struct dirent64 *)(void *)(entries + at);
            goes_on = entry->d_name[0] == '.' || visit(context, directory, entry->d_name);
        }
    }
    close(directory);
    return size >= 0;
}

#endif
