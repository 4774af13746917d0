/* See quarantine.h. */
#include "runtime/heap/quarantine.h"

static struct spinlock lock; /* protects the rest */
static struct page *oldest, *newest;
static size_t bytes;

struct page *pol__quarantine(struct page *page, size_t kept_bytes)
{
    struct page *released = NULL;
    spin_lock(&lock);
    if (page) {
        page->next = NULL;
        *(oldest ? &newest->next : &oldest) = page;
        newest = page;
        bytes += page->size;
    }
    while (oldest && bytes > kept_bytes) {
        page = oldest;
        oldest = page->next;
        bytes -= page->size;
        page->next = released;
        released = page;
    }
    spin_unlock(&lock);
    return released;
}
