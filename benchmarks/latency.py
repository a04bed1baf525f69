#!/usr/bin/env python3
"""From source to answer for small programs, and how the time grows with ten times the size."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from harness import ROOT, binary, facts, heading, measure, program, race, row


def many_rules(count: int) -> str:
    """Groups of four recursive rules, each group fed by the one before. Every rule fires."""
    group = """[(r{0} x y) (edge y z) --> (s{1} x z)] [(s{1} x y) (=/= x y) --> (t{1} (pair x y))]
        [(t{1} (pair x y)) ~(blocked x {1}) --> (r{1} y x)] [(r{1} x y) (edge x z) --> (s{1} z y)]\n"""
    start = "(edge 1 2) (edge 2 3) (edge 3 1) (r0 1 1) (r0 1 2) (r0 1 3) (blocked 1 0)\n"
    return start + "".join(group.format(n, n + 1) for n in range(count // 4))


def inline_facts(size: int) -> str:
    facts = (f'(node {n} (app (ref "f{n % 997}") (lam "x" (num {n}))))\n' for n in range(size // 55))
    return "".join(facts) + "[(node _ (app (ref f) _)) --> (called f)]"


def requests(count: int) -> str:
    return f"(sum-to ?do(0) 0) [(> n 0) --> (sum-to ?do(n) {{+ n {{sum-to !do({{sub1 n}})}}}})] (do-sum-to {count})"


def seconds(*arguments: str | Path) -> str:
    return f"{race([[binary(), *arguments]], 3)[0].seconds:.3f}"


def repl_addition() -> float:
    """The slowest of five new edges, each adding one path to 10 million."""
    command = [str(part) for part in (binary(), "repl", program("tc"), "-F", facts("ring 3200"))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as repl:
        assert repl.stdin and repl.stdout
        times = []
        for entry in ["(edge 0 1)", *(f"(edge -{n} -{n}0)" for n in range(1, 6))]:
            start = time.perf_counter()
            print(entry, file=repl.stdin, flush=True)
            repl.stdout.readline()
            times.append(time.perf_counter() - start)
    return max(times[1:])


def main() -> None:
    heading("Task", "Seconds")
    row("`examples/paths.slog`", seconds(ROOT / "examples/paths.slog"))
    row("`examples/types/dependent.slog`", seconds(ROOT / "examples/types/dependent.slog"))
    row("One more fact in the REPL, among 10 million", f"{repl_addition():.3f}")
    with tempfile.TemporaryDirectory() as folder:
        source, table = Path(folder) / "program.slog", Path(folder) / "edge.tsv"
        source.write_text("[(edge x _) --> (node x)]")
        with table.open("w") as file:
            file.writelines(f"{n // 8}\t{n * 7919 % 1_000_003}\n" for n in range(7_300_000))
        row("Reading 100 MB of integers (`check`)", seconds("check", source, "-F", table))
        row("Reading, storing and projecting them, on one core", seconds(source, "-F", table, "-j1"))
        written = measure([binary(), program("tc"), "-F", facts("ring 10001"), "-j1", "-D", folder])
        row(f"Deriving and writing 100 million facts, in {written.megabytes:.0f} MB", written.seconds)
        heading("Task", "Size", "Seconds", "At ten times the size")
        tasks: list[tuple[str, Callable[[int], str], int]] = [
            ("Generated rules", many_rules, 2000),
            ("Bytes of inline facts", inline_facts, 10_000_000),
            ("`!` requests, one a round", requests, 1_000_000),
        ]
        for name, make, size in tasks:
            times = []
            for scale in (1, 10):
                source.write_text(make(size * scale))
                times.append(f"{race([[binary(), source]], 3 if scale == 1 else 1)[0].seconds:.2f}")
            row(name, f"{size:,}", *times)
    hubs = [seconds(program("triangles"), "-j1", "-F", facts(f"hub {spokes}")) for spokes in (100_000, 1_000_000)]
    row("Triangles: spokes of a hub", "100,000", *hubs)


if __name__ == "__main__":
    main()
