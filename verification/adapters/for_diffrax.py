"""The adapter for diffrax."""

from collections.abc import Callable
from typing import Any

import numpy as np

from integrators import SDE
from integrators.internal import Array, Program
from verification.adapters.translation import drift_in, evaluate, record, require_library
from verification.subjects import Solver, from_solver

_BATCH = 128  # paths and steps are padded to a few sizes, since JAX compiles once per shape


def diffrax_solver(solver: Any, *, calculus: str | None = None) -> Solver:
    """Wraps a diffrax solver, such as `diffrax.Heun()`, for `diffeqsolve` in double precision.

    It gets the drift in the form that it declares, or that `calculus` names, and the space-time
    Lévy area if it asks for one.
    """
    diffrax, jax = require_library("diffrax"), require_library("jax")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a diffrax solver such as diffrax.Heun(), got {solver!r:.60}"
        )
    declared = {
        "ito": diffrax.AbstractItoSolver,
        "stratonovich": diffrax.AbstractStratonovichSolver,
    }
    calculus = calculus or next(
        (k for k, base in declared.items() if isinstance(solver, base)), None
    )
    if calculus not in declared:
        raise ValueError(
            f'{type(solver).__name__} needs calculus="ito" or "stratonovich", got {calculus!r}'
        )
    needed = getattr(solver, "minimal_levy_area", diffrax.AbstractBrownianIncrement)
    if not issubclass(diffrax.SpaceTimeLevyArea, needed):
        raise ValueError(f"{type(solver).__name__} needs {needed.__name__}, which sdeverify lacks")
    with_areas = not issubclass(diffrax.BrownianIncrement, needed)
    integrate = jax.jit(_integrator(solver, with_areas), static_argnums=(0, 1))

    def run(sde: SDE, dW: Array, H: Array | None = None) -> Array:
        f, f_numbers = record(drift_in(sde, calculus == "stratonovich"), sde.d)
        g, g_numbers = record(sde.diffusion, sde.d)
        steps, _, paths = dW.shape
        rows = 512 * -(-steps // 512)
        noise = np.array([dW, dW if H is None else H]).transpose(3, 0, 1, 2)
        x0, finals = sde.initial_states(paths).T, []
        with jax.enable_x64(True):
            for start in range(0, paths, _BATCH):
                batch = np.arange(start, start + _BATCH).clip(max=paths - 1)
                padded = np.pad(noise[batch], ((0, 0), (0, 0), (0, rows - steps), (0, 0)))
                final, taken = integrate(
                    f, g, f_numbers, g_numbers, sde.t0, sde.T, steps, x0[batch], padded
                )
                if int(taken.max()) != steps:
                    raise RuntimeError(
                        f"diffrax took {int(taken.max())} steps for {steps} increments"
                    )
                finals.append(np.asarray(final))
        return np.concatenate(finals)[:paths].T

    return from_solver(run, name=f"diffrax.{type(solver).__name__}", levy_area=with_areas)


def _integrator(solver: Any, with_areas: bool) -> Callable[..., Any]:
    import diffrax
    import jax
    import jax.numpy as jnp

    class GivenPath(diffrax.AbstractBrownianPath):
        t0: Any
        t1: Any
        h: Any
        noise: Any

        @property
        def levy_area(self) -> Any:
            return diffrax.SpaceTimeLevyArea if with_areas else diffrax.BrownianIncrement

        def evaluate(
            self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False
        ) -> Any:
            W, H = self.noise[:, jnp.round((t0 - self.t0) / self.h).astype(int)]
            if not use_levy:
                return W
            if with_areas:
                return diffrax.SpaceTimeLevyArea(dt=jnp.asarray(t1 - t0), W=W, H=H)
            return diffrax.BrownianIncrement(dt=jnp.asarray(t1 - t0), W=W)

    def integrate(
        f: Program,
        g: Program,
        f_numbers: Any,
        g_numbers: Any,
        t0: Any,
        T: Any,
        steps: Any,
        x0: Any,
        noise: Any,
    ) -> Any:
        def drift(t: Any, y: Any, args: Any) -> Any:
            return jnp.stack(evaluate(f, f_numbers, t, y, jnp))

        def diffusion(t: Any, y: Any, args: Any) -> Any:
            return jnp.stack(evaluate(g, g_numbers, t, y, jnp)).reshape(len(y), -1)

        def one_path(start: Any, own: Any) -> Any:
            h = (T - t0) / steps
            control = diffrax.ControlTerm(diffusion, GivenPath(t0, T, h, own))
            solution = diffrax.diffeqsolve(
                diffrax.MultiTerm(diffrax.ODETerm(drift), control),
                solver,
                t0,
                T,
                h
                * (
                    1 + 1e-12
                ),  # diffrax takes ⌈(T − t0)/dt0⌉ equal steps; rounding must not add one
                start,
                max_steps=None,
                adjoint=diffrax.ForwardMode(),
                throw=False,
            )
            return solution.ys[0], solution.stats["num_steps"]

        return jax.vmap(one_path)(x0, noise)

    return integrate
