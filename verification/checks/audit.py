"""`audit`: one scheme against a battery of problems, with one verdict for the family."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from integrators import SDE
from integrators.internal import Rng
from verification import subjects
from verification.checks.audit_panels import panels
from verification.checks.battery import battery
from verification.checks.order_result import OrderResult
from verification.checks.strong_order import strong_order
from verification.context import derive_seed, recorded, resolve_seed
from verification.results import Result, Table, Verdict, worst
from verification.statistics.estimates import FALSE_ALARM
from verification.subjects import Claim, SchemeLike


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AuditResult(Result):
    """`results` has one study for each problem that the claim covers."""

    results: Sequence[OrderResult]


@recorded
def audit(
    scheme: SchemeLike,
    expected: Claim | None = None,
    *,
    problems: Sequence[SDE] | None = None,
    steps: Sequence[int] | None = None,
    paths: int | None = None,
    rng: Rng = None,
    executor: Executor | None = None,
) -> AuditResult:
    """Judges the strong order of `scheme` on every problem whose noise class it claims.

    `expected` is one order for all noise, or a mapping such as `{"commutative": 1, "general":
    0.5}`. A class with no claim is left out. The problems share one false-alarm budget.
    """
    subject = subjects.as_subject(scheme)
    name, seed = subject.name, resolve_seed(rng)
    claimed, unclaimed = [], []
    for sde in battery() if problems is None else problems:
        order = subject.claimed_order(sde, expected) if subject.takes_noise_of(sde) else None
        if order is None:
            unclaimed.append(sde.name)
        else:
            claimed.append((sde, order))
    if not claimed:
        raise ValueError(f"no problem has a class of noise that {name} claims an order for")

    options: dict[str, Any] = {"steps": steps, "paths": paths, "executor": executor}
    options["false_alarm"] = FALSE_ALARM / len(claimed)
    results = [
        strong_order(sde, subject, order, rng=derive_seed(seed, k), **options)
        for k, (sde, order) in enumerate(claimed)
    ]
    verdict = worst([result.verdict for result in results])
    rows, notes = [], []
    for (sde, order), result in zip(claimed, results, strict=True):
        rows.append([sde.name, sde.noise_class, order, result.order, result.verdict])
        notes += [] if result else [f"{sde.name}: {result.reason}"]
    if unclaimed:
        notes.append(f"Left out, since no order is claimed for them: {', '.join(unclaimed)}.")
    culprits = [row[0] for row in rows if row[-1] is verdict]
    reason = f"It reaches its claimed order on all {len(results)} problems."
    if verdict is not Verdict.PASS:
        first = next(result for result in results if result.verdict is verdict)
        reason = f"On {culprits[0]} ({len(culprits)} of {len(results)} problems): {first.reason}"
    return AuditResult(
        id=f"audit/{name}",
        statement=f"{name} has the strong order that it claims for each class of noise.",
        verdict=verdict,
        reason=reason,
        summary=f"{sum(map(bool, results))} of {len(results)} pass",
        seed=seed,
        settings={"expected": expected, "steps": steps, "paths": paths},
        notes=notes,
        tables=[Table(["problem", "noise", "claimed", "slope", "verdict"], rows)],
        plots=panels([sde.name for sde, _ in claimed], results),
        results=results,
    )
