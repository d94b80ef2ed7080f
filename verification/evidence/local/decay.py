"""Reads rates and limits from tables of noise-free errors, one row for each step h, h/4, …"""

from dataclasses import dataclass

import numpy as np

from integrators.internal import Array
from verification.evidence.causes import Gap

SHORTFALL = 0.08  # a rate this far under the required one is a defect
FLAT = 0.2  # a rate under this is no decay at all
_RUN = 4  # consecutive levels that must show a defect
_WITNESSES = 2  # probes that must show it: one alone may sit on a kink of the coefficients
_FIRST_TINY = 4  # rows before this one are too coarse to stand for the limit
_STEADY = 0.45  # rates of neighbouring powers of √h differ by more, so the run has a main term
_VANISHES, _DIPS = 0.4, 0.2  # shares of the trend under which an error has left it
_AGREEMENT = 0.15  # between two extrapolations; for a term in h^¼ they differ by 0.4
_JITTER = 4  # times the errors at the two smallest steps, where only the arithmetic shows
_UNSETTLED = 0.35  # a rate this far under the required one is not yet the limit's
_LARGE = 0.1  # of the state; so large an error is out of any expansion's range
_USUAL_ROUNDING = 0.02  # of its bound


@dataclass(frozen=True)
class Defect:
    """Errors of one `part` that fall like h**rate at `probes`, down to row `level`."""

    part: str
    rate: float
    probes: Array
    level: int


def pair_rates(errors: Array) -> Array:
    return np.log(errors[:-1] / errors[1:]) / np.log(4)


def jitter(errors: Array, most: Array) -> Array:
    """What cancellation in the scheme's formulas leaves, such as that of 1 − exp(−h)."""
    return np.minimum(_JITTER * np.nan_to_num(errors[-2:]).max(axis=0), most)


def _steady_rate(errors: Array, floor: Array, required: float) -> tuple[float, int] | None:
    above = np.flatnonzero(errors > floor)
    if not len(above) or (last := above[-1]) < _FIRST_TINY:
        return None
    run = slice(last - _RUN + 1, last + 1)
    rates = pair_rates(errors[run])
    if not ((errors[run] > floor[run]).all() and (rates < required - SHORTFALL).all()):
        return None
    if np.ptp(rates) > _STEADY:
        return None
    # A true low-order term is there at every h. A projection's error vanishes abruptly below
    # some h, and a solver's time tolerance appears only there; cancellation may cause one dip.
    trend = errors[last] * 4.0 ** (rates[-1] * (last - np.arange(len(errors))))
    if last + 1 < len(errors) and errors[last + 1] < _VANISHES * trend[last + 1]:
        return None
    if (errors[_FIRST_TINY:last] < _DIPS * trend[_FIRST_TINY:last]).sum() > 1:
        return None
    return float(rates[1:].mean()), int(last)


def find_defect(part: str, errors: Array, floor: Array, required: float) -> Defect | None:
    """From tables `(levels, series, probes)`, where errors under `floor` mean nothing."""
    floor = np.broadcast_to(floor, errors.shape)
    found = [
        (*steady, probe)
        for series, probe in np.argwhere((errors > floor)[_FIRST_TINY:].any(axis=0))
        if (steady := _steady_rate(errors[:, series, probe], floor[:, series, probe], required))
    ]
    # Components may fall short by different amounts, and the worst decides.
    worst = min((rate for rate, _, _ in found), default=0.0)
    nearly = [one for one in found if one[0] < worst + _STEADY]
    for chosen in (nearly, found):
        if len(probes := np.unique([probe for _, _, probe in chosen])) >= _WITNESSES:
            rate, level, _ = np.median(chosen, axis=0)
            return Defect(part, float(rate), probes, int(level))
    return None


def find_gap(values: Array, rounding: Array, tolerance: Array) -> tuple[Gap, int] | None:
    """The limit of `values`, `(levels, rows, …, probes)`, in the rows where it is not zero.

    Richardson's rule removes the term in h, so three coarse levels can be enough, as they must
    be in single precision. Also returns a level at which the gap shows.
    """
    rows, probes = values.shape[1], values.shape[-1]
    limits = ((4 * values[1:] - values[:-1]) / 3).reshape(len(values) - 1, rows, -1, probes)
    rounding = np.broadcast_to(rounding, (len(values), rows, probes))[1:]
    gap, doubt, level = np.zeros(limits.shape[1:]), np.zeros(rows), 0
    for row in range(rows):
        if found := _limit(limits[:, row], rounding[:, row], tolerance[row]):
            level, doubt[row] = found
            gap[row] = limits[level, row]
    return (Gap(gap.reshape(values.shape[1:]), doubt), level) if gap.any() else None


def _limit(limits: Array, rounding: Array, tolerance: Array) -> tuple[int, float] | None:
    weights = 1 / (tolerance + rounding[len(rounding) // 2] + 1e-300)

    def norm(table: Array) -> Array:
        squares = (table * weights) ** 2
        known = np.isfinite(squares)
        return np.sqrt(np.where(known, squares, 0).sum(axis=(1, 2)) / known[:, 0].sum(axis=1))

    sizes, noise = norm(limits), norm(rounding[:, None])
    doubts = norm(np.diff(limits, axis=0)) / sizes[1:]
    clear = sizes[1:] > noise[:-1] + norm(tolerance[None, None])
    # Two levels may agree by chance in their rounding, so that is the least doubt there is.
    doubts = np.where(clear, np.maximum(doubts, _USUAL_ROUNDING * noise[1:] / sizes[1:]), np.inf)
    best = int(np.nan_to_num(doubts, nan=np.inf).argmin()) + 1
    if not doubts[best - 1] < _AGREEMENT:
        return None
    # Taming has a gap that closes at finer steps, and a solver's tolerance one that opens there.
    closes = norm(limits[best:] - limits[best]) > sizes[best] / 2 + 3 * noise[best:]
    opens = sizes[:best] < _DIPS * sizes[best]
    witnesses = (np.abs(limits[best]).max(axis=0) > tolerance + rounding[best - 1]).sum()
    if closes.any() or opens.sum() > 1 or witnesses < _WITNESSES:
        return None
    return best, float(doubts[best - 1])


def limiting_rate(errors: Array, floor: Array) -> float:
    """The median rate at the last levels above the floor; infinite if none is."""
    floor = np.broadcast_to(floor, errors.shape)
    rates = []
    for series, probe in np.ndindex(errors.shape[1:]):
        column = errors[:, series, probe]
        above = np.flatnonzero(column > 4 * floor[:, series, probe])
        if len(above) >= 2:
            rates.append(pair_rates(column[above[-1] - 1 : above[-1] + 1])[0])
    return float(np.median(rates)) if rates else np.inf


def settled_steps(h: Array, errors: Array, floor: Array, size: Array, required: float) -> Array:
    """For each probe, the step below which its error is small and falls about as required."""
    slow = (pair_rates(errors) < required - _UNSETTLED) & (errors[:-1] > floor[:-1])
    unsettled = slow | ~(errors[:-1] <= np.maximum(_LARGE * size, floor)[:-1])
    # Trouble after three calm levels is a solver's time tolerance, which no real step will meet.
    calm = ~(unsettled[:-2] | unsettled[1:-1] | unsettled[2:])
    unsettled[3:] &= ~np.logical_or.accumulate(calm, axis=0)[:-1]
    return np.where(unsettled, h[1:, None], np.inf).min(axis=0)
