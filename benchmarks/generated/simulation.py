"""Plain NumPy runs, on which the labels rest."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from benchmarks.generated.model import Array, Problem, Terms
from benchmarks.generated.schemes import SCHEMES, Scheme

_TIMES, _PATHS = 8, 48


def walk(
    scheme: Scheme, c: Terms, t0: float, x: Array, h: float, increments: Iterable[Array]
) -> Array:
    memory: dict = {}
    for n, dW in enumerate(increments):
        x = scheme.advance(c, t0 + n * h, x, h, dW, memory)
    return x


def normals(rng: np.random.Generator, steps: int, h: float, *shape: int) -> Iterator[Array]:
    return (math.sqrt(h) * rng.standard_normal(shape) for _ in range(steps))


def final_states(
    problem: Problem, scheme: Scheme, c: Terms, steps: int, paths: int, seed: int
) -> Array:
    rng, h = np.random.default_rng(seed), problem.duration / steps
    noise = normals(rng, steps, h, problem.m, paths)
    return walk(scheme, c._replace(rng=rng), c.t0, np.tile(problem.x0, paths), h, noise)


def rms(values: Array) -> Array:
    """One figure for each component."""
    return np.sqrt((values**2).reshape(len(values), -1).mean(axis=1))


class States:
    """States inside the model's domain that its solution visits, at several times."""

    def __init__(self, problem: Problem) -> None:
        c, rng = problem.terms, np.random.default_rng([problem.seed, 2])
        # Uneven times, so that a periodic forcing is not always met at one phase.
        times = c.t0 + problem.duration * (np.arange(_TIMES) + rng.uniform(0.3, 1, _TIMES)) / _TIMES
        scheme = SCHEMES["renormalised_euler" if problem.model.on_sphere else "full_truncation"]
        steps, t, x = problem.model.steps // 4, c.t0, np.tile(problem.x0, _PATHS)
        self.batches = []
        for end in times:
            h = (end - t) / steps
            t, x = end, walk(scheme, c, t, x, h, normals(rng, steps, h, problem.m, _PATHS))
            inside = (x > c.lower + 1e-3 * c.size) & (x < c.upper - 1e-3 * c.size)
            self.batches.append((float(t), x[:, inside.all(axis=0)]))
        self.x = self.of(lambda t, x: x)
        self.t = self.of(lambda t, x: np.full(x.shape[1], t))

    def of(self, function: Callable[[float, Array], Array]) -> Array:
        return np.concatenate([function(t, x) for t, x in self.batches], axis=-1)
