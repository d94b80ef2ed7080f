"""`strong_order` and `assert_strong_order`."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from integrators import SDE
from integrators.internal import ENGINES, Rng, one_of, positive_number
from verification import subjects
from verification.checks.order_result import OrderResult, strong_result
from verification.checks.weighing import weigh
from verification.context import recorded, resolve_seed
from verification.evidence import premises
from verification.evidence.finding import Finding, Stance, Trial
from verification.evidence.ladder import Ladder
from verification.evidence.limit import examine_limit
from verification.evidence.local import examine
from verification.evidence.planning import FIRST_LADDER, Aim, finer, finer_steps_may_help, plan
from verification.evidence.reference import choose_reference, trusted_scheme
from verification.evidence.slopes import read_slopes
from verification.evidence.study import Study, read_ladder
from verification.results import Verdict
from verification.statistics.estimates import FALSE_ALARM
from verification.subjects import Claim, SchemeLike

_SMALL_STUDY = 100_000  # path-steps on the finest level


@recorded
def strong_order(
    sde: SDE,
    scheme: SchemeLike,
    expected: Claim | None = None,
    *,
    steps: Sequence[int] | None = None,
    paths: int | None = None,
    p: float = 2,
    error: str = "final",
    rng: Rng = None,
    false_alarm: float = FALSE_ALARM,
    engine: str = "auto",
    executor: Executor | None = None,
) -> OrderResult:
    """Judges the claim that `scheme` has strong order `expected` or more on `sde`.

    `expected` defaults to what the scheme declares. `steps` and `paths` are chosen from a pilot
    run unless given. The error is the Lᵖ norm at T, or with `error="sup"` that of the supremum
    over time. `false_alarm` is the level of the statistical tests that can fail a scheme.
    """
    subject = subjects.read_subject(sde, scheme)
    order = subject.claimed_order(sde, expected)
    if order is None:
        raise ValueError(f"no order is claimed for {sde.noise_class} noise, which {sde.name} has")
    if positive_number("p", p) < 1:
        raise ValueError(f"p must be at least 1, got {p}")
    if not positive_number("false_alarm", false_alarm) < 0.5:
        raise ValueError(f"false_alarm is a small probability, got {false_alarm}")
    supremum = one_of("error", error, ("final", "sup")) == "sup"
    if supremum and not subject.shows_trajectory:
        raise ValueError('error="sup" needs states on a fixed grid: use a fixed-step scheme')
    engine, ladder = (
        one_of("engine", engine, ENGINES),
        None if steps is None else read_ladder(steps),
    )
    given = {"expected": order, "steps": ladder, "paths": paths, "p": p, "error": error}
    given |= {"engine": engine} | (
        {} if false_alarm == FALSE_ALARM else {"false_alarm": false_alarm}
    )
    count = subjects.read_paths(sde, subject, paths)
    if engine == "auto" and count and count * (ladder or FIRST_LADDER)[-1] < _SMALL_STUDY:
        engine = "numpy"
    trial = Trial(sde, subject, resolve_seed(rng), ladder, count, engine, executor)

    result = _judge(trial, order, p, supremum, false_alarm)
    settings = {name: value for name, value in given.items() if value is not None}
    return replace(result, seed=trial.seed, settings=settings)


def _judge(trial: Trial, order: float, p: float, supremum: bool, false_alarm: float) -> OrderResult:
    sde, subject = trial.sde, trial.subject
    engine, reference = subject.engine(sde, trial.engine), choose_reference(sde, trial.engine)
    steps, paths = trial.steps or FIRST_LADDER, trial.paths or 0
    study = Study(
        sde, [subject], [engine.name], steps, paths, trial.seed, reference, supremum=supremum
    )

    first = [premises.areas(trial, order), premises.independence(trial)]
    local = examine(trial, order)
    found: list[Finding] = [local]
    if not (local.covers_small_faults or _refuted([*first, local])):
        found.insert(0, examine_limit(trial, order))
    decided, natural = _refuted([*first, *found]), max(local.orders[0] - 0.5, 1)
    aim = Aim(order, p, local.regime, natural, decided, local.stance is Stance.DOUBTS)
    for attempt in (1, 2):
        study = plan(trial, study, aim)
        measured = study.measure(trial.executor)
        ladder = Ladder(study, measured, p, 0, trial.steps is None, local.regime.precision)
        slopes = read_slopes(ladder, local.regime, order, false_alarm / 2)
        settled = weigh(slopes, [*first, *found]).verdict is not Verdict.INCONCLUSIVE
        if settled or trial.steps is not None or not finer_steps_may_help(ladder, aim):
            break
        # The pilot was too hopeful. A second look has new paths, and half of the error budget.
        study = replace(study, steps=finer(study.steps), seed=trial.seed_for(attempt))
    coupling = premises.coupling(trial)
    judgement = weigh(slopes, [*first, coupling, *found])
    if (
        slopes.stalls
        and judgement.verdict is not Verdict.PASS
        and not decided
        and not coupling.reason
    ):
        _require_true_closed_form(ladder)
    return strong_result(ladder, local, order, judgement, engine.fallback)


def _refuted(findings: Sequence[Finding]) -> bool:
    return any(finding.stance is Stance.REFUTES for finding in findings)


def assert_strong_order(
    sde: SDE, scheme: SchemeLike, expected: Claim | None = None, **options: Any
) -> OrderResult:
    """`strong_order`, raising AssertionError with the evidence unless the verdict is a pass."""
    __tracebackhide__ = True
    return strong_order(sde, scheme, expected, **options).require_pass()


def _require_true_closed_form(ladder: Ladder) -> None:
    """A stalled error is the problem's fault if a trusted scheme stalls against `exact` too."""
    study = ladder.study
    if study.reference.form is None:
        return
    paths = min(study.paths, 128)
    trial = Study(
        study.sde.for_paths(slice(paths)),
        [subjects.BuiltIn(trusted_scheme(study.sde))],
        ["numpy"],
        (1024, 4096),
        paths,
        study.seed,
        study.reference,
        refinement=4,
        tilted=False,
    )
    measured = trial.measure()
    error, change = np.median(measured.errors[0, 1]), np.median(measured.changes[0, 1])
    if error > 20 * change + 1e-9 * ladder.solution_size:
        raise ValueError(
            f"exact does not solve this equation: a trusted scheme settles {error:.2g} away from "
            "it. Check its Itô correction, and that it takes W as W(t) − W(t0)"
        )
