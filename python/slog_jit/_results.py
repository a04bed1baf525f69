"""Results: as sequences, as Arrow tables, and as a notebook shows them."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Generic, TypeVar, overload

from . import _native
from ._fact import Fact, Value

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

_ROWS_AT_ONCE = 4096
_SHOWN_ROWS = 20
_SHOWN_CHARACTERS = 120

_Item = TypeVar("_Item")


class _Results(ABC, Generic[_Item]):
    """Not a `Sequence` by name, since Polars would read that a row at a time, and not through Arrow."""

    def __init__(self, table: _native.Table) -> None:
        self._table = table

    @abstractmethod
    def _items(self, start: int, stop: int) -> Sequence[_Item]: ...

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[_Item]:
        for start in range(0, len(self), _ROWS_AT_ONCE):
            yield from self._items(start, start + _ROWS_AT_ONCE)

    @overload
    def __getitem__(self, index: int) -> _Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[_Item]: ...
    def __getitem__(self, index: int | slice) -> _Item | list[_Item]:
        if isinstance(index, int) and not -len(self) <= index < len(self):
            raise IndexError(f"there is no row {index} among {len(self)}")
        rows = range(len(self))[index]
        return [self[row] for row in rows] if isinstance(rows, range) else self._items(rows, rows + 1)[0]

    @property
    def columns(self) -> list[str]:
        """The names that the program declares, or else `column_0` and so on. No two are the same."""
        names: list[str] = []
        for at, declared in enumerate(self._table.declared_names()):
            name = declared or f"column_{at}"
            while name in names:
                name += f"_{at}"
            names.append(name)
        return names

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.stream(self.columns)

    def to_arrow(self) -> pyarrow.Table:
        """As a table of PyArrow's."""
        import pyarrow

        return pyarrow.table(self)

    def to_pandas(self) -> pandas.DataFrame:
        """As a data frame of pandas, which needs PyArrow for this."""
        return self.to_arrow().to_pandas()

    def to_polars(self) -> polars.DataFrame:
        """As a data frame of Polars."""
        import polars

        return polars.DataFrame(self)

    def _preview(self) -> tuple[list[list[str]], str]:
        """The names and the first rows, and a caption."""
        rows = [self._table.shown(row) for row in range(min(len(self), _SHOWN_ROWS))]
        rows = [[it if len(it) <= _SHOWN_CHARACTERS else it[:_SHOWN_CHARACTERS] + "…" for it in row] for row in rows]
        names = " ".join(f"{name}/{arity}" for name, arity in self._table.clauses())
        first = f"the first {len(rows)} of " if len(rows) < len(self) else ""
        return [self.columns, *rows], f"{names}{': ' * bool(names)}{first}{len(self):,} row{'s' * (len(self) != 1)}"

    def __repr__(self) -> str:
        lines, caption = self._preview()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join([caption, *("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)]).rstrip()

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}><code>{html.escape(cell)}</code></{tag}>" for cell in cells) + "</tr>"

        (names, *rows), caption = self._preview()
        body = "".join(line("td", row) for row in rows)
        caption = f"<caption><code>{html.escape(caption)}</code></caption>"
        return f"<table>{caption}<thead>{line('th', names)}</thead><tbody>{body}</tbody></table>"


class Rows(_Results[tuple[Value, ...]]):
    """The facts of one relation, each as a tuple of its fields. They stay as they are whatever the engine does next."""

    def _items(self, start: int, stop: int) -> Sequence[tuple[Value, ...]]:
        return self._table.rows(start, stop)


class Answers(_Results[Fact | tuple[Fact, ...]]):
    """The answers to a query. Each is a fact, or for a pattern of several clauses a tuple with a fact for each."""

    def _items(self, start: int, stop: int) -> Sequence[Fact | tuple[Fact, ...]]:
        clauses = self._table.clauses()

        def answer(fields: Iterator[Value]) -> Fact | tuple[Fact, ...]:
            facts = tuple(Fact(name, islice(fields, arity)) for name, arity in clauses)
            return facts[0] if len(facts) == 1 else facts

        return [answer(iter(row)) for row in self._table.rows(start, stop)]
