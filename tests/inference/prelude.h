/* What all generated programs share: their types, checksums, and ways to hide a pointer. Each way
 * leaves it where the collector looks, so the programs are correct with any compiler. With
 * WITH_MALLOC they use malloc, and nothing of Polder's. */
#include "unseen.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef WITH_MALLOC
#define NEW(T) ((T *)calloc(1, sizeof(T)))
#define NEW_ARRAY(T, count) ((T *)memset(malloc((count) * sizeof(T)), 0, (count) * sizeof(T)))
#define NEW_WORDS(size) calloc(1, size)
#define COPY(text) strdup(text)
#else
#include <polder.h>
#define NEW(T) POL_NEW(POL_AUTO, T)
#define NEW_ARRAY(T, count) POL_NEW_ARRAY(POL_AUTO, T, count)
#define NEW_WORDS(size) pol_alloc(POL_AUTO, size)
#define COPY(text) pol_strdup(POL_AUTO, text)
#endif

typedef char Text;

typedef struct Leaf {
    long number;
    Text *text;
} Leaf;

typedef struct Node {
    struct Node *next;
    long number;
    Leaf *leaf;
    struct Node *side;
} Node;

typedef struct Box {
    Leaf *leaves[3];
    char label[8];
    Node *list;
    long number;
    struct Box *other;
} Box;

typedef struct Pair {
    void *pointer;
    long number;
} Pair;

typedef struct Wide {
    long before;
    void *pointer;
    long after[3];
} Wide;

#ifndef WITH_MALLOC
POL_TYPE(Leaf, text);
POL_TYPE(Node, next, leaf, side);
POL_TYPE(Box, leaves, list, other);
POL_TYPE(Pair, pointer);
#endif

static unsigned long hash;
static int collections_left; /* nested loops would otherwise take minutes */

static void mix(unsigned long number)
{
    hash = (hash ^ number) * 0x100000001b3 + (hash >> 29);
}

static long draw(long limit)
{
    mix(1);
    return (long)(hash >> 20) % limit;
}

static void see_Text(const Text *text)
{
    for (int i = 0; text && i < 8 && text[i]; i++)
        mix((unsigned char)text[i]);
}

static void see_Leaf(const Leaf *leaf)
{
    if (leaf) {
        mix(leaf->number);
        see_Text(leaf->text);
    }
}

static void see_nodes(const Node *node, int depth)
{
    for (; node && depth > 0; node = node->next, depth--) {
        mix(node->number);
        see_Leaf(node->leaf);
        see_nodes(node->side, depth / 2);
    }
}

static void see_Node(const Node *node)
{
    see_nodes(node, 6);
}

static void see_Box(const Box *box)
{
    for (int depth = 0; box && depth < 3; box = box->other, depth++) {
        mix(box->number);
        see_Text(box->label);
        see_Node(box->list);
        for (int i = 0; i < 3; i++)
            see_Leaf(box->leaves[i]);
    }
}

static Node *cons(Leaf *leaf, Node *next)
{
    Node *node = NEW(Node);
    node->number = 7;
    node->leaf = leaf;
    node->next = next;
    return node;
}

/* It touches no static variable, so goroutines may run it at the same time. */
static Node *tree(int depth, long number)
{
    Node *node = NEW(Node);
    node->number = number;
    node->leaf = NEW(Leaf);
    node->leaf->number = depth;
    node->leaf->text = COPY("tree");
    if (depth > 0) {
        node->next = tree(depth - 1, 2 * number);
        node->side = tree(depth - 1, 2 * number + 1);
    }
    return node;
}

static Node *copy_list(const Node *list, int most)
{
    return list && most ? cons(list->leaf, copy_list(list->next, most - 1)) : NULL;
}

static void append(Node **link, Node *node)
{
    for (int i = 0; *link && i < 4; i++)
        link = (*link)->number & 1 ? &(*link)->next : &(*link)->side;
    *link = node;
}

#ifdef WITH_MALLOC
static void free_tree(Node *node)
{
    if (node) {
        free_tree(node->next);
        free_tree(node->side);
        free(node->leaf->text);
        free(node->leaf);
        free(node);
    }
}

static void see_and_free(Node *node)
{
    if (node) {
        mix(node->number);
        see_and_free(node->next);
        free_tree(node->side);
        free(node->leaf->text);
        free(node->leaf);
        free(node);
    }
}

static void churn(void)
{
    free(unseen_pass(memset(malloc(40), 0x55, 40)));
}
#else
static void churn(void)
{
    if (collections_left > 0) {
        collections_left--;
        pol_region_collect(pol_global());
    }
}

static Leaf *leaf_in(pol_region *region, long number)
{
    Leaf *leaf = POL_NEW(region, Leaf);
    leaf->number = number;
    leaf->text = pol_sprintf(region, "in %ld", number);
    return leaf;
}

/* Eight leaves that only its buffer points to, and then `last`. */
static pol_chan *filled_channel(void *last)
{
    pol_chan *channel = pol_chan_new(POL_AUTO, sizeof last, 9);
    for (int i = 0; i < 9; i++) {
        void *message = i < 8 ? leaf_in(pol_global(), i) : last;
        pol_send(channel, &message);
    }
    return channel;
}

static void read_in_parallel(void *pair, size_t begin, size_t end)
{
    for (size_t i = begin; i < end; i++) {
        Node *own = cons(((Pair *)pair)->pointer, NULL);
        __atomic_fetch_add(&((Pair *)pair)->number, own->leaf ? own->leaf->number : 1,
                           __ATOMIC_RELAXED);
    }
}
#endif

static void copy_bytes(void *to, const void *from, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((unsigned char *)to)[i] = ((const unsigned char *)from)[i];
}

#define BOX_TAIL (sizeof(Box) - offsetof(Box, label))

static void copy_memory(void *to, const void *from, size_t size)
{
    memcpy(to, from, size);
}

static void *last_of(int count, ...)
{
    va_list arguments;
    void *last = NULL;
    va_start(arguments, count);
    while (count--)
        last = va_arg(arguments, void *);
    va_end(arguments);
    return last;
}

static Leaf *leaf_of_sum(int count, ...)
{
    va_list arguments;
    Leaf *leaf = NEW(Leaf);
    va_start(arguments, count);
    while (count--)
        leaf->number += va_arg(arguments, int);
    va_end(arguments);
    return leaf;
}

static Pair pair_of(void *pointer)
{
    return (Pair){pointer, 3};
}

static Wide widen(Pair pair)
{
    return (Wide){.pointer = pair.pointer, .after = {pair.number}};
}

static void *narrow(Wide wide)
{
    return wide.after[0] ? wide.pointer : NULL;
}

static void *second_word(void **words)
{
    return words[1];
}

static void *word_at(void **words, int index)
{
    return words[index];
}

static Box box_at(void *first_member)
{
    return *(Box *)first_member;
}

static Box *box_of_label(char *label)
{
    return (Box *)(label - offsetof(Box, label));
}

static int by_number(const void *a, const void *b)
{
    return (int)(((const Pair *)a)->number - ((const Pair *)b)->number);
}

static void *identity(void *pointer)
{
    return pointer;
}

static int run_programs(int argc, char **argv, void (*const *programs)(void *), int count,
                        int first_seed)
{
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (int i = argc > 1 ? atoi(argv[1]) : 0; i < count; i++) {
        hash = (unsigned long)(first_seed + i);
        collections_left = 200;
        unseen_swap(NULL);
#ifdef WITH_MALLOC
        programs[i](NULL);
#else
        if (pol_run(&(pol_config){.workers = 2}, programs[i], NULL) != POL_OK)
            return 1;
#endif
        printf("%d %lx\n", first_seed + i, hash);
    }
    return 0;
}
