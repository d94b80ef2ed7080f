"""Finds a slightly wrong limit from whole runs, for schemes that the local test cannot vouch for.

Increments that zigzag about a straight line drive a right scheme to the solution of an ordinary
differential equation, with errors that expand in powers of h. So the scheme's limit can be
extrapolated without sampling noise, from steps that single precision still resolves.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from integrators import SDE
from integrators.internal import Array, combine
from verification import subjects
from verification.evidence.diagnosis import factor_words, scaled, sentence
from verification.evidence.finding import Finding, Stance, Trend, Trial
from verification.evidence.windows import DRIFT_RESOLUTION, SECOND_ORDER_RESOLUTION
from verification.statistics.estimates import EXTRAPOLATION
from verification.subjects import Subject

FEWEST_PATHS = 64  # a ladder with fewer is cheaper than this test
_LINES = 8
_STEPS = 2 ** np.arange(6, 12)
_MOST_NOISES = 4
_AGREEMENT = 0.15  # between successive extrapolations, as a share of the gap
_ROUNDING = 2e-5  # single precision can leave a steady gap of this relative size
_SMALL = 0.05  # larger relative gaps are for the ladder, which sees Brownian paths
_UNEXPLAINED = 0.05
_NUDGE = 1e-3
_MOST_EVALUATIONS = 6000
_DRIFT, _SECOND, _ITO, _NOISE = _TERMS = range(4)


class _TooCostlyError(Exception):
    """The equation is stiff, or slides along a jump in its coefficients."""


@dataclass(frozen=True)
class _Zigzags:
    """Paths with mean `slopes` `(m, lines)`, and `variation` times the quadratic variation of W."""

    slopes: Array
    variation: Array
    pattern: Array  # (period, m, lines)

    @staticmethod
    def draw(sde: SDE, order: float, rng: np.random.Generator) -> "_Zigzags":
        directions = rng.standard_normal((sde.m, _LINES // 2))
        directions *= np.linspace(0.4, 1.3, _LINES // 2) / np.linalg.norm(directions, axis=0)
        slopes = np.hstack([directions, -directions]) / np.sqrt(sde.T - sde.t0)
        # Above order ½ the limit cannot depend on the variation, which exposes the ΔW² term.
        variation = np.resize([0.16, 0.64] if order > 0.5 else [1.0], _LINES)
        half = 2 if sde.m <= 2 else 4
        out = np.linalg.qr(rng.standard_normal((_LINES, half, sde.m)))[0].transpose(1, 2, 0)
        # Coming back the same way encloses no area, so the noise need not commute.
        return _Zigzags(slopes, variation, np.concatenate([out, -out[::-1]]) * np.sqrt(half))

    def final(self, sde: SDE, scheme: Subject, steps: int) -> Array:
        """`(d, lines)`, averaged over both signs of the zigzag to cancel odd powers of √h."""
        h = (sde.T - sde.t0) / steps
        zigzag = np.tile(self.pattern, (steps // len(self.pattern), 1, 1))
        zigzag *= np.sqrt(h * self.variation)
        dW = np.concatenate([h * self.slopes + zigzag, h * self.slopes - zigzag], axis=2)
        return scheme.run(sde, dW).final.reshape(sde.d, 2, _LINES).mean(axis=1)

    def solution(self, sde: SDE) -> tuple[Array, Array] | None:
        """The true limit, and its response to a relative error in each of the terms."""
        from scipy.integrate import solve_ivp

        copies = 1 + len(_TERMS)
        nudges = np.repeat(_NUDGE * np.eye(copies)[1:], _LINES, axis=1)
        slopes = np.tile(self.slopes, copies) * (1 + nudges[_NOISE])
        share = 1 - nudges[_ITO] - nudges[_SECOND] * (np.tile(self.variation, copies) - 1)
        evaluations = count()

        def velocity(t: float, flat: Array) -> Array:
            if next(evaluations) > _MOST_EVALUATIONS:
                raise _TooCostlyError
            x = flat.reshape(sde.d, -1)
            drift = (1 + nudges[_DRIFT]) * sde.drift(t, x) - share * sde.ito_correction(t, x)
            return (drift + combine(sde.diffusion(t, x), slopes)).ravel()

        start = np.repeat(sde.x0, copies * _LINES)
        tolerance = 1e-10 * (np.abs(start).max() or 1.0)
        try:
            run = solve_ivp(velocity, (sde.t0, sde.T), start, "DOP853", rtol=1e-9, atol=tolerance)
        except _TooCostlyError:
            return None
        ends = run.y[:, -1].reshape(sde.d, copies, _LINES).swapaxes(0, 1)
        return (ends[0], (ends[1:] - ends[0]) / _NUDGE) if run.success else None


def examine_limit(trial: Trial, order: float) -> Finding:
    if trial.steps is not None or (trial.paths or np.inf) < FEWEST_PATHS:
        return Finding()
    return wrong_limit(trial.sde, trial.subject, order, trial.seed_for("limit")) or Finding()


def wrong_limit(sde: SDE, scheme: Subject, order: float, seed: int) -> Finding | None:
    """The evidence, if the scheme settles near the solution but not on it."""
    if sde.m > _MOST_NOISES:
        return None
    sde = subjects.from_first_start(sde)
    paths = _Zigzags.draw(sde, order, np.random.default_rng(seed))
    if (solution := paths.solution(sde)) is None:
        return None
    truth, responses = solution
    size = np.abs(truth) + np.abs(sde.x0)[:, None]
    size = size + 0.05 * size.max(axis=0) + 1e-300

    def extrapolated_gaps() -> Array:
        errors = np.array([(paths.final(sde, scheme, int(n)) - truth) / size for n in _STEPS])
        return np.tensordot(EXTRAPOLATION, np.array([errors[2:], errors[1:-1], errors[:-2]]), 1)

    gaps = extrapolated_gaps()
    gap, responses = np.median(gaps, axis=0), responses / size
    if not (_agree(gaps, gap) and _is_beyond_tolerance(gap, responses, order)):
        return None
    if not _agree(extrapolated_gaps(), gap):  # a randomised scheme may agree once by chance
        return None
    cause = _cause(gap, responses)
    evidence = (
        f"Extrapolated to h = 0, it ends {np.abs(gap * size).max():.2g} away from the solution, "
        "which means a wrong limit."
    )
    if cause:
        return Finding(stance=Stance.REFUTES, reason=f"{sentence(cause)} {evidence}", cause=cause)
    # With no cause to show for it, the gap may just be steps that are out of range.
    return Finding(stance=Stance.DOUBTS, reason=evidence, confirmed_by=(Trend.CONVERGES,))


def _agree(gaps: Array, gap: Array) -> bool:
    return bool(np.linalg.norm(gaps - gap, axis=(1, 2)).max() < _AGREEMENT * np.linalg.norm(gap))


def _is_beyond_tolerance(gap: Array, responses: Array, order: float) -> bool:
    gaps, sizes = np.linalg.norm(gap, axis=0), np.linalg.norm(responses, axis=1)
    tolerated = DRIFT_RESOLUTION * (sizes[_DRIFT] + sizes[_NOISE])
    tolerated += SECOND_ORDER_RESOLUTION * sizes[_SECOND]
    if np.mean(gaps > _ROUNDING + 2 * tolerated) < 0.5 or np.abs(gap).max() > _SMALL:
        return False
    # At order ½ a right scheme may misread a zigzag's variation, as it does if it merges steps.
    # That moves the limit by about one Itô correction.
    ito = np.linalg.norm(responses[_ITO])
    return order > 0.5 or not 0.02 * ito < np.linalg.norm(gap) < 10 * ito


def _cause(gap: Array, responses: Array) -> str | None:
    def fit(*terms: int) -> float | None:
        """The first term's coefficient, if the terms explain the gap and that one matters."""
        design = responses[list(terms)].reshape(len(terms), -1).T
        fitted = np.linalg.lstsq(design, gap.ravel(), rcond=1e-6)[0]
        left, part = gap.ravel() - design @ fitted, fitted[0] * design[:, 0]
        whole = np.linalg.norm(gap)
        explains = np.linalg.norm(left) < _UNEXPLAINED * whole < np.linalg.norm(part) / 4
        return float(fitted[0]) if explains else None

    if excess := fit(_DRIFT):
        return scaled("the drift", excess)
    if excess := fit(_SECOND):
        return f"the second-order noise term is {factor_words(excess)} times what it should be"
    if excess := fit(_ITO):
        return f"the drift is off by {excess:.2g} times the Itô correction ½ΣDg·g"
    # A scaled diffusion moves the second-order terms too, in a way that depends on the scheme.
    if not fit(_DRIFT, _SECOND, _ITO) and (excess := fit(_NOISE, _SECOND, _ITO)):
        return scaled("the diffusion", excess)
    return None
