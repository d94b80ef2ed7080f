"""The true solution over one tiny step, given what is known of the noise on that step.

Each function solves the Stratonovich equation along a piecewise linear stand-in for the noise.
"""

from collections.abc import Iterable

import numpy as np

from integrators import SDE
from integrators.internal import Array, Time

Piece = tuple[Time | None, Array | None]  # a time to pass, and an increment to apply meanwhile


def _follow(sde: SDE, t: Time, x: Array, pieces: Iterable[Piece]) -> Array:
    """One classical Runge–Kutta step per piece, which is exact to O(h^2.5)."""
    for time, dW in pieces:

        def move(s: Time, y: Array, h: Time | None = time, dW: Array | None = dW) -> Array:
            drift = 0.0 if h is None else h * sde.stratonovich_drift(s, y)
            return drift + (0.0 if dW is None else sde.noise(s, y, dW))  # type: ignore[return-value]

        h = 0.0 if time is None else time
        first = move(t, x)
        second = move(t + h / 2, x + first / 2)
        third = move(t + h / 2, x + second / 2)
        x = x + (first + 2 * (second + third) + move(t + h, x + third)) / 6
        t = t + h
    return x


def strong_step(sde: SDE, t: Time, x: Array, h: Time, dW: Array, H: Array | None) -> Array:
    """For commutative noise: strong order 1 from ΔW alone, and 1.5 with the space-time area H.

    The second path is the splitting of Foster, dos Reis and Strange. It has the time integral of
    W that H prescribes, and that of W² in the mean.
    """
    if H is None:
        return _follow(sde, t, x, [(h, dW)])
    outer, lean = h * (3 - np.sqrt(3)) / 6, np.sqrt(3) * H
    pieces: list[Piece] = [(outer, None), (None, dW / 2 + lean), (h - 2 * outer, None)]
    return _follow(sde, t, x, [*pieces, (None, dW / 2 - lean), (outer, None)])


def weak_step(sde: SDE, t: Time, x: Array, h: float, dW: Array, reverse: bool) -> Array:
    """With either order of the noises equally likely, weak order 2 (Ninomiya–Victoir)."""
    kicks: list[Piece] = [(None, dW * (np.arange(sde.m) == j)[:, None]) for j in range(sde.m)]
    return _follow(sde, t, x, [(h / 2, None), *kicks[:: -1 if reverse else 1], (h / 2, None)])
