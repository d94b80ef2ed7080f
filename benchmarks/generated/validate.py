"""Measures by plain simulation the strong order of each right scheme on each family.

Run it as `python -m benchmarks.generated.validate [draws]`. It never calls the verifier.
"""

import math
import sys

import numpy as np

from benchmarks.generated.cases import FAMILIES
from benchmarks.generated.model import Problem
from benchmarks.generated.schemes import SCHEMES, Scheme
from benchmarks.generated.simulation import rms, walk

_RATIO = 8  # between the two step sizes, and again down to the reference's


def strong_slopes(problem: Problem, schemes: list[Scheme], paths: int) -> list[float]:
    """Against one finer run of another formula, so that a wrong limit shows as a slope of 0."""
    model, c = problem.model, problem.terms
    # Long or sensitive runs are cut short: there the asymptotic rate lies beyond cheap step sizes.
    steps, h = 32, problem.duration / max(model.steps, 64) / (0.5 if model.rough else 2)
    fine = steps * _RATIO**2
    rng, x = np.random.default_rng(problem.seed), np.tile(problem.x0, paths)
    dW = math.sqrt(h / _RATIO**2) * rng.standard_normal((fine, problem.m, paths))
    best = "full_truncation" if model.rough else "heun" if model.noise == "additive" else "milstein"
    truth = walk(SCHEMES[best], c, c.t0, x, h / _RATIO**2, dW)

    def error(scheme: Scheme, n: int) -> float:
        merged = dW.reshape(n, -1, problem.m, paths).sum(axis=1)
        return float(rms((walk(scheme, c, c.t0, x, h * steps / n, merged) - truth) / c.size).max())

    return [math.log(error(s, steps) / error(s, steps * _RATIO), _RATIO) for s in schemes]


def main(draws: int) -> None:
    print("| Family | least slope − claim | scheme | claim |\n|---|---|---|---|")
    for name, family in FAMILIES.items():
        margins = []
        for seed in range(draws):
            problem = Problem(family, np.random.default_rng(seed))
            schemes = [s for s in SCHEMES.values() if s.suits("strong", problem.model, problem.m)]
            for scheme, slope in zip(schemes, strong_slopes(problem, schemes, 200), strict=True):
                claim = scheme.claim("strong", problem.model)
                margins.append((slope - claim, scheme.name, claim))
        margin, worst, claim = min(margins)
        print(f"| {name} | {margin:+.2f} | {worst} | {claim:g} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)
