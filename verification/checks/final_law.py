"""`final_law`: for solvers that draw their own noise, so that only their law can be tested."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from integrators import SDE, BrownianPaths
from integrators.internal import Array, Rng, positive_number, whole_number
from verification.context import derive_seed, recorded, resolve_seed, scaled_paths
from verification.evidence.reference import choose_reference
from verification.results import Plot, Result, Series, Table, Verdict
from verification.statistics.estimates import FALSE_ALARM
from verification.subjects import name_of

_PATHS, _REFERENCE_STEPS = 40_000, 1024
_RESOLUTION = 0.05  # a pass shows that the two distribution functions are at least this close

Distribution = Callable[[Array], Array]


def shared_values(first: Array, second: Array) -> float:
    """The share of distinct values in `first` that recur exactly in `second`."""
    distinct = np.unique(first)
    return float(np.isin(distinct, second).mean())


def _band(samples: int, tests: int) -> float:
    """The Dvoretzky–Kiefer–Wolfowitz bound, which holds for any law and any sample size."""
    return float(np.sqrt(np.log(4 * tests / FALSE_ALARM) / (2 * samples)))


@recorded
def final_law(
    sample: Callable[[int, int], Any],
    law: Any,
    *,
    paths: int | None = None,
    tolerance: float = 0.005,
    rng: Rng = None,
) -> Result:
    """Judges the claim that `sample(paths, seed) -> (d, paths)` draws from `law`.

    `law` is an SDE, whose law at T is computed, or one frozen SciPy distribution per component.
    Only an SDE tests how components vary together. `tolerance` allows for the solver's step:
    in probability, and as a relative shift of the values.
    """
    seed, tolerance = resolve_seed(rng), positive_number("tolerance", tolerance)
    count = scaled_paths(_PATHS) if paths is None else whole_number("paths", paths, 2)
    own_seed = derive_seed(seed, "solver") % (2**31 - 1)  # many solvers take 32 bits only
    d = law.d if isinstance(law, SDE) else len(law) if isinstance(law, Sequence) else 1
    values, neighbour = (
        _draw(sample, n, own_seed + k, d) for k, n in enumerate((count, min(count, 512)))
    )
    views = _views_of_sde(law, values, seed) if isinstance(law, SDE) else _views_of(law, values)
    band = _band(count, len(views)) + (
        _band(_reference_paths(count), len(views)) if isinstance(law, SDE) else 0
    )
    distances = {name: _distance(drawn, cdf, tolerance) for name, (drawn, cdf) in views.items()}
    name = max(distances, key=distances.__getitem__)

    lost = int((~np.isfinite(values)).any(axis=0).sum())
    continuous = len(np.unique(values[0])) > 0.9 * count
    verdict, gap = Verdict.FAIL, f"the distribution functions differ by {distances[name]:.3f}"
    if lost:
        reason = f"{lost} of {count} paths are not finite."
    elif continuous and (overlap := shared_values(neighbour[0], values[0])) > 0.1:
        reason = (
            f"Neighbouring seeds share {overlap:.0%} of their paths, so runs are not independent."
        )
    elif distances[name] > tolerance + band:
        reason = f"The law of {name} is wrong: {gap}, and sampling explains at most {band:.3f}."
    elif distances[name] + band <= _RESOLUTION + tolerance:
        verdict, reason = Verdict.PASS, f"At worst {gap}, within sampling error ({band:.3f})."
    else:
        needed = int(count * (2 * band / _RESOLUTION) ** 2) + 1
        verdict = Verdict.INCONCLUSIVE
        reason = (
            f"Sampling error ({band:.3f}) could hide a wrong law; {needed} paths would settle it."
        )
    shares = np.linspace(0.01, 0.99, 50)
    points = np.quantile(np.nan_to_num(views[name][0]), shares)
    series = [
        Series("solver", points, shares),
        Series("law", points, views[name][1](points), guide=True),
    ]
    return Result(
        id=f"final-law/{name_of(sample)}",
        statement=f"The final values of {name_of(sample)} have the stated law.",
        verdict=verdict,
        reason=reason,
        summary=f"distance {distances[name]:.3f}",
        seed=seed,
        settings={"paths": count, "tolerance": tolerance},
        tables=[Table(["quantity", "distance"], list(distances.items()))],
        plots=[Plot(name, "probability", series, logx=False, logy=False)],
    )


def _draw(sample: Callable[[int, int], Any], paths: int, seed: int, d: int) -> Array:
    values = np.atleast_2d(np.array(sample(paths, seed), dtype=float))
    if values.shape != (d, paths):
        raise ValueError(
            f"sample returned shape {values.shape}; it must be (d, paths) = {(d, paths)}, "
            "with any paths that are not finite left in"
        )
    return values


def _views_of(law: Any, values: Array) -> dict[str, tuple[Array, Distribution]]:
    laws = law if isinstance(law, Sequence) else [law]
    if not all(hasattr(marginal, "cdf") for marginal in laws):
        raise TypeError(f"law must be an SDE or frozen SciPy distributions, got {law!r:.80}")
    return {f"x[{k}]": (values[k], marginal.cdf) for k, marginal in enumerate(laws)}


def _reference_paths(paths: int) -> int:
    return max(2 * paths, _PATHS)


def _views_of_sde(sde: SDE, values: Array, seed: int) -> dict[str, tuple[Array, Distribution]]:
    paths = _reference_paths(values.shape[1])
    if sde.x0.ndim == 2 and sde.x0.shape[1] > 1:
        raise ValueError("final_law needs a problem with one initial value, not one per path")
    noise = BrownianPaths(
        steps=_REFERENCE_STEPS, paths=paths, m=sde.m, duration=sde.T - sde.t0, rng=seed
    )
    truth = choose_reference(sde, "auto").states(sde, noise, 1)[0]
    axes = np.eye(sde.d)
    directions = {f"x[{k}]": axes[k] for k in range(sde.d)}
    spread = np.subtract(*np.percentile(truth, [75, 25], axis=1))
    for i, j in combinations(np.flatnonzero(spread > 0)[:8], 2):
        for sign, factor in (("+", 1), ("−", -1)):
            ratio = spread[i] / spread[j]
            directions[f"x[{i}] {sign} {ratio:.2g}·x[{j}]"] = axes[i] + factor * ratio * axes[j]

    def empirical(ordered: Array) -> Distribution:
        return lambda points: np.searchsorted(ordered, points, side="right") / len(ordered)

    return {name: (v @ values, empirical(np.sort(v @ truth))) for name, v in directions.items()}


def _distance(drawn: Array, cdf: Distribution, tolerance: float) -> float:
    """Kolmogorov's distance, after each value may move by `tolerance` of its size."""
    ordered = np.sort(drawn)
    slack, ranks = tolerance * np.abs(ordered) + 1e-12, np.arange(len(ordered)) / len(ordered)
    above, below = ranks + 1 / len(ordered) - cdf(ordered + slack), cdf(ordered - slack) - ranks
    return float(np.nan_to_num(np.maximum(above, below)).max(initial=0.0))
