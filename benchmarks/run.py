#!/usr/bin/env python3
"""Whole programs beside the same rules in Ascent, a Datalog compiled ahead of time.

Times are of whole processes: reading, compiling and running for slog-jit; reading and running for Ascent.
"""

import argparse
import statistics
import sys

from harness import WORKLOADS, Command, baseline, binary, facts, heading, program, race, row


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME[=DIR]", help=f"{', '.join(WORKLOADS)}; DIR is your own data")
    parser.add_argument("--runs", type=int, default=1, help="keep the fastest of this many")
    against = parser.add_mutually_exclusive_group()
    against.add_argument("--threads", type=int, metavar="N", help="compare N threads with one")
    against.add_argument("--mpi", type=int, metavar="N", help="compare N separate MPI ranks with one")
    chosen = parser.parse_args()
    if unknown := [name for name in chosen.names if name.partition("=")[0] not in WORKLOADS]:
        parser.error(f"there is no workload {unknown[0]}")
    return chosen


def rivals(chosen: argparse.Namespace, rules: str, recipe: str) -> list[Command]:
    ours: Command = [binary(bool(chosen.mpi)), program(rules), "-F", facts(recipe)]
    if chosen.threads:
        return [[*ours, f"-j{count}"] for count in (chosen.threads, 1)]
    if chosen.mpi:
        return [["mpirun", "--oversubscribe", "-np", str(count), *ours, "-j1"] for count in (chosen.mpi, 1)]
    return [[*ours, "-j1"], [baseline(), rules, facts(recipe)]]


def main() -> None:
    chosen, speeds, memories = options(), [], []
    heading("Workload", "Seconds", "MB", "Rival's seconds", "Rival's MB", "Speed", "Memory")
    for name, _, own_data in (name.partition("=") for name in chosen.names or WORKLOADS):
        rules, recipe = WORKLOADS[name]
        ours, rival = race(rivals(chosen, rules, own_data or recipe), chosen.runs)
        if not rival.sizes().items() <= ours.sizes().items():
            sys.exit(f"{name}: the sizes differ: {ours.sizes()} against {rival.sizes()}")
        speeds.append(rival.seconds / ours.seconds)
        memories.append(ours.megabytes / rival.megabytes)
        row(name, ours.seconds, round(ours.megabytes), rival.seconds, round(rival.megabytes), speeds[-1], memories[-1])
    row("geometric mean", "", "", "", "", statistics.geometric_mean(speeds), statistics.geometric_mean(memories))


if __name__ == "__main__":
    main()
