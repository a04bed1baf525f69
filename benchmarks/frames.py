"""Times tables of integers into the Python module and out again. It needs the module, pandas, Polars and PyArrow."""

import argparse
import statistics
import time

import numpy
import pandas
import polars
import pyarrow

from slog_jit import Engine, Rows

LIBRARIES = {
    "pyarrow": (pyarrow.table, Rows.to_arrow),
    "pandas": (pandas.DataFrame, Rows.to_pandas),
    "polars": (polars.DataFrame, Rows.to_polars),
}


def round_trip(library: str, columns: dict[str, object], threads: int) -> tuple[float, float]:
    """Going in ends when the facts are in their table, and coming out begins with sorting them."""
    make, convert = LIBRARIES[library]
    table, engine, start = make(columns), Engine(threads=threads), time.perf_counter()
    engine.add_facts("r", table)
    engine.run()
    loaded = time.perf_counter()
    assert len(convert(engine.facts("r"))) == engine.relations()[0].size
    return loaded - start, time.perf_counter() - loaded


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("libraries", nargs="*", default=list(LIBRARIES))
    arguments = parser.parse_args()
    random, rows = numpy.random.default_rng(1), arguments.rows
    shapes: dict[str, dict[str, object]] = {
        "ids and values": {"a": numpy.arange(rows), "b": random.integers(1000, size=rows)},
        "random edges": {name: random.integers(rows // 10, size=rows) for name in "ab"},
        "random 60-bit": {name: random.integers(2**60, size=rows) for name in "ab"},
    }
    for shape, columns in shapes.items():
        for library in arguments.libraries:
            times = [round_trip(library, columns, arguments.threads) for _ in range(arguments.runs)]
            going_in, coming_out = map(statistics.median, zip(*times, strict=True))
            print(f"{shape:16} {library:8} in {going_in:.2f} s, out {coming_out:.2f} s", flush=True)


if __name__ == "__main__":
    main()
