"""Tests what the statistics take for granted about a scheme."""

import numpy as np

from integrators import SDE, BrownianPaths
from integrators.internal import Array, coarsen
from verification import subjects
from verification.evidence.finding import Finding, Stance, Trend, Trial
from verification.statistics.estimates import FALSE_ALARM, chance_margin
from verification.subjects import Subject

_PATHS, _STEPS = 16, 64
_REPEATS = 12


def _trial(sde: SDE, seed: int, steps: int, paths: int = _PATHS) -> tuple[SDE, Array]:
    """The problem from a single initial value, and increments for it."""
    noise = BrownianPaths(steps=steps, paths=paths, m=sde.m, duration=sde.T - sde.t0, rng=seed)
    return subjects.from_first_start(sde), noise.increments()


def _gap(first: Array, second: Array) -> float:
    """The largest difference, over the paths on which both runs stayed finite."""
    gaps = np.abs(first - second)
    return float(gaps[np.isfinite(gaps)].max(initial=0.0))


def independence(trial: Trial) -> Finding:
    if reason := mixes_paths(trial.sde, trial.subject, trial.seed_for("premises")):
        return Finding(stance=Stance.REFUTES, reason=reason, cause="the paths are not independent")
    return Finding()


def coupling(trial: Trial) -> Finding:
    if reason := ignores_increments(trial.sde, trial.subject, trial.seed_for("premises")):
        return Finding(
            stance=Stance.DOUBTS,
            reason=reason,
            cause="it does not use the increments it is given",
            confirmed_by=(Trend.STALLS, Trend.UNCLEAR),
        )
    return Finding()


def areas(trial: Trial, order: float) -> Finding:
    """A solver that we deny its Lévy areas is not to blame for the half order that this costs."""
    if trial.subject.wants_full_areas and order > 0.5 and trial.sde.noise_class == "noncommutative":
        return Finding(
            stance=Stance.VOIDS,
            reason=f"Order {order:g} on non-commutative noise needs Lévy areas, which this solver "
            "takes but sdeverify does not supply. Order ½ can be judged.",
        )
    return Finding()


def mixes_paths(sde: SDE, scheme: Subject, seed: int) -> str | None:
    """Whether some paths' results change when only the others in the batch do."""
    if scheme.is_ours:
        return None
    sde, dW = _trial(sde, seed, _STEPS)
    others, kept = dW.copy(), slice(1, None, 2)
    others[:, :, ::2] *= -1.5

    def final(noise: Array) -> Array:
        return scheme.run(sde, noise).final[:, kept]

    first, moved, rough = final(dW), final(others), final(coarsen(dW, 2))
    # A solver may iterate until its whole batch has converged; that is far under its own error.
    size, error = (
        float(np.median(np.abs(np.nan_to_num(v)).max(axis=0))) for v in (first, first - rough)
    )
    allowed = max(3e-3 * error, 1e-6 * size)
    if _gap(first, moved) <= allowed:
        return None
    # A randomised scheme differs from run to run anyway, so the gap must pass Student's test.
    repeats = np.array([(final(dW), final(others)) for _ in range(_REPEATS)])
    gaps = np.abs(repeats[:, 0].mean(axis=0) - repeats[:, 1].mean(axis=0))
    scatter = np.sqrt(repeats.var(axis=0, ddof=1).sum(axis=0))
    real = gaps > np.maximum(allowed, chance_margin(scatter, _REPEATS, FALSE_ALARM))
    if not real.any():
        return None
    gap = gaps[real].max()
    return (
        f"The scheme does not treat paths independently: a path's result moved by {gap:.2g} when "
        "only the other paths in its batch changed. Look for a norm, sum or maximum without axis=0."
    )


def ignores_increments(sde: SDE, scheme: Subject, seed: int) -> str | None:
    """Whether the result depends on something else about as much as on the increments."""
    sde, dW = _trial(sde, seed, _STEPS)
    if not sde.diffusion(sde.t0, sde.initial_states(1)).any():
        return None
    first, again, other = (
        scheme.run(sde, noise).final for noise in (dW, dW, np.roll(dW, 1, axis=2))
    )
    if not np.isfinite(first).any() or _gap(first, again) < 0.2 * _gap(first, other):
        return None
    if not np.ptp(first, axis=1).any():
        finding = "every path ends at the same value"
        finding += ", a whole number (is the state an integer array?)" * (not (first % 1).any())
    elif _gap(first, again):
        finding = "two runs on the same increments differ, as if it drew noise of its own"
    else:
        finding = "other increments give the same result"
    return (
        f"The scheme does not use the increments it is given: {finding}. "
        "Strong errors need that coupling; for a solver with its own noise, use final_law."
    )


def has_memory(sde: SDE, step: Subject, seed: int) -> bool:
    """Whether a step may depend on more than its arguments."""
    if step.is_ours or not step.takes_one_step:
        return not step.is_ours
    sde, dW = _trial(sde, seed, 1024)
    h = (sde.T - sde.t0) / len(dW)
    states = step.run(sde.restarted(sde.x0, sde.t0, sde.t0 + 2 * h), dW[:2], trajectory=1)
    assert states.trajectory is not None
    repeated = step.step(sde, sde.t0 + h, states.trajectory[1], h, dW[1])
    return _gap(repeated, states.final) > 1e-13 * np.abs(states.final).max()


def restarts_midway(sde: SDE, scheme: Subject, seed: int) -> bool:
    """Whether two half runs agree with a whole one, about as well as two levels agree.

    A solver that counts time from zero is right on a problem that starts there, and must not be
    probed from later times.
    """
    sde, dW = _trial(sde, seed, 256, paths=4)
    middle, half = (sde.t0 + sde.T) / 2, len(dW) // 2
    whole, rough = (scheme.run(sde, noise).final for noise in (dW, coarsen(dW, 4)))
    midway = scheme.run(sde.restarted(sde.x0, sde.t0, middle), dW[:half]).final
    if not np.isfinite(midway[:, 0]).all():
        return True
    chained = scheme.run(sde.restarted(midway[:, 0], middle, sde.T), dW[half:]).final
    allowed = 0.5 * _gap(whole, rough) + 1e-6 * np.abs(whole[:, 0]).max()
    return _gap(chained[:, 0], whole[:, 0]) <= allowed
