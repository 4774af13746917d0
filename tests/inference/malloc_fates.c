/* Each allocation's line says what --explain --malloc must tell of it. It exits with 0. */
#include "unseen.h"

#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct Cell {
    struct Cell *next;
    char *text;
} Cell;

static volatile size_t many = 1000, huge = SIZE_MAX;

static Cell *push(Cell *next)
{
    Cell *cell = malloc(sizeof *cell);    /* fates: plain libc */
    *cell = (Cell){next, strdup("text")}; /* fates: plain libc */
    return cell;
}

static Cell *pop(Cell *cell)
{
    Cell *next = cell->next;
    free(cell->text);
    free(cell);
    return next;
}

static int freed_together(void)
{
    Cell *list = NULL;
    size_t length = 0;
    for (size_t i = 0; i < many; i++)
        list = push(list);
    for (; list; list = pop(list))
        length += strlen(list->text);
    return length != 4 * many;
}

static int freed_while_it_grows(void)
{
    Cell *list = push(NULL);
    for (size_t i = 0; i < many; i++)
        list = push(push(pop(list)));
    while (list)
        list = pop(list);
    return 0;
}

static int resized(size_t size)
{
    char *texts[2];
    for (int i = 0; i < 2; i++)
        texts[i] = calloc(size, 1); /* fates: plain */
    char *text = texts[many & 1];
    text[size - 1] = 'x';
    text = realloc(text, 3 * size); /* fates: plain */
    int is_wrong = text[0] || text[size - 1] != 'x';
    free(text);
    free(texts[~many & 1]);
    return is_wrong;
}

static int too_large(void)
{
    char *volatile items[2];
    for (int i = 0; i < 2; i++) {
        if (i)
            items[i] = malloc(huge); /* fates: plain */
        else
            items[i] = calloc(huge, 2); /* fates: plain */
    }
    return items[0] || items[1] || errno != ENOMEM;
}

static void alone(void)
{
    free(strcpy(malloc(8), "small")); /* fates: plain */
    free(malloc(many));               /* fates: libc; says: no faster */
}

int main(void)
{
    alone();
    free(unseen_pass(strndup("text", 2))); /* fates: libc; says: 'unseen_pass' */
    return freed_together() || freed_while_it_grows() || resized(20) || resized(900) ||
           resized(1 << 20) || too_large();
}
