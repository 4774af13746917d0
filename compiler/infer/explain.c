/* --explain: for each allocation, a remark in the form of a compiler's diagnostic for each fate
 * that its callers give it, with notes on where and why. */
#include "compiler/infer/plan.h"

#include <polder/region.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    MOST_FATES = 8,
    MOST_NOTES = 12,
    MOST_RELEASES = 4
};

struct place {
    const char *file;
    unsigned file_length, line, column;
};

struct site {
    const struct function *function;
    const struct value *value;
    struct place place;
};

struct explainer {
    const struct site *site;
    const char *what, *elsewhere; /* "this allocation", and "stays in pol_global()" */
    struct map seen;              /* nodes, slots and reasons */
    unsigned fates;
    const struct function *giver; /* the first on the way that may give the item away */
    const struct slot *given;
    const struct young *young; /* the last on the way */
    struct place last_note;
    const char *last_text;
};

static struct place place_of(LLVMValueRef value)
{
    struct place place = {0};
    if (value) {
        place.file = LLVMGetDebugLocFilename(value, &place.file_length);
        place.line = LLVMGetDebugLocLine(value);
        place.column = LLVMGetDebugLocColumn(value);
    }
    return place;
}

static bool is_users(struct place place)
{
    static const char *const headers[] = {"/polder/routine.h", "/polder/channel.h",
                                          "/polder/slice.h", "/polder/map.h", "/polder/alloc.h"};
    for (size_t i = 0; place.line && i < sizeof headers / sizeof *headers; i++) {
        if (memmem(place.file, place.file_length, headers[i], strlen(headers[i])))
            return false;
    }
    return place.line != 0;
}

/* The place of the instruction, or of the nearest that has one. */
static struct place place_near(const struct function *function, const struct value *value)
{
    for (const struct value *at = value; at < function->values + value->block->end; at++) {
        if (LLVMGetDebugLocLine(at->ref))
            return place_of(at->ref);
    }
    while (value > function->values + function->parameter_count && !LLVMGetDebugLocLine(value->ref))
        value--;
    return place_of(value->ref);
}

const char *region_name(const struct function *function, const struct slot *slot)
{
    struct place place = place_of(slot->first_use ? slot->first_use->ref : NULL);
    if (!place.line)
        return function->name;
    const char *line = lasting_text(":%u", place.line), *end = place.file + place.file_length;
    const char *start = end;
    while (start > place.file && start[-1] != '/' &&
           (size_t)(end - start) + strlen(line) + 1 < POL_REGION_NAME_SIZE)
        start--;
    return lasting_text("%.*s%s", (int)(end - start), start, line);
}

static void say(struct place place, const char *kind, const char *text)
{
    if (place.line)
        (void)fprintf(stderr, "%.*s:%u:%u: %s: %s\n", (int)place.file_length, place.file,
                      place.line, place.column ? place.column : 1, kind, text);
    else
        (void)fprintf(stderr, "polder cc: %s: %s\n", kind, text);
}

static void note(struct explainer *explainer, struct place place, const char *text)
{
    bool is_repeated = explainer->last_text && strcmp(explainer->last_text, text) == 0 &&
                       place.line == explainer->last_note.line &&
                       place.file == explainer->last_note.file;
    if (!is_users(place) || is_repeated)
        return;
    explainer->last_note = place;
    explainer->last_text = text;
    say(place, "note", text);
}

/* Returns false if this fate has been told, or too many have. */
static bool remark(struct explainer *explainer, const void *fate, const char *text)
{
    if (!map_put(&explainer->seen, fate, explainer, explainer) || explainer->fates++ >= MOST_FATES)
        return false;
    explainer->last_note = explainer->site->place;
    explainer->last_text = NULL;
    say(explainer->site->place, "remark", lasting_text("%s %s", explainer->what, text));
    return true;
}

/* Of a long chain, the middle is left out. */
static void tell(struct explainer *explainer, const struct reason *why)
{
    for (unsigned count = 0; why; why = why->cause, count++) {
        struct place place = place_of(why->place);
        if (why->cause && count >= MOST_NOTES)
            continue;
        note(explainer, why->cause || is_users(place) ? place : explainer->last_note, why->text);
        if (why->advice)
            say(explainer->last_note, "note", lasting_text("to keep it local, %s", why->advice));
    }
}

static void tell_releases(struct explainer *explainer, const struct function *function,
                          const struct slot *slot)
{
    unsigned count = 0;
    FOR_EACH (const struct release *, release, &function->releases) {
        const struct value *at =
            release->after ? release->after : &function->values[release->block->after_phis];
        bool is_fatal = function->values[release->block->end - 1].opcode == LLVMUnreachable;
        if (release->bits & slot->bits && !is_fatal && count++ < MOST_RELEASES)
            note(explainer, place_near(function, at),
                 release->after && at->opcode != LLVMRet ? "it is released after this"
                                                         : "it is released here");
    }
    FOR_EACH (const struct call *, call, &function->calls) {
        for (unsigned i = 0; i < call->callee->granted_count; i++) {
            if (call->grants[i] == slot)
                note(explainer, place_of(call->at->ref),
                     lasting_text("'%s' may release it sooner", call->callee->name));
        }
    }
}

static void explain_parcel(struct explainer *explainer, const struct function *owner,
                           const struct parcel *parcel)
{
    const struct function *function = explainer->giver ? explainer->giver : owner;
    const struct slot *slot = explainer->giver ? explainer->given : &parcel->slot;
    if (!remark(explainer, slot,
                lasting_text("is in the %sregion \"%s\", one for each message",
                             parcel->slot.flags & GROWS_GIVEN ? "collected " : "",
                             region_name(function, slot))))
        return;
    if (slot->first_use)
        note(explainer, place_of(slot->first_use->ref),
             lasting_text("'%s' makes the region here", function->name));
    FOR_EACH (const struct event *, event, &function->events) {
        const struct parcel *sent = event->kinds & SENDS ? root_of(event->node)->plan.parcel : NULL;
        if (sent && &sent->slot == slot)
            note(explainer, place_of(event->at->ref),
                 "this send gives it away, and the last receiver releases it");
    }
}

static void tell_merges(struct explainer *explainer, const struct young *young)
{
    note(explainer, place_of(young->call->at->ref),
         "what this call returns has a region of its own at first");
    FOR_EACH (const struct value *, merge, &young->merges)
        note(explainer, place_near(young->call->caller, merge),
             "that is merged into the other if it gets here");
}

static void explain_slot(struct explainer *explainer, const struct function *function,
                         const struct node *node)
{
    const struct slot *slot = node->plan.slot;
    bool is_collected = slot->kind == SLOT_REGION && slot->flags & GROWS;
    if (!remark(explainer, slot,
                lasting_text("is in the %sregion \"%s\"", is_collected ? "collected " : "",
                             region_name(function, slot))))
        return;
    if (slot->first_use)
        note(explainer, place_of(slot->first_use->ref),
             lasting_text("'%s' makes the region here, or at a later first use", function->name));
    tell_releases(explainer, function, slot);
    if (explainer->young && takes_merges(slot))
        tell_merges(explainer, explainer->young);
    if (slot->flags & SHARED || node->plan.parcel)
        note(explainer, explainer->last_note, "goroutines that share it hold it until they end");
    if (is_collected && slot->note)
        note(explainer, place_of(slot->note->place),
             lasting_text("it is collected because %s", slot->note->text));
    const struct reason *tie = node->plan.parcel ? node->plan.parcel->slot.note : NULL;
    if (tie)
        note(explainer, place_of(tie->place),
             lasting_text("sends cannot give it away, because %s", tie->text));
}

static void explain_libc(struct explainer *explainer, const struct function *function,
                         const struct node *node)
{
    if (!remark(explainer, node->flags & WASTEFUL && node->note ? (const void *)node->note : node,
                explainer->elsewhere))
        return;
    if (node->flags & WASTEFUL)
        tell(explainer, node->note);
    else
        tell(explainer, new_reason(function->ref, "it is shared with another goroutine",
                                   "allocate it with POL_AUTO", NULL));
}

static bool is_called_by_trampoline(const struct function *function)
{
    size_t uses = 0;
    for (LLVMUseRef use = LLVMGetFirstUse(function->ref); use; use = LLVMGetNextUse(use))
        uses++;
    return !has_local_linkage(function->ref) || uses > function->incoming.count;
}

static void explain_node(struct explainer *explainer, const struct function *function,
                         struct node *node);

static void explain_callers(struct explainer *explainer, const struct function *function,
                            const struct node *node)
{
    bool is_giver = !explainer->giver && given_with(node);
    if (is_giver) {
        explainer->giver = function;
        explainer->given = &given_with(node)->slot;
    }
    const struct young *young = explainer->young;
    /* A region is told of once, so the ways to it that have more to tell go first. */
    for (int is_young = 1; is_young >= 0; is_young--) {
        FOR_EACH (const struct call *, call, &function->incoming) {
            explainer->young = call->young ? call->young : young;
            if ((call->young != NULL) == is_young)
                explain_node(explainer, call->caller, call->nodes[node->image->index]);
        }
    }
    explainer->young = young;
    if (is_giver)
        explainer->giver = NULL;
    if (is_called_by_trampoline(function) && remark(explainer, function, explainer->elsewhere))
        tell(explainer,
             new_reason(function->ref,
                        lasting_text("it outlives a call of '%s' from code that polder cc cannot "
                                     "see, or through a pointer",
                                     function->name),
                        "call the function only by name, from code that is linked with it", NULL));
}

static void explain_node(struct explainer *explainer, const struct function *function,
                         struct node *node)
{
    node = placement(node);
    if (!map_put(&explainer->seen, node, NULL, explainer) || explainer->fates > MOST_FATES)
        return;
    if (!is_followed(node)) {
        if (remark(explainer, node->why ? (const void *)node->why : node, explainer->elsewhere))
            tell(explainer, node->why);
    } else if (node->plan.is_external && !(node->flags & WASTEFUL)) {
        explain_callers(explainer, function, node);
    } else if (given_with(node)) {
        explain_parcel(explainer, function, given_with(node));
    } else if (node->plan.slot) {
        explain_slot(explainer, function, node);
    } else {
        explain_libc(explainer, function, node);
    }
}

static void explain_site(const struct site *site, bool is_auto)
{
    struct explainer explainer = {
        .site = site,
        .what = is_auto ? "this allocation"
                        : lasting_text("this %s", name_of(LLVMGetCalledValue(site->value->ref))),
        .elsewhere = is_auto ? "stays in pol_global()" : "is left to libc"};
    const struct value *value = site->value;
    explain_node(&explainer, site->function,
                 value->events ? value->events->node : value->cell.node);
    if (!explainer.fates)
        remark(&explainer, site, "is never reached");
    if (explainer.fates > MOST_FATES)
        say(site->place, "note", "other callers give it yet other fates");
    map_free(&explainer.seen);
}

static int by_place(const void *a, const void *b)
{
    struct place first = (*(struct site *const *)a)->place,
                 second = (*(struct site *const *)b)->place;
    unsigned length =
        first.file_length < second.file_length ? first.file_length : second.file_length;
    int order = length ? memcmp(first.file, second.file, length) : 0;
    return order ? order
           : first.file_length != second.file_length
               ? (int)first.file_length - (int)second.file_length
           : first.line != second.line ? (int)first.line - (int)second.line
                                       : (int)first.column - (int)second.column;
}

void explain_program(const struct program *program)
{
    struct list sites = {0};
    FOR_EACH (const struct function *, function, &program->functions) {
        for (unsigned i = function->parameter_count; i < function->value_count; i++) {
            const struct value *value = &function->values[i];
            const struct library_function *known =
                is_call(value->ref) ? library_function_for(function->program, value->ref) : NULL;
            if (!known ||
                (known->kind != LIB_AUTO && !(program->options.malloc && is_libc_allocator(known))))
                continue;
            struct site *site = lasting(1, sizeof *site);
            *site = (struct site){function, value, place_of(value->ref)};
            list_add(&sites, site);
        }
    }
    if (sites.count)
        qsort(sites.items, sites.count, sizeof(void *), by_place);
    FOR_EACH (const struct site *, site, &sites)
        explain_site(site, library_function_for(site->function->program, site->value->ref)->kind ==
                               LIB_AUTO);
    list_free(&sites);
}
