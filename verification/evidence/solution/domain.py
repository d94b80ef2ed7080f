"""The box in which a problem's coefficients are defined, such as x ≥ 0 for √x."""

from dataclasses import dataclass

import numpy as np

from integrators import SDE
from integrators.internal import Array

_MOST_COMPONENTS = 32  # the search is one component at a time
_OFFSETS = 2.0 ** np.arange(-8, 7)  # from x0, in scales: as far as any path goes
_HALVINGS = 50  # enough to find an edge to rounding
_SHIFT = 0.02  # other components move by this share, to see whether an edge depends on them


@dataclass(frozen=True)
class Box:
    """Bounds `(d, 1)`, infinite where there is none. A derivative taken inside stays defined."""

    low: Array
    high: Array

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.low), self.high) if self.is_bounded else x

    def holds(self, x: Array) -> Array:
        return np.asarray(((x >= self.low) & (x <= self.high)).all(axis=0))


def _defined(sde: SDE, x: Array) -> Array:
    drift = sde.drift if sde.calculus == "ito" else sde.stratonovich_drift  # as it was stated
    try:
        f, g = drift(sde.t0, x.copy()), sde.diffusion(sde.t0, x.copy())
    except Exception:  # such as math.sqrt's, or a model's own check
        if x.shape[1] == 1:
            return np.array([False])
        return np.concatenate([_defined(sde, column[:, None]) for column in x.T])
    return np.asarray(~(np.isnan(f).any(axis=0) | np.isnan(g).any(axis=(0, 1))))


def _edge(sde: SDE, k: int, side: int) -> float:
    """Where component k leaves the domain on one side, if the rest have no say in that."""
    x0, scales = sde.x0.reshape(sde.d, -1)[:, :1], sde.gauge.scales

    def placed(values: Array | list[float], base: Array = x0) -> Array:
        x = np.repeat(base, len(values), axis=1)
        x[k] = values
        return x

    values = x0[k, 0] + side * scales[k, 0] * _OFFSETS
    if (defined := _defined(sde, placed(values))).all():
        return side * np.inf
    inside, outside = x0[k, 0], values[defined.argmin()]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (
            (middle, outside) if _defined(sde, placed([middle]))[0] else (inside, middle)
        )
    margin = 2 * side * sde.gauge.stride(placed([inside]))[k, 0]
    pair = [inside - margin, outside + margin]
    for base in (x0 * (1 - _SHIFT), x0 * (1 + _SHIFT)):
        if _defined(sde, placed(pair, base)).tolist() == [True, False]:
            return pair[0]
    return side * np.inf


def find_box(sde: SDE) -> Box:
    edges = np.tile([[-np.inf, np.inf]], (sde.d, 1))
    with np.errstate(all="ignore"):
        for k in range(sde.d if sde.d <= _MOST_COMPONENTS else 0):
            edges[k] = _edge(sde, k, -1), _edge(sde, k, 1)
    return Box(edges[:, :1], edges[:, 1:])
