"""A program and its database."""

from __future__ import annotations

import difflib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from . import _native
from ._errors import Error, SlogWarning
from ._explanation import Explanation
from ._fact import Fact, Value
from ._results import Answers, Rows

_T = TypeVar("_T")
_Path: TypeAlias = str | os.PathLike[str]
_TAKEN_BACK = "note: all that was added since the last run that succeeded has been taken back"


class _ArrowTable(Protocol):
    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


class Relation(NamedTuple):
    """A relation, and how many facts it has."""

    name: str
    arity: int
    size: int


def _stream_of(table: Any) -> object:  # noqa: ANN401
    """Looks only among the libraries that are loaded, since a table cannot come from any other."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(table, pandas.Series) or polars and isinstance(table, polars.Series):
        table = table.to_frame()
    if pandas and isinstance(table, pandas.DataFrame):
        import pyarrow

        # An index with a name is data, as after `groupby`. Any other only numbers the rows.
        named = [name for name in table.index.names if name is not None and name not in table.columns]
        table = (table.reset_index(named) if named else table).rename(columns=str)
        table = pyarrow.Table.from_pandas(table, preserve_index=False)
    if polars and isinstance(table, polars.LazyFrame):
        table = table.collect()
    return table.__arrow_c_stream__() if hasattr(table, "__arrow_c_stream__") else None


def _inputs_of(function: Callable[..., object], inputs: int | None) -> int:
    if not callable(function):
        raise TypeError(f"{function!r} is not a function")
    if inputs is not None:
        return inputs
    try:
        parameters = inspect.signature(function).parameters.values()
        if all(it.kind != it.VAR_POSITIONAL for it in parameters):
            return sum(it.default is it.empty and it.kind <= it.POSITIONAL_OR_KEYWORD for it in parameters)
    except ValueError:
        pass
    raise TypeError(f"cannot tell how many arguments {function!r} takes: say so with inputs=")


class Engine:
    """A program and its database. Add rules and facts in any order. Reading a result runs whatever is new.

    A run uses `threads`, by default one for each core. It fails once it holds `max_facts`, once the process uses
    `max_memory` bytes, or after `timeout` seconds.
    """

    def __init__(
        self,
        *,
        threads: int | None = None,
        max_facts: int | None = None,
        max_memory: int | None = None,
        timeout: float | None = None,
    ) -> None:
        self._native = _native.Engine(threads, max_facts, max_memory, timeout)
        self._sources = 0

    def add_source(self, text: str, name: str | None = None) -> None:
        """Adds rules and facts, in Slog or as a whole program of Soufflé's. Messages call the text `name`."""
        self._sources += 1
        self._native.add_source(name or f"input-{self._sources}", text)

    def add_program(self, path: _Path) -> None:
        """Adds the rules and facts of a program file, and of those that it includes."""
        self._native.add_program(path)

    def add_data(self, path: _Path) -> None:
        """Adds the facts of a data file or of a folder, as the command's `-F` does."""
        self._native.add_data(path)

    def add_fact(self, name: str, *fields: Value | list[Any]) -> None:
        """Adds one fact."""
        self._native.add_rows(name, [fields])

    def add_facts(self, name: str, rows: Iterable[Iterable[Value | list[Any]]] | _ArrowTable) -> None:
        """Adds a fact for each row: of tuples, or of a table of pandas, Polars or Arrow. On an error it adds none."""
        if isinstance(rows, Rows | Answers):
            # Arrow would make text of their nested facts.
            self._native.add_rows(name, Rows(rows._table))
        elif (stream := _stream_of(rows)) is not None:
            self._native.add_stream(name, stream)
        else:
            self._native.add_rows(name, rows)

    def add_function(
        self, name: str, function: Callable[..., int | float | str | None], inputs: int | None = None
    ) -> None:
        """Makes `(name a … result)`, and so `{name a …}`, a built-in. `None` is no match.

        The function must give the same for the same arguments. It is called on any thread, and may be called again.
        """
        self._native.add_function(name, _inputs_of(function, inputs), function)

    def add_test(self, name: str, test: Callable[..., object], inputs: int | None = None) -> None:
        """As `add_function`, for a built-in `(name a …)` that holds where `test` gives something true."""
        self._native.add_test(name, _inputs_of(test, inputs), test)

    def load(self, path: _Path) -> None:
        """Adds all the facts of a saved database."""
        self._native.load(path)

    def save(self, path: _Path) -> None:
        """Saves every relation in one file, which appears whole or not at all."""
        self._running(lambda: self._native.save(path))

    def run(self) -> None:
        """Derives all that follows. If that fails or is interrupted, the engine is as it was after the last run."""
        self._running(self._native.relations)

    def relations(self) -> list[Relation]:
        """Every relation, sorted by name and arity."""
        return [Relation(*relation) for relation in self._running(self._native.relations)]

    def facts(self, name: str, arity: int | None = None) -> Rows:
        """All the facts of a relation, as tuples in sorted order. The arity is needed only if the name has several."""
        relations = self._running(self._native.relations)
        arities = [own for other, own, _ in relations if other == name and arity in (None, own)]
        if len(arities) > 1:
            raise Error(f"error: there are {' and '.join(f'{name}/{it}' for it in arities)}: give an arity")
        if not arities:
            wanted = name if arity is None else f"{name}/{arity}"
            known = {other: f"{other}/{own}" for other, own, _ in relations}
            hint = "".join(f"; did you mean `{known[it]}`?" for it in difflib.get_close_matches(name, known, 1))
            warnings.warn(f"there is no relation `{wanted}`{hint}", SlogWarning, stacklevel=2)
        return Rows(self._native.facts(name, arities[0] if arities else arity or 0))

    def query(self, pattern: str) -> Answers:
        """The facts that match a pattern, such as `(path 1 _)`, in sorted order."""
        return Answers(self._running(lambda: self._native.query(pattern)))

    def why(self, fact: Fact | str) -> Explanation:
        """How a fact is derived, or what stops it. Of a pattern, it explains the first answer."""
        return Explanation(*self._running(lambda: self._native.why(str(fact))))

    def _running(self, work: Callable[[], _T]) -> _T:
        """Runs what is new, does `work`, and passes on the warnings of both."""
        if self._native.has_additions():
            try:
                self._native.relations()
            except (Error, KeyboardInterrupt) as error:
                # As `add_note` does, from Python 3.11 on.
                error.__dict__.setdefault("__notes__", []).append(_TAKEN_BACK)
                raise
        result = work()
        for message in self._native.take_warnings():
            warnings.warn(message.rstrip(), SlogWarning, stacklevel=3)
        return result
