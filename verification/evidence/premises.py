"""Tests what the statistics take for granted about a scheme and a problem."""

import numpy as np

from integrators.internal import Array, coarsen, model_notes
from verification.evidence.causes import sentence
from verification.evidence.conduct import conduct, distances, trial_run
from verification.evidence.finding import Finding, Stance, Trend, Trial
from verification.statistics.estimates import FALSE_ALARM, chance_margin

_STEPS = 64  # a fault in the premises shows at any stable step
_REPEATS = 12  # pairs of runs for Student's test
_OF_OWN_ERROR = 3e-3  # a solver may iterate until its whole batch has converged, far under that
_OF_SIZE = 1e-6  # and single precision may round differently in another batch
_UNCOUPLED = 0.2  # a repeat that moves this share of what other increments do is not coupled
_ASTRAY = 1e6  # units from the start; in a run that has blown up, rounding swallows the noise
_PATHWISE = 0.05  # of a unit: a scheme that only has the right law ends much further off
_OTHERWISE = -1.5  # times the other paths' increments, which changes their mean and their size
_FEW, _STILL = 32, 1e-3  # paths for a median; the share of a unit that stands in for no spread


def model(trial: Trial) -> Finding:
    """An order is a property of independent paths, on the equation that was meant."""
    notes = model_notes(trial.sde)
    if mistake := notes.couples_paths or notes.swapped_arguments:
        return Finding(stance=Stance.VOIDS, reason=f"No order can be judged, since {mistake}")
    conduct(trial)  # scalar code shows only when it is run
    if trial.is_slow:
        return Finding(notes=["Scalar code runs path by path, which is slower."])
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


def independence(trial: Trial) -> Finding:
    """Whether some paths' results change when only the others in the batch do."""
    if trial.subject.is_ours:
        return Finding()
    sde, dW = trial_run(trial, _STEPS)
    others, kept = dW.copy(), slice(1, None, 2)
    others[:, :, ::2] *= _OTHERWISE

    def pair() -> tuple[Array, Array]:
        rewind = trial.subject.draws.mark()
        first = trial.subject.run(sde, dW).final[:, kept]
        rewind()
        return first, trial.subject.run(sde, others).final[:, kept]

    (first, moved), rough = pair(), trial.subject.run(sde, coarsen(dW, 2)).final[:, kept]
    error = np.median(np.nan_to_num(distances(trial, first, rough)))
    size = np.maximum(np.abs(first), trial.survey.sizes)
    allowed = np.maximum(_OF_OWN_ERROR * error * trial.survey.units, _OF_SIZE * size)
    if not (np.abs(first - moved) > allowed).any():
        return Finding()
    # A randomised scheme may differ from run to run anyway, so the gap must pass Student's test.
    repeats = np.array([np.subtract(*pair()) for _ in range(_REPEATS)])
    gaps, scatter = np.abs(repeats.mean(axis=0)), repeats.std(axis=0, ddof=1)
    real = gaps > np.maximum(allowed, chance_margin(scatter, _REPEATS, FALSE_ALARM))
    if not real.any():
        return Finding()
    return Finding(
        stance=Stance.REFUTES,
        cause="the paths are not independent",
        reason="The scheme mixes paths, and does not treat them independently: a path's result "
        f"moved by {gaps[real].max():.2g} when only the other paths in its batch changed. Look "
        "for a norm, sum or maximum without axis=0.",
    )


def coupling(trial: Trial) -> Finding:
    """Whether the result depends on something else about as much as on the increments."""
    if trial.subject.is_ours or not np.ptp(trial.survey.states[-1], axis=1).any():
        return Finding()
    sde, dW = trial_run(trial, _STEPS)
    first, again, other = (
        trial.subject.run(sde, noise).final for noise in (dW, dW, np.roll(dW, 1, axis=2))
    )
    gaps = np.array([distances(trial, first, again), distances(trial, first, other)])
    finite = np.isfinite(gaps).all(axis=0) & (distances(trial, first, sde.x0[:, None]) < _ASTRAY)
    if finite.mean() < 0.5 or not sde.diffusion(sde.t0, sde.initial_states(1)).any():
        return Finding()  # a run that overflows proves nothing, nor does noise that starts later
    repeated, changed = np.median(gaps[:, finite], axis=1)
    if repeated < _UNCOUPLED * changed:
        return Finding()
    if not np.ptp(first, axis=1).any():
        finding = "every path ends at the same value"
        finding += ", a whole number (is the state an integer array?)" * (not (first % 1).any())
    elif repeated:
        finding = "two runs on the same increments differ, as if it drew noise of its own"
    elif not gaps[1, finite].any():
        finding = "other increments give the same result"
    else:
        return Finding()
    cause = "it does not use the increments it is given"
    return Finding(
        stance=Stance.DOUBTS,
        cause=cause,
        reason=f"{sentence(cause)[:-1]}: {finding}. Strong errors need that coupling; for a "
        "scheme with noise of its own, use weak_order or final_law.",
        confirmed_by=(Trend.STALLS, Trend.UNCLEAR),
    )


def is_pathwise(trial: Trial) -> bool:
    """Whether it follows the solution's paths, as a scheme with only the right law does not."""
    survey = trial.survey
    if survey.duration < trial.sde.T - trial.sde.t0:
        return False
    few = slice(_FEW)
    final = trial.subject.run(survey.sde.for_paths(few), survey.noise[few]).final
    spread = np.nanstd(survey.states[-1], axis=1, keepdims=True) + _STILL * survey.units
    return bool(np.median((np.abs(final - survey.states[-1, :, few]) / spread).max(0)) < _PATHWISE)
