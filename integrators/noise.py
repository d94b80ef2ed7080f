"""Derivatives of a diffusion, and the class of noise that they reveal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from integrators.inputs import Array, Time

if TYPE_CHECKING:
    from integrators.equations import SDE

CLASSES = ("additive", "scalar", "diagonal", "commutative", "noncommutative")
Field = Callable[[Time, Array], Array]

_RELATIVE_STEP = 6e-6  # the cube root of machine epsilon, best for a central difference
_SMALLEST_SCALE = 1e-3
_COMMUTATOR_TOLERANCE = 1e-6  # well above the error of those differences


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


def derivative(field: Field, jacobian: Field | None, t: Time, x: Array, direction: Array) -> Array:
    """The derivative of `field` along `direction`, path by path."""
    if jacobian is not None:
        return (jacobian(t, x) * direction).sum(axis=2)
    reach = (np.abs(direction) / (np.abs(x) + _SMALLEST_SCALE)).sum(axis=0)
    step = _RELATIVE_STEP / (reach + 1e-100)
    return (field(t, x + step * direction) - field(t, x - step * direction)) / (2 * step)


def sample_states(sde: "SDE", count: int) -> Array:
    """Fixed states around x0, near and far; the even ones keep its signs, for positive models."""
    z = np.random.default_rng(0).standard_normal((sde.d, count))
    spread = np.geomspace(0.02, 2.0, count)
    starts = sde.x0.reshape(sde.d, -1)
    x0 = starts[:, np.arange(count) % starts.shape[1]]
    shifted = x0 + spread * z * (np.abs(x0) + 1)
    return np.where(np.arange(count) % 2, shifted, x0 * np.exp(spread * z / 2))


def second_order_terms(sde: "SDE", t: Time, x: Array) -> Array:
    """Dgⱼ gᵢ at index [i, :, j], shape (m, d, m, paths)."""
    g = sde.diffusion(t, x)
    return np.array([sde.diffusion_derivative(t, x, g[:, i]) for i in range(sde.m)])


def classify(sde: "SDE") -> Structure:
    """The noise class, as far as sampled states and times show it."""
    x = sample_states(sde, 48)
    constant, diagonal = True, sde.d == sde.m
    commutators = np.zeros((sde.m, sde.m))
    with np.errstate(all="ignore"):
        for t in sde.t0 + (sde.T - sde.t0) * np.array([0.0, 0.31, 0.67, 0.97]):
            g, terms = sde.diffusion(t, x), second_order_terms(sde, t, x)
            defined = np.isfinite(terms).all(axis=(0, 1, 2))
            g, terms = g[..., defined], terms[..., defined]
            constant &= bool(np.allclose(g, g[..., :1], rtol=1e-13, atol=0))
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
    if commutators.max() > _COMMUTATOR_TOLERANCE:
        i, j = np.unravel_index(commutators.argmax(), commutators.shape)
        return Structure("noncommutative", (int(i), int(j)), float(commutators.max()))
    return Structure("scalar" if sde.m == 1 else "diagonal" if diagonal else "commutative")
