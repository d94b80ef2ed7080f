"""Chooses the ladder, the reference's grid and the path count from pilot runs.

The pilots use paths of their own, so the choosing does not bias the run that is judged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from verification.context import derive_seed, scaled_paths
from verification.evidence.finding import Regime, Trial
from verification.evidence.ladder import FITTED_LEVELS, NEGLIGIBLE, STALLED, Ladder
from verification.evidence.study import Study

FIRST_LADDER = tuple(2**k for k in range(3, 10))
FINEST = 2**13
_PILOT_PATHS = 512
_FEWEST_PATHS, _MOST_PATHS = 2048, 8192
_WANTED_ERROR = 0.012  # of the slope
_WANTED_SHARE = 0.08  # the reference's own error, as a share of the finest level's
_REFINEMENTS = tuple(2**k for k in range(3, 11))
# Path-steps times dimensions that a reference may take: about two seconds of either engine.
_REFERENCE_BUDGET = {"compiled": 8e8, "numpy": 8e7}
_SCHEME_BUDGET = 4e7


@dataclass(frozen=True)
class Aim:
    """What a ladder is to show, and what is known beforehand."""

    order: float
    p: float
    regime: Regime
    natural_slope: float  # a steeper ladder is not yet in its asymptotic range
    decided: bool = False  # the verdict is known, so the ladder need only give its slope
    suspected: bool = False  # a ladder that stalls would settle it


def plan(trial: Trial, study: Study, aim: Aim) -> Study:
    """`study` with whatever the caller left open filled in."""
    fixed_steps, fixed_paths = trial.steps is not None, trial.paths is not None
    if fixed_steps and fixed_paths and study.reference.scheme is None:
        return study
    paths = min(study.paths, _PILOT_PATHS) if fixed_paths else _PILOT_PATHS
    pilot = replace(
        study,
        sde=study.sde.for_paths(slice(paths)),
        paths=paths,
        seed=derive_seed(study.seed, "pilot"),
        refinement=_REFINEMENTS[0],
        extrapolate=False,
    )
    while True:
        ladder = Ladder(
            pilot, pilot.measure(trial.executor), aim.p, 0, not fixed_steps, aim.regime.precision
        )
        if fixed_steps or not _needs_finer_steps(ladder, aim):
            break
        pilot = replace(pilot, steps=finer(pilot.steps))

    paths = study.paths if fixed_paths else _enough_paths(ladder, aim)
    errors, steps = ladder.errors.values, list(pilot.steps)
    budget = _REFERENCE_BUDGET[study.reference.engine] / (study.sde.d + study.sde.m)
    fewest = paths if fixed_paths else _PILOT_PATHS

    def own_error(reference_steps: float) -> float:
        ratio = pilot.reference_steps / reference_steps
        return (
            ladder.reference_error * ratio**study.reference.order if ladder.reference_error else 0
        )

    if not fixed_steps:
        # A very accurate scheme is measured on coarser levels, where the reference resolves it.
        best = own_error(min(budget / fewest, _REFINEMENTS[-1] * steps[-1]))
        while len(steps) > FITTED_LEVELS - 1 and errors[len(steps) - 1] < 2 * best / NEGLIGIBLE:
            steps.pop()
    finest_error = errors[len(steps) - 1]
    # Independent errors add in squares, so an order-½ reference may be a larger share.
    share = _WANTED_SHARE * (2 if study.reference.order < 1 else 1)
    refinement = next(
        (
            r
            for r in _REFINEMENTS
            if not own_error(r * steps[-1]) > share * finest_error
            or (not (fixed_steps and fixed_paths) and 2 * r * steps[-1] * fewest > budget)
        ),
        _REFINEMENTS[-1],
    )
    if not fixed_paths:
        if study.reference.scheme is not None:
            paths = min(paths, max(fewest, int(budget / (refinement * steps[-1]))))
        paths = scaled_paths(paths)
    return replace(study, steps=steps, paths=paths, refinement=refinement, extrapolate=True)


def finer(steps: Sequence[int]) -> list[int]:
    return [4 * n for n in steps[-FITTED_LEVELS - 1 :]]


def finer_steps_may_help(ladder: Ladder, aim: Aim) -> bool:
    duration = ladder.study.sde.T - ladder.study.sde.t0
    within_reach = ladder.steps[-1] < FINEST and duration / aim.regime.typical_step <= FINEST / 2
    return within_reach and not aim.decided


def _needs_finer_steps(ladder: Ladder, aim: Aim) -> bool:
    if not finer_steps_may_help(ladder, aim):
        return False
    if ladder.errors.values[-1] > STALLED * ladder.changes.values[-1]:
        return False
    if ladder.h[-3] > aim.regime.typical_step or ladder.nonfinite[-FITTED_LEVELS:].any():
        return True
    if ladder.reaches_floor:
        return False
    slope = ladder.slope().value
    if aim.suspected and not slope > 0.25:
        return False
    # A slope well above the claim is pre-asymptotic too, if it is flattening or implausibly steep.
    plausible = min(ladder.slope(3).value + 0.05, aim.natural_slope + 0.2)
    if slope > max(aim.order + 0.05, plausible) and ladder.steps[-1] == FIRST_LADDER[-1]:
        return True
    return not ladder.slope(4).value > aim.order - 0.1


def _enough_paths(ladder: Ladder, aim: Aim) -> int:
    if aim.decided:  # the verdict is known; the ladder only has to show the headline slope
        return _FEWEST_PATHS
    wanted = ladder.study.paths * (np.nan_to_num(ladder.slope().error) / _WANTED_ERROR) ** 2
    most = min(_MOST_PATHS, _SCHEME_BUDGET / (ladder.steps[-1] * ladder.study.sde.d))
    return 512 * int(max(_FEWEST_PATHS, min(wanted, most)) / 512)
