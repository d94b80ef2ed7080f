"""`strong_order` and `assert_strong_order`."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from integrators import SDE
from integrators.internal import ENGINES, Rng, Step, one_of, positive_number, whole_number
from verification import subjects
from verification.checks.order_result import OrderResult, strong_result
from verification.checks.weighing import judge
from verification.context import derive_seed, recorded, resolve_seed
from verification.evidence import limit, premises
from verification.evidence.ladder import Ladder
from verification.evidence.local import examine
from verification.evidence.planning import FIRST_LADDER, finer, finer_steps_may_help, plan
from verification.evidence.reference import choose_reference, trusted_scheme
from verification.evidence.study import Study, read_ladder
from verification.results import Verdict
from verification.statistics.estimates import FALSE_ALARM
from verification.subjects import Claim, SchemeLike, Solver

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
    order = subjects.claimed_order(subject, sde, expected)
    if order is None:
        raise ValueError(f"no order is claimed for {sde.noise_class} noise, which {sde.name} has")
    if positive_number("p", p) < 1:
        raise ValueError(f"p must be at least 1, got {p}")
    if not positive_number("false_alarm", false_alarm) < 0.5:
        raise ValueError(f"false_alarm is a small probability, got {false_alarm}")
    supremum = one_of("error", error, ("final", "sup")) == "sup"
    if supremum and not subjects.has_trajectory(subject):
        raise ValueError('error="sup" needs states on a fixed grid: use a fixed-step scheme')
    given: dict[str, Any] = {"steps": None if steps is None else read_ladder(steps), "paths": paths}
    given |= {"p": p, "error": error, "engine": one_of("engine", engine, ENGINES)}
    count, seed = read_paths(sde, subject, paths), resolve_seed(rng)
    ladder_steps = given["steps"] or FIRST_LADDER
    if engine == "auto" and count and count * ladder_steps[-1] < _SMALL_STUDY:
        engine = "numpy"

    own_engine, fallback = subjects.choose_engine(sde, subject, engine)
    reference = choose_reference(sde, engine)
    study = Study(sde, [subject], [own_engine], ladder_steps, count or 0, seed, reference)
    study = replace(study, supremum=supremum)
    mixing = premises.mixes_paths(sde, subject, derive_seed(seed, "premises"))
    local = examine(sde, subject, order, derive_seed(seed, "local"), count)
    if mixing:
        local = replace(local, defect=mixing, diagnosis="the paths are not independent")
    off_limit, affordable = None, steps is None and (count or np.inf) >= limit.FEWEST_PATHS
    if affordable and local.may_miss_small_faults and not local.defect:
        off_limit = limit.wrong_limit(sde, subject, order, derive_seed(seed, "limit"))
    if off_limit and off_limit.cause:
        local = replace(local, defect=off_limit.reason, diagnosis=off_limit.cause)
    for attempt in (1, 2):
        study = plan(study, p, order, local, steps is not None, count is not None, executor)
        ladder = Ladder(study, study.measure(executor), p, 0, steps is None, local.precision)
        finding = judge(ladder, local, order, false_alarm / 2)
        settled = finding[0] is not Verdict.INCONCLUSIVE
        if settled or steps is not None or not finer_steps_may_help(ladder, local):
            break
        # The pilot was too hopeful. A second look has new paths, and half of the error budget.
        study = replace(study, steps=finer(study.steps), seed=derive_seed(seed, attempt))
    if off_limit and finding[0] is Verdict.PASS:  # so the gap is not just a ladder out of range
        finding = (Verdict.FAIL, off_limit.reason)
    elif finding[0] is not Verdict.PASS and not mixing:
        if uncoupled := premises.ignores_increments(sde, subject, derive_seed(seed, "premises")):
            finding = (Verdict.FAIL, uncoupled)
            local = replace(local, diagnosis="it does not use the increments it is given")
        elif not local.defect and not ladder.slope(3).value > 0.25:
            _require_true_closed_form(ladder)
    arguments = {name: value for name, value in given.items() if value is not None}
    arguments |= {} if false_alarm == FALSE_ALARM else {"false_alarm": false_alarm}
    return strong_result(ladder, local, order, finding, seed, arguments, fallback)


def assert_strong_order(
    sde: SDE, scheme: SchemeLike, expected: Claim | None = None, **options: Any
) -> OrderResult:
    """`strong_order`, raising AssertionError with the evidence unless the verdict is a pass."""
    __tracebackhide__ = True
    return strong_order(sde, scheme, expected, **options).require_pass()


def read_paths(sde: SDE, scheme: Step | Solver, paths: int | None) -> int | None:
    """The path count that the caller, the initial values or a slow solver fixes, if any."""
    if sde.x0.ndim == 2 and sde.x0.shape[1] > 1:
        paths = sde.x0.shape[1] if paths is None else paths
        sde.initial_states(whole_number("paths", paths))
    elif paths is None and isinstance(scheme, Solver):
        paths = scheme.paths
    return None if paths is None else whole_number("paths", paths, minimum=4)


def _require_true_closed_form(ladder: Ladder) -> None:
    """A stalled error is the problem's fault if a trusted scheme stalls against `exact` too."""
    study = ladder.study
    if study.reference.form is None:
        return
    paths = min(study.paths, 128)
    trial = Study(
        study.sde.for_paths(slice(paths)),
        [trusted_scheme(study.sde)],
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
