/* Models the calls of the functions that library.c knows. */
#include "compiler/infer/calls.h"

#include <polder/channel.h>
#include <polder/map.h>
#include <polder/type.h>
#include <string.h>

enum {
    MOST_SELECT_CASES = 32,
    MOST_SLICES_IN_FIELD = 16,
    LARGEST_SMALL_ITEM = 128,
    MAP_KEYS = WORD /* in the node of a map, whose first word leads to its values */
};

/* ---- Allocation ---- */

static int64_t element_number(LLVMValueRef aggregate, unsigned index)
{
    int64_t number;
    LLVMValueRef element = aggregate ? LLVMGetAggregateElement(aggregate, index) : NULL;
    return element && is_constant(element, &number) ? number : -1;
}

/* The size in a pol_type, or 0 if that is not a constant. */
static int64_t size_of_type(LLVMValueRef type)
{
    int64_t size;
    LLVMValueRef element = constant_element(type, 1);
    return element && is_constant(element, &size) && size < UNBOUNDED / 4 ? size : 0;
}

int64_t size_in_words(LLVMValueRef type)
{
    int64_t align;
    LLVMValueRef element = constant_element(type, 2);
    return element && is_constant(element, &align) && align <= WORD
               ? (size_of_type(type) + WORD - 1) / WORD
               : 0;
}

/* Notes the listed fields, which the collector reads whatever the program does with them. */
static bool mark_listed_fields(struct graph *graph, struct cell item, LLVMValueRef type)
{
    LLVMValueRef fields = constant_element(type, 3);
    for (unsigned i = 0;; i++) {
        LLVMValueRef field = constant_element(fields, i);
        int64_t offset = element_number(field, 1), size = element_number(field, 2);
        int64_t is_slice = element_number(field, 3);
        if (offset < 0 || size < 0 || is_slice < 0 ||
            (is_slice && size > MOST_SLICES_IN_FIELD * (int64_t)sizeof(pol_slice)))
            return false;
        if (LLVMIsNull(LLVMGetAggregateElement(field, 0)))
            return true;
        add_flags(item, SCANNED);
        for (int64_t at = 0; at < size; at += is_slice ? (int64_t)sizeof(pol_slice) : size)
            pointer_at(graph, cell_plus(item, offset + at), is_slice ? WORD : size);
    }
}

static void mark_type(struct graph *graph, struct cell item, LLVMValueRef type, bool is_array)
{
    if (is_array && size_of_type(type))
        add_stride(graph, item, size_of_type(type));
    if (!LLVMIsNull(type) && !mark_listed_fields(graph, item, type))
        add_flags(item, SCANNED | UNTYPED);
}

static void mark_origin(const struct graph *graph, struct cell cell)
{
    cell = resolve(cell);
    if (is_followed(cell.node) && graph->serial < cell.node->origin) {
        cell.node->origin = graph->serial;
        cell.node->anchor = cell.offset;
    }
}

static struct cell allocate_in(struct function *function, struct value *at, unsigned handle_index)
{
    struct graph *graph = &function->graph;
    struct cell items = pointer_at(graph, argument(function, at, handle_index), WORD);
    if (!items.node)
        items = escaped_cell(graph, new_reason(at->ref, "its region is NULL", NULL, NULL));
    mark_origin(graph, items);
    add_event(function, at, items, ALLOCATES);
    at->allocates = true;
    return items;
}

static void model_auto(struct function *function, struct value *at)
{
    at->cell = new_cell(&function->graph, POINTER | HANDLE);
    struct cell items = pointer_at(&function->graph, at->cell, WORD);
    add_flags(items, AUTO);
    add_event(function, at, items, USES_SLOT);
}

static void model_allocation(struct function *function, struct value *at)
{
    struct graph *graph = &function->graph;
    enum library_kind kind = at->library->kind;
    at->cell = allocate_in(function, at, 0);
    if (kind == LIB_NEW || kind == LIB_NEW_ARRAY)
        mark_type(graph, at->cell, pointer_argument(at->ref, 1), kind == LIB_NEW_ARRAY);
    if (kind == LIB_ALLOC || kind == LIB_REALLOC)
        add_flags(at->cell, SCANNED | UNTYPED);
    if (kind == LIB_REALLOC) {
        /* Only a collected region promises that the added bytes are zero. */
        unify(graph, at->cell, argument(function, at, 1));
        add_flags(at->cell, GROWS | GROWS_GIVEN);
        root_of(at->cell.node)->note = new_reason(at->ref, "it is resized here", NULL, NULL);
    }
    if (kind == LIB_GROUP && function->program->has_current_group)
        escape(graph, at->cell,
               new_reason(at->ref,
                          "the program calls pol_group_current, which can lead to any group",
                          "pass the group to its members as an argument", NULL));
}

static bool is_small(const struct value *at)
{
    enum library_kind kind = at->library->kind;
    int64_t count = kind == LIB_LIBC_CALLOC ? size_argument(at->ref, 1) : 1;
    return kind != LIB_LIBC_REALLOC && count <= LARGEST_SMALL_ITEM &&
           count * size_argument(at->ref, 0) <= LARGEST_SMALL_ITEM;
}

static void model_malloc(struct function *function, struct value *at)
{
    enum library_kind kind = at->library->kind;
    bool is_inferred = function->program->options.malloc;
    if (kind != LIB_LIBC_FREE) {
        at->cell = new_cell(&function->graph, POINTER | LIBC | (is_small(at) ? 0 : SIZABLE));
        at->allocates = true;
        mark_origin(&function->graph, at->cell);
        if (is_inferred)
            add_event(function, at, at->cell, USES_SLOT | ALLOCATES);
    }
    if (kind == LIB_LIBC_REALLOC)
        unify(&function->graph, at->cell, argument(function, at, 0));
    if (is_inferred && (kind == LIB_LIBC_REALLOC || kind == LIB_LIBC_FREE))
        add_event(function, at, argument(function, at, 0), USES_SLOT | FREES);
}

/* ---- Containers ---- */

static void model_slice(struct function *function, struct value *at)
{
    struct graph *graph = &function->graph;
    enum library_kind kind = at->library->kind;
    if (kind == LIB_SLICE_AT) {
        at->cell = pointer_at(graph, argument(function, at, 0), WORD);
        add_stride(graph, at->cell,
                   size_argument(at->ref, 0) < UNBOUNDED ? size_argument(at->ref, 0) : 1);
        return;
    }
    LLVMValueRef type = pointer_argument(at->ref, 2);
    int64_t size = size_of_type(type);
    struct cell slice = argument(function, at, kind == LIB_SLICE_APPEND);
    struct cell items = kind == LIB_SLICE_CUT ? pointer_at(graph, argument(function, at, 1), WORD)
                                              : allocate_in(function, at, kind == LIB_SLICE_MAKE);
    store_pointer(graph, slice, WORD, items);
    if (kind != LIB_SLICE_MAKE)
        add_stride(graph, items, size ? size : 1);
    if (kind != LIB_SLICE_CUT)
        mark_type(graph, items, type, true);
    if (kind != LIB_SLICE_APPEND)
        return;
    struct cell elements = argument(function, at, 3);
    if (number_argument(at->ref, 0, 0) != 1)
        add_stride(graph, elements, size ? size : 1);
    copy_bytes(graph, items, elements, size ? size : UNBOUNDED);
}

static struct cell part_of_map(struct graph *graph, struct cell map, int64_t offset)
{
    struct cell part = pointer_at(graph, cell_plus(map, offset), WORD);
    set_owner(graph, part, map.node);
    return part;
}

static void model_map(struct function *function, struct value *at)
{
    struct graph *graph = &function->graph;
    enum library_kind kind = at->library->kind;
    if (kind == LIB_MAP_NEW) {
        at->cell = allocate_in(function, at, 0);
        mark_type(graph, part_of_map(graph, at->cell, 0), pointer_argument(at->ref, 1), false);
        return;
    }
    struct cell map = argument(function, at, 0), values = part_of_map(graph, map, 0);
    if (kind == LIB_MAP_NEXT) {
        struct cell entry = argument(function, at, 1);
        store_pointer(graph, entry, WORD, values);
        number_at(graph, cell_plus(entry, offsetof(pol_map_entry, integer)), WORD);
        store_pointer(graph, cell_plus(entry, offsetof(pol_map_entry, key)), WORD,
                      part_of_map(graph, map, MAP_KEYS));
        number_at(graph, part_of_map(graph, map, MAP_KEYS), UNBOUNDED);
    } else if (kind == LIB_MAP_STORE) {
        copy_bytes(graph, values, argument(function, at, 2), size_argument(at->ref, 1));
    } else {
        at->cell = values;
    }
    if (kind == LIB_MAP_STORE || kind == LIB_MAP_INSERT) {
        add_event(function, at, map, ALLOCATES);
        at->allocates = true;
    }
}

/* ---- Channels ---- */

static void model_transfer(struct function *function, struct value *at)
{
    struct graph *graph = &function->graph;
    struct cell message = message_of(graph, argument(function, at, 0));
    struct cell variable = argument(function, at, 1);
    int64_t size = number_argument(at->ref, 0, UNBOUNDED);
    size = size == (int64_t)POL_IMPL_POINTER_SIZE ? WORD : size_argument(at->ref, 0);
    bool sends = at->library->kind == LIB_SEND;
    graph->how = sends ? "it is sent here" : "it meets what is received here";
    copy_bytes(graph, sends ? message : variable, sends ? variable : message, size);
    add_event(function, at, message, sends ? SENDS : RECEIVES);
}

/* For the calls that we do not turn into gives. */
static void share_messages(struct graph *graph, struct cell channel, struct cell variable)
{
    struct cell message = message_of(graph, channel);
    graph->how = "it goes through a channel here";
    unify(graph, message, variable);
    add_flags(message, TIED);
    if (message.node)
        root_of(message.node)->note =
            new_reason(graph->here, "the channel is in a select or a batch here", NULL, NULL);
}

static void model_select(struct function *function, struct value *at)
{
    struct graph *graph = &function->graph;
    struct cell cases = argument(function, at, 0);
    int64_t count = size_argument(at->ref, 0);
    if (count > MOST_SELECT_CASES) {
        add_stride(graph, cases, sizeof(pol_case));
        count = 1;
    }
    for (; count > 0; count--, cases.offset += (int64_t)sizeof(pol_case)) {
        share_messages(graph, pointer_at(graph, cases, WORD),
                       pointer_at(graph, cell_plus(cases, offsetof(pol_case, value)), WORD));
        escape(graph, pointer_at(graph, cell_plus(cases, offsetof(pol_case, region)), WORD),
               new_reason(at->ref, "its region is given by hand here", "send it instead", NULL));
    }
}

static void model_batch(struct function *function, struct value *at)
{
    int64_t size = number_argument(at->ref, 0, 1);
    size = size == (int64_t)POL_IMPL_POINTER_SIZE ? WORD : size > 0 && size < UNBOUNDED ? size : 1;
    add_stride(&function->graph, argument(function, at, 1), size);
    share_messages(&function->graph, argument(function, at, 0), argument(function, at, 1));
}

/* ---- The letters of library.h ---- */

static const char *constant_string(LLVMValueRef global)
{
    size_t length;
    if (!LLVMIsAGlobalVariable(global) || !LLVMIsGlobalConstant(global) ||
        !has_local_linkage(global))
        return NULL;
    LLVMValueRef text = LLVMGetInitializer(global);
    if (!LLVMIsAConstantDataArray(text) || !LLVMIsConstantString(text))
        return NULL;
    const char *string = LLVMGetAsString(text, &length);
    return memchr(string, '\0', length) ? string : NULL;
}

/* Whether the format prints strings with all of `count` pointers, or scans into them all. */
static bool hides_no_pointer(const char *format, size_t count, bool scans)
{
    size_t strings = 0;
    for (; format && (format = strchr(format, '%')); format += *format != '\0') {
        format += 1 + strspn(format + 1, "0123456789$*.-+ #'hlLjztq");
        if (*format == 'p' || (scans && *format == 'm'))
            return false;
        strings += *format == 's';
        if (!strchr(format + (*format != '\0'), '%'))
            return scans || strings == count;
    }
    return count == 0;
}

static void model_format(struct function *function, struct value *at, unsigned index, bool scans)
{
    size_t count = 0;
    while (pointer_argument(at->ref, index + 1 + count))
        count++;
    bool is_plain =
        hides_no_pointer(constant_string(pointer_argument(at->ref, index)), count, scans);
    for (unsigned i = index + 1; i <= index + count; i++) {
        if (!is_plain)
            escape(&function->graph, argument(function, at, i),
                   new_reason(at->ref, "its address may be printed or scanned here",
                              "use a constant format, without %p", NULL));
        else if (scans)
            number_at(&function->graph, argument(function, at, i), 1);
    }
}

static void model_letter(struct function *function, struct value *at, unsigned index, char letter)
{
    struct graph *graph = &function->graph;
    struct cell cell = argument(function, at, index);
    if (letter == 'b' || letter == 'a' || letter == 'i')
        number_at(graph, cell, UNBOUNDED);
    if (letter == 'i')
        add_stride(graph, cell, 1);
    if ((letter == 'a' || letter == 'i' || letter == 'r') && is_pointer_type(LLVMTypeOf(at->ref)))
        at->cell = cell;
    if (letter == 'n' && cell.node) {
        add_stride(graph, argument(function, at, 0), 1);
        store_pointer(graph, cell, WORD, argument(function, at, 0));
    }
    if (letter == 'f' || letter == 's')
        model_format(function, at, index, letter == 's');
    if (letter == 'e')
        escape(graph, cell,
               new_reason(
                   at->ref,
                   lasting_text("it is passed to '%s' here", name_of(LLVMGetCalledValue(at->ref))),
                   "allocate it where it is used", NULL));
}

static void model_plain_result(struct function *function, struct value *at)
{
    if (at->cell.node || !has_pointers(function->program, LLVMTypeOf(at->ref)))
        return;
    const char *name = name_of(LLVMGetCalledValue(at->ref));
    at->cell = escaped_cell(
        &function->graph,
        at->library->kind == LIB_EXPLICIT
            ? new_reason(at->ref, lasting_text("that is in the region that '%s' gives here", name),
                         "allocate that with POL_AUTO too", NULL)
            : new_reason(at->ref, lasting_text("that comes from '%s' here", name),
                         "make a copy of that", NULL));
}

void model_library_call(struct function *function, struct value *at)
{
    struct graph *graph = &function->graph;
    graph->how = "it is copied or stored here";
    for (unsigned i = 0; at->library->pointers[i]; i++)
        model_letter(function, at, i, at->library->pointers[i]);
    switch (at->library->kind) {
    case LIB_JUMP:
        at->may_jump = at->allocates = true;
        break;
    case LIB_PLAIN:
    case LIB_EXPLICIT:
        model_plain_result(function, at);
        break;
    case LIB_AUTO:
        model_auto(function, at);
        break;
    case LIB_NEW ... LIB_REALLOC:
        model_allocation(function, at);
        break;
    case LIB_SLICE_MAKE ... LIB_SLICE_APPEND:
        model_slice(function, at);
        break;
    case LIB_MAP_NEW ... LIB_MAP_NEXT:
        model_map(function, at);
        break;
    case LIB_SEND:
    case LIB_RECEIVE:
        model_transfer(function, at);
        break;
    case LIB_EXCHANGE_MANY:
        model_batch(function, at);
        break;
    case LIB_SELECT:
        model_select(function, at);
        break;
    case LIB_START ... LIB_SEARCH:
        model_with_callback(function, at);
        break;
    case LIB_COPY:
        copy_bytes(graph, argument(function, at, 0), argument(function, at, 1),
                   size_argument(at->ref, 0));
        break;
    case LIB_FILL:
        if (number_argument(at->ref, 0, 1) != 0)
            number_at(graph, argument(function, at, 0), size_argument(at->ref, 1));
        break;
    case LIB_LIBC_MALLOC ... LIB_LIBC_FREE:
        model_malloc(function, at);
    }
}
