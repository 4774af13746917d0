#!/usr/bin/env python3
"""Generates C programs that build, share, store and send pointer structures.

Each program draws a few features from its seed, so that most of its memory can still be local and a
wrong guess about one feature shows. It has one effect per statement, and goroutines take turns, so
its checksum is the same with any compiler. Run this to print the program of a seed.
"""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

MOST_NESTING = 3  # of calls that have loops of their own, whose rounds multiply
TYPES = ("Text", "Leaf", "Node", "Box")
FIELDS = {
    "Leaf": {"text": "Text"},
    "Node": {"next": "Node", "side": "Node", "leaf": "Leaf"},
    "Box": {"list": "Node", "other": "Box", "leaves[1]": "Leaf", "leaves[hash % 3]": "Leaf"},
}

# Each puts $x away, and after other statements takes it out as $y. @ is a name of its own.
CONTAINERS = {
    "cast": ("uintptr_t @ = (uintptr_t)$x;", "$y = (void *)@;"),
    "union": ("union { void *p; uintptr_t n; } @a = {$x}, @b; @b.n = @a.n;", "$y = @b.p;"),
    "bytes": ("void *@a = $x, *@b; copy_bytes(&@b, &@a, 8);", "$y = @b;"),
    "heap bytes": (
        "Pair @a = {$x, 1}, *@ = NEW(Pair); copy_bytes(@, &@a, 16); @a.pointer = 0;",
        "copy_bytes(&@a, @, 16); $y = @a.pointer;",
    ),
    "heap number": ("uintptr_t *@ = NEW_WORDS(16); @[1] = (uintptr_t)$x;", "$y = (void *)@[1];"),
    "heap words": ("void **@ = NEW_WORDS(32); @[hash & 1] = $x;", "$y = @[0] ? @[0] : @[1];"),
    "memcpy": (
        "Pair @a = {$x, 1}, *@ = NEW(Pair); memcpy(@, &@a, 16 - (hash & 8));",
        "$y = @->pointer;",
    ),
    "assignment": ("Pair @a = {$x, 1}, *@ = NEW(Pair); *@ = @a;", "@a = *@; $y = @a.pointer;"),
    "varargs": ("void *@ = last_of(2, NULL, $x);", "$y = @;"),
    "assembly": ('void *@; __asm__("" : "=r"(@) : "0"($x));', "$y = @;"),
    "library": ("void *@ = unseen_pass($x);", "$y = @;"),
    "callback": ("void *@ = unseen_call(identity, $x);", "$y = @;"),
    "static": ("static void *@; @ = $x;", "$y = @;"),
    "pointer call": ("void *(*volatile @f)(void *) = identity; void *@ = @f($x);", "$y = @;"),
    "by value": ("Wide @ = widen(pair_of($x));", "$y = narrow(@);"),
    "overwritten": (
        "void *@[2] = {0}; @[1] = $x; *(void **)&@ = NULL;",
        "$y = second_word(@);",
    ),
    "array": ("void *@[2] = {0}; @[1] = $x;", "$y = second_word(@);"),
    "neighbour": (
        "struct { void *a, *b; } *@ = NEW_WORDS(16); @->b = $x;",
        "$y = second_word(&@->a);",
    ),
    "indexed neighbour": (
        "struct { void *a, *b; } *@ = NEW_WORDS(16); @->b = $x;",
        "$y = word_at(&@->a, 1);",
    ),
    "stored neighbour": (
        "struct { void *a, *b; } *@a = NEW_WORDS(16); @a->b = $x; void **volatile @ = &@a->a;",
        "$y = @[1 + (hash == 1)];",
    ),
    "first member": (
        "Box *@ = NEW(Box); @->other = (void *)$x;",
        "$y = (void *)box_at(&@->leaves).other;",
    ),
    "tail": (
        "Box @a = {0}, *@ = NEW(Box); @a.other = (void *)$x; copy_memory(@->label, @a.label, BOX_TAIL);",
        "$y = (void *)@->other;",
    ),
    "tail of any size": (
        "Box @a = {0}, *@ = NEW(Box); @a.other = (void *)$x;"
        " memcpy(&@->label, &@a.label, BOX_TAIL - (hash == 1));",
        "$y = (void *)@->other;",
    ),
    "tail of an item": (
        "Box @a = {0}, *@ = NEW(Box); @->other = (void *)$x; memcpy(@a.label, @->label, BOX_TAIL);",
        "$y = (void *)@a.other;",
    ),
    "container_of": (
        "Box *@a = NEW(Box); @a->other = (void *)$x; char *@ = @a->label;",
        "$y = (void *)box_of_label(@)->other;",
    ),
    "difference": (
        "char *@a = COPY(\"base\"); uintptr_t @ = (uintptr_t)$x - (uintptr_t)@a;"
        " void *volatile @k = (void *)((uintptr_t)@a + @);",
        "$y = @k;",
    ),
    "printed": (
        'char @a[32]; void *@; snprintf(@a, 32, "%p", (void *)$x); sscanf(@a, "%p", &@);',
        "$y = @;",
    ),
    "atomic": (
        "void *@ = 0; __atomic_store_n(&@, (void *)$x, __ATOMIC_SEQ_CST);",
        "$y = __atomic_exchange_n(&@, 0, __ATOMIC_SEQ_CST);",
    ),
    "qsort": (
        "Pair *@ = NEW_ARRAY(Pair, 2); @[0] = (Pair){$x, 5}; qsort(@, 2, 16, by_number);",
        "$y = @[1].pointer;",
    ),
    "variable array": ("void *@[1 + (hash & 1)]; @[0] = $x;", "$y = @[0];"),
}
POLDER_CONTAINERS = {
    "explicit": (
        "pol_region *@r = pol_region_new(0); pol_region_link(@r, pol_global());"
        " Pair *@ = POL_NEW(@r, Pair); @->pointer = $x;",
        "$y = @->pointer; pol_region_release(@r);",
    ),
    "map": (
        "pol_map *@ = POL_MAP_NEW(POL_AUTO, POL_KEY_STRING, Pair); Pair @a = {$x, 1};"
        ' pol_map_put(@, pol_key_string("a key of some length"), &@a);',
        '$y = ((Pair *)pol_map_get(@, pol_key_string("a key of some length")))->pointer;',
    ),
    "map entries": (
        "pol_map *@ = POL_MAP_NEW(POL_AUTO, POL_KEY_STRING, Pair);"
        ' ((Pair *)pol_map_insert(@, pol_key_string("key"), 0))->pointer = $x;',
        "pol_map_entry @e = {0}; pol_map_next(@, &@e); see_Text(@e.key);"
        " $y = ((Pair *)@e.value)->pointer;",
    ),
    "slice": (
        "pol_slice @ = {0}; Pair @a = {$x, 1};"
        " for (int i = 0; i < 3; i++) POL_SLICE_APPEND(POL_AUTO, &@, Pair, &@a);",
        "$y = POL_SLICE_AT(POL_SLICE_CUT(@, Pair, 1, 3), Pair, 1).pointer;",
    ),
    "realloc": (
        "void **@ = NEW_WORDS(8); *@ = $x; @ = pol_realloc(POL_AUTO, @, 200);",
        "$y = @[20] ? 0 : *@;",
    ),
    "channel": (
        "pol_chan *@ = pol_chan_new(POL_AUTO, 8, 1); { void *m = $x; pol_send(@, &m); }",
        "{ void *m; pol_recv(@, &m); $y = m; }",
    ),
    "channel in transit": (
        "pol_chan *@ = pol_chan_new(POL_AUTO, 8, 1);"
        " { pol_chan *inner = filled_channel($x); pol_send(@, &inner); } churn();",
        "{ pol_chan *inner; void *m; pol_recv(@, &inner);"
        " for (int i = 0; i < 8; i++) pol_recv(inner, &m), see_Leaf(m);"
        " pol_recv(inner, &m); $y = m; }",
    ),
    "select": (
        "pol_chan *@ = pol_chan_new(POL_AUTO, 8, 1); { void *m = $x; pol_send(@, &m); }",
        "{ void *m; pol_case c[] = {POL_RECV(@, &m)}; pol_select(c, 1, POL_FOREVER); $y = m; }",
    ),
    "batch": (
        "pol_chan *@ = pol_chan_new(POL_AUTO, 8, 2);"
        " { void *m[2] = {0, $x}; pol_send_many(@, m, 2, POL_FOREVER); }",
        "{ void *m; pol_recv(@, NULL); pol_recv(@, &m); $y = m; }",
    ),
    "weak": (
        "void *@k = $x; pol_weak *@ = pol_weak_new(POL_AUTO, @k);",
        "$y = pol_weak_get(@); POL_KEEP_ALIVE(@k);",
    ),
}
MALLOC_CONTAINERS = {
    "realloc": (
        "void **@ = 0; for (int i = 0; i < 2; i++) @ = i ? @ : malloc(8); *@ = $x; @ = realloc(@, 900);",
        "$y = *@; free(@);",
    ),
}
# Each declares, with $d, a table $t of two functions, and puts $a and $b in it.
TABLES = (
    "const $d = {{0, $a}, {0, $b}};",
    "$d = {{0, $a}, {0, $b}}; $t[hash & 1].calls++;",
    "$d; $t[0].call = $a; $t[1].call = $b;",
    "$d = {{0, $a}, {0, $a}}; $t[hash & 1].call = $b;",
    "$d = {{0, $a}, {0, $a}}; ((void **)$t)[1 + (hash & 2)] = $b;",
    "$d = {{0, $a}, {0, $a}}; ((uintptr_t *)$t)[3] = (uintptr_t)$b;",
    "$d = {{0, $a}, {0, $a}}; *(void **)identity(&$t[1].call) = $b;",
    "$d = {{0, $a}, {0, $a}}; $t[1].call = unseen_pass($b);",
)
# A jump may neither enter nor leave these.
MUST_FINISH = {"variable array", "explicit"}


@dataclass
class Function:
    name: str
    result: str
    parameters: list[str]
    has_out: bool


class Program:
    def __init__(self, seed: int, with_malloc: bool, with_jumps: bool) -> None:
        self.random = random.Random(seed)
        self.name = f"program_{seed}"
        self.seed = seed
        self.count = 0
        self.definitions: list[str] = []
        self.functions: list[Function] = []
        self.lines: list[str] = []
        self.variables: list[tuple[str, str]] = []
        self.current: Function | None = None
        self.depth = 0
        self.may_break = False
        self.may_return = False
        self.budget = 0
        self.nesting = 0
        containers = CONTAINERS | (MALLOC_CONTAINERS if with_malloc else POLDER_CONTAINERS)
        self.containers = self.random.sample(sorted(containers.items()), self.random.randrange(4))
        self.types = self.random.choice([TYPES, TYPES[:3], TYPES[1:3], TYPES[2:], TYPES[:2]])
        rare: list[Callable[[], None]] = [self.keep_in_library, self.call_through_table, self.link]
        rare += [self.keep_some, self.keep_some_in_callee] * 2
        rare += [self.jump] if with_jumps else []
        if with_malloc:
            rare += [self.own_and_free] * 3
        else:
            rare += [self.start, self.pipeline] * 3
            rare += [self.from_global, self.from_global, self.from_handle, self.in_parallel]
        self.statements = [self.declare] * 3 + [self.assign, self.store, self.see, self.call] * 2
        self.statements += [self.loop, self.branch, self.leave, self.churn]
        self.statements += [self.contain] * 3 * bool(self.containers)
        self.statements += self.random.sample(rare, self.random.randrange(4))
        self.sends = not with_malloc and self.chance(4)

    # ---- Text ----

    def fresh(self, stem: str) -> str:
        self.count += 1
        return f"{stem}{self.seed}_{self.count}"

    def emit(self, line: str) -> None:
        self.lines.append("    " * (self.depth + 1) + line)

    def chance(self, one_in: int) -> bool:
        return self.random.randrange(one_in) == 0

    @contextmanager
    def scope(self, head: str, may_break: bool | None = None) -> Iterator[None]:
        known, outer = len(self.variables), self.may_break
        self.may_break = outer if may_break is None else may_break
        self.emit(head + " {")
        self.depth += 1
        yield
        self.depth -= 1
        self.emit("}")
        del self.variables[known:]
        self.may_break = outer

    @contextmanager
    def without_exits(self) -> Iterator[None]:
        saved = self.may_break, self.may_return
        self.may_break = self.may_return = False
        yield
        self.may_break, self.may_return = saved

    @contextmanager
    def definition(self, head: str, variables: list[tuple[str, str]], budget: int) -> Iterator[None]:
        saved = self.lines, self.variables, self.depth, self.current, self.budget
        self.lines, self.variables, self.depth, self.current = [], list(variables), 0, None
        self.nesting += 1
        self.budget = budget if self.nesting <= MOST_NESTING else 0
        with self.without_exits():
            yield
        self.nesting -= 1
        self.definitions.append("\n".join([f"static {head}", "{", *self.lines, "}"]))
        self.lines, self.variables, self.depth, self.current, self.budget = saved

    # ---- Values ----

    def some_type(self) -> str:
        return self.random.choice(self.types)

    def known(self, kind: str) -> str | None:
        names = [name for name, each in self.variables if each == kind]
        return self.random.choice(names[-3:] if self.chance(2) else names) if names else None

    def define(self, kind: str, expression: str) -> str:
        name = self.fresh("v")
        self.emit(f"{kind} *{name} = {expression};")
        self.variables.append((name, kind))
        return name

    def allocate(self, kind: str) -> str:
        if kind == "Text":
            return self.define(kind, f'COPY("t{self.count}")')
        if kind == "Node" and self.chance(2):
            older = self.known("Node") or "NULL"
            made = [f"cons({self.known('Leaf') or 'NULL'}, {older})", f"copy_list({older}, 3)"]
            return self.define(kind, self.random.choice([*made, "tree(1, 1)"]))
        if kind == "Leaf" and self.chance(30):
            return self.define(kind, "leaf_of_sum(2, 3, 4)")
        name = self.define(kind, f"NEW_ARRAY({kind}, 2) + 1" if self.chance(8) else f"NEW({kind})")
        self.emit(f"{name}->number = draw(99);")
        if kind == "Box":
            self.emit(f'strcpy({name}->label, "box");')
        return name

    def value(self, kind: str) -> str:
        """A variable of the type, which may be NULL."""
        old, way = self.known(kind), self.random.randrange(10)
        if old and way < 4:
            return old
        if old and way == 4:
            return self.define(kind, f"hash & 16 ? {old} : {self.known(kind)}")
        holders = [(self.known(t), f) for t, fs in FIELDS.items() for f in fs if fs[f] == kind]
        holders += [(self.known("Box"), "label")] * (kind == "Text")
        holders = [each for each in holders if each[0]]
        if holders and way < 7:
            holder, field = self.random.choice(holders)
            return self.define(kind, f"{holder} ? {holder}->{field} : NULL")
        return self.allocate(kind)

    # ---- Statements ----

    def block(self, most: int) -> None:
        for _ in range(self.random.randint(1, most)):
            if self.budget > 0 and self.depth < 4:
                self.budget -= 1
                self.random.choice(self.statements)()

    def declare(self) -> None:
        self.value(self.some_type())

    def assign(self) -> None:
        kind = self.some_type()
        target = self.known(kind)
        source = self.value(kind)
        if target and target != source:
            self.emit(f"{target} = {source};")

    def store(self) -> None:
        kind = self.random.choice([each for each in self.types if each in FIELDS])
        field, held = self.random.choice(sorted(FIELDS[kind].items()))
        holder = self.known(kind) or self.allocate(kind)
        stored = self.value(held)
        self.emit(f"if ({holder}) {holder}->{field} = {stored};")

    def see(self) -> None:
        if self.variables:
            name, kind = self.random.choice(self.variables)
            self.emit(f"see_{kind}({name});")

    def churn(self) -> None:
        self.emit("churn();")

    def link(self) -> None:
        head, node = self.value("Node"), self.value("Node")
        self.emit(f"append(&{head}, {node});")

    def loop(self) -> None:
        counter = self.fresh("i")
        with self.scope(f"for (int {counter} = 0; {counter} < 3; {counter}++)", True):
            self.block(5)

    def branch(self) -> None:
        with self.scope(f"if (draw({self.random.choice([2, 2, 5])}) == 0)"):
            self.block(3)
        if self.chance(2):
            with self.scope("else"):
                self.block(3)

    def leave(self) -> None:
        ways = ["break;", "continue;"] * self.may_break
        if self.may_return and self.current:
            ways.append(f"return {self.known(self.current.result) or 'NULL'};")
        if ways:
            self.emit(f"if (draw(3) == 0) {self.random.choice(ways)}")

    def contain(self) -> None:
        feature, (put, take) = self.random.choice(self.containers)
        kind = "Box" if feature == "container_of" else self.some_type()
        name, result = self.fresh("c"), self.define(kind, "NULL")
        with self.scope(""):
            known = len(self.variables)
            item = self.value(kind)
            self.emit(put.replace("@", name).replace("$x", item))
            del self.variables[known:]
            if feature in MUST_FINISH:
                with self.without_exits():
                    self.block(2)
            else:
                self.block(2)
            if self.chance(2):
                self.churn()
            self.emit(take.replace("@", name).replace("$y", result))
        if self.chance(2):
            self.emit(f"see_{kind}({result});")

    def keep_some(self) -> None:
        """A loop that builds trees, and keeps one or a part of it only now and then."""
        best = self.define("Node", "tree(0, 1)")
        counter = self.fresh("i")
        with self.scope(f"for (int {counter} = 0; {counter} < 4; {counter}++)", True):
            fresh = self.define("Node", f"tree(2, {counter})")
            self.block(2)
            with self.scope("if (draw(2))"):
                ways = ["$b = $f;", "$b = $f ? $f->side : 0;", "if ($b) $b->next = $f;", "append(&$b, $f);"]
                self.emit(self.random.choice(ways).replace("$b", best).replace("$f", fresh))
            self.see()
        self.emit(f"see_Node({best});")

    def keep_some_in_callee(self) -> None:
        """The same, with the loop in one function and the branch in another."""
        if self.nesting + self.depth > 2:
            return
        name, returns = self.fresh("consider"), self.chance(2)
        budget = self.random.choice([0, 2])
        with self.definition(f"Node *{name}(Node *given, int i)", [("given", "Node")], budget):
            fresh = self.define("Node", "tree(2, i)")
            self.block(2)
            ways = ["return $f;", "return $f ? $f->side : 0;"] * returns
            ways += ["if (given) given->next = $f;", "append(&given, $f);"] * (not returns)
            self.emit(f"if (draw(2)) {{ {self.random.choice(ways).replace('$f', fresh)} }}")
            self.see()
            self.emit("return given;")
        best, counter = self.define("Node", "tree(0, 1)"), self.fresh("i")
        with self.scope(f"for (int {counter} = 0; {counter} < 4; {counter}++)", True):
            self.emit(f"{best} = {name}({best}, {counter});")
            if not budget:
                self.block(2)
        self.emit(f"see_Node({best});")

    def keep_in_library(self) -> None:
        self.define("Leaf", f"unseen_swap({self.value('Leaf')})")

    def from_global(self) -> None:
        """Leaves an item of pol_global() with nothing but a new node pointing to it."""
        node = self.define("Node", "cons(leaf_in(pol_global(), draw(99)), NULL)")
        self.emit(f"churn(); see_Node({node});")

    def from_handle(self) -> None:
        region = self.random.choice(["POL_AUTO", "POL_AUTO", "hash & 4 ? POL_AUTO : pol_global()"])
        self.define("Leaf", f"leaf_in({region}, 5)")

    def in_parallel(self) -> None:
        pair = self.fresh("p")
        self.emit(f"Pair {pair} = {{{self.value('Leaf')}, 0}};")
        self.emit(f"pol_parallel_for(3, read_in_parallel, &{pair}); mix({pair}.number);")

    def own_and_free(self) -> None:
        owned, alias = self.fresh("o"), self.fresh("o")
        with self.scope(""), self.without_exits():
            self.emit(f"Node *{owned} = tree({self.random.randrange(4)}, 1), *{alias} = {owned};")
            self.block(2)
            if self.containers and self.chance(2):
                name = self.fresh("c")
                for text in self.random.choice(self.containers)[1]:
                    self.emit(text.replace("@", name).replace("$x", owned).replace("$y", alias))
            frees = self.random.choice(["free_tree", "see_and_free"])
            self.emit(f"see_Node({owned}); {frees}({alias});")

    # ---- Calls ----

    def arguments(self, function: Function) -> list[str]:
        values = [self.value(kind) for kind in function.parameters]
        return values + (["&" + self.value(function.result)] if function.has_out else [])

    def call(self) -> None:
        recursive = [self.current] if self.current and self.chance(3) else []
        if not self.functions + recursive:
            return
        function = self.random.choice(self.functions + recursive)
        arguments = ", ".join(["fuel - 1" if self.current else "2", *self.arguments(function)])
        guard = "fuel <= 0 ? NULL : " if self.current else ""
        self.define(function.result, f"{guard}{function.name}({arguments})")

    def call_through_table(self) -> None:
        kind = self.some_type()
        names = [self.fresh("t") for _ in range(2)]
        for name in names:
            with self.definition(f"{kind} *{name}({kind} *given)", [("given", kind)], 2):
                self.block(2)
                self.emit(f"return {self.value(kind)};")
        table, given = self.fresh("table"), self.value(kind)
        declared = f"static struct {{ int calls; {kind} *(*call)({kind} *); }} $t[2]"
        text = self.random.choice(TABLES).replace("$d", declared).replace("$t", table)
        self.emit(text.replace("$a", names[0]).replace("$b", names[1]))
        self.emit(f"int {table}i = draw(2);")
        self.define(kind, f"{table}[{table}i].call({given})")

    def jump(self) -> None:
        kind, thrower, catcher = self.some_type(), self.fresh("throw"), self.fresh("catch")
        head = f"void {thrower}(jmp_buf *to, {kind} *given, {kind} *volatile *out)"
        with self.definition(head, [("given", kind)], 3):
            self.block(3)
            self.emit(f"*out = {self.value(kind)};")
            self.emit("if (draw(3)) longjmp(*to, 1);")
            self.see()
        with self.definition(f"{kind} *{catcher}({kind} *given)", [("given", kind)], 0):
            before = self.allocate(kind)
            self.emit(f"jmp_buf to; {kind} *volatile out = NULL;")
            self.emit(f"if (setjmp(to)) {{ churn(); see_{kind}({before}); return out; }}")
            self.emit(f"{thrower}(&to, given, &out); return out;")
        self.define(kind, f"{catcher}({self.value(kind)})")

    def function(self) -> None:
        parameters = [self.some_type() for _ in range(self.random.randrange(4))]
        function = Function(self.fresh("f"), self.some_type(), parameters, self.chance(4))
        variables = [(f"p{index}", kind) for index, kind in enumerate(parameters)]
        declared = ["int fuel", *(f"{kind} *{name}" for name, kind in variables)]
        declared += [f"{function.result} **out"] * function.has_out
        with self.definition(f"{function.result} *{function.name}({', '.join(declared)})", variables, 7):
            self.current, self.may_return = function, True
            self.block(6)
            self.see()
            if function.has_out:
                self.emit(f"*out = {self.value(function.result)};")
            self.emit(f"return {self.value(function.result)};")
        self.functions.append(function)

    # ---- Goroutines ----

    def routine(self, name: str, types: list[str]) -> None:
        self.definitions.append(f"POL_ROUTINE({name}, {', '.join(types)});")

    def start(self) -> None:
        """A goroutine that waits at a gate, while its parent goes on and may drop what it passed."""
        kind, name = self.some_type(), self.fresh("go")
        way = self.random.choice(["value", "value", "address", "struct"])
        head = {
            "value": f"void {name}(pol_chan *gate, pol_chan *back, {kind} *given)",
            "address": f"void {name}(pol_chan *gate, pol_chan *back, {kind} **place)",
            "struct": f"void {name}(void *words)",
        }[way]
        replies = self.chance(2)
        with self.definition(head, [("given", kind)], 4):
            if way == "struct":
                self.emit("pol_chan *gate = ((void **)words)[0], *back = ((void **)words)[1];")
                self.emit(f"{kind} *given = ((void **)words)[2];")
            self.emit("pol_recv(gate, NULL);")
            if way == "address":
                with self.scope("for (int i = 0; i < 3; i++)"):
                    made = 'COPY("new")' if kind == "Text" else f"NEW({kind})"
                    self.emit(f"place[1 + (i & 1)] = {made};")
                self.emit(f"churn(); {kind} *given = *place;")
            self.block(4)
            self.emit(f"see_{kind}(given);")
            self.emit(f"{kind} *reply = {self.value(kind) if replies else 'NULL'};")
            self.emit("pol_send(back, &reply);")
        if way != "struct":
            self.routine(name, ["pol_chan *", "pol_chan *", kind + " *" + "*" * (way == "address")])
        gate, back, result = name + "gate", name + "back", self.define(kind, "NULL")
        with self.scope(""), self.without_exits():
            self.emit(f"pol_chan *{gate} = pol_chan_new(POL_AUTO, 0, 0);")
            self.emit(f"pol_chan *{back} = pol_chan_new(POL_AUTO, 8, {self.random.randrange(2)});")
            self.emit(f"pol_group *{name}group = pol_group_new(POL_AUTO);")
            known = len(self.variables)
            leaf = self.allocate("Leaf") if kind == "Node" and self.chance(2) else None
            given = self.define(kind, f"cons({leaf}, NULL)") if leaf else self.value(kind)
            self.emit({
                "value": f"POL_GO_IN({name}group, {name}, {gate}, {back}, {given});",
                "address": f"{kind} *{name}places[3] = {{{given}}};"
                f" POL_GO_IN({name}group, {name}, {gate}, {back}, {name}places);",
                "struct": f"pol_spawn(&(pol_spawn_options){{.group = {name}group}}, {name},"
                f" (void *[]){{{gate}, {back}, {given}}}, 24);",
            }[way])  # fmt: skip
            if leaf:  # so that it outlives its node here, in a region of its own
                self.emit(f"see_Leaf({leaf});")
            del self.variables[known:]
            self.block(2)
            self.emit(f"pol_close({gate}); pol_recv({back}, &{result}); pol_group_wait({name}group);")

    def producer(self, kind: str, timing: str, message: str, shared: str) -> str:
        name = self.fresh("make")
        head = f"void {name}(pol_chan *out, pol_chan *turn, {shared} *given)"
        uses_given = timing != "free" and self.chance(3)
        with self.definition(head, [("given", shared)] * uses_given, 5):
            if timing == "turns":
                self.emit("pol_recv(turn, NULL);")
            if timing != "free" and self.chance(4):
                self.allocate(kind)
            once = uses_given and self.chance(2)
            with self.scope("int i = 1;" if once else "for (int i = 0; i < 3; i++)"):
                if timing == "free":
                    item = self.define(kind, "tree(2, i)")
                else:
                    self.block(3)
                    item = self.value(kind)
                    if uses_given and shared == kind:
                        item = self.define(kind, f"i == 1 ? given : {item}")
                self.emit(f"{message} m = {f'{{{item}, i}}' if message == 'Pair' else item};")
                self.emit("pol_send(out, &m);")
                if timing == "turns":
                    self.emit("pol_recv(turn, NULL);")
                if timing != "free" and self.chance(3):
                    self.emit(f"see_{kind}({item});")
            self.emit("pol_close(out);")
        self.routine(name, ["pol_chan *", "pol_chan *", shared + " *"])
        return name

    def relay(self, message: str) -> str:
        name = self.fresh("relay")
        with self.definition(f"void {name}(pol_chan *in, pol_chan *out)", [], 0):
            self.emit(f"for ({message} m; pol_recv(in, &m) == POL_OK;) pol_send(out, &m);")
            self.emit("pol_close(out);")
        self.routine(name, ["pol_chan *", "pol_chan *"])
        return name

    def pipeline(self) -> None:
        """The producer takes turns with us, or finishes first, or runs freely and shares nothing."""
        timing = self.random.choice(["turns", "turns", "first", "free"])
        kind = "Node" if timing == "free" else self.some_type()
        message, shared = self.random.choice(["Pair", "void *"]), self.random.choice([kind, self.some_type()])
        name = self.producer(kind, timing, message, shared)
        source, turn, group = name + "out", name + "turn", name + "group"
        with self.scope(""), self.without_exits():
            capacity = 3 if timing == "first" else self.random.randrange(2)
            self.emit(f"pol_chan *{source} = pol_chan_new(POL_AUTO, sizeof({message}), {capacity});")
            self.emit(f"pol_chan *{turn} = pol_chan_new(POL_AUTO, 0, 0);")
            self.emit(f"pol_group *{group} = pol_group_new(POL_AUTO);")
            given = self.value(shared)
            self.emit(f"POL_GO_IN({group}, {name}, {source}, {turn}, {given});")
            if timing == "first":
                self.emit(f"pol_group_wait({group});")
            if self.chance(3):
                self.emit(f"pol_chan *{name}in = pol_chan_new(POL_AUTO, sizeof({message}), 1);")
                self.emit(f"POL_GO_IN({group}, {self.relay(message)}, {source}, {name}in);")
                source = name + "in"
            self.consume(source, turn if timing == "turns" else None, kind, message)
            self.emit(f"pol_group_wait({group});")

    def consume(self, source: str, turn: str | None, kind: str, message: str) -> None:
        def receive() -> str:
            variable = self.fresh("m")
            if turn:
                self.emit(f"pol_send({turn}, NULL);")
            self.emit(f"{message} {variable};")
            self.emit(f"if (pol_recv({source}, &{variable}) != POL_OK) break;")
            return self.define(kind, variable + ".pointer" * (message == "Pair"))

        with self.scope("for (;;)"):
            items = [receive() for _ in range(1 + self.chance(4))]
            self.block(3)
            for item in items:
                self.emit(f"see_{kind}({item});")

    def text(self) -> str:
        for _ in range(self.random.randrange(4)):
            self.function()
        with self.definition(f"void {self.name}(void *unused)", [], 14):
            self.block(7)
            if self.sends:
                self.pipeline()
            self.block(7)
            for _ in range(3):
                self.see()
        return "\n\n".join(self.definitions)


def batch(first_seed: int, count: int, with_malloc: bool) -> str:
    """Programs with seeds in one hundred share the choice of whether any calls longjmp."""
    seeds = range(first_seed, first_seed + count)
    programs = [Program(seed, with_malloc, seed // 100 % 3 == 0) for seed in seeds]
    parts = ["#define WITH_MALLOC"] * with_malloc + ['#include "prelude.h"']
    parts += [program.text() for program in programs]
    parts.append(
        "int main(int argc, char **argv)\n{\n"
        f"    static void (*const programs[])(void *) = {{{', '.join(p.name for p in programs)}}};\n"
        f"    return run_programs(argc, argv, programs, {count}, {first_seed});\n}}\n"
    )
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(batch(int(sys.argv[1]), 1, "--malloc" in sys.argv))
