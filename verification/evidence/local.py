"""Local orders: Milstein's fundamental theorem, tested at step sizes that no ladder reaches.

Given stability, order q follows from a local RMS error O(h^(q+½)) and a local mean error
O(h^(q+1)). The converse needs the errors to add up, so that is tested before a breach counts.
"""

from dataclasses import replace

import numpy as np

from integrators import SDE
from verification.evidence import premises
from verification.evidence.decay import SHORTFALL, Defect, limiting_rate, settled_steps
from verification.evidence.diagnosis import diagnose, sentence
from verification.evidence.finding import LocalFinding, Regime, Stance, Trend, Trial
from verification.evidence.probes import visit
from verification.evidence.windows import DRIFT_RESOLUTION, Nodes, Windows
from verification.results import Plot, Series
from verification.statistics.estimates import chance_margin
from verification.subjects import Subject

HIGHEST_ORDER = 1.5  # what the short-time solution can vouch for
_WINDOW, _START_UP = 4, 2
_FLAT = 0.2  # a rate under this is no decay at all
_MOST_PROBES, _MOST_SOLVER_PROBES = 64, 16
_REPEATS = 16
_CHANCE = 1e-4  # that a random mean error, once suspected, is also taken for a real one
_BUDGET = 12_000  # probes times d·m²


def probe_count(sde: SDE, restart: bool, paths: int | None) -> int:
    count = min(_MOST_PROBES, _BUDGET // (sde.d * sde.m**2))
    if restart:  # one call per probe, so a slow solver gets fewer
        count = min(count, _MOST_SOLVER_PROBES, max(4, (paths or 2**20) // 16))
    return count


def _caveat(clause: str) -> LocalFinding:
    return LocalFinding(clause=clause, regime=Regime(safe_step=0))


def examine(trial: Trial, expected: float) -> LocalFinding:
    sde, scheme, seed = trial.sde, trial.subject, trial.seed_for("local")
    restart = premises.has_memory(sde, scheme, seed)
    count = probe_count(sde, restart, trial.paths)
    if count < 4:
        return _caveat("the system is too large for the local test")
    try:
        at_start = restart and not premises.restarts_midway(sde, scheme, seed)
        probes = visit(sde, count, seed, at_start)
        if len(probes.t) < 2 or len(probes.tiny_steps()) < 6:
            return _caveat("the local test found no room to probe")
        rng, order = np.random.default_rng(seed), min(expected, HIGHEST_ORDER)
        with_areas = order > 1 or scheme.levy_area
        nodes = Nodes.draw(_WINDOW, sde.m, with_areas, rng)
        whole = Windows.measure(scheme, restart, probes, nodes, probes.tiny_steps())
        return _judge(scheme, restart, whole, expected, rng)
    except Exception as error:
        if not restart:
            raise
        # The ladder will raise it again, unless only short windows trouble this solver.
        return _caveat(f"the solver cannot run a few tiny steps ({error!r:.120})")


def _judge(
    scheme: Subject, restart: bool, whole: Windows, expected: float, rng: np.random.Generator
) -> LocalFinding:
    order, precision, probes = min(expected, HIGHEST_ORDER), whole.precision, whole.probes
    lost = np.isinf(whole.errors[-4:]).any(axis=(1, 3)).all(axis=0)
    if lost.sum() >= 2:
        k = int(lost.argmax())
        return LocalFinding(
            stance=Stance.REFUTES,
            reason=f"It returns NaN or infinity however small the step, as from x = "
            f"{np.round(probes.x[:, k], 4).tolist()} at t = {probes.t[k]:.4g}.",
        )
    rounding = whole.floors(precision)["odd"]
    rms_order = limiting_rate(whole.rms, rounding)
    mean_order = limiting_rate(whole.parts["mean"], np.maximum(rounding, whole.floors(0)["mean"]))
    notes = []
    if np.isfinite(rms_order):
        mean = f"h^{mean_order:.2f}" if np.isfinite(mean_order) else "too small to see"
        notes.append(f"Local errors: RMS h^{rms_order:.2f}, mean {mean}.")
    local = LocalFinding(orders=(rms_order, mean_order), plots=[_plot(whole)], notes=notes)

    if defect := whole.defect(order, precision):
        if defect.rate < _FLAT:
            return _judge_flat(local, scheme, restart, whole, defect)
        start = Windows.measure(scheme, restart, probes, whole.nodes.first(_START_UP), whole.h)
        gained = whole.since(start)
        lasting = gained.defect(order, precision)
        if (
            lasting
            and _adds_up(scheme, restart, gained, lasting, rng)
            and not _averages_out(scheme, restart, gained, lasting)
        ):
            cause = diagnose(gained, lasting)
            reason = _explain(lasting, expected, cause)
            return replace(local, stance=Stance.REFUTES, reason=reason, cause=cause)
        if defect.rate < order - SHORTFALL:
            return replace(
                local,
                stance=Stance.REFUTES,
                reason=f"Its local error falls like h^{defect.rate:.2f}. That does not grow with "
                f"more steps, but even an error made once must be O(h^{expected:g}).",
            )
        if lasting:
            caveat = "its local errors are too large for the theorem, but do not add up"
            return replace(local, clause=caveat)

    errors, size = np.linalg.norm(whole.rms, axis=1), np.linalg.norm(whole.state_size, axis=1)
    floor = np.linalg.norm(whole.floors(precision)["mean"], axis=1)
    floor = floor + DRIFT_RESOLUTION * np.linalg.norm(whole.noise_size, axis=1)
    known = ~np.isnan(errors[len(errors) // 2 :]).any(axis=0)
    required = order if defect else order + 0.5  # a start-up error falls more slowly
    settled = settled_steps(whole.h, np.nan_to_num(errors, posinf=np.inf), floor, size, required)
    typical = float(np.quantile(settled[probes.ordinary], 0.5, method="higher"))
    local = replace(
        local, regime=Regime(typical, float(settled[known].min(initial=np.inf)), precision)
    )
    if precision > 1e-10:
        notes.append(f"Its arithmetic is good to about {precision:.0e}, which hides small faults.")
    if expected > order:
        return replace(local, clause=f"the local test stops at order {HIGHEST_ORDER}")
    return replace(
        local,
        stance=Stance.SUPPORTS,
        clause=f"the local errors are as small as order {expected:g} needs",
        covers_small_faults=not restart and precision <= 1e-10,
    )


def _judge_flat(
    local: LocalFinding, scheme: Subject, restart: bool, whole: Windows, defect: Defect
) -> LocalFinding:
    """An error that ignores h is a fault, or a scheme tied to its own problem: the ladder tells.

    Projecting on the sphere through x0 is right, though it moves a probe that lies just off it.
    """
    caveat = "its error over a short window does not shrink with the step"
    if not restart:
        probes, still = whole.probes[defect.probes], np.zeros((1, whole.probes.sde.m, 1))
        after = probes.run(scheme, restart, 1e-200, still, None)[..., 0]
        if defect.part == "mean" and np.allclose(after, probes.x, rtol=1e-9, atol=0):
            # A projection on a growing ball, which even the smallest step has not outgrown.
            return replace(local, clause=caveat, regime=Regime(whole.h[-1], whole.h[-1]))
    # A solver that hard-codes its x0 or T misses every window, whatever else is wrong with it.
    cause = None if restart and defect.part == "mean" else diagnose(whole, defect)
    return replace(
        local,
        stance=Stance.DOUBTS,
        clause=caveat,
        cause=cause,
        reason=f"{sentence(cause or caveat)} The ladder confirms it: the error does not fall.",
        confirmed_by=(Trend.STALLS,),
    )


def _adds_up(
    scheme: Subject, restart: bool, seen: Windows, defect: Defect, rng: np.random.Generator
) -> bool:
    """Whether five times the steps bring the growth of a sum: fivefold in mean, else √5."""
    probes, level = seen.probes[defect.probes[:3]], max(defect.level - 1, 0)
    nodes = Nodes.draw(32, probes.sde.m, seen.nodes.eta is not None, rng)
    start, short, long = (
        Windows.measure(scheme, restart, probes, nodes.first(steps), seen.h[level : level + 1])
        for steps in (_START_UP, 8, 32)
    )
    sizes = [np.linalg.norm(w.since(start).parts[defect.part][0], axis=0) for w in (short, long)]
    return not np.median(sizes[1] / sizes[0]) < (2.5 if defect.part == "mean" else 1.5)


def _averages_out(scheme: Subject, restart: bool, seen: Windows, defect: Defect) -> bool:
    """Whether a mean error is only a random draw that the scheme shares among its paths."""
    if defect.part != "mean":
        return False
    probes, h = seen.probes[defect.probes[:3]], seen.h[defect.level : defect.level + 1]
    means = np.array(
        [Windows.measure(scheme, restart, probes, seen.nodes, h).mean for _ in range(_REPEATS)]
    )
    noise = chance_margin(means.std(axis=0, ddof=1), _REPEATS, _CHANCE)
    return bool((np.abs(means.mean(axis=0)) <= noise).all())


def _explain(defect: Defect, expected: float, cause: str | None) -> str:
    kind, spare = ("mean", 1.0) if defect.part == "mean" else ("RMS", 0.5)
    reached = defect.rate - spare
    meaning = f"gives order {reached:.2f}" if reached > SHORTFALL else "means a wrong limit"
    evidence = (
        f"Its local {kind} error falls like h^{defect.rate:z.2f}, which {meaning}; "
        f"order {expected:g} needs h^{expected + spare:g}."
    )
    return f"{sentence(cause)} {evidence}" if cause else evidence


def _plot(windows: Windows) -> Plot:
    def typical(values: np.ndarray) -> np.ndarray:
        return np.median(np.linalg.norm(values, axis=1), axis=1)

    rounding = typical(windows.floors(windows.precision)["odd"])
    series = []
    for label, values in (("RMS", typical(windows.rms)), ("mean", typical(windows.parts["mean"]))):
        shown = values > rounding
        series.append(Series(label, windows.h[shown], values[shown]))
    return Plot("step h", f"local error over {windows.steps} steps", series)
