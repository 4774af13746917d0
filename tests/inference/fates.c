/* Each allocation's line says what --explain must tell of it. It is compiled, and not run. */
#include "unseen.h"

#include <polder.h>
#include <setjmp.h>
#include <stdio.h>
#include <string.h>

typedef struct Node {
    struct Node *left, *right;
    long key;
    char name[8];
} Node;
POL_TYPE(Node, left, right);

typedef struct Cell {
    struct Cell *next;
    void *item;
} Cell;
POL_TYPE(Cell, next, item);

static volatile long sink;
static Node *kept;

static Node *build(int depth)
{
    Node *node = POL_NEW(POL_AUTO, Node); /* fates: plain global */
    if (depth) {
        node->left = build(depth - 1);
        node->right = build(depth - 1);
    }
    return node;
}

static long count(const Node *node)
{
    return node ? 1 + count(node->left) + count(node->right) : 0;
}

static void each_caller_picks_its_own_region(void)
{
    kept = build(1);
    sink = count(build(2));
}

static void short_list_of_lasting_items(void)
{
    Cell *list = NULL;
    for (int i = 0; i < sink; i++) {
        Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: plain */
        cell->item = kept;
        cell->next = list;
        list = cell;
    }
    sink = list != NULL;
}

static void garbage_in_a_long_life(void)
{
    Node *root = POL_NEW(POL_AUTO, Node); /* fates: collected */
    while (sink)
        root->left = POL_NEW(POL_AUTO, Node); /* fates: collected */
    sink = count(root);
}

static long hash(const char *text)
{
    long sum = 0;
    for (int i = 0; text[i]; i++)
        sum += text[i];
    return sum;
}

static void members_do_not_blur_their_struct(void)
{
    Node *root = NULL, **link = &root;
    for (int i = 0; i < 2; i++) {
        *link = POL_NEW(POL_AUTO, Node); /* fates: collected */
        strcpy((*link)->name, "name");
        (*link)->key = hash((*link)->name);
        link = sink ? &(*link)->left : &(*link)->right;
    }
    sink = count(root);
}

static void containers(void)
{
    pol_map *map = POL_MAP_NEW(POL_AUTO, POL_KEY_STRING, Cell); /* fates: plain */
    char *text = pol_sprintf(POL_AUTO, "%ld", sink);            /* fates: plain */
    pol_slice slice = POL_SLICE_MAKE(POL_AUTO, Cell, 1, 1);     /* fates: plain */
    POL_SLICE_AT(slice, Cell, 0).item = text;
    pol_map_put(map, pol_key_string(text), &POL_SLICE_AT(slice, Cell, 0));
    printf("%s %zu\n", text, pol_map_len(map));
}

static Node *make_leaf(void)
{
    return POL_NEW(POL_AUTO, Node); /* fates: plain global */
}

static long apply(Node *(*make)(void))
{
    return count(make());
}

static Node *make_twig(void)
{
    return POL_NEW(POL_AUTO, Node); /* fates: plain global */
}

static void tables_that_change(void)
{
    static struct {
        long uses;
        Node *(*make)(void);
    } makers[2];
    makers[sink].make = make_twig;
    makers[sink].uses++;
    sink = count(makers[sink].make());
}

static void what_cannot_be_followed(void)
{
    unseen_pass(POL_NEW(POL_AUTO, Node));         /* fates: global; says: 'unseen_pass' */
    sink = (long)POL_NEW(POL_AUTO, Node);         /* fates: global; says: number */
    __asm__("" : : "r"(POL_NEW(POL_AUTO, Node))); /* fates: global; says: assembly */
    kept->left = POL_NEW(POL_AUTO, Node);         /* fates: global; says: 'kept' */
    Cell *cell = POL_NEW(pol_local(), Cell);
    cell->item = POL_NEW(POL_AUTO, Node); /* fates: global; says: 'pol_local' */
    sink = POL_AUTO == pol_global();      /* fates: global; says: compared */
}

static Cell *push_or_drop(Cell *older, int i)
{
    Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: collected */
    if (i % 100)
        cell->next = older;
    return cell;
}

static void cut(Cell **link)
{
    *link = NULL;
}

static void lists_that_are_dropped(void)
{
    Cell *first = NULL, *second = NULL;
    for (int i = 0; i < sink; i++)
        first = push_or_drop(first, i);
    for (int i = 0; i < sink; i++) {
        Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: collected */
        cell->next = second;
        cut(&cell->next);
        second = cell;
    }
    sink = first && second;
}

static Node *keep_the_better(int depth)
{
    Node *node = POL_NEW(POL_AUTO, Node); /* fates: collected */
    if (depth) {
        Node *a = keep_the_better(depth - 1), *b = keep_the_better(depth - 1);
        if (a->key > b->key)
            node->left = a;
        else
            node->right = b;
    }
    return node;
}

static Node *better(Node *a, Node *b)
{
    return a->key > b->key ? a : b;
}

static Node *tournament(int depth)
{
    if (!depth)
        return POL_NEW(POL_AUTO, Node); /* fates: collected */
    return better(tournament(depth - 1), tournament(depth - 1));
}

static Node *replace_the_worse(int depth)
{
    Node *node = POL_NEW(POL_AUTO, Node); /* fates: collected */
    if (depth) {
        node->left = replace_the_worse(depth - 1);
        if (sink)
            node->left = replace_the_worse(depth - 1);
    }
    return node;
}

static Node *backtrack(int depth)
{
    if (!depth)
        return POL_NEW(POL_AUTO, Node); /* fates: collected */
    Node *found = backtrack(depth - 1);
    if (found->key)
        found = backtrack(depth - 1);
    return found;
}

static Node *join(Node *left, Node *right)
{
    Node *node = POL_NEW(POL_AUTO, Node); /* fates: collected plain */
    node->left = left;
    node->right = right;
    return node;
}

static void fold(Node *node)
{
    node->left = NULL;
}

static Node *join_and_fold(int depth)
{
    Node *node = depth ? join(join_and_fold(depth - 1), join_and_fold(depth - 1)) : NULL;
    fold(node);
    return node;
}

static Node *join_all(int depth)
{
    return depth ? join(join_all(depth - 1), join_all(depth - 1)) : NULL;
}

static Node *new_node(void)
{
    return POL_NEW(POL_AUTO, Node); /* fates: plain */
}

static Node *fill_in(int depth)
{
    Node *node = new_node();
    node->left = depth ? fill_in(depth - 1) : NULL;
    node->key = count(node);
    return node;
}

static Node *strip_children(int depth)
{
    Node *node = POL_NEW(POL_AUTO, Node); /* fates: collected */
    if (depth) {
        Node *child = strip_children(depth - 1);
        child->left = NULL;
        node->left = child;
    }
    return node;
}

static Node *build_checked(int depth)
{
    Node *node = POL_NEW(POL_AUTO, Node); /* fates: plain */
    if (!node)
        return NULL;
    node->left = depth ? build_checked(depth - 1) : NULL;
    return node;
}

static void recursions_that_drop(void)
{
    sink = count(keep_the_better(9));
    sink = count(replace_the_worse(9));
    sink = count(tournament(9));
    sink = count(backtrack(9));
    sink = count(join_and_fold(9));
    sink = count(join_all(9));
    sink = count(fill_in(9));
    sink = count(strip_children(9));
    sink = count(build_checked(9));
}

static Cell *push_until_full(Cell *older)
{
    Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: collected */
    cell->next = older;
    if (sink)
        return NULL;
    return cell;
}

static Cell *push_unless_full(Cell *older)
{
    if (sink)
        return NULL;
    Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: collected */
    cell->next = older;
    return cell;
}

static Cell *push_checked(Cell *older)
{
    Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: plain */
    if (!cell)
        return NULL;
    cell->next = older;
    return cell;
}

static void cut_after_newest(Cell **newest)
{
    (*newest)->next = NULL;
}

static void lists_that_a_callee_drops(void)
{
    Cell *first = NULL, *second = NULL, *third = NULL;
    while (sink)
        first = push_until_full(first);
    sink = first != NULL;
    while (sink)
        second = push_unless_full(second);
    sink = second != NULL;
    while (sink)
        third = push_checked(third);
    sink = third != NULL;
}

static void list_that_is_cut_through_another_pointer(void)
{
    Cell *lists[] = {NULL}, *list = NULL;
    while (sink) {
        Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: collected */
        cell->next = list;
        lists[0] = list = cell;
        cut_after_newest(lists);
    }
    sink = list != NULL;
}

static Cell *load(void)
{
    Cell *cell = POL_NEW(POL_AUTO, Cell);         /* fates: plain collected */
    cell->item = pol_alloc_bytes(POL_AUTO, 9999); /* fates: plain collected */
    return cell;
}

static void list_of_records(void)
{
    Cell *list = NULL;
    while (sink) {
        Cell *record = load();
        record->next = NULL;
        Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: plain */
        cell->item = record;
        cell->next = list;
        list = cell;
    }
    sink = list != NULL;
}

static void list_of_emptied_records(void)
{
    Cell *list = NULL;
    while (sink) {
        Cell *record = load();
        record->item = NULL;
        Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: collected */
        cell->item = record;
        cell->next = list;
        list = cell;
    }
    sink = list != NULL;
}

static Cell *push_and_cut(Cell *older)
{
    Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: collected */
    if (older)
        older->next = NULL;
    cell->next = older;
    return cell;
}

static void list_of_two(void)
{
    Cell *list = NULL;
    while (sink)
        list = push_and_cut(list);
    sink = list != NULL;
}

static jmp_buf escape;

static void maybe_jump(void)
{
    if (sink)
        longjmp(escape, 1);
}

static void across_a_jump(void)
{
    sink = count(POL_NEW(POL_AUTO, Node)); /* fates: plain */
    Node *node = POL_NEW(POL_AUTO, Node);  /* fates: global; says: longjmp */
    maybe_jump();
    sink = count(node);
}

static void produce(pol_chan *fresh, pol_chan *touched)
{
    while (sink) {
        Node *node = POL_NEW(POL_AUTO, Node); /* fates: given */
        pol_send(fresh, &node);
        Node *other = POL_NEW(POL_AUTO, Node); /* fates: collected; says: after this send */
        pol_send(touched, &other);
        sink = other->key;
    }
}
POL_ROUTINE(produce, pol_chan *, pol_chan *);

static void send_list(void)
{
    pol_chan *lists = pol_chan_new(POL_AUTO, sizeof(Cell *), 1); /* fates: plain */
    Cell *list = NULL;
    for (int i = 0; i < sink; i++) {
        Cell *cell = POL_NEW(POL_AUTO, Cell); /* fates: given; says: is in the region */
        *cell = (Cell){list, NULL};
        list = cell;
    }
    pol_send(lists, &list);
}

static void messages(void)
{
    pol_chan *fresh = pol_chan_new(POL_AUTO, sizeof(Node *), 0);   /* fates: collected */
    pol_chan *touched = pol_chan_new(POL_AUTO, sizeof(Node *), 0); /* fates: collected */
    pol_group *group = pol_group_new(POL_AUTO);                    /* fates: plain */
    POL_GO_IN(group, produce, fresh, touched);
    for (Node *node, *other; pol_recv(fresh, &node) == POL_OK;) {
        pol_recv(touched, &other);
        sink = count(node) + count(other);
    }
    pol_group_wait(group);
}

static void extend(pol_chan *in, pol_chan *out)
{
    for (Cell *cell; pol_recv(in, &cell) == POL_OK; pol_send(out, &cell))
        cell->item = pol_strdup(POL_AUTO, "new"); /* fates: given collected; says: circle */
}
POL_ROUTINE(extend, pol_chan *, pol_chan *);

static pol_chan *new_channel(void)
{
    return pol_chan_new(POL_AUTO, sizeof(Cell *), 1); /* fates: plain collected */
}

static void messages_in_a_line(void)
{
    pol_chan *first = new_channel(), *second = new_channel(), *third = new_channel();
    POL_GO(extend, first, second);
    POL_GO(extend, second, third);
}

static void messages_in_a_circle(void)
{
    pol_chan *first = new_channel(), *second = new_channel();
    POL_GO(extend, first, second);
    POL_GO(extend, second, first);
}

static void app(void *unused)
{
    (void)unused;
    each_caller_picks_its_own_region();
    short_list_of_lasting_items();
    garbage_in_a_long_life();
    members_do_not_blur_their_struct();
    containers();
    sink = apply(make_leaf);
    tables_that_change();
    what_cannot_be_followed();
    lists_that_are_dropped();
    recursions_that_drop();
    lists_that_a_callee_drops();
    list_that_is_cut_through_another_pointer();
    list_of_records();
    list_of_emptied_records();
    list_of_two();
    across_a_jump();
    send_list();
    messages();
    messages_in_a_line();
    messages_in_a_circle();
}

int main(void)
{
    return pol_run(NULL, app, NULL);
}
