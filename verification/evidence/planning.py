"""Chooses the ladder, the reference's grid and the path count from pilot runs.

The pilots use paths of their own, so the choosing does not bias the run that is judged.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from verification.context import derive_seed, scaled_paths
from verification.evidence.ladder import FITTED_LEVELS, NEGLIGIBLE, STALLED, Ladder
from verification.evidence.local import Local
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


def plan(
    study: Study,
    p: float,
    expected: float,
    local: Local,
    fixed_steps: bool,
    fixed_paths: bool,
    executor: Executor | None,
) -> Study:
    """`study` with whatever the caller left open filled in."""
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
        ladder = Ladder(pilot, pilot.measure(executor), p, 0, not fixed_steps, local.precision)
        if fixed_steps or not _needs_finer_steps(ladder, expected, local):
            break
        pilot = replace(pilot, steps=finer(pilot.steps))

    paths = study.paths if fixed_paths else _enough_paths(ladder, local)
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


def finer_steps_may_help(ladder: Ladder, local: Local) -> bool:
    duration = ladder.study.sde.T - ladder.study.sde.t0
    within_reach = ladder.steps[-1] < FINEST and duration / local.typical_step <= FINEST / 2
    return within_reach and not local.defect


def _needs_finer_steps(ladder: Ladder, expected: float, local: Local) -> bool:
    if not finer_steps_may_help(ladder, local):
        return False
    if ladder.errors.values[-1] > STALLED * ladder.changes.values[-1]:
        return False
    if ladder.h[-3] > local.typical_step or ladder.nonfinite[-FITTED_LEVELS:].any():
        return True
    if ladder.reaches_floor:
        return False
    slope = ladder.slope().value
    if local.suspicion and not slope > 0.25:
        return False
    # A slope well above the claim is pre-asymptotic too, if it is flattening or implausibly steep.
    plausible = min(ladder.slope(3).value + 0.05, max(local.rms_order - 0.5, 1) + 0.2)
    if slope > max(expected + 0.05, plausible) and ladder.steps[-1] == FIRST_LADDER[-1]:
        return True
    return not ladder.slope(4).value > expected - 0.1


def _enough_paths(ladder: Ladder, local: Local) -> int:
    if local.defect:  # the verdict is known; the ladder only has to show the headline slope
        return _FEWEST_PATHS
    wanted = ladder.study.paths * (np.nan_to_num(ladder.slope().error) / _WANTED_ERROR) ** 2
    most = min(_MOST_PATHS, _SCHEME_BUDGET / (ladder.steps[-1] * ladder.study.sde.d))
    return 512 * int(max(_FEWEST_PATHS, min(wanted, most)) / 512)
