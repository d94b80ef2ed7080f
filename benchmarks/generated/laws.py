"""Samplers for `final_law`: exact or fine ones, and ones whose law is measurably another."""

from collections.abc import Callable

import numpy as np

from benchmarks.generated import mutations
from benchmarks.generated.model import Array, Family, Model, Parameters, Problem, Terms
from benchmarks.generated.schemes import SCHEMES
from benchmarks.generated.simulation import States, final_states

Sampler = Callable[[int, int], Array]

_PATHS = 4000
# `final_law` forgives 0.005 in probability and 0.5% in value. A wrong law lies well beyond both,
# and beyond the sampling error of `_PATHS` paths.
_APART, _SHIFT = 0.08, 0.01


def _has_fine_scheme(model: Model) -> bool:
    noises = len(model.g(0.0, np.array(model.start))[0])
    return not model.rough and model.steps <= 256 and (model.noise == "additive" or noises <= 2)


def can_sample(family: Family) -> bool:
    model = family(Parameters(0))
    return model.exact is not None or _has_fine_scheme(model)


def fine(problem: Problem, c: Terms) -> Sampler:
    """A scheme of weak order 2, at twice the steps that Euler needs."""
    scheme = SCHEMES["heun" if problem.model.noise == "additive" else "platen"]
    steps = 2 * problem.model.steps
    return lambda paths, seed: final_states(problem, scheme, c, steps, paths, seed)


def exact(problem: Problem, model: Model) -> Sampler:
    draw = model.exact
    assert draw is not None
    return lambda paths, seed: problem.terms.unit * draw(np.random.default_rng(seed), paths)


def distance(first: Array, second: Array, shift: float = _SHIFT) -> float:
    """The largest gap between two marginal distribution functions, after a relative shift."""

    def excess(a: Array, b: Array) -> float:
        below = np.searchsorted(b, a + shift * np.abs(a), side="right") / len(b)
        return float((np.arange(1, len(a) + 1) / len(a) - below).max())

    pairs = zip(np.sort(first), np.sort(second), strict=True)
    return max(max(excess(a, b), excess(b, a)) for a, b in pairs)


def sampler(
    problem: Problem, wrong: bool, rng: np.random.Generator
) -> tuple[str, Sampler, str, str]:
    """The sampler's name, the sampler, and the kind and detail of its mutation."""
    if not can_sample(problem.family):
        raise ValueError(f"{problem.family.__name__} has no exact or affordable fine sampler")
    name = "fine" if problem.model.exact is None else "exact"
    right = fine(problem, problem.terms) if name == "fine" else exact(problem, problem.model)
    if not wrong:
        return name, right, "", ""
    states, truth = States(problem), right(_PATHS, 0)
    while True:
        if name == "fine":
            kind, mutation = mutations.draw(problem, states, rng)
            if mutation.kind != "terms":
                continue
            candidate, detail = fine(problem, mutation.change(problem.terms)), mutation.text
        else:
            index, factor = int(rng.integers(problem.parameter_count)), rng.uniform(0.5, 1.2)
            candidate = exact(problem, problem.with_parameter(index, factor))
            kind, detail = "parameter", f"parameter {index} times {factor:.3g}"
        values = candidate(_PATHS, 0)
        if np.isfinite(values).all() and distance(values, truth) >= _APART:
            return name, candidate, kind, detail
