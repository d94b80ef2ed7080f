"""Runs schemes at every level, and the reference, on the same paths; keeps per-path errors."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from integrators import SDE, BrownianPaths
from integrators.internal import Array, Run, require_memory, whole_number
from verification.context import derive_seed
from verification.evidence.areas import areas_of, coarsen_areas
from verification.evidence.reference import Reference
from verification.executors import map_chunks
from verification.statistics.tilting import window_tilts
from verification.subjects import Subject

_CHUNK_FLOATS = 2**22
_INTERPOLATED = 4  # points per finest step at which an interpolant is measured
_ADAPTIVE_CELLS = 32  # Brownian grid cells per h_max; finer detail would not show in the error
_CHECK_RATIO = 4  # the reference is run again this much coarser, to estimate its own error


def read_ladder(steps: Any) -> tuple[int, ...]:
    if not np.iterable(steps):
        raise ValueError(f"steps must be a list of step counts, such as [32, 64, 128], got {steps}")
    ladder = tuple(sorted({whole_number("each of steps", n) for n in steps}))
    if len(ladder) < 3:
        raise ValueError(f"steps needs three different counts or more for a slope, got {ladder}")
    if math.lcm(*ladder) > 256 * ladder[-1]:
        raise ValueError(
            f"steps {ladder} share no grid coarser than {math.lcm(*ladder)} steps; "
            "use counts that divide the largest, such as doublings"
        )
    return ladder


@dataclass(frozen=True)
class Measurements:
    """Per-path values, with paths on the last axis. The first four lead with (scheme, level)."""

    errors_by_reference: Array  # next axis: against its step δ, then 2δ and 4δ if extrapolated
    changes: Array  # the distance at T from the level before; NaN for the first
    step_counts: Array
    backstop_counts: Array
    reference_error: Array
    solution_size: Array
    weights: Array

    @property
    def errors(self) -> Array:
        return self.errors_by_reference[:, :, 0]

    @property
    def extrapolated(self) -> bool:
        return self.errors_by_reference.shape[2] > 1


@dataclass(frozen=True)
class Study:
    """`observe` turns the errors into signed differences of its values, for weak order.

    `extrapolate` also measures against coarser references, so that their bias can be removed.
    """

    sde: SDE
    schemes: Sequence[Subject]
    engines: Sequence[str]
    steps: Sequence[int]
    paths: int
    seed: int
    reference: Reference
    refinement: int = 16
    supremum: bool = False
    tilted: bool = True
    extrapolate: bool = False
    observe: Callable[[Array], Array] | None = None

    @property
    def grid(self) -> int:
        interpolated = self.supremum and any(s.interpolates for s in self.schemes)
        return math.lcm(*self.steps) * (_INTERPOLATED if interpolated else 1)

    @property
    def reference_steps(self) -> int:
        if self.reference.scheme is None:
            return self.grid
        return max(math.lcm(*self.steps) * self.refinement, _CHECK_RATIO * self.grid)

    def measure(self, executor: Executor | None = None) -> Measurements:
        per_path = self.grid * max(self.sde.m, self.sde.d if self.supremum else 1)
        require_memory(f"one path of {self.grid:,} steps", 4 * per_path, "use fewer steps")
        values = 12 * len(self.schemes) * len(self.steps) * self.paths
        require_memory(f"the errors of {self.paths:,} paths", values, "use fewer paths")
        # NumPy needs wide chunks to be quick; compiled code can spread narrow ones over a cluster.
        widest = 512 if set(self.engines) == {"compiled"} else 2048
        width = max(1, min(widest, _CHUNK_FLOATS // per_path))
        if self.sde.d >= 32:
            width = min(64, max(width, 8 * _CHUNK_FLOATS // per_path))
        parts = list(map_chunks(self._measure_chunk, self.paths, width, executor))
        names = [item.name for item in fields(Measurements)]
        return Measurements(*(np.concatenate([getattr(p, n) for p in parts], -1) for n in names))

    def _noise(self, seed: int) -> BrownianPaths:
        duration = self.sde.T - self.sde.t0
        return BrownianPaths(
            steps=self.grid, paths=self.paths, m=self.sde.m, duration=duration, rng=seed
        )

    def _measure_chunk(self, chunk: slice) -> Measurements:
        sde, plain = self.sde.for_paths(chunk), self._noise(self.seed)
        if self.tilted:
            dW, log_weights, _ = window_tilts(self.grid, sde.m).sample(plain, chunk)
        else:
            dW, log_weights = plain[chunk].increments(), np.zeros(chunk.stop - chunk.start)
        noise = plain[chunk].through(dW)
        fine, points = noise.at(self.reference_steps), self.grid if self.supremum else 1
        truths, own_error = self._references(sde, fine, points)
        H = None
        if any(scheme.levy_area for scheme in self.schemes):
            spare = self._noise(derive_seed(self.seed, "areas"))[chunk].increments()
            H = areas_of(fine, self.grid, spare)

        shape = (len(self.schemes), len(self.steps))
        errors = np.empty((*shape, len(truths), *own_error.shape))
        changes, counts, backstops = np.full((3, *shape, noise.paths), np.nan)
        for i, (scheme, engine) in enumerate(zip(self.schemes, self.engines, strict=True)):
            previous = None
            for level, steps in enumerate(self.steps):
                areas = None if H is None else coarsen_areas(dW, H, self.grid // steps)
                run = self._run(sde, scheme, engine, noise, steps, areas)
                states = run.final[None] if run.trajectory is None else run.trajectory[1:]
                stride = points // len(states)
                errors[i, level] = [self._distance(states, x[stride - 1 :: stride]) for x in truths]
                if previous is not None:
                    changes[i, level] = sde.norm(run.final - previous)
                previous = run.final
                counts[i, level] = steps if run.step_counts is None else run.step_counts
                backstops[i, level] = 0 if run.backstop_counts is None else run.backstop_counts
        size = sde.norm(truths[0][-1])
        return Measurements(
            errors, changes, counts, backstops, own_error, size, np.exp(log_weights)
        )

    def _references(self, sde: SDE, fine: BrownianPaths, points: int) -> tuple[list[Array], Array]:
        """The states to measure against, finest first, and the finest one's own error."""

        def coarser(ratio: int) -> Array:
            return self.reference.states(sde, fine.at(fine.steps // ratio), points)

        truth = self.reference.states(sde, fine, points)
        if self.reference.scheme is None:
            return [truth], 0 * self._distance(truth, truth)
        rough, order = coarser(_CHECK_RATIO), 1.0 if self.observe else self.reference.order
        own_error = self._distance(rough, truth) / (_CHECK_RATIO**order - 1)
        return [truth, coarser(2), rough] if self.extrapolate else [truth], own_error

    def _run(
        self,
        sde: SDE,
        scheme: Subject,
        engine: str,
        noise: BrownianPaths,
        steps: int,
        areas: Array | None,
    ) -> Run:
        if scheme.is_adaptive:
            cells = self.grid
            while cells < _ADAPTIVE_CELLS * steps and (
                cells < self.reference_steps or self.reference.scheme is None
            ):
                cells *= 2
            return scheme.run(sde, noise.at(cells), steps=steps, engine=engine)
        if self.supremum and scheme.interpolates:
            return scheme.run(sde, noise, interpolate=self.grid // steps)
        dW = noise.at(steps)
        return scheme.run(sde, dW, areas, trajectory=self.supremum, engine=engine)

    def _distance(self, states: Array, truth: Array) -> Array:
        if self.observe is not None:
            return self.observe(states[-1]) - self.observe(truth[-1])
        return self.sde.norm((states - truth).swapaxes(0, 1)).max(axis=0)
