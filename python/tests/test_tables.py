import datetime

import numpy
import pandas
import polars
import pyarrow
import pytest

from slog_jit import Engine

COLUMNS = {"id": [1, 2, -3], "price": [0.5, 2.0, 1e300], "name": ["é", "", "a string of more than twelve bytes"]}


def rows_of(table):
    engine = Engine()
    engine.add_facts("r", table)
    return list(engine.facts("r"))


@pytest.mark.parametrize("make", [pandas.DataFrame, polars.DataFrame, polars.LazyFrame, pyarrow.table])
def test_tables_go_in_and_out(make):
    engine = Engine()
    engine.add_source("(columns r (id integer) (price float) (name string))")
    engine.add_facts("r", make(COLUMNS))
    rows, expected = engine.facts("r"), {name: [cells[at] for at in (2, 0, 1)] for name, cells in COLUMNS.items()}
    assert rows.to_arrow().schema.types == [pyarrow.int64(), pyarrow.float64(), pyarrow.large_string()]
    assert rows.to_arrow().to_pydict() == rows.to_pandas().to_dict("list") == expected
    assert rows.to_polars().to_dict(as_series=False) == expected


@pytest.mark.parametrize(
    ("array", "values"),
    [
        (pyarrow.array([200, 1], pyarrow.uint8()), [1, 200]),
        (pyarrow.array([0.5], pyarrow.float32()), [0.5]),
        (pyarrow.array([True, False]), [0, 1]),
        (pyarrow.array([None, "b", "a"]).dictionary_encode(null_encoding="encode")[1:], ["a", "b"]),
        (pyarrow.array([[9], [1, 2], []])[1:], [(), (1, 2)]),
        (pyarrow.chunked_array([[1], [], [2, 3]], pyarrow.int32()), [1, 2, 3]),
        (pyarrow.array(range(70_000))[5:], range(5, 70_000)),
        (pyarrow.array([]), []),
    ],
)
def test_arrow_types(array, values):
    assert rows_of(pyarrow.table({"x": array})) == [(value,) for value in values]


def test_only_an_index_with_a_name_is_data():
    frame = pandas.DataFrame({"k": pandas.Categorical(["a", "b", "a"]), "n": [1, 2, 4]})
    assert rows_of(frame[frame.n != 2].iloc[::-1]) == [("a", 1), ("a", 4)]
    assert rows_of(frame.groupby("k", observed=True).n.sum()) == [("a", 5), ("b", 2)]
    assert rows_of(polars.Series(["a"], dtype=polars.Categorical)) == [("a",)]
    assert rows_of(pandas.DataFrame([[1, 2]])) == rows_of(numpy.array([[1, 2]])) == [(1, 2)]


@pytest.mark.parametrize(
    ("array", "complaint"),
    [
        (pyarrow.array([*range(70_000), None]), "row 70000 of `r`, column `x`: a value is missing"),
        (pyarrow.array([[1], [None]]), "row 1 .* a value is missing"),
        (pyarrow.array([0, 2**63], pyarrow.uint64()), "row 1 .* 63 bits"),
        (pyarrow.array([float("inf")]), "not a finite number"),
        (pyarrow.array([datetime.date(2000, 1, 1)]), "no values of the type Date32"),
    ],
)
def test_a_bad_cell_is_named_and_no_row_is_added(array, complaint):
    engine = Engine()
    with pytest.raises(ValueError, match=complaint):
        engine.add_facts("r", pyarrow.table({"x": array}))
    assert engine.relations() == []


def test_mixed_columns_lose_no_value():
    engine = Engine()
    engine.add_source('(r 1 9007199254740993 1 (a [1])) (r 2.5 0.5 "1" (b))')
    columns = [[1.0, 2.5], ["9007199254740993", "0.5"], ["1", '"1"'], ["(a [1])", "(b)"]]
    assert list(engine.facts("r").to_arrow().to_pydict().values()) == columns
    assert engine.query("(r 7 _ _ _)").to_pandas().shape == engine.query("(r 7 _ _ _)").to_polars().shape == (0, 4)
