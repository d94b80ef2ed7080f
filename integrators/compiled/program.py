"""The record of a trace: straight-line scalar arithmetic.

Numbers met on the way are kept apart from it, so a model with new parameter values reuses the
machine code.
"""

from dataclasses import dataclass
from typing import Any

MAX_OPERATIONS = 6000  # a longer step takes more time to compile than it saves

# NumPy's names, and those of the C library.
LIBRARY = {
    name: name.replace("arc", "a")
    for name in (
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "hypot"),
        *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
        *("expm1", "log1p", "log2", "log10", "exp2", "cbrt", "floor", "ceil"),
    )
}
COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
PRIMITIVES = {
    *("add", "subtract", "multiply", "divide", "negative", "absolute", "sqrt", "exp", "log"),
    *("power", "where", *COMPARISONS, *LIBRARY),
}


class NotTraceableError(Exception):
    """The code cannot run on the compiled path; the message says why."""


@dataclass(frozen=True)
class Program:
    """Operations `(name, *operands)`, where an operand is the index of an earlier operation.

    ("row", i) reads a per-path input and ("shared", i) a number common to all paths. Every value
    is a float64: a comparison gives 0 or 1.
    """

    operations: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]


Range = tuple[int, float, float]  # an integer in t alone, and what it must lie strictly between


class Tape:
    """A Program as it is written. An operation that is repeated keeps its first index."""

    def __init__(self, limit: int = MAX_OPERATIONS) -> None:
        self.operations: dict[tuple[Any, ...], int] = {}
        self.shared: list[float] = []
        self.translations: dict[object, Any] = {}  # of each coefficient that was called
        self.ranges: set[Range] = set()
        self._constants: dict[str, int] = {}
        self._limit = limit

    def write(self, *operation: Any) -> int:
        if len(self.operations) > self._limit:
            raise NotTraceableError("the step is too large to gain from compiling")
        return self.operations.setdefault(operation, len(self.operations))

    def share(self, value: float) -> int:
        self.shared.append(value)
        return self.write("shared", len(self.shared) - 1)

    def constant(self, value: float) -> int:
        key = value.hex()
        if key not in self._constants:
            self._constants[key] = self.share(value)
        return self._constants[key]
