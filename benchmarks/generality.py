#!/usr/bin/env python3
"""Checks that speed does not hang on how a program is written, or on how its values are spelt.

Give workloads as `run.py` takes them. Each figure is a time divided by that of the workload as it stands.
"""

import random
import re
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

from harness import WORKLOADS, Command, binary, facts, heading, program, race, row
from tables import Tables, write_tables

BUILT_IN = {"or", "and", "=", "=/=", ">"}


def forms(text: str) -> list[str]:
    """Cuts text into its outermost forms and words."""
    found, depth = [""], 0
    for char in re.sub(r";.*", "", text):
        depth += (char in "([") - (char in ")]")
        if depth == 0 and char.isspace():
            found.append("")
        else:
            found[-1] += char
    return [form for form in found if form]


def disguise(name: str, seed: int) -> str:
    return name if name in BUILT_IN else f"r{zlib.crc32(f'{seed}{name}'.encode()):x}"


def shuffled(text: str, seed: int) -> str:
    """Shuffles the rules and the clauses of each body, and renames the relations."""
    rng, rules = random.Random(seed), forms(text)
    for at, rule in enumerate(rules):
        if rule.startswith("["):
            parts = forms(rule[1:-1])
            arrow = parts.index("-->")
            rules[at] = f"[{' '.join(rng.sample(parts[:arrow], arrow) + parts[arrow:])}]"
    return re.sub(r"\(([^\s()]+)", lambda tag: "(" + disguise(tag[1], seed), "\n".join(rng.sample(rules, len(rules))))


def respelt(folder: Path, spell: Callable[[int], int | str]) -> Tables:
    def cell(text: str) -> int | str:
        return spell(int(text)) if text.isdigit() else text

    lines = {file.stem: file.read_text().splitlines() for file in folder.glob("*.facts")}
    return {name: [tuple(map(cell, line.split("\t"))) for line in rows] for name, rows in lines.items()}


def compare(name: str, rules: str, folder: Path, scratch: Path) -> None:
    text = program(rules).read_text()
    commands: list[Command] = [[binary(), program(rules), "-j1", "-F", folder]]
    for seed in (1, 2, 3):
        (scratch / f"{seed}.slog").write_text(shuffled(text, seed))
        files = [f"-F{disguise(file.stem, seed)}={file}" for file in folder.glob("*.facts")]
        commands.append([binary(), scratch / f"{seed}.slog", "-j1", *files])
    # A program that orders its numbers needs them to stay numbers, and in order.
    is_ordered = "(> " in text
    spellings: list[Callable[[int], int | str]] = (
        [lambda n: n * 1_000_003] if is_ordered else [lambda n: n * 0x9E3779B97F % 2**40, lambda n: f"node-{n}"]
    )
    for number, spell in enumerate(spellings):
        write_tables(scratch / f"data{number}", respelt(folder, spell))
        commands.append([binary(), program(rules), "-j1", "-F", scratch / f"data{number}"])
    plain, *others = race(commands, 3)
    if any(sorted(other.sizes().values()) != sorted(plain.sizes().values()) for other in others):
        sys.exit(f"{name}: the sizes differ")
    ratios = [other.seconds / plain.seconds for other in others]
    row(name, f"{min(ratios[:3]):.2f} to {max(ratios[:3]):.2f}", *ratios[3:], *["does not apply"] * is_ordered)


def main() -> None:
    heading("Workload", "Shuffled and renamed, three ways", "Sparse 40-bit integers", "Strings")
    for name, _, own_data in (name.partition("=") for name in sys.argv[1:] or WORKLOADS):
        with tempfile.TemporaryDirectory() as scratch:
            compare(name, WORKLOADS[name][0], facts(own_data or WORKLOADS[name][1]), Path(scratch))


if __name__ == "__main__":
    main()
