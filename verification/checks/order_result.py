"""The result of an order study, and its tables and plots."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from integrators.internal import Array
from verification.checks.weighing import Judgement
from verification.evidence.finding import LocalFinding
from verification.evidence.ladder import Ladder
from verification.results import Plot, Result, Series, Table, slope_guide

_FEW_PATHS = 20


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrderResult(Result):
    """`order` is the slope of log `errors` on log h over `steps`; NaN if there is none to fit.

    `left_out` gives the reason for each step count that was run but not fitted.
    `local_orders` are the rates of the local RMS and mean errors; infinite at rounding level.
    """

    expected_order: float
    order: float
    interval: tuple[float, float]
    steps: Array
    errors: Array
    local_orders: tuple[float, float] = (np.nan, np.nan)
    diagnosis: str | None = None
    left_out: Mapping[int, str] = field(default_factory=dict)
    nonfinite: int = 0
    reference_error: float = 0.0
    engine: str = "numpy"


def order_summary(order: float, interval: tuple[float, float]) -> str:
    return (
        f"order {order:z.2f} [{interval[0]:z.2f}, {interval[1]:z.2f}]" if np.isfinite(order) else ""
    )


def error_name(p: float, supremum: bool) -> str:
    return ("RMSE" if p == 2 else f"L{p:g} error") + (
        ", supremum over time" if supremum else " at T"
    )


def strong_result(
    ladder: Ladder,
    local: LocalFinding,
    expected: float,
    judgement: Judgement,
    fallback: str | None = None,
) -> OrderResult:
    study, fit = ladder.study, ladder.slope()
    scheme = study.schemes[ladder.index]
    name, shown = scheme.name, ladder.fitted or list(range(len(ladder.steps)))
    reference = study.reference.name
    if study.reference.scheme is not None:
        reference += f" on {study.reference_steps} steps"
    low, high = ladder.errors.intervals()
    h, errors = ladder.h[shown], ladder.errors.values[shown]
    series = [Series(name, h, errors, low[shown], high[shown]), slope_guide(h, errors, expected)]
    plots = [Plot("step h", error_name(ladder.p, study.supremum), series)]
    return OrderResult(
        id=f"order/{study.sde.name}/{name}",
        statement=f"{name} has strong order {expected:g} or more on {study.sde.name}.",
        verdict=judgement.verdict,
        reason=judgement.reason,
        summary=order_summary(fit.value, fit.interval()),
        seed=study.seed,
        settings={"expected": expected, "steps": study.steps, "paths": study.paths},
        notes=[
            f"{study.paths} paths, measured against {reference}.",
            *_notes(ladder, local, fallback),
        ],
        tables=[_table(ladder, low, high, scheme.is_adaptive)],
        plots=[*plots, *local.plots],
        expected_order=expected,
        order=fit.value,
        interval=fit.interval(),
        steps=ladder.steps[shown],
        errors=errors,
        local_orders=local.orders,
        diagnosis=judgement.diagnosis,
        left_out={int(ladder.steps[k]): why for k, why in sorted(ladder.left_out.items())},
        nonfinite=int(ladder.nonfinite.max()),
        reference_error=ladder.reference_error,
        engine=study.engines[ladder.index],
    )


def _notes(ladder: Ladder, local: LocalFinding, fallback: str | None) -> list[str]:
    engine = ladder.study.engines[ladder.index]
    notes = ["The scheme ran compiled." if engine == "compiled" else "The scheme ran in NumPy."]
    if fallback:
        notes[0] = f"The scheme ran in NumPy: {fallback}."
    if ladder.reference_error > 0 and ladder.fitted:
        share = ladder.reference_error / ladder.errors.values[ladder.fitted[-1]]
        notes.append(
            f"The reference's own error is about {ladder.reference_error:.1e}, "
            f"{share:.1%} of the smallest fitted error."
        )
        if ladder.measurements.extrapolated:
            notes[-1] += " Its bias is removed by extrapolation."
    notes += local.notes
    carrying = ladder.errors.carrying_paths()[ladder.fitted].min(initial=np.inf)
    if carrying < _FEW_PATHS:
        notes.append(
            f"A few paths carry the estimate (in effect {carrying:.0f} of {ladder.study.paths}), "
            "so the errors may read low."
        )
    return notes


def _table(ladder: Ladder, low: Array, high: Array, adaptive: bool) -> Table:
    columns: dict[str, Any] = {"steps": ladder.steps}
    if adaptive:
        columns |= {"mean steps": ladder.mean_steps, "backstop share": ladder.backstop_shares}
    columns |= {"error": ladder.errors.values, "95% low": low, "95% high": high}
    if ladder.nonfinite.any():
        columns["not finite"] = ladder.nonfinite
    if ladder.left_out:
        columns["left out"] = [ladder.left_out.get(k, "") for k in range(len(ladder.steps))]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))
