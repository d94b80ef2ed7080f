"""Carries a problem's NumPy coefficients into JAX or PyTorch, so that they can differentiate them.

Only the problem is translated. The library's solver runs as it is.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from integrators import SDE
from integrators.internal import Array, NotTraceableError, Program, Recorder, model_notes

_OPERATORS = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "equal": operator.eq,  # torch.equal compares whole tensors
}
_REMEDY = (
    "write it with plain NumPy arithmetic (not math, jax.numpy or torch), "
    "or wrap your own model with from_solver"
)


@dataclass(frozen=True)
class Translation:
    """The coefficient `plain(t, x)` as a program, and the numbers that it uses."""

    name: str
    plain: Callable[..., Array]
    program: Program
    numbers: Array


def require_library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f'this adapter needs {name}: install sdeverify with the extra "[{name}]"'
        ) from error


def drift_in(sde: SDE, stratonovich: bool) -> Callable[..., Array]:
    return sde.stratonovich_drift if stratonovich else sde.drift


def refusal(name: str, why: object) -> ValueError:
    return ValueError(f"the {name} cannot be carried into this library ({why}); {_REMEDY}")


def translate(sde: SDE, stratonovich: bool) -> tuple[Translation, Translation]:
    """The drift and the diffusion."""
    notes = model_notes(sde)
    if notes.couples_paths:
        raise refusal("model", "a path's coefficients depend on the other paths in its batch")
    if notes.path_by_path:
        raise refusal("model", "it is scalar code, as with math.sqrt, if or max")
    # The diffusion goes first, since a fault in it also spoils a converted drift.
    diffusion = _record("diffusion", sde.diffusion, sde.d)
    return _record("drift", drift_in(sde, stratonovich), sde.d), diffusion


def _record(name: str, plain: Callable[..., Array], d: int) -> Translation:
    recorder = Recorder()
    t = recorder.variable()
    try:
        program = recorder.program(plain(t, recorder.rows(d)))
    except (NotTraceableError, TypeError, AttributeError, IndexError, ValueError) as error:
        raise refusal(name, str(error).partition("\n")[0]) from error
    return Translation(name, plain, program, np.array(recorder.shared))


def evaluate(
    program: Program,
    numbers: Any,
    t: Any,
    rows: Sequence[Any],
    xp: Any,
    disturb: Callable[[Any], Any] | None = None,
) -> list[Any]:
    """The program's outputs; a constant one is a scalar. `xp` is NumPy, `jax.numpy` or `torch`.

    `disturb` is applied to the result of every operation.
    """
    values: list[Any] = []
    for name, *operands in program.operations:
        if name == "row":
            value = rows[operands[0]]
        elif name == "shared":
            value = numbers[operands[0]] if operands[0] else t
        else:
            value = _apply(name, [values[k] for k in operands], xp)
            value = disturb(value) if disturb else value
        values.append(value)
    return [values[k] for k in program.outputs]


def _apply(name: str, operands: list[Any], xp: Any) -> Any:
    if name == "where":
        return xp.where(operands[0] != 0, *operands[1:])
    if name == "cbrt" and not hasattr(xp, name):
        return xp.sign(operands[0]) * xp.abs(operands[0]) ** (1 / 3)
    function = _OPERATORS.get(name) or getattr(xp, name, None)
    if function is None:
        raise refusal("model", f"{xp.__name__} has no {name}")
    value = function(*operands)
    return xp.ones_like(operands[0]) * value if "bool" in str(value.dtype) else value


def components_read(coefficient: Translation) -> list[frozenset[int]]:
    """For each output, the components of x that it can depend on."""
    reads: list[frozenset[int]] = []
    zero: list[bool] = []  # a matrix product leaves terms such as 0·x[1], which read nothing
    for name, *operands in coefficient.program.operations:
        if name == "row":
            read, is_zero = frozenset(operands), False
        elif name == "shared":
            read, is_zero = frozenset(), operands[0] > 0 and coefficient.numbers[operands[0]] == 0
        else:
            zeros = [zero[k] for k in operands]
            is_zero = any(zeros) if name == "multiply" else name == "add" and all(zeros)
            read = frozenset() if is_zero else frozenset().union(*(reads[k] for k in operands))
        reads.append(read)
        zero.append(is_zero)
    return [reads[k] for k in coefficient.program.outputs]
