"""Calls to a function that may write to its arguments, or reuse the array that it returns."""

import sys
from collections.abc import Callable
from threading import RLock
from typing import Any

import numpy as np

from integrators.coefficients.values import stack
from integrators.inputs import Array, Time

BUFFERS = RLock()  # one for all functions, as two of them may fill the same buffer


def _holders(box: list[Any]) -> int:
    return sys.getrefcount(box[0])


_BOX_ALONE = _holders([object()])  # measured, as Python versions count differently


def _is_kept(box: list[Array]) -> bool:
    """Whether anyone but `box` can still reach the memory of the array in it."""
    if _holders(box) > _BOX_ALONE:
        return True
    if box[0].base is None:
        return False
    owner = [box[0].base]  # held by this list and by the view
    return (
        type(owner[0]) is not np.ndarray
        or not owner[0].flags.owndata
        or (_holders(owner) > _BOX_ALONE + 1)
    )


class Isolated:
    """`function(t, x)` on its own copy of x, with a result that later calls cannot change.

    A fresh result is not copied: for a large diffusion that would cost as much as computing it.
    """

    def __init__(self, function: Callable[[Any, Array], Any]) -> None:
        self._function, self._fills_a_buffer = function, False

    def __call__(self, t: Time, x: Array) -> Array:
        if not self._fills_a_buffer:
            return self._call(t, x)
        with BUFFERS:
            return self._call(t, x)

    def _call(self, t: Time, x: Array) -> Array:
        t = t.copy() if isinstance(t, np.ndarray) else t
        box = [stack(self._function(t, np.array(x)))]
        if not _is_kept(box):
            return box[0]
        if box[0].shape[-1:] == x.shape[-1:] and box[0].size > 1:  # a constant has no path axis
            self._fills_a_buffer = True
        return box[0].copy()
