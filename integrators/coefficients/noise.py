"""Products with a diffusion, and the class of noise that its derivatives reveal."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from integrators.coefficients.gauge import Gauge
from integrators.inputs import Array, Time

CLASSES = ("additive", "scalar", "diagonal", "commutative", "noncommutative")

_COMMUTATOR_TOLERANCE = 1e-6  # well above the error of those differences
_ROUNDED_DERIVATIVE = 1000  # and this far above it, where rounding in the diffusion sets it
_CONSTANT_TOLERANCE = 1e-13  # rounding in a diffusion that does not depend on the state
_SPREADS = (0.02, 2.0)  # of sampled states, relative to x0: from beside it to well beyond
_SAMPLED_STATES = 48  # cheap, and two dozen on each side of a switch at zero
_SAMPLED_TIMES = (0.0, 0.31, 0.67, 0.97)  # shares of the interval, away from round numbers


class Diffusing(Protocol):
    """What this module needs of an equation."""

    d: int
    m: int
    x0: Array
    t0: float
    T: float
    gauge: Gauge

    def diffusion(self, t: Time, x: Array) -> Array: ...

    def diffusion_derivative(self, t: Time, x: Array, direction: Array) -> Array: ...


@dataclass(frozen=True)
class Structure:
    """A noise class; if noncommutative, the worst pair of columns and its relative commutator."""

    kind: str
    pair: tuple[int, int] = (0, 0)
    commutator: float = 0.0


def combine(columns: Array, dW: Array) -> Array:
    """Σ columns[:, i] dW[i]."""
    total = columns[:, 0] * dW[0]
    for i in range(1, len(dW)):
        total = total + columns[:, i] * dW[i]
    return total


def sample_states(sde: Diffusing, count: int) -> Array:
    """Fixed states around x0, near and far; the even ones keep its signs, for positive models."""
    z = np.random.default_rng(0).standard_normal((sde.d, count))
    spread = np.geomspace(*_SPREADS, count)
    starts = sde.x0.reshape(sde.d, -1)
    x0 = starts[:, np.arange(count) % starts.shape[1]]
    shifted = x0 + spread * z * (np.abs(x0) + sde.gauge.units)
    return np.where(np.arange(count) % 2, shifted, x0 * np.exp(spread * z / 2))


def second_order_terms(sde: Diffusing, t: Time, x: Array) -> Array:
    """Dgⱼ gᵢ at index [i, :, j], shape (m, d, m, paths)."""
    g = sde.diffusion(t, x)
    return np.array([sde.diffusion_derivative(t, x, g[:, i]) for i in range(sde.m)])


def classify(sde: Diffusing) -> Structure:
    """The noise class, as far as sampled states and times show it."""
    x = sample_states(sde, _SAMPLED_STATES)
    constant, diagonal = True, sde.d == sde.m
    commutators = np.zeros((sde.m, sde.m))
    with np.errstate(all="ignore"):
        for t in sde.t0 + (sde.T - sde.t0) * np.array(_SAMPLED_TIMES):
            g, terms = sde.diffusion(t, x), second_order_terms(sde, t, x)
            defined = np.isfinite(terms).all(axis=(0, 1, 2))
            g, terms = g[..., defined], terms[..., defined] / sde.gauge.scales[:, :, None]
            constant &= bool(np.allclose(g, g[..., :1], rtol=_CONSTANT_TOLERANCE, atol=0))
            diagonal = diagonal and not g[~np.eye(sde.d, dtype=bool)].any()
            gap = np.linalg.norm(terms - terms.swapaxes(0, 2), axis=1)
            own = np.linalg.norm(terms, axis=1)
            root = np.sqrt(np.einsum("iip->ip", own))
            # Each pair is measured against itself, so rescaling one noise changes nothing.
            size = np.maximum(np.maximum(own, own.swapaxes(0, 1)), root[:, None] * root)
            relative = np.nan_to_num(gap / size).max(axis=-1, initial=0.0)
            commutators = np.maximum(commutators, relative)
    if constant:
        return Structure("additive")
    if commutators.max() > max(
        _COMMUTATOR_TOLERANCE, _ROUNDED_DERIVATIVE * sde.gauge.precision ** (2 / 3)
    ):
        i, j = np.unravel_index(commutators.argmax(), commutators.shape)
        return Structure("noncommutative", (int(i), int(j)), float(commutators.max()))
    return Structure("scalar" if sde.m == 1 else "diagonal" if diagonal else "commutative")
