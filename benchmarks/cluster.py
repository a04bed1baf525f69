#!/usr/bin/env python3
"""What `--stats` counts on many in-process ranks: how even their shares are, and what each exchange sends.

Give `balance` or `exchange` to run one part. After `balance`, workloads may follow as `run.py` takes them.
"""

import json
import os
import statistics
import sys
import tempfile
from typing import Any

from harness import WORKLOADS, binary, facts, heading, measure, program, row

# The projection's assumptions: a row costs what it does here, and the network is a modest InfiniBand.
SECONDS_PER_ROW, SECONDS_PER_MESSAGE, SECONDS_PER_BYTE = 30e-9, 2e-6, 1e-9


def stats(rules: str, recipe: str, tuning: dict[str, object], *flags: str) -> dict[str, list[dict[str, Any]]]:
    os.environ["SLOG_JIT_TUNING"] = json.dumps(tuning)
    with tempfile.NamedTemporaryFile() as file:
        measure([binary(), program(rules), "-F", facts(recipe), "-j1", "--stats", file.name, *flags])
        with open(file.name) as written:
            loaded: dict[str, list[dict[str, Any]]] = json.load(written)
    return loaded


def fullest(rules: str, recipe: str, splits: bool = True) -> float:
    held = [rank["facts"] for rank in stats(rules, recipe, {"ranks": 8, "splits_buckets": splits})["ranks"]]
    return float(max(held) / statistics.mean(held))


def balance(names: list[str]) -> None:
    heading("Workload", "Fullest of 8 ranks, over the mean")
    for name, _, own_data in (name.partition("=") for name in names or ("kcfa", "mcfa", "mesh")):
        row(name, fullest(WORKLOADS[name][0], own_data or WORKLOADS[name][1]))
    row("One key holds half the rows", fullest("skew", "skewed 2000000"))
    row("The same, with splitting off", fullest("skew", "skewed 2000000", splits=False))


def exchange() -> None:
    heading("Ranks", "Exchange", "Supersteps", "Messages", "MB sent", "Busiest rank's rows", "Projected seconds")
    for count in (64, 256, 1024):
        for algorithm in ("bruck", "direct"):
            found = stats("sg", "mesh 150", {"ranks": count}, "--exchange", algorithm)
            rows, messages, sent = (
                [rank[key] for rank in found["ranks"]] for key in ("rows_visited", "messages_sent", "bytes_sent")
            )
            projected = max(rows) * SECONDS_PER_ROW + max(messages) * SECONDS_PER_MESSAGE + max(sent) * SECONDS_PER_BYTE
            supersteps = sum(stratum["supersteps"] for stratum in found["strata"])
            totals = f"{sum(messages):,}", round(sum(sent) / 2**20)
            row(count, algorithm, supersteps, *totals, f"{max(rows):,}", f"{projected:.3f}")


if __name__ == "__main__":
    if sys.argv[1:2] != ["exchange"]:
        balance(sys.argv[2:])
    if sys.argv[1:2] != ["balance"]:
        exchange()
