"""The strong-order verdict, from the local test and the ladder together."""

import numpy as np

from verification.evidence.ladder import ROUNDING, STALLED, UNRESOLVED, Ladder
from verification.evidence.local import Local
from verification.results import Verdict

# With the local test behind it, the ladder need only show that the limit has set in; order
# q − ¼ is still excluded. On its own it must do better.
_MARGIN, _MARGIN_ALONE = 0.2, 0.125
_SHORT = 0.25  # a slope surely this far below the claim, on a settled ladder, is a fail

Finding = tuple[Verdict, str]


def judge(ladder: Ladder, local: Local, expected: float, false_alarm: float) -> Finding:
    if local.defect:
        return Verdict.FAIL, local.defect
    finding = _judge_ladder(ladder, local, expected, false_alarm)
    if local.suspicion and finding[0] is not Verdict.PASS and not ladder.slope(3).value > _SHORT:
        return Verdict.FAIL, f"{local.suspicion} The ladder confirms it: the error does not fall."
    return finding


def _judge_ladder(ladder: Ladder, local: Local, expected: float, false_alarm: float) -> Finding:
    if not np.isfinite(ladder.reference_error + ladder.solution_size):
        return Verdict.INCONCLUSIVE, (
            "The reference is not finite on some paths, so there is nothing to compare with. "
            "Shorten T, or define the coefficients wherever the solution can go."
        )
    if ladder.nonfinite[-3:].any():
        return _judge_nonfinite(ladder, local)
    if len(ladder.fitted) < 3:
        return _judge_floor(ladder, local)
    return (
        _evidence_for(ladder, local, expected)
        or _evidence_against(ladder, local, expected, false_alarm)
        or (Verdict.INCONCLUSIVE, _what_would_settle(ladder, local, expected))
    )


def _judge_nonfinite(ladder: Ladder, local: Local) -> Finding:
    counts = ladder.nonfinite
    last = int(np.flatnonzero(counts)[-1])
    found = (
        f"{counts[last]} of {ladder.study.paths} paths are not finite at {ladder.steps[last]} steps"
    )
    if counts[-1] >= max(0.7 * counts[-3], 20) and ladder.h[-3] <= local.typical_step:
        return Verdict.FAIL, f"{found}, and smaller steps do not cure that."
    return Verdict.INCONCLUSIVE, (
        f"{found}. If the scheme is only unstable at coarse steps, a ladder from "
        f"{_steps_to_settle(ladder, local)} steps would settle it; moment_bound tests stability."
    )


def _judge_floor(ladder: Ladder, local: Local) -> Finding:
    largest, reasons = ladder.errors.values[-3:].max(), set(ladder.left_out.values())
    if ladder.reaches_floor and UNRESOLVED not in reasons and ROUNDING in reasons:
        return Verdict.PASS, (
            f"Errors are at rounding level (at most {largest:.1e}): the scheme is exact here, or "
            "as near as its arithmetic shows. So this problem cannot tell one order from another."
        )
    if ladder.reaches_floor and not local.caveat and largest < 1e-3 * ladder.solution_size:
        return Verdict.PASS, (
            f"The local errors meet the claim, and the global ones (at most {largest:.1e}) are too "
            "small for the reference to resolve, so there is no slope to fit."
        )
    return Verdict.INCONCLUSIVE, (
        "Fewer than three levels stand clear of the reference's own error "
        f"({ladder.reference_error:.1e}). Coarser steps, or a closed form "
        "as exact=, would settle it."
    )


def _evidence_for(ladder: Ladder, local: Local, expected: float) -> Finding | None:
    if ladder.h[ladder.fitted[-2]] > local.typical_step:
        return None
    bar = expected - (_MARGIN_ALONE if local.caveat else _MARGIN)
    fit, fine_end = ladder.slope(), ladder.slope(3)
    if fine_end.interval()[1] < bar:  # the error has begun to level off
        return None
    low, high = fit.interval()
    slope = f"The error falls with slope {fit.value:.2f} (95% interval {low:.2f} to {high:.2f})"
    if not low > bar:
        if not fine_end.interval(0.99)[0] > bar:
            return None
        slope += f", and {fine_end.value:.2f} on the finest three levels"
    if local.caveat:
        return Verdict.PASS, f"{slope}. That rests on the ladder alone: {local.caveat}."
    return Verdict.PASS, f"{slope}, and the local errors are as small as order {expected:g} needs."


def _evidence_against(
    ladder: Ladder, local: Local, expected: float, false_alarm: float
) -> Finding | None:
    levels, fit = ladder.fitted[-3:], ladder.slope(3)
    error, change = ladder.errors.values[levels[-1]], ladder.changes.values[levels[-1]]
    settled = ladder.h[levels[0]] <= local.safe_step
    moved = [k for k in levels if k > 0]
    converging = ladder.changes[moved].slope(ladder.h[moved]).value > 0.3
    if fit.surely_below(_SHORT, false_alarm):
        # Far from its range a right scheme can stall too, but its levels then still disagree.
        if error > (8 if settled and converging else STALLED / 2) * change:
            return Verdict.FAIL, (
                f"It converges to a wrong limit: its finest levels agree to {change:.2g}, "
                f"but stay {error:.2g} from the solution."
            )
        if settled and (local.caveat or error < 0.2 * ladder.solution_size):
            return Verdict.FAIL, (
                f"The error does not fall: it is still {error:.2g} at "
                f"{ladder.steps[levels[-1]]} steps, with slope {fit.value:.2f}."
            )
    steady = fit.value < ladder.slope().value + 0.05 and error < 0.02 * ladder.solution_size
    if (
        settled
        and steady
        and all(
            slope.surely_below(expected - _SHORT, false_alarm) for slope in (fit, ladder.slope())
        )
    ):
        return Verdict.FAIL, (
            f"The error falls with slope {fit.value:.2f} on the finest levels, not {expected:g}, "
            "although the steps are small enough for the limit to show."
        )
    return None


def _steps_to_settle(ladder: Ladder, local: Local) -> int:
    sde = ladder.study.sde
    step = local.safe_step or local.typical_step
    return int(max(ladder.steps[-1], 2 ** np.ceil(np.log2((sde.T - sde.t0) / step + 1e-9))))


def _what_would_settle(ladder: Ladder, local: Local, expected: float) -> str:
    fit = ladder.slope()
    low, high = fit.interval()
    slope = f"{fit.value:.2f} (95% interval {low:.2f} to {high:.2f})"
    bar = expected - (_MARGIN_ALONE if local.caveat else _MARGIN)
    if ladder.h[ladder.fitted[-2]] <= local.typical_step and low <= bar < high:
        room = max(abs(fit.value - bar), 0.05)
        paths = int(ladder.study.paths * max(4, ((high - low) / room) ** 2))
        return f"The slope is {slope}, too uncertain to judge. About {paths} paths would settle it."
    standing = local.caveat or f"its local errors meet order {expected:g}"
    return (
        f"The slope is {slope}, but the ladder is not in the scheme's asymptotic range, and "
        f"{standing}. A ladder from {_steps_to_settle(ladder, local)} steps would settle it."
    )
