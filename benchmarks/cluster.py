#!/usr/bin/env python3
"""What `--stats` counts on many in-process ranks: how even their shares are, and what that suggests of a large cluster.

Give `balance` or `projection` to run one part. After `balance`, workloads may follow as `run.py` takes them. After
`projection`, a program may follow, with its flags.
"""

import json
import math
import os
import statistics
import sys
import tempfile
from dataclasses import dataclass
from typing import Any

from harness import WORKLOADS, Command, binary, facts, heading, measure, program, row

# The projection's assumptions: a row costs what it does here, and the network is a modest InfiniBand.
SECONDS_PER_ROW, SECONDS_PER_MESSAGE, SECONDS_PER_BYTE = 30e-9, 2e-6, 1e-9
COUNTED, PROJECTED = (16, 64), (100, 200, 400, 800, 1024)


def job(rules: str, recipe: str) -> Command:
    return [program(rules), "-F", facts(recipe)]


def stats(arguments: Command, tuning: dict[str, object]) -> dict[str, list[dict[str, Any]]]:
    os.environ["SLOG_JIT_TUNING"] = json.dumps(tuning)
    with tempfile.NamedTemporaryFile() as file:
        measure([binary(), *arguments, "-j1", "--stats", file.name])
        with open(file.name) as written:
            loaded: dict[str, list[dict[str, Any]]] = json.load(written)
    return loaded


def fullest(rules: str, recipe: str, splits: bool = True) -> float:
    held = [rank["facts"] for rank in stats(job(rules, recipe), {"ranks": 8, "splits_buckets": splits})["ranks"]]
    return float(max(held) / statistics.mean(held))


def balance(names: list[str]) -> None:
    heading("Workload", "Fullest of 8 ranks, over the mean")
    for name, _, own_data in (name.partition("=") for name in names or ("kcfa", "mcfa", "mesh")):
        row(name, fullest(WORKLOADS[name][0], own_data or WORKLOADS[name][1]))
    row("One key holds half the rows", fullest("skew", "skewed 2000000"))
    row("The same, with splitting off", fullest("skew", "skewed 2000000", splits=False))


@dataclass
class Busiest:
    """The most that any of some ranks does."""

    ranks: int
    rows: float
    payload: float
    exchanges: float

    def seconds(self) -> float:
        """With Bruck's exchange, which forwards a word in half of its steps."""
        steps = math.ceil(math.log2(self.ranks))
        network = steps * (self.exchanges * SECONDS_PER_MESSAGE + self.payload / 2 * SECONDS_PER_BYTE)
        return self.rows * SECONDS_PER_ROW + network


def count(arguments: Command, ranks: int) -> Busiest:
    found = stats([*arguments, "--exchange", "direct"], {"ranks": ranks})
    rows, payload = (max(rank[key] for rank in found["ranks"]) for key in ("rows_visited", "bytes_sent"))
    return Busiest(ranks, rows, payload, sum(stratum["supersteps"] for stratum in found["strata"]))


def extend(few: Busiest, many: Busiest, ranks: int) -> Busiest:
    """Takes each cost to be a part that stays and a part that divides, as in Amdahl's law."""

    def cost(before: float, after: float) -> float:
        dividing = max(0.0, before - after) / (1 / few.ranks - 1 / many.ranks)
        return max(0.0, after - dividing / many.ranks) + dividing / ranks

    return Busiest(ranks, cost(few.rows, many.rows), cost(few.payload, many.payload), many.exchanges)


def projection(arguments: Command) -> None:
    heading("Ranks", "Source", "Busiest rank's million rows", "Its MB sent", "Supersteps", "Projected seconds")
    one, few, many = (count(arguments, ranks) for ranks in (1, *COUNTED))
    for it in (one, few, many, *(extend(few, many, ranks) for ranks in PROJECTED)):
        source = "counted" if it.ranks <= many.ranks else "extended"
        row(it.ranks, source, it.rows / 1e6, round(it.payload / 2**20), round(it.exchanges), it.seconds())


if __name__ == "__main__":
    if sys.argv[1:2] != ["projection"]:
        balance(sys.argv[2:])
    if sys.argv[1:2] != ["balance"]:
        projection(sys.argv[2:] or job("mcfa-10", "worst_case_term 400 10"))
