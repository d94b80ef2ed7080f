"""Reads rates of decay from tables of noise-free errors, one row for each step size h, h/4, …"""

from dataclasses import dataclass

import numpy as np

from integrators.internal import Array

SHORTFALL = 0.08  # a rate this far under the required one is a defect
_RUN = 4  # consecutive levels that must show it
_WITNESSES = 2  # probes that must show it: one alone may sit on a kink of the coefficients
_FIRST_TINY = 4  # rows before this one are too coarse to stand for the limit


@dataclass(frozen=True)
class Defect:
    """Errors of one `part` that fall like h**rate at `probes`, down to row `level`."""

    part: str
    rate: float
    probes: Array
    level: int


def pair_rates(errors: Array) -> Array:
    return np.log(errors[:-1] / errors[1:]) / np.log(4)


def _steady_rate(errors: Array, floor: Array, required: float) -> tuple[float, int] | None:
    above = np.flatnonzero(errors > floor)
    if not len(above) or (last := above[-1]) < _FIRST_TINY:
        return None
    run = slice(last - _RUN + 1, last + 1)
    rates = pair_rates(errors[run])
    if not ((errors[run] > floor[run]).all() and (rates < required - SHORTFALL).all()):
        return None
    if np.ptp(rates) > 0.45:
        return None
    # A true low-order term is there at every h. A projection's error vanishes abruptly below
    # some h, and a solver's time tolerance appears only there; cancellation may cause one dip.
    trend = errors[last] * 4.0 ** (rates[-1] * (last - np.arange(len(errors))))
    if last + 1 < len(errors) and errors[last + 1] < 0.4 * trend[last + 1]:
        return None
    if (errors[_FIRST_TINY:last] < 0.2 * trend[_FIRST_TINY:last]).sum() > 1:
        return None
    return float(rates[1:].mean()), int(last)


def find_defect(part: str, errors: Array, floor: Array, required: float) -> Defect | None:
    """From tables `(levels, series, probes)`, where errors under `floor` mean nothing."""
    floor = np.broadcast_to(floor, errors.shape)
    found = [
        (*steady, probe)
        for series, probe in np.ndindex(errors.shape[1:])
        if (steady := _steady_rate(errors[:, series, probe], floor[:, series, probe], required))
    ]
    probes = np.unique([probe for _, _, probe in found])
    if len(probes) < _WITNESSES:
        return None
    rate, level, _ = np.median(found, axis=0)
    return Defect(part, float(rate), probes, int(level))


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
    slow = (pair_rates(errors) < required - 0.35) & (errors[:-1] > floor[:-1])
    unsettled = slow | ~(errors[:-1] <= np.maximum(0.1 * size[:-1], floor[:-1]))
    # Trouble after three calm levels is a solver's time tolerance, which no real step will meet.
    calm = ~(unsettled[:-2] | unsettled[1:-1] | unsettled[2:])
    unsettled[3:] &= ~np.logical_or.accumulate(calm, axis=0)[:-1]
    return np.where(unsettled, h[1:, None], np.inf).min(axis=0)
