"""A user's coefficient as a Program. What is not translated exactly is not translated."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from integrators.compiled.buffers import find_buffers, holding_symbols
from integrators.compiled.namespaces import rebind
from integrators.compiled.program import MAX_OPERATIONS, NotTraceableError, Program, Range
from integrators.compiled.scalars import OVERFLOW, Kind, Scalar, kind_of, record
from integrators.compiled.tracing import Recorder
from integrators.compiled.watching import Watch
from integrators.inputs import Array

_TIMES_AT_ONCE = 8192  # keeps memory flat however many steps there are
_TRIAL_TIMES = 65  # for callers that have no grid; `solve` goes on to try every time of its own


@dataclass(frozen=True)
class Translation:
    """A program of one path's state, whose shared number 0 is t and whose others are `numbers`.

    It is exact at the times at which its integers keep to `ranges`.
    """

    program: Program
    numbers: tuple[float, ...]
    ranges: frozenset[Range]

    def __call__(self, t: Any, x: Array) -> list[Any]:
        """The outputs at a time and a state of symbols, written onto their tape."""
        if any(isinstance(value, Scalar) and kind_of(value) is not Kind.REAL for value in (t, *x)):
            raise NotTraceableError("it passes booleans or integers to another coefficient")
        values: list[Any] = []
        for name, *operands in self.program.operations:
            if name == "row":
                value = x[operands[0]]
            elif name == "shared":
                value = self.numbers[operands[0]] if operands[0] else t
            else:
                inputs = [values[k] for k in operands]
                is_symbol = any(isinstance(value, Scalar) for value in inputs)
                value = record(name, *inputs) if is_symbol else float(_evaluate(name, inputs))
            values.append(value)
        for index, low, high in self.ranges:
            if isinstance(value := values[index], Scalar):
                value._tape.ranges.add((value._index, low, high))
            elif not low < value < high:
                raise NotTraceableError(OVERFLOW)
        return [values[k] for k in self.program.outputs]

    def telling_steps(self, t0: float, h: float, steps: int) -> set[int]:
        """Each first n at which a term in t alone is zero, finite, infinite or NaN at t0 + nh.

        So every switch is met on both sides, as is every time at which Python would raise.
        """
        firsts: dict[tuple[int, Any], int] = {}
        for start in range(0, steps, _TIMES_AT_ONCE):
            times = t0 + np.arange(start, min(start + _TIMES_AT_ONCE, steps)) * h
            terms = self._terms_in_time(times)
            if not terms:
                break
            self._require_ranges(terms)
            for index, term in terms.items():
                for test in (np.logical_not, _is_ordinary, np.isinf, np.isnan):
                    if (index, test) not in firsts and (found := test(term)).any():
                        firsts[index, test] = start + int(found.argmax())
        return set(firsts.values())

    def _require_ranges(self, terms: dict[int, Array]) -> None:
        for index, low, high in self.ranges:
            if index not in terms or not ((low < terms[index]) & (terms[index] < high)).all():
                raise NotTraceableError(OVERFLOW)

    def _terms_in_time(self, times: Array) -> dict[int, Array]:
        inputs: dict[int, Any] = {}
        terms: dict[int, Array] = {}
        for index, (name, *operands) in enumerate(self.program.operations):
            if name == "shared":
                inputs[index] = self.numbers[operands[0]] if operands[0] else times
            elif name != "row" and all(k in inputs for k in operands):
                value = _evaluate(name, [inputs[k] for k in operands])
                inputs[index] = terms[index] = np.broadcast_to(value, times.shape)
        return terms


def _is_ordinary(values: Array) -> Array:
    return np.isfinite(values) & (values != 0)


def _evaluate(name: str, operands: list[Any]) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(getattr(np, name)(*operands), dtype=float)


def translate(
    function: Callable[[Any, Array], Any],
    read: Callable[[Any, Array], Array],
    span: tuple[float, float],
    x0: Array,
    keeps_buffers: bool = False,
) -> Translation:
    """`function` for one path. `read(value, x)` shapes its result; x0 is `(d, 1)`."""
    d, recorder = len(x0), Recorder(limit=2 * MAX_OPERATIONS)
    t, first = recorder.variable(), recorder.rows(d)

    def buffers_for(paths: int) -> AbstractContextManager[None]:
        if not keeps_buffers:
            return nullcontext()
        return holding_symbols(find_buffers(function, span, np.repeat(x0, paths, axis=1)))

    # Equal arithmetic gets equal indices, so this compares the formulas and not samples of them.
    def formulas(symbolic: Callable[[Any, Array], Any], x: Array) -> Array:
        with np.errstate(all="ignore"):
            outputs = recorder.program(read(symbolic(t, x.copy()), x)).outputs
        return np.reshape(outputs, (-1, x.shape[1]))

    on_numbers, on_symbols, one_path = Watch(), Watch(), buffers_for(1)
    on_numbers.run(function, span[0], x0.copy())
    with one_path:
        symbolic = rebind(function)
        program = recorder.program(read(on_symbols.run(symbolic, t, first.copy()), first))
        if on_symbols.doubt:
            raise NotTraceableError(on_symbols.doubt)
        if on_symbols.route != on_numbers.route:
            raise NotTraceableError(
                "it takes another route on symbols than on numbers, as after isinstance or a cache"
            )
        translation = Translation(program, tuple(recorder.shared), frozenset(recorder.ranges))
        second = recorder.rows(2 * d)[d:]
        apart = np.column_stack([program.outputs, formulas(symbolic, second)])
    with buffers_for(2):
        # A rebound function has its own copy of the globals, among which may be a buffer.
        together = formulas(
            rebind(function) if keeps_buffers else symbolic, np.hstack([first, second])
        )
    if not np.array_equal(together, apart):
        raise NotTraceableError("its value on one path depends on other paths, or on earlier calls")
    if translation.ranges:
        translation._require_ranges(translation._terms_in_time(np.linspace(*span, _TRIAL_TIMES)))
    return translation
