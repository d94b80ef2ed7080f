"""Compares a translated coefficient with the plain function, on states of the run just made."""

from collections.abc import Callable, Sequence

import numpy as np

from integrators import SDE
from integrators.internal import Array, Program
from verification.adapters.translation import Translation, evaluate, refusal

# Computes `(program, numbers, t, x) -> (outputs, points)` in the library, with a time per point.
InLibrary = Callable[[Program, Array, Array, Array], Array]

_STARTS, _FINALS = 4, 28  # fixed counts, since JAX compiles once per shape
_SHARES = (0.0, 0.29, 0.61, 0.97)  # of the duration; a coefficient may be singular at T
_ROUNDING = 1e-11  # per operation: far above any library's own error, and below single precision
_DRAWS = 4  # of that rounding, so that chance cannot make them all small
_UNDERFLOW = 1e-300  # JAX flushes the smallest numbers to zero


def require_faithful(
    sde: SDE, coefficients: Sequence[Translation], final: Array, in_library: InLibrary
) -> None:
    """Raises ValueError if the library has solved another equation than `sde`."""
    states = _states(sde.initial_states(final.shape[1]), final)
    times = sde.t0 + (sde.T - sde.t0) * np.array(_SHARES)
    t, x = np.repeat(times, states.shape[1]), np.tile(states, len(times))
    # The diffusion goes first, since a fault in it also spoils a converted drift.
    for coefficient in reversed(coefficients):
        carried = np.asarray(in_library(coefficient.program, coefficient.numbers, t, x))
        with np.errstate(all="ignore"):
            values = [coefficient.plain(float(time), states.copy()) for time in times]
            plain = np.concatenate(values, axis=-1).reshape(carried.shape)
            wrong = _differs(plain, carried, _under_rounding(coefficient, t, x))
        if wrong.any():
            entry, k = np.argwhere(wrong)[0]
            raise refusal(
                coefficient.name,
                f"at t = {t[k]:.6g}, x = {np.array2string(x[:, k], threshold=8)} it gives "
                f"{plain[entry, k]:.12g}, but its translation gives {carried[entry, k]:.12g}",
            )


def _states(starts: Array, final: Array) -> Array:
    """Some initial states, and final ones from the least to the greatest."""
    final = np.where(np.isfinite(final).all(axis=0), final, starts)
    ranked = final[:, np.argsort(final.sum(axis=0))]
    last = final.shape[1] - 1
    picks = [np.linspace(0, last, count).round().astype(int) for count in (_STARTS, _FINALS)]
    return np.hstack([starts[:, picks[0]], ranked[:, picks[1]]])


def _under_rounding(coefficient: Translation, t: Array, x: Array) -> Array:
    """The program in NumPy, `(outputs, draws, points)`: as it is, then with rounding errors.

    Their spread is the tolerance. A fixed one would refuse any drift whose terms cancel.
    """
    rng, shape = np.random.default_rng(0), (1 + _DRAWS, len(t))
    size = np.array([0.0] + [_ROUNDING] * _DRAWS)[:, None]

    def disturb(value: Array) -> Array:
        return value * (1 + size * rng.uniform(-1, 1, shape))

    outputs = evaluate(coefficient.program, coefficient.numbers, t, list(x), np, disturb)
    return np.array([np.broadcast_to(output, shape) for output in outputs])


def _differs(plain: Array, carried: Array, draws: Array) -> Array:
    undisturbed = draws[:, 0]
    spread = np.abs(draws - undisturbed[:, None]).max(axis=1)
    on_edge = np.isfinite(undisturbed) & ~np.isfinite(spread)  # rounding decides if it is defined
    close = np.abs(carried - plain) <= spread + _ROUNDING * np.abs(plain) + _UNDERFLOW
    invented = np.isnan(plain) & np.isfinite(undisturbed)
    return ~on_edge & (invented | (np.isfinite(plain) & ~close))
