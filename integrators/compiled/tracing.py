"""Records what plain NumPy code does to one path, by running it on symbols.

The record is straight-line scalar arithmetic. Numbers met on the way are kept apart from it, so
a model with new parameter values reuses the machine code. Every solve records afresh, which is
why a changed closure or global is never served stale.
"""

import math
import numbers
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from integrators.inputs import Array

_MAX_OPERATIONS = 6000  # a longer step takes more time to compile than it saves
_MAX_WHOLE_POWER = 16  # up to it, repeated products lose only a few ulp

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
_PRIMITIVES = {
    *("add", "subtract", "multiply", "divide", "negative", "absolute", "sqrt", "exp", "log"),
    *("power", "where", *COMPARISONS, *LIBRARY),
}


class NotTraceableError(Exception):
    """The code cannot run on the compiled path; the message says why."""


@dataclass(frozen=True)
class Program:
    """Operations `(name, *operands)`, where an operand is the index of an earlier operation.

    ("row", i) reads a per-path input and ("shared", i) a number common to all paths.
    """

    operations: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]


class Recorder:
    def __init__(self) -> None:
        self._operations: dict[tuple[Any, ...], int] = {}
        self._constants: dict[str, Symbol] = {}
        self.shared: list[float] = []

    def record(self, *operation: Any) -> "Symbol":
        if len(self._operations) > _MAX_OPERATIONS:
            raise NotTraceableError("the step is too large to gain from compiling")
        return Symbol(self, self._operations.setdefault(operation, len(self._operations)))

    def rows(self, count: int) -> Array:
        """Symbols for `count` per-path inputs, as a batch of one path."""
        return traced([[self.record("row", i)] for i in range(count)])

    def variable(self, value: float = 0.0) -> "Symbol":
        self.shared.append(value)
        return self.record("shared", len(self.shared) - 1)

    def index(self, value: Any) -> int:
        if isinstance(value, Symbol):
            return value.index
        if not isinstance(value, numbers.Real | np.bool_):
            raise NotTraceableError(f"{value!r:.40} is not a real number")
        key = float(value).hex()
        if key not in self._constants:
            self._constants[key] = self.variable(float(value))
        return self._constants[key].index

    def program(self, outputs: Array) -> Program:
        indices = tuple(self.index(value) for value in np.asarray(outputs).ravel())
        return Program(tuple(self._operations), indices)


def _whole_power(x: Any, n: int) -> Any:
    if n < 0:
        return 1 / _whole_power(x, -n)
    if n < 2:
        return x if n else 1.0
    half = _whole_power(x, n // 2)
    return half * half * x if n % 2 else half * half


# Written so that NaN passes through, as it does in NumPy.
_COMPOSITES: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "fabs": abs,
    "maximum": lambda x, y: operate("where", x < y, y, operate("where", y != y, y, x)),
    "minimum": lambda x, y: operate("where", x > y, y, operate("where", y != y, y, x)),
    "sign": lambda x: operate("where", x != x, x, 1.0 * (x > 0) - (x < 0)),
    "bitwise_and": lambda x, y: x * y,
    "bitwise_or": lambda x, y: x + y > 0,
    "invert": lambda x: x == 0,
}


def operate(name: str, *operands: Any) -> Any:
    """One NumPy operation on scalars, any of which may be a Symbol."""
    symbols = [value for value in operands if isinstance(value, Symbol)]
    if not symbols:
        return np.asarray(getattr(np, name)(*operands)).item()
    if name in _COMPOSITES:
        return _COMPOSITES[name](*operands)
    if name not in _PRIMITIVES:
        raise NotTraceableError(f"np.{name} is not supported")
    plain = [None if isinstance(value, Symbol) else value for value in operands]
    if (name == "add" and 0 in plain) or (name == "multiply" and 1 in plain):
        return symbols[0]
    if name == "power" and plain[1] is not None:
        if plain[1] == 0.5:
            return operate("sqrt", operands[0])
        if float(plain[1]).is_integer() and abs(plain[1]) <= _MAX_WHOLE_POWER:
            return _whole_power(operands[0], int(plain[1]))
    recorder = symbols[0].recorder
    return recorder.record(name, *map(recorder.index, operands))


def _elementwise(name: str, count: int) -> np.ufunc:
    return np.frompyfunc(lambda *operands: operate(name, *operands), count, 1)


def _plain(value: Any) -> Any:
    if isinstance(value, Symbol):
        return np.array(value, dtype=object)
    return value.view(np.ndarray) if isinstance(value, Traced) else value


def _wrap(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Traced) if value.ndim else value.item()
    return value


def _norm(x: Array, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Array:
    if ord not in (None, 2):
        raise NotTraceableError(f"np.linalg.norm with ord={ord} is not supported")
    return np.sqrt((x * x).sum(axis=axis, keepdims=keepdims))


def _clip(x: Any, low: Any, high: Any) -> Any:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda *operands: _elementwise("where", 3)(*map(_plain, operands)),
    np.clip: _clip,
    np.linalg.norm: _norm,
}


def _array_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if "out" in options:
        options["out"] = tuple(map(_plain, options["out"]))
    if ufunc is not np.matmul:
        ufunc = _elementwise(ufunc.__name__, ufunc.nin)
    return _wrap(getattr(ufunc, method)(*map(_plain, inputs), **options))


class Traced(np.ndarray):
    """An object array of Symbols, on which comparisons and np.where stay symbolic."""

    __array_ufunc__ = _array_ufunc

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in _FUNCTIONS:
            return _wrap(_FUNCTIONS[function](*args, **kwargs))
        return _wrap(super().__array_function__(function, types, args, kwargs))


def traced(values: Any) -> Array:
    return np.asarray(values, dtype=object).view(Traced)


class Symbol:
    """One scalar of one path."""

    __slots__ = ("index", "recorder")
    __array_ufunc__ = _array_ufunc

    def __init__(self, recorder: Recorder, index: int) -> None:
        self.recorder, self.index = recorder, index

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _wrap(_FUNCTIONS.get(function, function._implementation)(*args, **kwargs))

    def __bool__(self) -> bool:
        raise NotTraceableError("it branches on t or x; np.where would compile")

    def __float__(self) -> float:
        raise NotTraceableError("it converts t or x to a plain float")


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        if any(isinstance(other, np.ndarray) for other in others):
            return getattr(np, name)(*operands)
        return operate(name, *operands)

    return method


_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_OPERATORS |= {"pow": "power", "and": "bitwise_and", "or": "bitwise_or"}
for _short, _name in _OPERATORS.items():
    setattr(Symbol, f"__r{_short}__", _method(_name, reflected=True))
_OPERATORS |= {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
_OPERATORS |= dict(zip(("lt", "le", "gt", "ge", "eq", "ne"), COMPARISONS, strict=True))
for _short, _name in _OPERATORS.items():
    setattr(Symbol, f"__{_short}__", _method(_name))
for _name in ("sqrt", "exp", "log", "conjugate", *LIBRARY):  # what plain object arrays call
    setattr(Symbol, _name, _method(_name))


class _SymbolicNumpy:
    """NumPy, except that the arrays a function fills in can hold Symbols."""

    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name)
        if name in ("zeros", "empty", "ones"):
            return lambda shape, dtype=None: traced(np.full(shape, float(name == "ones")))
        if name in ("array", "asarray"):
            return lambda values, dtype=None: (
                _wrap(array) if (array := found(values)).dtype == object else found(values, dtype)
            )
        return found


class _SymbolicMath:
    def __getattr__(self, name: str) -> Any:
        for numpy_name, c_name in {**LIBRARY, "exp": "exp", "log": "log", "sqrt": "sqrt"}.items():
            if name == c_name:
                return lambda *operands: operate(numpy_name, *operands)
        return getattr(math, name)


def rebind(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of `function` whose `np` and `math` accept Symbols. The original is untouched."""
    if not isinstance(function, types.FunctionType):
        return function
    scope = {
        name: _SymbolicNumpy() if value is np else _SymbolicMath() if value is math else value
        for name, value in list(function.__globals__.items())
    }
    copy = types.FunctionType(
        function.__code__, scope, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
