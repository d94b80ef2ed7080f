"""Errors of a scheme over windows of a few tiny steps, split into the parts that theory bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from integrators.internal import Array
from verification.evidence.decay import Defect, find_defect
from verification.evidence.probes import Probes, quadrature_nodes
from verification.evidence.short_time import strong_step
from verification.subjects import Subject

_GROUPS = 5
_FAR_NODE = 4.2  # one more pair of nodes lies this far out, to meet any clipping of increments
# Smaller relative errors in a term are tolerated: difference quotients and single-precision
# constants cause them in right schemes.
DRIFT_RESOLUTION = 1e-5
SECOND_ORDER_RESOLUTION = 1e-4
_COARSEST_PRECISION = 2e-6


@dataclass(frozen=True)
class Nodes:
    """Standardised increments and areas, `(steps, m, nodes)`: groups, a far node, negatives."""

    xi: Array
    eta: Array | None

    @staticmethod
    def draw(steps: int, m: int, with_areas: bool, rng: np.random.Generator) -> "Nodes":
        dimensions = steps * m * (1 + with_areas)
        groups = quadrature_nodes(dimensions, _GROUPS, rng).reshape(dimensions, -1)
        # The far node pushes the same way at every step, so whatever can add up does.
        far = np.tile(_FAR_NODE * (-0.9) ** np.arange(m), dimensions // m)
        half = np.column_stack([groups, far])
        both = np.hstack([half, -half]).reshape(1 + with_areas, steps, m, -1)
        return Nodes(both[0], both[1] / np.sqrt(12) if with_areas else None)

    def first(self, steps: int) -> "Nodes":
        return Nodes(self.xi[:steps], None if self.eta is None else self.eta[:steps])


@dataclass(frozen=True)
class Windows:
    """`errors` is `(levels, d, probes, nodes)`, gathered over `steps` steps of each size `h`."""

    probes: Probes
    nodes: Nodes
    h: Array
    errors: Array
    steps: int

    @staticmethod
    def measure(
        scheme: Subject, restart: bool, probes: Probes, nodes: Nodes, sizes: Array
    ) -> "Windows":
        count, repeats = nodes.xi.shape[2], len(probes.t)
        errors = np.empty((len(sizes), *probes.x.shape, count))
        for level, h in enumerate(map(float, sizes)):
            dW = np.sqrt(h) * nodes.xi
            H = None if nodes.eta is None else np.sqrt(h) * nodes.eta
            t, x = np.repeat(probes.t, count), np.repeat(probes.x, count, axis=1)
            for k, increment in enumerate(dW):
                area = None if H is None else np.tile(H[k], repeats)
                x = strong_step(probes.sde, t + k * h, x, h, np.tile(increment, repeats), area)
            truth = x.reshape(errors.shape[1:])
            moved = probes.run(scheme, restart, h, dW, H)
            # Infinity marks the scheme's own failures, and NaN a window that has no reference.
            error = np.where(np.isfinite(moved), moved - truth, np.inf)
            errors[level] = np.where(np.isfinite(truth), error, np.nan)
        return Windows(probes, nodes, sizes, errors, len(nodes.xi))

    def since(self, earlier: "Windows") -> "Windows":
        """What was added after the first steps, which leaves out a multistep start-up."""
        gained = self.errors - earlier.errors
        return Windows(self.probes, self.nodes, self.h, gained, self.steps - earlier.steps)

    @cached_property
    def odd(self) -> Array:
        """The part that changes sign with the noise: orders h^½, h^1.5, …"""
        plus, minus = np.split(self.errors, 2, axis=-1)
        return (plus - minus) / 2

    @cached_property
    def even(self) -> Array:
        plus, minus = np.split(self.errors, 2, axis=-1)
        return (plus + minus) / 2

    @cached_property
    def _group_means(self) -> Array:
        return self.even[..., :-1].reshape(*self.even.shape[:-1], _GROUPS, -1).mean(axis=-1)

    @cached_property
    def mean(self) -> Array:
        return self._group_means.mean(axis=-1)

    @cached_property
    def levy_error(self) -> Array:
        """The RMS effect of the Lévy areas, which no function of the increments can remove."""
        terms = self.probes.second_order
        commutators = ((terms - terms.swapaxes(0, 2)) ** 2).sum(axis=(0, 2)) / 2
        return self.h[:, None, None] * np.sqrt(self.steps * commutators) / 2

    @cached_property
    def rms(self) -> Array:
        squares = (self.odd**2 + self.even**2)[..., :-1]  # without the far node
        return np.hypot(np.sqrt(squares.mean(axis=-1)), self.levy_error)

    @cached_property
    def parts(self) -> dict[str, Array]:
        scatter = np.sqrt(((self.even - self.mean[..., None]) ** 2).mean(axis=-1))
        return {
            "odd": np.sqrt((self.odd**2).mean(axis=-1)),
            "mean": np.abs(self.mean),
            "even": np.hypot(scatter, self.levy_error),
        }

    @cached_property
    def noise_size(self) -> Array:
        """The RMS of the noise term over the window."""
        return np.sqrt(self.steps * self.h[:, None, None] * (self.probes.diffusion**2).sum(axis=1))

    @cached_property
    def state_size(self) -> Array:
        """Per component, but rounding in the largest one can leak into the others."""
        x = np.abs(self.probes.x)
        return x + 0.05 * x.max(axis=0) + self.noise_size

    @cached_property
    def precision(self) -> float:
        """The relative noise of the scheme's arithmetic: what is left at the smallest step."""
        left = np.abs(self.errors[-1]).max(axis=-1) / _at_least_median(self.state_size[-1])
        return float(np.clip(np.quantile(np.nan_to_num(left), 0.9), 2.0**-51, _COARSEST_PRECISION))

    def floors(self, precision: float) -> dict[str, Array]:
        probes, span = self.probes, self.steps * self.h[:, None, None]
        size = self.state_size if precision < 1e-14 else _at_least_median(self.state_size)
        rounding = 6 * precision * size
        second_order = _at_least_median(np.abs(probes.second_order).sum(axis=(0, 2)))
        differencing = 1e-9 * (probes.diffusion**2).sum(axis=1) / (np.abs(probes.x) + 1e-3)
        even = rounding + span * (SECOND_ORDER_RESOLUTION * second_order / 2 + differencing)
        mean = even + span * DRIFT_RESOLUTION * _at_least_median(np.abs(probes.drift))
        return {"odd": rounding, "mean": mean, "even": even}

    def defect(self, order: float, precision: float) -> Defect | None:
        """The worst breach of Milstein's conditions: RMS O(h^(q+½)) and mean O(h^(q+1))."""
        floors = self.floors(precision)
        # A randomised scheme has a noisy mean, which must stand clear of the groups' scatter.
        scatter = self._group_means.std(axis=-1, ddof=1) / np.sqrt(_GROUPS)
        floors["mean"] = np.maximum(floors["mean"], stdtrit(_GROUPS - 1, 1 - 1e-4) * scatter)
        found: list[tuple[int, int, Defect]] = []
        for part, errors in self.parts.items():
            required = order + (1.0 if part == "mean" else 0.5)
            defect = find_defect(part, errors, floors[part], required)
            if defect and not self._only_rounded_noise(defect):
                found.append((round(4 * (defect.rate - required)), len(found), defect))
        return min(found)[2] if found else None

    def _only_rounded_noise(self, defect: Defect) -> bool:
        if defect.part != "odd" or not 0.25 < defect.rate < 0.75:
            return False
        relative = self.parts["odd"][defect.level] / self.noise_size[defect.level]
        return not (relative[:, defect.probes] > DRIFT_RESOLUTION).any()


def _at_least_median(sizes: Array) -> Array:
    """A term may vanish at one probe while the tolerated error in it does not."""
    return np.maximum(sizes, np.nanmedian(sizes, axis=-1, keepdims=True))
