"""A model in its own units, and the same model in the units of one case."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from integrators import SDE

Array = NDArray[Any]
Formula = Callable[[Any, Any], Any]
Field = Callable[[float, Array], Array]


@dataclass(frozen=True)
class Model:
    """`f` returns a list of components and `g` a list of rows; time runs from 0 to `span`."""

    f: Formula
    g: Formula
    start: Sequence[float]
    span: float
    noise: str  # additive, commutative or general
    size: Sequence[float] | float = 1.0  # of each component, for taming and differences
    lower: Sequence[float] | float = -math.inf
    upper: Sequence[float] | float = math.inf
    rough: str = ""  # "boundary" or "jump": why the textbook orders do not hold
    on_sphere: bool = False  # the solution keeps to the unit sphere
    steps: int = 64  # enough for Euler to be stable and roughly right
    exact: Callable[[np.random.Generator, int], Array] | None = None  # draws the final state


class Parameters:
    """Draws a family's parameters. Draw number `wrong` is multiplied by `factor`."""

    def __init__(self, seed: int, wrong: int = -1, factor: float = 1.0) -> None:
        self._rng, self._wrong, self._factor = np.random.default_rng(seed), wrong, factor
        self.count = 0

    def __call__(self, low: float, high: float) -> float:
        value = float(f"{self._rng.uniform(low, high):.3g}")
        self.count += 1
        return value * self._factor if self.count - 1 == self._wrong else value


Family = Callable[[Parameters], Model]


def root(x: Any) -> Any:
    return np.sqrt(np.maximum(x, 0.0))


class Terms(NamedTuple):
    """All that a scheme knows of its problem. A mutation changes one of these."""

    f: Field
    g: Field
    rng: np.random.Generator
    t0: float = 0.0
    tick: float = 1.0  # the model's unit of time
    unit: Any = 1.0
    size: Any = 1.0
    lower: Any = -math.inf
    upper: Any = math.inf
    decay: Any = 0.0  # the damping part of the drift's diagonal, at the start
    theta: float = 1.0
    second: Any = 1.0  # multiplies the Milstein term
    increments: Callable[[float, Array], Array] | None = None


@dataclass(frozen=True)
class Units:
    """The case's state is `state` times the model's, and its time is t0 + tick·(the model's)."""

    state: tuple[float, ...]
    tick: float
    t0: float

    @classmethod
    def draw(cls, d: int, rng: np.random.Generator) -> "Units":
        def unit(decades: float, share: float) -> float:
            value = float(f"{10 ** rng.uniform(-decades, decades):.2g}")
            return value if rng.random() < share else 1.0

        share = rng.choice([0.0, 0.7, 0.7])
        state, tick = tuple(unit(12, share) for _ in range(d)), unit(6, 0.5)
        origin = rng.choice([0, 0, 0, 10, 2000]) * rng.uniform(-0.5, 1)
        return cls(state, tick, float(f"{origin * tick:.3g}") + 0.0)

    def formulas(self, model: Model) -> tuple[Formula, Formula]:
        """Lists of components, as a user would hand them to `SDE`."""
        state, tick, t0 = self.state, self.tick, self.t0
        speeds, spreads = [u / tick for u in state], [u / math.sqrt(tick) for u in state]
        f, g = model.f, model.g

        def drift(t: Any, x: Any) -> Any:
            values = f((t - t0) / tick, [x[i] / u for i, u in enumerate(state)])
            return [speed * value for speed, value in zip(speeds, values, strict=True)]

        def diffusion(t: Any, x: Any) -> Any:
            rows = g((t - t0) / tick, [x[i] / u for i, u in enumerate(state)])
            return [[s * value for value in row] for s, row in zip(spreads, rows, strict=True)]

        return drift, diffusion

    def fields(self, model: Model) -> tuple[Field, Field]:
        """The same as arrays, made without the package under test."""
        drift, diffusion = self.formulas(model)

        def f(t: float, x: Array) -> Array:
            out = np.empty(x.shape)
            for i, value in enumerate(drift(t, x)):
                out[i] = value
            return out

        def g(t: float, x: Array) -> Array:
            rows = diffusion(t, x)
            out = np.empty((len(x), len(rows[0]), *x.shape[1:]))
            for i, row in enumerate(rows):
                for j, value in enumerate(row):
                    out[i, j] = value
            return out

        return f, g


class Problem:
    """One draw from a family: its parameters and its units."""

    def __init__(self, family: Family, rng: np.random.Generator) -> None:
        self.family, self.seed = family, int(rng.integers(2**62))
        parameters = Parameters(self.seed)
        self.model = model = family(parameters)
        self.parameter_count, self.d = parameters.count, len(model.start)
        self.units = units = Units.draw(self.d, rng)
        self.x0, self.duration = self._scaled(model.start), units.tick * model.span
        f, g = units.fields(model)
        self.m, size = g(units.t0, self.x0).shape[1], self._scaled(model.size)
        shifts = 1e-6 * size * np.eye(self.d)
        slopes = np.diag(f(units.t0, self.x0 + shifts) - f(units.t0, self.x0 - shifts))[:, None]
        self.terms = Terms(
            f,
            g,
            np.random.default_rng([self.seed, 1]),
            t0=units.t0,
            tick=units.tick,
            unit=self._scaled(1.0),
            size=size,
            lower=self._scaled(model.lower),
            upper=self._scaled(model.upper),
            decay=np.maximum(-slopes / (2e-6 * size), 0),
            theta=float(rng.choice([0.5, 0.7, 1.0])),
        )

    def _scaled(self, values: Sequence[float] | float) -> Array:
        return (np.array(self.units.state) * values)[:, None]

    def with_parameter(self, index: int, factor: float) -> Model:
        return self.family(Parameters(self.seed, index, factor))

    def sde(self) -> SDE:
        t0, name = self.units.t0, self.family.__name__
        formulas = self.units.formulas(self.model)
        return SDE(*formulas, self.x0[:, 0], t0 + self.duration, t0=t0, name=name)
