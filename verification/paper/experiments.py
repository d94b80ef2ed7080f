"""Runs one figure: all its schemes on the same paths, then verdicts, costs and statements."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from threadpoolctl import threadpool_limits

from integrators import get_scheme
from integrators.threads import thread_count
from verification.context import derive_seed
from verification.efficiency import common_engine, weigh
from verification.order.judgement import judge
from verification.order.ladder import Ladder
from verification.order.local import examine
from verification.order.reference import choose_reference
from verification.order.result import strong_result
from verification.order.study import Measurements, Study
from verification.paper.entries import Sheet
from verification.paper.figures import Figure
from verification.paper.statements import Measured
from verification.results import Result, Verdict, slope_guide
from verification.statistics import FALSE_ALARM


def _measure(study: Study, sheet: Sheet) -> Measurements:
    if sheet.executor is not None or study.reference.engine == "compiled":
        return study.measure(sheet.executor)
    # The SPDE's arrays are large enough for NumPy to run chunks side by side.
    pool = ThreadPoolExecutor(thread_count())
    try:
        with threadpool_limits(1):
            return study.measure(pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_figure(figure: Figure, sheet: Sheet) -> None:
    sde, size = figure.problem(), figure.full if sheet.full else figure.default
    schemes = [get_scheme(name) for name in (*figure.drawn.values(), *figure.also_checked)]
    steps = [2**k for k in range(size.coarsest, size.finest + 1)]
    engines, reference = common_engine(sde, schemes, "auto"), choose_reference(sde, "auto")
    study = Study(
        sde,
        schemes,
        engines,
        steps,
        size.paths,
        sheet.seed,
        reference,
        size.refinement,
        tilted=sde.m < 8,
    )
    measured = _measure(study, sheet)

    ladders, orders = {}, {}
    for k, scheme in enumerate(schemes):
        expected = scheme.order(sde)
        local = examine(sde, scheme, expected, derive_seed(sheet.seed, scheme.name), None)
        ladder = ladders[scheme.name] = Ladder(study, measured, 2, k, automatic=True)
        finding = judge(ladder, local, expected, FALSE_ALARM)
        settings = {"steps": steps, "paths": size.paths}
        orders[scheme.name] = strong_result(ladder, local, expected, finding, sheet.seed, settings)
        outcome = Verdict.INCONCLUSIVE if scheme.name in figure.undecided else Verdict.PASS
        sheet.check(figure.title, orders[scheme.name], outcome)

    costs = weigh({label: ladders[name] for label, name in figure.drawn.items()}, size.groups)
    by_step, *others = costs.plots
    lowest = min(
        costs.curves.values(), key=lambda curve: curve.errors[-1] / curve.h[-1] ** figure.slope
    )
    by_step = replace(
        by_step, series=[*by_step.series, slope_guide(lowest.h, lowest.errors, figure.slope)]
    )
    key = ", ".join(f"{label} is {name}" for label, name in figure.drawn.items())
    caption = (
        f"{size.paths} paths in {size.groups} groups, against {reference.name} on "
        f"{study.reference_steps} steps. {key}."
    )
    sheet.finding(figure.title, replace(costs, statement=caption, plots=[by_step, *others]))

    labelled = Measured(costs.curves, {label: orders[name] for label, name in figure.drawn.items()})
    for number, (statement, weighing) in enumerate(figure.statements.items(), 1):
        verdict, reason = weighing(labelled)
        result = Result(
            id=f"statement/{sde.name}/{number}", statement=statement, verdict=verdict, reason=reason
        )
        sheet.finding(figure.title, result)
