"""The random generators that a scheme draws from, so that it can be run twice on the same draws."""

import inspect
import random
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

_MOST_OBJECTS = 2000  # a scheme keeps its generator close by; the rest is other people's data
_MOST_ITEMS = 64  # of a container; a longer one holds numbers


def _parts(holder: Any) -> Iterable[Any]:
    """What a function or an object can reach in one move."""
    if isinstance(holder, ModuleType | type | np.ndarray | str):
        return ()
    if isinstance(holder, dict | list | tuple):
        items = holder.values() if isinstance(holder, dict) else holder
        return items if len(holder) <= _MOST_ITEMS else ()
    if isinstance(holder, partial):
        return holder.func, holder.args, holder.keywords
    if inspect.ismethod(holder) or inspect.isbuiltin(holder):
        return holder.__self__, getattr(holder, "__func__", None)
    if not inspect.isfunction(holder):
        try:
            return [*vars(holder).values()]
        except Exception:  # it has no attributes, or is a proxy that makes them up
            return ()
    named = [holder.__globals__.get(name) for name in holder.__code__.co_names]
    cells = []
    for cell in holder.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    return *cells, holder.__defaults__, holder.__kwdefaults__, holder.__dict__, *named


class Draws:
    """NumPy's and Python's global generators, and any others that `scheme` holds.

    One that lives elsewhere, as in compiled code, is not found. Callers must allow for that.
    """

    def __init__(self, scheme: object) -> None:
        self._legacy: list[Any] = [np.random]
        self._plain: list[Any] = [random]
        self._bits: list[Any] = []
        queue, seen = deque([scheme]), dict[int, Any]()
        while queue and len(seen) < _MOST_OBJECTS:
            if id(holder := queue.popleft()) in seen:
                continue
            seen[id(holder)] = holder
            if isinstance(holder, np.random.Generator):
                self._bits.append(holder.bit_generator)
            elif isinstance(holder, np.random.RandomState):
                self._legacy.append(holder)
            elif type(holder) is random.Random:
                self._plain.append(holder)
            else:
                queue.extend(_parts(holder))

    def mark(self) -> Callable[[], None]:
        """A function that winds every generator back to where it is now."""
        undo = [partial(setattr, bits, "state", bits.state) for bits in self._bits]
        undo += [partial(one.set_state, one.get_state(legacy=False)) for one in self._legacy]
        undo += [partial(one.setstate, one.getstate()) for one in self._plain]

        def rewind() -> None:
            for step in undo:
                step()

        return rewind
