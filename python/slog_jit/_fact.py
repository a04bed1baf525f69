"""Slog's values as Python's."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from . import _native


@dataclass(frozen=True, slots=True)
class Fact:
    """A fact, nested or not. It matches patterns such as `Fact("plus", [left, right])`, and `str` gives it in Slog."""

    name: str
    fields: tuple[Value, ...]

    def __init__(self, name: str, fields: Iterable[Value | list[Any]] = ()) -> None:
        if isinstance(fields, str):
            raise TypeError(f"a fact's fields are a tuple: write Fact({name!r}, ({fields!r},))")
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "fields", tuple(map(_frozen, fields)))

    def __repr__(self) -> str:
        return f"Fact({self.name!r}, {self.fields!r})"

    def __str__(self) -> str:
        return _native.show(self)


Value: TypeAlias = int | float | str | Fact | tuple["Value", ...]
"""A tuple is a list of Slog's."""


def _frozen(value: Value | list[Any]) -> Value:
    """So that a fact equals the one that the engine gives back for it."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
