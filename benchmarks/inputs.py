"""Makes the fact files of each workload, the same every time."""

import random
from collections import defaultdict
from collections.abc import Callable

from c_program import c_program
from tables import Row, Tables


def ring(nodes: int) -> Tables:
    return {"edge": [(n, (n + 1) % nodes) for n in range(nodes)]}


def hub(spokes: int) -> Tables:
    """A chain whose every node also has an edge to and from node 0."""
    return {"edge": [edge for n in range(1, spokes + 1) for edge in ((0, n), (n, 0), (n, n + 1))]}


def social(nodes: int) -> Tables:
    """Preferential attachment, with the nodes then shuffled and each edge pointing to the higher."""
    rng, ends, names = random.Random(1), [0], list(range(nodes))
    rng.shuffle(names)
    edges: set[Row] = set()
    for node in range(1, nodes):
        for other in [rng.choice(ends) for _ in range(7)]:
            edges.add(tuple(sorted((names[node], names[other]))))
            ends += [node, other]
    return {"edge": sorted(edges)}


def mesh(side: int) -> Tables:
    """A slab of cubic cells, six deep, with a few missing."""
    rng = random.Random(1)
    cells = [(x, y, z) for z in range(6) for y in range(side) for x in range(side) if rng.random() < 0.95]
    number = {cell: n for n, cell in enumerate(cells)}
    onward = [((x, y, z), to) for x, y, z in cells for to in ((x + 1, y, z), (x, y + 1, z), (x, y, z + 1))]
    return {"edge": [(number[cell], number[to]) for cell, to in onward if to in number]}


def pointers(values: int) -> Tables:
    """Short chains of assignments, a few of them from values that the whole program shares."""
    rng = random.Random(1)
    sources = [rng.randrange(4) if rng.random() < 0.03 else max(0, v - rng.randint(1, 9)) for v in range(values)]
    assign: list[Row] = [(source, v) for v, source in enumerate(sources) if rng.random() < 0.75]
    return {"assign": assign, "deref": [(v, v + 1) for v in range(0, values - 1, 2) if rng.random() < 0.015]}


def function_body(points: int) -> Tables:
    """Control flow with branches and short loops, and the uses and moves of its variables."""
    rng = random.Random(1)
    tables: Tables = defaultdict(list)
    for p in range(points - 1):
        jumps = [min(points - 1, max(0, p + rng.randint(-10, 40)))] if rng.random() < 0.1 else []
        tables["cfg_edge"] += [(f"p{p}", f"p{q}") for q in [p + 1, *jumps]]
    for v in range(points // 20):
        born = rng.randrange(points - 200)
        for relation, kind, at in [
            ("var_defined_at", "v", born),
            ("var_used_at", "v", born + rng.randint(1, 99)),
            ("path_assigned_at_base", "mp", born),
            ("path_accessed_at_base", "mp", born + rng.randint(1, 99)),
            ("path_moved_at_base", "mp", born + rng.randint(90, 199)),
        ]:
            tables[relation].append((f"{kind}{v}", f"p{at}"))
        tables["child_path"] += [(f"mp{v}", f"mp{v - 1}")] if v % 10 == 1 else []
    return tables


def typing(keystrokes: int) -> Tables:
    """Mostly typing onward, with jumps of the cursor. Most of the text is deleted in the end."""
    rng = random.Random(1)
    cursors = [rng.randrange(t) if rng.random() < 0.02 else t - 1 for t in range(1, keystrokes)]
    insert: list[Row] = [(t, 0, after, 0) for t, after in enumerate(cursors, 1)]
    return {"insert": insert, "remove": [(t, 0) for t in range(1, keystrokes) if t % 2000 > 4]}


def worst_case_term(size: int, padding: int) -> Tables:
    """Van Horn's worst case for k-CFA: `size` variables, each bound to two closures,
    all free in one lambda that sits under `padding` calls which wash out the context."""
    rows: Tables = {"var-node": [], "lam-node": [], "app-node": []}

    def node(kind: str, *fields: int | str) -> int:
        number = sum(map(len, rows.values()))
        rows[f"{kind}-node"].append((number, *fields))
        return number

    def identity(name: str) -> int:
        return node("lam", name, node("var", name))

    term = node("var", "w")
    for i in range(size):
        term = node("app", term, node("var", f"z{i}"))
    term = node("lam", "w", term)
    for _ in range(padding):
        term = node("app", node("lam", "x", term), identity("x"))
    for i in reversed(range(size)):
        first, second = (node("app", node("var", f"f{i}"), identity(name)) for name in "ab")
        both = node("app", node("lam", f"unused{i}", first), second)
        term = node("app", node("lam", f"f{i}", both), node("lam", f"z{i}", term))
    return rows | {"root": [(term,)]}


def objects(classes: int) -> Tables:
    """An object-oriented program, in packages of twelve classes that mostly keep to themselves."""
    rng, sites = random.Random(1), 0
    tables: Tables = defaultdict(list, entry=[(m,) for m in range(0, 6 * classes, 12)])

    def near(t: int) -> int:
        return t // 12 * 12 + rng.randrange(12) if rng.random() < 0.998 else rng.randrange(classes)

    for t in range(classes):
        tables["extends"] += [(t, rng.randrange(t // 12 * 12, t))] if t % 12 else []
        for m, signature in enumerate(rng.sample(range(t // 12 * 10, t // 12 * 10 + 10), 6), 6 * t):
            variables = range(20 * m, 20 * m + 20)
            tables["declares"].append((t, signature, m))
            tables["this"].append((m, variables[0]))
            tables["formal"] += [(m, i, variables[i]) for i in (1, 2)]
            tables["returns"].append((m, rng.choice(variables[3:])))
            for to in variables[3:]:
                a, b, field = rng.randrange(20 * m, to), rng.randrange(20 * m, to), near(t) * 2 + rng.randrange(2)
                kinds: dict[str, tuple[float, Row]] = {
                    "alloc": (18, (to, to, m)),
                    "move": (25, (to, a)),
                    "cast": (4, (to, a, near(t))),
                    "load": (14, (to, a, field)),
                    "store": (8, (a, field, b)),
                    "array_load": (1, (to, a)),
                    "array_store": (0.3, (a, b)),
                    "static_load": (2, (to, field, m)),
                    "static_store": (1, (field, a)),
                    "static_call": (5, (sites, 6 * near(t) + rng.randrange(6), m)),
                    "virtual_call": (12, (sites, a, near(t) // 12 * 10 + rng.randrange(10), m)),
                    "throw": (0.2, (a, m)),
                    "catch": (0.5, (m, near(t), to)),
                }
                [kind] = rng.choices(list(kinds), [weight for weight, _ in kinds.values()])
                tables[kind].append(kinds[kind][1])
                tables["heap_type"] += [(to, near(t))] if kind == "alloc" else []
                if kind.endswith("call"):
                    tables["actual"] += [(sites, 1, b), (sites, 2, rng.randrange(20 * m, to))]
                    tables["result"].append((sites, to))
                    sites += 1
    return tables


def skewed(rows: int) -> Tables:
    """Key 0 holds half the rows of `owns`."""
    rng = random.Random(1)
    owns: list[Row] = [(0 if item % 2 else rng.randrange(1, rows // 20), item) for item in range(rows)]
    return {"owns": owns, "lives": [(owner, owner % 100) for owner in range(rows // 20)]}


def both_ways(pairs: list[tuple[int, int]], rng: random.Random) -> Tables:
    lengths = [rng.randint(1, 100) for _ in pairs]
    rows = [row for (x, y), length in zip(pairs, lengths, strict=True) for row in ((x, y, length), (y, x, length))]
    return {"road": [*sorted(rows)]}


def road_grid(side: int) -> Tables:
    """Each crossing has roads to its neighbours, of random lengths."""
    across = [(n, n + 1) for n in range(side * side) if (n + 1) % side]
    return both_ways(across + [(n, n + side) for n in range(side * (side - 1))], random.Random(1))


def road_web(nodes: int, links: int) -> Tables:
    """A few nodes have very many links."""
    rng, names = random.Random(1), list(range(nodes))
    rng.shuffle(names)
    return both_ways([(names[int(nodes * rng.random() ** 4)], rng.randrange(nodes)) for _ in range(links)], rng)


def prices(count: int, has_cents: int) -> Tables:
    """They all differ."""
    amounts = (n * 48271 % 99_999_989 for n in range(count))
    return {"price": [(n, f"{it // 100}.{it % 100:02}" if has_cents else it) for n, it in enumerate(amounts)]}


MAKERS: dict[str, Callable[..., Tables]] = {
    maker.__name__: maker
    for maker in (
        *(ring, hub, social, mesh, pointers, function_body, typing, worst_case_term, objects, c_program, skewed),
        *(road_grid, road_web, prices),
    )
}
