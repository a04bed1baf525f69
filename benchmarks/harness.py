"""Builds the programs, makes the inputs, and measures whole processes."""

import functools
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from inputs import MAKERS
from tables import write_tables

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
CACHE = ROOT / "target/benchmarks"

Command = Sequence[str | Path]

# Each workload's program, and the maker of its input with its arguments.
WORKLOADS = {
    "ring": ("tc", "ring 4001"),
    "social": ("tc", "social 12000"),
    "kcfa": ("kcfa-3", "worst_case_term 11 3"),
    "mcfa": ("mcfa-10", "worst_case_term 200 10"),
    "mesh": ("sg", "mesh 75"),
    "alias": ("alias", "pointers 40000"),
    "borrow": ("borrow", "function_body 24000"),
    "editor": ("editor", "typing 20000"),
    "triangles": ("triangles", "hub 60000"),
    "points-to": ("points-to", "objects 1200"),
    "andersen": ("andersen", "c_program 1000"),
}


@dataclass(order=True)
class Cost:
    seconds: float
    megabytes: float
    output: str = field(compare=False)

    def sizes(self) -> dict[str, int]:
        rows = (line.split("\t") for line in self.output.splitlines())
        return {name.rsplit("/", 1)[0]: int(size) for name, size in rows}


def measure(command: Command, text: str = "") -> Cost:
    """Under mpirun, the memory is that of the largest rank. Linux counts it from this script's own, of about 15 MB."""
    environment = os.environ | {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    start = time.perf_counter()
    child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)
    assert child.stdin and child.stdout
    child.stdin.write(text)
    child.stdin.close()
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        sys.exit(f"failed: {' '.join(map(str, command))}")
    return Cost(time.perf_counter() - start, usage.ru_maxrss / 1024, output)


def race(commands: Sequence[Command], runs: int) -> list[Cost]:
    """Runs the commands in turn, so that noise falls on all alike, and keeps the fastest run of each."""
    rounds = [[measure(command) for command in commands] for _ in range(runs)]
    return [min(costs) for costs in zip(*rounds, strict=True)]


@functools.cache
def binary(mpi: bool = False) -> Path:
    """`SLOG_JIT` names one that is already built."""
    if "SLOG_JIT" not in os.environ:
        subprocess.run(["cargo", "build", "-q", "--release", *["--features=mpi"] * mpi], cwd=ROOT, check=True)
    return Path(os.environ.get("SLOG_JIT", ROOT / "target/release/slog-jit"))


@functools.cache
def baseline() -> Path:
    build: Command = ["cargo", "build", "-q", "--release", "--locked", "--target-dir", CACHE / "baseline"]
    subprocess.run(build, cwd=HERE / "baseline", check=True)
    return CACHE / "baseline/release/baseline"


def program(name: str) -> Path:
    return HERE / f"programs/{name}.slog"


def facts(recipe: str) -> Path:
    """A recipe is a folder, or a maker and its arguments. Making is done apart, to keep this process small."""
    folder = Path(recipe) if Path(recipe).is_dir() else CACHE / recipe.replace(" ", "-")
    if not folder.exists():
        subprocess.run([sys.executable, __file__, folder, *recipe.split()], check=True)
    return folder


def row(*cells: object) -> None:
    """Prints a row of a Markdown table."""
    print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


if __name__ == "__main__":
    write_tables(Path(sys.argv[1]), MAKERS[sys.argv[2]](*map(int, sys.argv[3:])))
