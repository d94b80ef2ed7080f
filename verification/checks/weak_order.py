"""`weak_order`: the rate at which a scheme's expectations converge."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from integrators import SDE
from integrators.internal import Array, Rng, positive_number, stack
from verification import subjects
from verification.checks.order_result import OrderResult, order_summary
from verification.checks.weighing import weigh
from verification.context import recorded, resolve_seed, scaled_paths
from verification.evidence.finding import LadderFinding, Stance, Trial
from verification.evidence.reference import choose_reference
from verification.evidence.study import Measurements, Study, read_ladder
from verification.evidence.weak_local import examine_weakly
from verification.results import Plot, Series, Table, slope_guide
from verification.statistics.estimates import EXTRAPOLATION, Estimate, Levels
from verification.subjects import SchemeLike, read_paths

_LADDER = (2, 4, 8, 16, 32, 64, 128)
_PATHS = 32768
_CLEAR = 5  # standard errors by which a bias must stand out to count as measured
_MARGIN = 0.35


@dataclass(frozen=True)
class _Biases:
    """The norm of the bias at each level, and the levels at which it is more than noise."""

    sizes: Levels
    noise: Array
    resolved: Array


@recorded
def weak_order(
    sde: SDE,
    scheme: SchemeLike,
    expected: float = 1.0,
    *,
    of: Callable[[Array], Any] | None = None,
    steps: Sequence[int] | None = None,
    paths: int | None = None,
    rng: Rng = None,
    executor: Executor | None = None,
) -> OrderResult:
    """Judges the claim that `scheme` has weak order `expected` or more on `sde`.

    The ladder measures the bias in E of(X_T) on coupled paths; `of` maps `(d, paths)` to one or
    more rows, and defaults to the components and their squares. Levels whose bias is within
    sampling noise are not fitted. The local test covers all smooth functions, whatever `of` is.
    """
    subject, seed = subjects.read_subject(sde, scheme), resolve_seed(rng)
    expected, count = positive_number("expected", expected), read_paths(sde, subject, paths)
    ladder = np.array(_LADDER if steps is None else read_ladder(steps))

    def observe(x: Array) -> Array:
        values = np.atleast_2d(np.concatenate([x, x * x]) if of is None else stack(of(x)))
        if values.ndim != 2 or values.shape[1] != x.shape[1]:
            raise ValueError(f"of returned shape {values.shape}; it must end in {x.shape[1]} paths")
        return values

    local = examine_weakly(Trial(sde, subject, seed), expected)
    engine = subject.engine(sde, "auto").name
    count, reference = count or scaled_paths(_PATHS), choose_reference(sde, "auto")
    study = Study(sde, [subject], [engine], ladder.tolist(), count, seed, reference)
    measured = replace(study, observe=observe, extrapolate=True).measure(executor)
    biases, h = _measure_biases(measured), (sde.T - sde.t0) / ladder
    fitted = np.flatnonzero(biases.resolved)[-4:]
    fit = biases.sizes[fitted].slope(h[fitted]) if len(fitted) >= 3 else Estimate(np.nan, np.nan, 1)
    nonfinite = (~np.isfinite(measured.errors[0]).all(axis=1)).sum(axis=1)
    judgement = weigh(_read(fit, expected, count, int(nonfinite[-1])), [local])

    name, errors = subject.name, biases.sizes.values
    left_out = {
        int(n): "some paths are not finite" if lost else "within sampling or reference noise"
        for n, lost, clear in zip(ladder, nonfinite, biases.resolved, strict=True)
        if not clear
    }
    series = [Series(name, h, errors), Series("noise floor", h, biases.noise, guide=True)]
    series += [slope_guide(h[fitted], errors[fitted], expected)] if len(fitted) else []
    rows = zip(ladder, errors, biases.noise, [left_out.get(n, "") for n in ladder], strict=True)
    shown = fitted if len(fitted) >= 3 else slice(None)
    return OrderResult(
        id=f"weak-order/{sde.name}/{name}",
        statement=f"{name} has weak order {expected:g} or more on {sde.name}.",
        verdict=judgement.verdict,
        reason=judgement.reason,
        summary=order_summary(fit.value, fit.interval()),
        seed=seed,
        settings={"expected": expected, "steps": ladder.tolist(), "paths": count},
        tables=[Table(["steps", "bias", "noise floor", "left out"], list(rows))],
        plots=[Plot("step h", "bias at T", series)],
        expected_order=expected,
        order=fit.value,
        interval=fit.interval(),
        steps=ladder[shown],
        errors=errors[shown],
        local_orders=local.orders,
        left_out=left_out,
        nonfinite=int(nonfinite.max()),
        engine=engine,
    )


def _measure_biases(measured: Measurements) -> _Biases:
    factors = EXTRAPOLATION if measured.extrapolated else [1.0]
    differences = np.einsum("r,lrfp->lfp", factors, measured.errors_by_reference[0])
    differences *= measured.weights  # (levels, functions, paths)
    paths = differences.shape[-1]
    bias = differences.mean(axis=-1)
    size = np.linalg.norm(bias, axis=1)
    influence = np.einsum("lf,lfp->lp", bias, differences) / size[:, None] ** 2
    sampling = np.sqrt(differences.var(axis=-1).sum(axis=1) / paths)
    own = np.linalg.norm((measured.reference_error * measured.weights).mean(axis=-1))
    noise = _CLEAR * np.maximum(sampling, own) + 1e-13 * measured.solution_size.mean()
    return _Biases(Levels(size, influence), noise, size > noise)


def _read(fit: Estimate, expected: float, paths: int, nonfinite: int) -> LadderFinding:
    if nonfinite:
        reason = f"{nonfinite} paths are not finite on the finest level"
        return LadderFinding(reason=reason, remedy="Finer steps may settle it.")
    if np.isnan(fit.value):
        return LadderFinding(
            stance=Stance.ALLOWS,
            reason="The ladder measures only sampling noise, so it has no slope",
            remedy=f"Coarser steps or {16 * paths} paths may settle it.",
        )
    low, high = fit.interval()
    stance = Stance.DOUBTS if fit.surely_below(expected - 2 * _MARGIN) else Stance.SILENT
    if low > expected - _MARGIN:
        stance = Stance.SUPPORTS
    elif high > expected - _MARGIN and low > 0.25:
        stance = Stance.ALLOWS
    return LadderFinding(
        stance=stance,
        reason=f"The bias falls with slope {fit.value:.2f} (95% interval {low:.2f} to {high:.2f})",
        remedy="Finer steps and more paths would settle it.",
    )
