"""`solve`: an ensemble of paths from a problem, a scheme and a source of noise."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from integrators.adaptive import Controller, run_adaptive
from integrators.brownian import BrownianPaths
from integrators.compiled import LANES
from integrators.compiled.tracing import NotTraceableError
from integrators.equations import SDE
from integrators.inputs import Array, Rng, one_of, real_array, require_memory, whole_number
from integrators.schemes import Scheme, Step, as_step
from integrators.stepping import Run, run_fixed, run_interpolated
from integrators.threads import in_threads, thread_count

ENGINES = ("auto", "numpy", "compiled")
_WORTH_COMPILING = 4_000_000  # in path-steps of a scalar problem: a few tenths of a second
_CALL_OVERHEAD = 400  # paths whose step costs NumPy as much as the Python calls around it
_NUMPY_FLOATS = 2**14

Runner = Callable[[Array, Iterable[Array]], Run]


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of `solve`. Paths that overflowed stay in `final`, and `nonfinite` counts them.

    `trajectory` is `(points, d, paths)` at `times`, if it was asked for. An adaptive scheme has
    `times` of shape `(points, paths)`, and repeats a path's last point once it has reached T.
    """

    final: Array = field(repr=False)
    times: Array | None = field(repr=False)
    trajectory: Array | None = field(repr=False)
    step_counts: Array = field(repr=False)
    backstop_counts: Array = field(repr=False)
    engine: str
    fallback_reason: str | None
    seed: int | None

    @property
    def nonfinite(self) -> int:
        return int((~np.isfinite(self.final).all(axis=0)).sum())


def solve(
    sde: SDE,
    scheme: str | Step,
    *,
    steps: int | None = None,
    paths: int | None = None,
    rng: Rng = None,
    dW: ArrayLike | BrownianPaths | None = None,
    trajectory: bool | int = False,
    interpolate: int = 1,
    engine: str = "auto",
    threads: int | None = None,
) -> Solution:
    """Integrates `sde` over [t0, T] with a built-in scheme or a step function.

    The noise is `paths` paths from `rng`, or the caller's `dW`, `(steps, m, paths)`; with both
    `dW` and fewer `steps`, increments are summed. An adaptive scheme has h_max = (T − t0)/steps.
    `trajectory=True` keeps every step and `trajectory=k` every k-th. `interpolate=k` keeps k
    points per step of EI0's continuous interpolant. `engine` is "auto", "numpy" or "compiled".
    """
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE or a SemilinearSDE, got {sde!r:.80}")
    step, engine = as_step(scheme), one_of("engine", engine, ENGINES)
    threads = thread_count() if threads is None else whole_number("threads", threads)
    every = whole_number(
        "trajectory", int(trajectory) if trajectory is True else trajectory or 0, 0
    )
    interpolate = whole_number("interpolate", interpolate)
    adaptive = isinstance(step, Scheme) and step.rho is not None
    if isinstance(step, Scheme):
        step.require_suitable(sde)
    if interpolate > 1 and not (isinstance(step, Scheme) and step.has_interpolant):
        raise ValueError("interpolate needs ei0 or tamed_ei0: only they have an interpolant")

    if dW is None:
        if steps is None:
            raise ValueError("solve needs steps=, or increments as dW=")
        if paths is None:
            paths = sde.x0.shape[1] if sde.x0.ndim == 2 else 1
        paths = whole_number("paths", paths)
        require_memory(f"{paths:,} final states", paths * (sde.d + 3), "use fewer paths")
        noise = BrownianPaths(steps=steps, paths=paths, m=sde.m, duration=sde.T - sde.t0, rng=rng)
    else:
        noise = _given_noise(sde, dW, paths, rng)
    steps = noise.steps // interpolate if steps is None else whole_number("steps", steps)
    if not isinstance(dW, BrownianPaths | None) and (
        not steps or noise.steps % (steps * interpolate)
    ):
        raise ValueError(
            f"dW has {noise.steps} increments, which is no multiple of {steps * interpolate} steps"
        )
    if every and (steps % every or (every > 1 and (adaptive or interpolate > 1))):
        raise ValueError(f"trajectory={every} needs fixed steps, in a number that it divides")
    if not adaptive:
        noise = noise.at(steps * interpolate)

    points = noise.steps + 1 if interpolate > 1 else steps // every + 1 if every else 0
    require_memory(
        f"a trajectory of shape {(points, sde.d, noise.paths)}",
        points * sde.d * noise.paths,
        "keep fewer points with trajectory=k, or use fewer paths",
    )
    runner, reason = _choose_runner(sde, step, noise, steps, every, interpolate, engine)
    width = LANES if reason is None else max(_NUMPY_FLOATS // max(sde.d, sde.m), 64)
    if not isinstance(step, Scheme):  # it may keep state between steps, or look across paths
        width, threads = noise.paths, 1
    elif reason is None:
        width = min(width, max(16, -(-noise.paths // threads)))
    elif sde.d < 32:  # short NumPy calls would only queue for the interpreter lock
        threads = 1
    gathered = _run_chunks(sde, runner, noise, width, threads)

    times = gathered.get("times")
    if points and not adaptive:
        times = np.linspace(sde.t0, sde.T, points)
    return Solution(
        final=gathered["final"],
        times=times,
        trajectory=gathered.get("trajectory"),
        step_counts=gathered.get("step_counts", np.broadcast_to(steps, noise.paths)),
        backstop_counts=gathered.get("backstop_counts", np.broadcast_to(0, noise.paths)),
        engine="compiled" if reason is None else "numpy",
        fallback_reason=reason,
        seed=noise.seed if isinstance(dW, BrownianPaths | None) else None,
    )


def _given_noise(
    sde: SDE, dW: ArrayLike | BrownianPaths, paths: int | None, rng: Rng
) -> BrownianPaths:
    if rng is not None:
        raise ValueError("give rng or dW, not both: dW already is the randomness")
    duration = sde.T - sde.t0
    if not isinstance(dW, BrownianPaths):
        array = real_array("dW", dW)
        if array.ndim != 3 or array.shape[1] != sde.m or not array.size:
            raise ValueError(f"dW must have shape (steps, m={sde.m}, paths), got {array.shape}")
        dW = BrownianPaths(steps=1, paths=array.shape[2], m=sde.m, duration=duration, rng=0)
        dW = dW.through(array)
    if dW.m != sde.m or abs(dW.duration - duration) > 1e-9 * duration:
        raise ValueError(
            f"dW has m = {dW.m} and duration {dW.duration:g}, "
            f"but the problem has m = {sde.m} and duration {duration:g}"
        )
    if paths is not None and paths != dW.paths:
        raise ValueError(f"paths is {paths}, but dW holds {dW.paths}; leave paths out")
    return dW


def _choose_runner(
    sde: SDE, step: Step, noise: BrownianPaths, steps: int, every: int, points: int, engine: str
) -> tuple[Runner, str | None]:
    """What steps one chunk, and the reason if that is not compiled code."""
    plain: Runner = lambda x, blocks: run_fixed(sde, step, x, blocks, steps, every)  # noqa: E731
    controller, reason = None, None
    if not isinstance(step, Scheme):
        reason = "a step function runs exactly as written"
    elif points > 1:
        reason = "the interpolant is not compiled"
        plain = lambda x, blocks: run_interpolated(  # noqa: E731
            sde, step, x, np.concatenate(list(blocks)), steps
        )
    elif step.rho is not None:
        controller = control = Controller(sde, step, steps, noise.steps)
        plain = lambda x, blocks: run_adaptive(control, x, blocks, bool(every))  # noqa: E731
        reason = "adaptive trajectories are not compiled" if every else None

    work = steps * (noise.paths * sde.d + _CALL_OVERHEAD) * (1 if controller is None else 4)
    if engine == "numpy":
        return plain, 'engine="numpy" was asked for'
    if reason is None and engine == "auto" and work < _WORTH_COMPILING:
        return plain, "the job is too small to repay a compile"
    if reason is None:
        from integrators.compiled import runners

        try:
            if controller is not None:
                return runners.adaptive_runner(controller), None
            return runners.fixed_runner(sde, step, steps, every), None
        except NotTraceableError as error:
            reason = str(error)
    if engine == "compiled":
        raise ValueError(f'engine="compiled" is not possible here: {reason}')
    return plain, reason


def _run_chunks(
    sde: SDE, runner: Runner, noise: BrownianPaths, width: int, threads: int
) -> dict[str, Any]:
    """Runs chunks of `width` paths and joins the fields of their Runs."""
    abandoned = Event()

    def blocks(chunk: slice) -> Iterator[Array]:
        for block in noise[chunk].blocks():
            if abandoned.is_set():  # lets an interrupt stop the other threads at once
                raise InterruptedError
            yield block

    def work(start: int) -> Run:
        chunk = slice(start, start + width)
        with np.errstate(all="ignore"):
            return runner(gathered["final"][:, chunk].copy(), blocks(chunk))

    gathered = {"final": sde.initial_states(noise.paths)}
    starts = range(0, noise.paths, width)
    try:
        for start, run in zip(starts, in_threads(work, starts, threads), strict=True):
            for name, part in vars(run).items():
                if part is not None:
                    gathered[name] = _place(gathered.get(name), part, start, noise.paths)
    finally:
        abandoned.set()
    return gathered


def _place(whole: Array | None, part: Array, start: int, paths: int) -> Array:
    if part.shape[-1] == paths:
        return part
    if whole is None:
        whole = np.empty((*part.shape[:-1], paths), part.dtype)
    if part.ndim > 1 and len(part) != len(whole):  # adaptive trajectories differ in length
        rows = np.arange(max(len(part), len(whole)))
        whole, part = whole.take(rows, 0, mode="clip"), part.take(rows, 0, mode="clip")
    whole[..., start : start + part.shape[-1]] = part
    return whole
