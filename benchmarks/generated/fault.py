"""What a wrong scheme really does on the states of its model, and whether that is wrong at all."""

import math

import numpy as np

from benchmarks.generated.model import Array, Problem
from benchmarks.generated.mutations import Mutation
from benchmarks.generated.schemes import Scheme, ito_correction, slope
from benchmarks.generated.simulation import States, rms, walk

SMALLEST = 0.9e-3  # a fault must change one component's term by 0.1%, less some rounding
NOTHING = 1e-7  # above the error of the differences, and far below any fault


def covariance(g: Array) -> Array:
    return np.einsum("ijp,kjp->ikp", g, g)


def change(found: Array, wanted: Array) -> Array:
    """For each component, the difference as a share of the larger of the two."""
    return rms(found - wanted) / np.maximum(np.maximum(rms(found), rms(wanted)), 1e-300)


class Fault:
    """The problem's terms (`f`, `g`) and the scheme's (`wrong_f`, `wrong_g`) on the same states."""

    def __init__(
        self,
        problem: Problem,
        states: States,
        scheme: Scheme,
        mutation: Mutation,
        check: str,
        claim: float,
    ) -> None:
        self.problem, self.states, self.scheme = problem, states, scheme
        self.kind, self.check, self.claim = mutation.kind, check, claim
        c, wrong = problem.terms, mutation.change(problem.terms)
        self.f, self.g = states.of(c.f), states.of(c.g)
        self.wrong_f, self.wrong_g = states.of(wrong.f), states.of(wrong.g)
        if self.kind == "vanishing":
            self.wrong_g = 0 * self.g
        self.frozen_f = states.of(lambda t, x: c.f(c.t0, x))
        self.frozen_g = states.of(lambda t, x: c.g(c.t0, x))
        self.correction = states.of(lambda t, x: ito_correction(c, t, x, c.g(t, x)))
        # [i, j, k] is component i of Dgⱼ gₖ.
        self.products = states.of(
            lambda t, x: np.stack([slope(c, t, x, v) for v in c.g(t, x).swapaxes(0, 1)], axis=2)
        )
        has_term = scheme.strong == "commutative"
        self.second = np.ones(problem.d) * np.ravel(wrong.second) * has_term

    def matters(self, values: Array) -> Array:
        """For each component, whether a rate would move it measurably over the horizon."""
        return rms(values) * self.problem.duration > 1e-6 * self.problem.terms.size[:, 0]

    @property
    def milstein_rows(self) -> Array:
        return self.matters(self.products + self.products.swapaxes(1, 2))

    @property
    def area_rows(self) -> Array:
        return self.matters(self.products - self.products.swapaxes(1, 2))

    @property
    def size(self) -> float:
        """The largest relative change to one component's drift or noise that the check can see."""
        noise = change(self.wrong_g, self.g).max()
        if self.check != "strong":
            found, wanted = covariance(self.wrong_g), covariance(self.g)
            spread = np.maximum(rms(self.g), rms(self.wrong_g)) * math.sqrt(self.problem.m)
            gaps = np.sqrt(((found - wanted) ** 2).mean(axis=-1))
            noise = (gaps / np.maximum(2 * np.outer(spread, spread), 1e-300)).max()
        return float(np.max([change(self.wrong_f, self.f).max(), noise]))

    def is_real(self) -> bool:
        if not (np.isfinite(self.wrong_f).all() and np.isfinite(self.wrong_g).all()):
            return False
        if self.kind in ("terms", "mixing"):
            return self.size >= SMALLEST
        if self.kind == "second order":
            changed = (self.milstein_rows & (self.second != 1)).any()
            return self.check == "strong" and self.claim == 1 and bool(changed)
        if self.kind == "overclaim":
            return self._strong_overclaim() if self.check == "strong" else self._weak_overclaim()
        return self.kind != "own noise" or self.check == "strong"

    def _strong_overclaim(self) -> bool:
        if self.problem.model.rough == "jump":  # no scheme on increments exceeds ¾ there
            return self.claim > 0.75
        if self.scheme.memory or self.scheme.name == "single_precision":
            return False  # halving one step says nothing of these
        return self.local_order() < self.claim + 0.2

    def local_order(self) -> float:
        """The lowest rate at which one step and two half steps draw together: order + ½."""
        problem, c = self.problem, self.problem.terms
        t, x = self.states.batches[len(self.states.batches) // 2]
        z = np.random.default_rng(problem.seed).standard_normal((2, problem.m, x.shape[1]))
        gaps = []
        for h in problem.duration / problem.model.steps / np.array([2**8, 2**12]):
            dW = math.sqrt(h / 2) * z
            one = walk(self.scheme, c, t, x, h, [dW.sum(axis=0)])
            gaps.append(rms((one - walk(self.scheme, c, t, x, h / 2, dW)) / c.size))
        seen = gaps[1] > 1e-14
        return float((np.log(gaps[0][seen] / gaps[1][seen]) / math.log(16)).min(initial=np.inf))

    def _weak_overclaim(self) -> bool:
        """Euler's mean errs by ½h²·Lf in a step, with L the generator."""
        if self.scheme.name not in ("euler", "two_point") or self.problem.model.rough:
            return False
        c, h = self.problem.terms, 1e-5 * self.problem.duration

        def generator(t: float, x: Array) -> Array:
            f, moves = c.f(t, x), math.sqrt(self.problem.m * h) * c.g(t, x).swapaxes(0, 1)
            ahead = [c.f(t + h, x + h * f + sign * move) for move in moves for sign in (1, -1)]
            return (np.mean(ahead, axis=0) - f) / h

        return bool(self.matters(self.states.of(generator) * self.problem.duration).any())
