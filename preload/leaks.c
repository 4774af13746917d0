/* A lost block is *direct* unless another leads to it. Of a cycle that nothing else leads to, one
 * block counts as direct, so that mending the direct losses mends all.
 *
 * We trace from each block that is still unmarked, and call it a candidate. No candidate leads to a
 * later one. So, taken from the last to the first, those that nobody has claimed are the direct
 * ones, and each claims what it leads to. */
#include "preload/leaks.h"

#include "platform/meta.h"
#include "preload/allocator.h"
#include "preload/sites.h"

#include <inttypes.h>

/* The flags of a block's record. */
enum {
    BLOCK_UNCLAIMED = 1, /* only during a report */
    BLOCK_REPORTED = 2,
    BLOCK_INHERITED = 4,
};

/* The lost blocks of one site that the blocks of another lead to. */
struct loss {
    struct loss *next_of_site, *next;
    uint32_t site, holder;
    size_t bytes, blocks, new_bytes, new_blocks;
};

struct block_stack {
    char **blocks;
    size_t count, capacity;
};

struct census {
    struct collection *collection;
    struct block_stack stack; /* the candidates, and above them what has yet to be searched */
    struct loss *losses;
    bool lacks_memory;
};

typedef void block_visitor(struct census *census, struct page *page, size_t index);

static void visit_unmarked(struct census *census, block_visitor *visit)
{
    struct region *region;
    for (size_t i = 0; (region = claimed_region(census->collection, i)); i++) {
        for (struct page *page = region->heap->young; page; page = page->next) {
            size_t words = is_condemned(census->collection, page) ? page_bit_words(page) : 0;
            for (size_t word = 0; word < words; word++) {
                const struct slot_bits *bits = &page->bits[word];
                for (uint64_t rest = live_bits(bits); (rest &= ~mark_bits(bits)); rest &= rest - 1)
                    visit(census, page, word * 64 + (size_t)__builtin_ctzl(rest));
            }
        }
    }
}

static void push(struct census *census, char *block)
{
    struct block_stack *stack = &census->stack;
    if (stack->count == stack->capacity) {
        size_t capacity = 2 * stack->capacity + 512;
        char **blocks = pol__meta_alloc(capacity * sizeof *blocks);
        if ((census->lacks_memory |= !blocks))
            return;
        if (stack->count)
            memcpy(blocks, stack->blocks, stack->count * sizeof *blocks);
        pol__meta_free(stack->blocks, stack->capacity * sizeof *blocks);
        *stack = (struct block_stack){blocks, stack->count, capacity};
    }
    stack->blocks[stack->count++] = block;
}

static void note_lost(struct census *census, struct page *page, size_t index)
{
    (void)census;
    if (!(page->records[index].flags & BLOCK_INHERITED))
        page->records[index].flags |= BLOCK_UNCLAIMED;
}

static void add_candidate(struct census *census, struct page *page, size_t index)
{
    if (page->records[index].flags & BLOCK_INHERITED)
        return;
    push(census, slot_start(page, index));
    pol__tracer_mark(&census->collection->tracer, (uintptr_t)slot_start(page, index));
    pol__trace_drain(census->collection);
}

static struct loss *loss_for(struct census *census, uint32_t number, uint32_t holder)
{
    struct site *site = site_numbered(&number);
    for (struct loss *loss = site->losses; loss; loss = loss->next_of_site) {
        if (loss->holder == holder)
            return loss;
    }
    struct loss *loss = pol__meta_alloc(sizeof *loss);
    if ((census->lacks_memory |= !loss))
        return NULL;
    *loss = (struct loss){site->losses, census->losses, .site = number, .holder = holder};
    return site->losses = census->losses = loss;
}

/* If the word leads to a lost block that is unclaimed, counts that and has it searched. */
static struct loss *claim(struct census *census, uintptr_t word, uint32_t holder)
{
    struct page *page = condemned_page(census->collection, word);
    size_t index = page ? slot_index(page, word) : 0;
    if (!page || !slot_is_live(page, index) || !(page->records[index].flags & BLOCK_UNCLAIMED))
        return NULL;
    struct block_record *record = &page->records[index];
    size_t bytes = page_is_large(page) ? page->item_size
                                       : page->slot_size - smaller(record->slack, page->slot_size);
    struct loss *loss = loss_for(census, record->site, holder);
    if (loss) {
        bool is_new = !(record->flags & BLOCK_REPORTED);
        loss->bytes += bytes;
        loss->blocks++;
        loss->new_bytes += is_new ? bytes : 0;
        loss->new_blocks += is_new;
    }
    record->flags = BLOCK_REPORTED;
    push(census, slot_start(page, index));
    return loss;
}

static void claim_from_candidates(struct census *census)
{
    struct block_stack *stack = &census->stack;
    while (stack->count) {
        size_t candidates = --stack->count;
        const struct loss *direct = claim(census, (uintptr_t)stack->blocks[candidates], 0);
        while (stack->count > candidates) {
            const char *block = stack->blocks[--stack->count];
            const char *end = block + page_find((uintptr_t)block)->slot_size;
            for (; direct && block < end; block += sizeof(uintptr_t))
                claim(census, read_word(block), direct->site);
        }
    }
}

static void write_modules(struct output *output)
{
    for (const struct site_module *module = NULL; (module = site_module_after(module));)
        pol__output(output, "module %" PRIu32 " %.*s\n", module->number,
                    (int)smaller(strcspn(module->path, "\n"), OUTPUT_PIECE_SIZE - 32),
                    module->path);
}

/* Each site comes before the first line that names it. */
static void write_losses(const struct census *census, struct output *output)
{
    for (struct loss *loss = census->losses; loss; loss = loss->next) {
        struct site *site = site_numbered(&loss->site);
        if (!site->losses)
            continue;
        site->losses = NULL;
        pol__output(output, "site %" PRIu32, loss->site);
        for (size_t i = 0; i < site->count; i++)
            pol__output(output, " %" PRIu64 ":%" PRIx64, site->frames[i] >> FRAME_OFFSET_BITS,
                        site->frames[i] % (UINT64_C(1) << FRAME_OFFSET_BITS));
        pol__output(output, "\n");
    }
    for (struct loss *loss = census->losses, *next; loss; loss = next) {
        next = loss->next;
        pol__output(output, "lost %" PRIu32 " %" PRIu32 " %zu %zu %zu %zu\n", loss->site,
                    loss->holder, loss->bytes, loss->blocks, loss->new_bytes, loss->new_blocks);
        pol__meta_free(loss, sizeof *loss);
    }
}

bool leaks_write(struct collection *collection, struct output *output)
{
    struct census census = {.collection = collection};
    visit_unmarked(&census, note_lost);
    visit_unmarked(&census, add_candidate);
    claim_from_candidates(&census);
    pol__meta_free(census.stack.blocks, census.stack.capacity * sizeof *census.stack.blocks);
    if (census.losses)
        write_modules(output);
    write_losses(&census, output);
    return !census.lacks_memory;
}

static void disown(struct census *census, struct page *page, size_t index)
{
    (void)census;
    page->records[index].flags = BLOCK_INHERITED;
}

void leaks_disown(struct collection *collection, void *unused)
{
    (void)unused;
    visit_unmarked(&(struct census){.collection = collection}, disown);
}
