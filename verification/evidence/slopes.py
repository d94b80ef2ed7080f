"""What a ladder of strong errors says about a claimed order."""

from dataclasses import dataclass, replace

import numpy as np

from verification.evidence.finding import LadderFinding, Regime, Stance
from verification.evidence.ladder import ROUNDING, STALLED, UNRESOLVED, Ladder

# With a theorem behind it, the ladder need only show that the limit has set in; order q − ¼ is
# still excluded. On its own it must do better.
_MARGIN, _MARGIN_ALONE = 0.2, 0.125
_SHORT = 0.25  # a slope surely this far below the claim, on a settled ladder, is a fail


def read_slopes(ladder: Ladder, regime: Regime, order: float, false_alarm: float) -> LadderFinding:
    reading = _Reading(ladder, regime, order, false_alarm)
    return replace(reading.finding(), stalls=not ladder.slope(3).value > _SHORT)


@dataclass(frozen=True)
class _Reading:
    ladder: Ladder
    regime: Regime
    order: float
    false_alarm: float

    def finding(self) -> LadderFinding:
        ladder = self.ladder
        if not np.isfinite(ladder.reference_error + ladder.solution_size):
            return LadderFinding(
                reason="The reference is not finite on some paths",
                remedy="Shorten T, or define the coefficients wherever the solution can go.",
            )
        if ladder.nonfinite[-3:].any():
            return self._nonfinite()
        if len(ladder.fitted) < 3:
            return self._floor()
        support, against = self._support(), self._against()
        if support and not (against and support.stance is Stance.ALLOWS):
            return support
        return against or self._undecided()

    def _nonfinite(self) -> LadderFinding:
        ladder, counts = self.ladder, self.ladder.nonfinite
        last = int(np.flatnonzero(counts)[-1])
        found = (
            f"{counts[last]} of {ladder.study.paths} paths are not finite "
            f"at {ladder.steps[last]} steps"
        )
        if counts[-1] >= max(0.7 * counts[-3], 20) and ladder.h[-3] <= self.regime.typical_step:
            reason = f"{found}, and smaller steps do not cure that"
            return LadderFinding(stance=Stance.REFUTES, reason=reason)
        return LadderFinding(
            reason=found,
            remedy="If the scheme is only unstable at coarse steps, a ladder from "
            f"{self._steps_to_settle()} steps would settle it; moment_bound tests stability.",
        )

    def _floor(self) -> LadderFinding:
        ladder = self.ladder
        largest, reasons = ladder.errors.values[-3:].max(), set(ladder.left_out.values())
        remedy = "Coarser steps, or a closed form as exact=, would settle it."
        if ladder.reaches_floor and UNRESOLVED not in reasons and ROUNDING in reasons:
            return LadderFinding(
                stance=Stance.SUPPORTS,
                is_whole=True,
                reason=f"Errors are at rounding level (at most {largest:.1e}): the scheme is exact "
                "here, or as near as its arithmetic shows. So this problem cannot tell one order "
                "from another",
            )
        if ladder.reaches_floor and largest < 1e-3 * ladder.solution_size:
            return LadderFinding(
                stance=Stance.ALLOWS,
                is_whole=True,
                reason=f"The local errors meet the claim, and the global ones (at most "
                f"{largest:.1e}) are too small for the reference to resolve, so there is no "
                "slope to fit",
                remedy=remedy,
            )
        return LadderFinding(
            reason="Fewer than three levels stand clear of the reference's own error "
            f"({ladder.reference_error:.1e})",
            remedy=remedy,
        )

    def _clears(self, bar: float) -> str | None:
        fit, fine_end = self.ladder.slope(), self.ladder.slope(3)
        if fine_end.interval()[1] < bar:  # the error has begun to level off
            return None
        low, high = fit.interval()
        slope = f"The error falls with slope {fit.value:.2f} (95% interval {low:.2f} to {high:.2f})"
        if low > bar:
            return slope
        if fine_end.interval(0.99)[0] > bar:
            return f"{slope}, and {fine_end.value:.2f} on the finest three levels"
        return None

    def _support(self) -> LadderFinding | None:
        if self.ladder.h[self.ladder.fitted[-2]] > self.regime.typical_step:
            return None
        if not (words := self._clears(self.order - _MARGIN)):
            return None
        stance = Stance.SUPPORTS if self._clears(self.order - _MARGIN_ALONE) else Stance.ALLOWS
        return LadderFinding(stance=stance, reason=words, remedy=self._undecided().remedy)

    def _against(self) -> LadderFinding | None:
        ladder = self.ladder
        levels, fit = ladder.fitted[-3:], ladder.slope(3)
        error, change = ladder.errors.values[levels[-1]], ladder.changes.values[levels[-1]]
        settled = ladder.h[levels[0]] <= self.regime.safe_step
        moved = [k for k in levels if k > 0]
        converging = ladder.changes[moved].slope(ladder.h[moved]).value > 0.3
        if fit.surely_below(_SHORT, self.false_alarm):
            # Far from its range a right scheme can stall too, but its levels then still disagree.
            if error > (8 if settled and converging else STALLED / 2) * change:
                return LadderFinding(
                    stance=Stance.REFUTES,
                    reason=f"It converges to a wrong limit: its finest levels agree to "
                    f"{change:.2g}, but stay {error:.2g} from the solution",
                )
            if settled:
                return LadderFinding(
                    stance=Stance.REFUTES if error < 0.2 * ladder.solution_size else Stance.DOUBTS,
                    reason=f"The error does not fall: it is still {error:.2g} at "
                    f"{ladder.steps[levels[-1]]} steps, with slope {fit.value:.2f}",
                    remedy=self._undecided().remedy,
                )
        steady = fit.value < ladder.slope().value + 0.05 and error < 0.02 * ladder.solution_size
        short = (
            s.surely_below(self.order - _SHORT, self.false_alarm) for s in (fit, ladder.slope())
        )
        if settled and steady and all(short):
            return LadderFinding(
                stance=Stance.REFUTES,
                reason=f"The error falls with slope {fit.value:.2f} on the finest levels, not "
                f"{self.order:g}, although the steps are small enough for the limit to show",
            )
        return None

    def _steps_to_settle(self) -> int:
        sde, step = self.ladder.study.sde, self.regime.safe_step or self.regime.typical_step
        wanted = 2 ** np.ceil(np.log2((sde.T - sde.t0) / step + 1e-9))
        return int(max(self.ladder.steps[-1], wanted))

    def _undecided(self) -> LadderFinding:
        ladder, fit = self.ladder, self.ladder.slope()
        low, high = fit.interval()
        slope = f"The slope is {fit.value:.2f} (95% interval {low:.2f} to {high:.2f})"
        bar = self.order - _MARGIN_ALONE
        if ladder.h[ladder.fitted[-2]] <= self.regime.typical_step and low <= bar < high:
            room = max(abs(fit.value - bar), 0.05)
            paths = int(ladder.study.paths * max(4, ((high - low) / room) ** 2))
            return LadderFinding(
                reason=f"{slope}, too uncertain to judge",
                remedy=f"About {paths} paths would settle it.",
            )
        return LadderFinding(
            reason=f"{slope}, but the ladder is not in the scheme's asymptotic range",
            remedy=f"A ladder from {self._steps_to_settle()} steps would settle it.",
        )
