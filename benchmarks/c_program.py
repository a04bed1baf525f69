"""Makes the facts of a well-typed program in a C-like language, for `programs/andersen.slog`."""

import itertools
import random
from collections import defaultdict

from tables import Tables

FUNCTIONS, STATEMENTS, STRUCTS, FIELDS = 40, 24, 8, 3


class Module:
    """Each module has its own struct types and functions. A struct's last field points at a function."""

    def __init__(self, tables: Tables, rng: random.Random, numbers: "itertools.count[int]") -> None:
        self.tables, self.rng, self.numbers = tables, rng, numbers
        self.fields = [[rng.randrange(STRUCTS) for _ in range(FIELDS)] for _ in range(STRUCTS)]
        # A function's type is the struct that its first parameter and its result point at.
        self.functions = [(next(numbers), at % STRUCTS) for at in range(FUNCTIONS)]
        self.code = {function: next(numbers) for function, _ in self.functions}
        tables["code"] += [(location, function) for function, location in self.code.items()]
        tables["exported"] += [(function,) for function, _ in self.functions[:STRUCTS]]
        self.globals = [self.location(struct, "global") for struct in range(STRUCTS)]
        for struct, location in enumerate(self.globals):
            tables["initial"].append((location + 1, self.globals[self.fields[struct][0]]))

    def location(self, struct: int, kind: str | None) -> int:
        location = next(self.numbers)
        self.tables["member"] += [(location, i, next(self.numbers)) for i in range(len(self.fields[struct]) + 1)]
        for relation in filter(None, (kind, "array" if self.rng.random() < 0.3 else None)):
            self.tables[relation].append((location,))
        return location

    def define(self, relation: str, *operands: int) -> int:
        """Adds a statement that sets a new variable."""
        variable = next(self.numbers)
        self.tables[relation].append((variable, *operands))
        return variable

    def function_of(self, struct: int) -> int:
        return self.rng.choice([function for function, own in self.functions if own == struct])

    def call(self, caller: int, relation: str, target: int, arguments: list[int]) -> int:
        site, result = next(self.numbers), next(self.numbers)
        for name, other in (("site", caller), (relation, target), ("result", result)):
            self.tables[name].append((site, other))
        self.tables["argument"] += [(site, i, argument) for i, argument in enumerate(arguments)]
        return result

    def body(self, function: int, own: int, library: "Module") -> None:
        rng, tables, first = self.rng, self.tables, next(self.numbers)
        tables["parameter"].append((function, 0, first))
        scope = [(first, own)]

        def fresh(struct: int) -> int:
            return self.define("address", self.location(struct, rng.choice(["heap", "heap", None])), function)

        def operand(struct: int) -> int:
            known = [variable for variable, other in scope if other == struct]
            return rng.choice(known) if known else fresh(struct)

        for _ in range(STATEMENTS):
            (pointer, struct), field, kind = rng.choice(scope), rng.randrange(FIELDS), rng.random()
            inner = self.fields[struct][field]
            if kind < 0.08:
                scope.append((fresh(inner), inner))
            elif kind < 0.10:
                scope.append((self.define("address", self.globals[inner], function), inner))
            elif kind < 0.35:
                merged = self.define("copy", pointer)
                tables["copy"] += [(merged, operand(struct))] if rng.random() < 0.4 else []
                scope.append((merged, struct))
            elif kind < 0.40:
                scope.append((self.define("arithmetic", pointer), struct))
            elif kind < 0.65:
                scope.append((self.define("load", self.define("field_address", pointer, field)), inner))
            elif kind < 0.78:
                tables["store"].append((self.define("field_address", pointer, field), operand(inner), function))
            elif kind < 0.79:
                tables["memcpy"].append((fresh(struct), pointer))
            elif kind < 0.81:
                tables["free"].append((pointer,))
            elif kind < 0.83:
                callback = self.define("address", self.code[self.function_of(struct)], function)
                tables["store"].append((self.define("field_address", pointer, FIELDS), callback, function))
            elif kind < 0.86:
                callback = self.define("load", self.define("field_address", pointer, FIELDS))
                scope.append((self.call(function, "indirect", callback, [pointer]), struct))
            elif kind < 0.99:
                scope.append((self.call(function, "direct", self.function_of(struct), [pointer]), struct))
            else:
                self.call(function, "direct", library.function_of(struct), [])
        tables["returns"].append((function, operand(own)))


def c_program(modules: int) -> Tables:
    """Each module also calls into one earlier module, for its effects."""
    tables: Tables = defaultdict(list)
    rng, numbers, made = random.Random(1), itertools.count(), list[Module]()
    for _ in range(modules):
        made.append(Module(tables, rng, numbers))
        library = rng.choice(made)
        for function, struct in made[-1].functions:
            made[-1].body(function, struct, library)
    return tables
