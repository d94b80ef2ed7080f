"""Carries a problem's NumPy coefficients into JAX or PyTorch, so that they can differentiate them.

Only the problem is translated. The library's solver runs as it is.
"""

import operator
from collections.abc import Callable, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from integrators import SDE
from integrators.internal import Array, NotTraceableError, Program, Recorder

_OPERATORS = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
}


def require_library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f'this adapter needs {name}: install sdeverify with the extra "[{name}]"'
        ) from error


def drift_in(sde: SDE, stratonovich: bool) -> Callable[..., Array]:
    return sde.stratonovich_drift if stratonovich else sde.drift


def record(coefficient: Callable[..., Array], d: int) -> tuple[Program, Array]:
    """`coefficient(t, x)` as a program, and the numbers that it uses."""
    recorder = Recorder()
    t = recorder.variable()
    try:
        program = recorder.program(coefficient(t, recorder.rows(d)))
    except (NotTraceableError, TypeError, AttributeError) as error:
        raise ValueError(
            f"the problem's coefficients cannot be carried into this library ({error}); "
            "write them with plain NumPy arithmetic, or wrap your own model with from_solver"
        ) from error
    return program, np.array(recorder.shared)


def evaluate(program: Program, numbers: Any, t: Any, rows: Sequence[Any], xp: Any) -> list[Any]:
    """The program's outputs; a constant one is a scalar. `xp` is `jax.numpy` or `torch`."""
    values: list[Any] = []
    for name, *operands in program.operations:
        if name == "row":
            value = rows[operands[0]]
        elif name == "shared":
            value = numbers[operands[0]] if operands[0] else t
        else:
            value = _apply(name, [values[k] for k in operands], xp)
        values.append(value)
    return [values[k] for k in program.outputs]


def _apply(name: str, operands: list[Any], xp: Any) -> Any:
    if name in _OPERATORS:
        return _OPERATORS[name](*operands)
    if name == "where":
        return xp.where(operands[0] != 0, *operands[1:])
    value = operands[0] == operands[1] if name == "equal" else getattr(xp, name)(*operands)
    return xp.ones_like(operands[0]) * value if "bool" in str(value.dtype) else value
