"""Space-time Lévy areas H = ∫(Wₛ − s·ΔW/h) ds / h, consistent across resolutions."""

import numpy as np

from integrators import BrownianPaths
from integrators.internal import Array

_FLOATS = 2**21  # fine increments held at once: 16 MB


def _polygon_areas(dW: Array, factor: int) -> Array:
    weights = 0.5 - (np.arange(factor) + 0.5) / factor
    return np.einsum("k,nkmp->nmp", weights, dW.reshape(-1, factor, *dW.shape[1:]))


def coarsen_areas(dW: Array, H: Array, factor: int) -> Array:
    """The areas of runs of `factor` steps, by Chen's relation."""
    return _polygon_areas(dW, factor) + H.reshape(-1, factor, *H.shape[1:]).mean(axis=1)


def areas_of(fine: BrownianPaths, steps: int, spare: Array) -> Array:
    """Areas on `steps` steps of the path `fine`.

    `spare` are independent increments on that grid. They stand for what the path does between
    its fine points, which gives H exactly its variance h/12.
    """
    factor = fine.steps // steps
    width = max(1, _FLOATS // (fine.steps * fine.m))
    parts = [
        _polygon_areas(fine[k : k + width].increments(), factor)
        for k in range(0, fine.paths, width)
    ]
    return np.concatenate(parts, axis=2) + spare / (np.sqrt(12) * factor)
