"""A whole solver that takes our increments."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from integrators import SDE, BrownianPaths
from integrators.internal import Array, Run, read_state
from verification.subjects.base import Subject, name_of, require_arguments
from verification.subjects.claims import Claim


@dataclass
class Solver(Subject):
    """A whole solver; see `from_solver`."""

    function: Callable[..., Any]
    name: str
    levy_area: bool = False
    paths: int | None = None
    order: Claim | None = None
    wants_full_areas: bool = False

    def __call__(self, sde: SDE, dW: Array, H: Array | None = None) -> Array:
        own = copy.copy(sde)  # whatever it does to its arguments stays with it
        own.x0 = sde.x0.copy()
        areas = [np.zeros_like(dW) if H is None else H.copy()] if self.levy_area else []
        final = self.function(own, dW.copy(), *areas)
        return read_state(final, (sde.d, dW.shape[2]), "the solver").copy()

    def run(
        self, sde: SDE, dW: Array | BrownianPaths, H: Array | None = None, **options: Any
    ) -> Run:
        return Run(self(sde, dW if isinstance(dW, np.ndarray) else dW.increments(), H))


def from_solver(
    function: Callable[..., Any],
    *,
    name: str | None = None,
    levy_area: bool = False,
    paths: int | None = None,
) -> Solver:
    """Wraps `function(sde, dW) -> (d, paths)`, which goes from sde.x0 over [sde.t0, sde.T].

    It takes equal steps, one for each row of `dW`. With `levy_area` it is called as
    `function(sde, dW, H)`, where H holds each step's space-time Lévy area,
    ∫(Wₛ − s·ΔW/h) ds / h. `paths` is the default path count, for a slow solver.
    """
    require_arguments(function, ("sde", "dW", "H")[: 2 + levy_area], "a solver")
    return Solver(function, name or name_of(function), levy_area, paths)
