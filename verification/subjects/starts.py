"""Initial values for trial runs, whose path counts are not the problem's."""

import numpy as np

from integrators import SDE
from integrators.internal import Array


def starts(sde: SDE, paths: int) -> Array:
    """Initial values for any number of paths, repeating the problem's as needed."""
    return sde.x0.reshape(sde.d, -1)[:, np.arange(paths) % (sde.x0.size // sde.d)]


def from_first_start(sde: SDE) -> SDE:
    """The problem from a single initial value, so that it takes any number of paths."""
    return sde.restarted(sde.x0[:, 0], sde.t0, sde.T) if sde.x0.ndim == 2 else sde
