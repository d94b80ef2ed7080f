"""The thing under test: a built-in scheme, a step function or a whole solver."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from integrators import SDE, BrownianPaths, SemilinearSDE, solve
from integrators.internal import (
    CLASSES,
    Array,
    Run,
    Scheme,
    Step,
    as_step,
    one_of,
    positive_number,
    read_state,
)

Claim: TypeAlias = float | Mapping[str, float]
Claimant = TypeVar("Claimant")


@dataclass
class Solver:
    """A whole solver; see `from_solver`."""

    function: Callable[..., Any]
    name: str
    levy_area: bool = False
    paths: int | None = None
    order: Claim | None = None

    def __call__(self, sde: SDE, dW: Array, H: Array | None = None) -> Array:
        own = copy.copy(sde)  # whatever it does to its arguments stays with it
        own.x0 = sde.x0.copy()
        areas = [np.zeros_like(dW) if H is None else H.copy()] if self.levy_area else []
        final = self.function(own, dW.copy(), *areas)
        return read_state(final, (sde.d, dW.shape[2]), "the solver").copy()


SchemeLike: TypeAlias = str | Step | Solver


def from_solver(
    function: Callable[..., Any],
    *,
    name: str | None = None,
    levy_area: bool = False,
    paths: int | None = None,
) -> Solver:
    """Wraps `function(sde, dW) -> (d, paths)`, which goes from sde.x0 over [sde.t0, sde.T].

    It takes equal steps, one for each row of `dW`. With `levy_area` it is called as
    `function(sde, dW, H)`, where H holds each step's space-time Lévy area,
    ∫(Wₛ − s·ΔW/h) ds / h. `paths` is the default path count, for a slow solver.
    """
    _require_arguments(function, ("sde", "dW", "H")[: 2 + levy_area], "a solver")
    return Solver(function, name or name_of(function), levy_area, paths)


def claims(order: Claim) -> Callable[[Claimant], Claimant]:
    """Marks a step function or solver with its strong order: a number, or one per noise class."""
    read_claim(order)

    def mark(scheme: Any) -> Any:
        scheme.order = order
        return scheme

    return mark


def read_claim(claim: Claim) -> dict[str, float]:
    if not isinstance(claim, Mapping):
        return {"noncommutative": positive_number("expected", claim)}
    names = (*CLASSES, "linear", "general")
    return {
        one_of("noise class", kind, names).replace("general", "noncommutative"): positive_number(
            f"the order for {kind} noise", order
        )
        for kind, order in claim.items()
    }


def claimed_order(scheme: Step | Solver, sde: SDE, claim: Claim | None) -> float | None:
    """The order claimed for this problem. A claim for a class covers the classes within it."""
    if claim is None and isinstance(scheme, Scheme):
        return scheme.order(sde)
    claim = getattr(scheme, "order", None) if claim is None else claim
    if claim is None:
        raise ValueError(f"say which order {name_of(scheme)} claims, with expected=")
    orders = read_claim(claim)
    if list(orders) == ["noncommutative"]:
        return orders["noncommutative"]
    kinds = [sde.noise_class, "noncommutative"]
    if sde.noise_class != "noncommutative":
        kinds.insert(1, "commutative")
    if isinstance(sde, SemilinearSDE) and sde.has_linear_noise and sde.has_flow:
        kinds.insert(0, "linear")
    return next((orders[kind] for kind in kinds if kind in orders), None)


def name_of(scheme: Any) -> str:
    name = getattr(scheme, "name", None) or getattr(scheme, "__name__", type(scheme).__name__)
    return "scheme" if name == "<lambda>" else str(name)


def _require_arguments(function: Any, names: tuple[str, ...], what: str, hint: str = "") -> None:
    if not callable(function):
        raise TypeError(f"{what} must be a function, got {function!r:.80}")
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled callables may not tell
        return
    try:
        signature.bind(*names)
    except TypeError:
        raise TypeError(
            f"{what} must take ({', '.join(names)}), but {name_of(function)} takes "
            f"({', '.join(signature.parameters)}){hint}"
        ) from None


def read_subject(sde: SDE, scheme: SchemeLike) -> Step | Solver:
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE or a SemilinearSDE, got {sde!r:.80}")
    if isinstance(scheme, Solver):
        return scheme
    step = as_step(scheme)
    if isinstance(step, Scheme):
        step.require_suitable(sde)
    else:
        hint = "; wrap a whole solver in from_solver"
        _require_arguments(step, ("sde", "t", "x", "h", "dW"), "a step function", hint)
    return step


def starts(sde: SDE, paths: int) -> Array:
    """Initial values for any number of paths, repeating the problem's as needed."""
    return sde.x0.reshape(sde.d, -1)[:, np.arange(paths) % (sde.x0.size // sde.d)]


def from_first_start(sde: SDE) -> SDE:
    """The problem from a single initial value, so that it takes any number of paths."""
    return sde.restarted(sde.x0[:, 0], sde.t0, sde.T) if sde.x0.ndim == 2 else sde


def is_adaptive(scheme: Step | Solver) -> bool:
    return isinstance(scheme, Scheme) and scheme.rho is not None


def needs_areas(scheme: Step | Solver) -> bool:
    return isinstance(scheme, Solver) and scheme.levy_area


def has_trajectory(scheme: Step | Solver) -> bool:
    return not isinstance(scheme, Solver) and not is_adaptive(scheme)


def run(
    sde: SDE,
    scheme: Step | Solver,
    dW: Array | BrownianPaths,
    H: Array | None = None,
    **options: Any,
) -> Run:
    """One run on the given noise. `options` go to `solve`; a solver takes none."""
    if isinstance(scheme, Solver):
        return Run(scheme(sde, dW if isinstance(dW, np.ndarray) else dW.increments(), H))
    options.setdefault("engine", "numpy")
    done = solve(sde, scheme, dW=dW, **options)
    return Run(done.final, done.trajectory, done.times, done.step_counts, done.backstop_counts)


def choose_engine(sde: SDE, scheme: Step | Solver, engine: str) -> tuple[str, str | None]:
    """The engine for a study's many runs, and the reason if it is not the compiled one."""
    if not isinstance(scheme, Scheme):
        return "numpy", "a user's scheme runs exactly as written"
    if engine == "numpy":
        return "numpy", "NumPy was asked for, or the job is small"
    try:
        solve(sde.for_paths(slice(1)), scheme, steps=2, rng=0, engine="compiled")
    except ValueError as error:
        if engine == "compiled":
            raise
        return "numpy", str(error).partition(": ")[2]
    return "compiled", None
