#!/usr/bin/env python3
"""Lattices beside Ascent's and a hand-written Dijkstra, and floats beside integers. Times include reading."""

import argparse
import sys

from harness import Command, baseline, binary, facts, heading, program, race, row

GRAPHS = {"grid": "road_grid 1582", "skewed": "road_web 1000000 5000000"}


def ours(rules: str, recipe: str, threads: int) -> Command:
    return [binary(), program(rules), "-F", facts(recipe), f"-j{threads}", "--query", "(total _)"]


def lattices(runs: int) -> None:
    heading("Workload", "Seconds", "Gain from two cores", "Speed beside Ascent", "Time beside Dijkstra")
    for graph, recipe in GRAPHS.items():
        for rules in ("shortest", "components"):
            rivals = [rules, *["dijkstra"] * (rules == "shortest")]
            commands: list[Command] = [[baseline(), rival, facts(recipe)] for rival in rivals]
            one, two, ascent, *by_hand = race([ours(rules, recipe, 1), ours(rules, recipe, 2), *commands], runs)
            if any(other.output != one.output for other in (two, ascent, *by_hand)):
                sys.exit(f"{rules} on {graph}: the answers differ")
            beside = one.seconds / by_hand[0].seconds if by_hand else ""
            row(f"{rules}, {graph}", one.seconds, one.seconds / two.seconds, ascent.seconds / one.seconds, beside)


def sums(runs: int) -> None:
    heading("10 million terms", "Integers, seconds", "Floats, seconds", "Ratio")
    pairs: dict[str, list[Command]] = {
        "Read from a file": [ours("sum", f"prices 10000000 {cents}", 1) for cents in (0, 1)],
        "Computed": [[binary(), program(f"sum-{kind}"), "-j1"] for kind in ("integers", "floats")],
    }
    for name, commands in pairs.items():
        integers, floats = race(commands, runs)
        row(name, integers.seconds, floats.seconds, floats.seconds / integers.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["lattices", "sums"])
    parser.add_argument("--runs", type=int, default=1, help="keep the fastest of this many")
    chosen = parser.parse_args()
    (lattices if chosen.part == "lattices" else sums)(chosen.runs)


if __name__ == "__main__":
    main()
