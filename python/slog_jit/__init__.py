"""Runs Slog, a Datalog in which facts nest, by compiling its rules to machine code.

>>> engine = Engine()
>>> engine.add_source("[(edge x y) --> (path x y)] [(path x y) (edge y z) --> (path x z)]")
>>> engine.add_facts("edge", [(1, 2), (2, "end")])
>>> list(engine.facts("path"))
[(1, 2), (1, 'end'), (2, 'end')]
"""

from ._engine import Engine, Relation
from ._errors import Error, SlogWarning
from ._explanation import Explanation, Step
from ._fact import Fact, Value
from ._native import VERSION as _VERSION
from ._results import Answers, Rows

__version__ = _VERSION
__all__ = ["Answers", "Engine", "Error", "Explanation", "Fact", "Relation", "Rows", "SlogWarning", "Step", "Value"]
