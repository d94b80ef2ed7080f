"""Small faults, each a change to one of the terms that a right scheme is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.generated.model import Array, Problem, Terms
from benchmarks.generated.schemes import ito_correction
from benchmarks.generated.simulation import States, rms

Rng = np.random.Generator
ALL = slice(None)


@dataclass(frozen=True)
class Mutation:
    """`kind` is "terms" where the changed drift and diffusion tell the whole story."""

    text: str
    change: Callable[[Terms], Terms]
    kind: str = "terms"
    schemes: tuple[str, ...] = ()  # the only ones that it makes sense for, if any


def amount(rng: Rng) -> float:
    """From 0.1%, which is drawn most often, to 100%; of either sign."""
    size = max(1e-3, float(f"{10 ** rng.uniform(-4, 0):.2g}"))
    return size * float(rng.choice([-1, 1]))


def edited(field: str, text: str, edit: Callable[[Terms, float, Array, Array], Any]) -> Mutation:
    """`edit` changes a copy of the value of "f" or "g" in place."""

    def change(c: Terms) -> Terms:
        def wrong(t: float, x: Array) -> Array:
            value = np.array(getattr(c, field)(t, x))
            edit(c, t, x, value)
            return value

        return c._replace(f=wrong) if field == "f" else c._replace(g=wrong)

    return Mutation(text, change)


def scaled(field: str, factor: float, row: Any = ALL, column: Any = ALL) -> Mutation:
    index = (row,) if field == "f" else (row, column)

    def edit(c: Terms, t: float, x: Array, value: Array) -> None:
        value[index] *= factor

    place = ", ".join(":" if k == ALL else str(k) for k in index)
    return edited(field, f"{field}[{place}] times {factor:.6g}", edit)


def calculus(times: float) -> Mutation:
    def edit(c: Terms, t: float, x: Array, f: Array) -> None:
        f += times * ito_correction(c, t, x, c.g(t, x))

    return edited("f", f"{times:g} Itô corrections added", edit)


def second_order(factor: float, rows: Any = 1.0) -> Mutation:
    return Mutation(
        f"Milstein term times {factor:.6g}" + (f" in x[{rows.argmax()}]" if np.ndim(rows) else ""),
        lambda c: c._replace(second=1 + (factor - 1) * rows),
        "second order",
        ("milstein", "derivative_free"),
    )


FROZEN = Mutation(
    "time frozen", lambda c: c._replace(f=lambda t, x: c.f(c.t0, x), g=lambda t, x: c.g(c.t0, x))
)
_PLAIN = ("euler", "tamed", "single_precision", "full_truncation", "absorbed")


def _fed(text: str, kind: str, feed: Callable[[Terms, float, Array], Array]) -> Mutation:
    return Mutation(text, lambda c: c._replace(increments=lambda *a: feed(c, *a)), kind, _PLAIN)


UNSCALED = _fed("1 for √h", "unscaled", lambda c, h, dW: dW * math.sqrt(c.tick / h))
VANISHING = _fed("h for √h", "vanishing", lambda c, h, dW: dW * math.sqrt(h / c.tick))
OWN_NOISE = _fed(
    "fresh increments", "own noise", lambda c, h, dW: c.rng.normal(0, math.sqrt(h), dW.shape)
)
OVERCLAIM = Mutation("order overclaimed", lambda c: c, "overclaim")


def _index(rng: Rng, count: int) -> int:
    return int(rng.integers(count))


def _parameter(problem: Problem, rng: Rng, factor: float) -> Mutation:
    index = _index(rng, problem.parameter_count)
    try:
        f, g = problem.units.fields(problem.with_parameter(index, factor))
        f(problem.terms.t0, problem.x0), g(problem.terms.t0, problem.x0)
    except (ValueError, ZeroDivisionError):  # the model has no such value, so nothing changes
        return Mutation("none", lambda c: c)
    return Mutation(f"parameter {index} times {factor:.6g}", lambda c: c._replace(f=f, g=g))


def _extra_term(problem: Problem, states: States, rng: Rng) -> Mutation:
    i, factors = _index(rng, problem.d), rng.integers(problem.d, size=rng.choice([0, 1, 1, 2]))
    size = rms(states.of(problem.terms.f))[i] / rms(states.x[factors].prod(axis=0)[None])[0]
    coefficient = float(f"{amount(rng) * size:.3g}")

    def edit(c: Terms, t: float, x: Array, f: Array) -> None:
        f[i] += coefficient * x[factors].prod(axis=0)

    term = "".join(f"·x[{k}]" for k in factors)
    return edited("f", f"f[{i}] plus {coefficient:g}{term}", edit)


def _wrong_component(problem: Problem, states: States, rng: Rng) -> Mutation:
    field, (i, meant, used) = str(rng.choice(["f", "f", "g"])), rng.integers(problem.d, size=3)

    def edit(c: Terms, t: float, x: Array, value: Array) -> None:
        y = x.copy()
        y[meant] = x[used] * (c.size[meant] / c.size[used])
        value[i] = getattr(c, field)(t, y)[i]

    return edited(field, f"{field}[{i}] reads x[{used}] for x[{meant}]", edit)


def _wrong_column(problem: Problem, states: States, rng: Rng) -> Mutation:
    (j, k), swap = rng.integers(problem.m, size=2), rng.random() < 0.5
    routes = np.eye(problem.m)
    routes[j] = np.eye(problem.m)[k]
    if swap:
        routes[k] = np.eye(problem.m)[j]

    def edit(c: Terms, t: float, x: Array, g: Array) -> None:
        g[:] = np.einsum("ijp,jk->ikp", g, routes)

    return edited("g", f"dW[{k}] {'swapped with' if swap else 'used for'} dW[{j}]", edit)


def _mixing(problem: Problem, states: States, rng: Rng) -> Mutation:
    share = abs(amount(rng)) ** 0.5

    def change(c: Terms) -> Terms:
        return c._replace(f=lambda t, x: c.f(t, x + share * (x.mean(axis=1, keepdims=True) - x)))

    return Mutation(f"the drift sees {share:.2g} of the batch's mean", change, "mixing")


def _second_order(problem: Problem, states: States, rng: Rng) -> Mutation:
    factor = float(rng.choice([0, -1, 2, 1 + amount(rng), 1 + amount(rng)]))
    if rng.random() < 0.5:
        return second_order(factor)
    return second_order(factor, np.eye(problem.d)[:, [_index(rng, problem.d)]])


Maker = Callable[[Problem, States, Rng], Mutation]

# Each with its weight. A draw that changes nothing on its model is drawn again.
MAKERS: dict[str, tuple[float, Maker]] = {
    "drift": (1, lambda p, s, r: scaled("f", 1 + amount(r))),
    "drift of one": (4, lambda p, s, r: scaled("f", 1 + amount(r), _index(r, p.d))),
    "drift missing": (0.7, lambda p, s, r: scaled("f", 0, _index(r, p.d))),
    "diffusion": (1, lambda p, s, r: scaled("g", 1 + amount(r))),
    "noise of one": (4, lambda p, s, r: scaled("g", 1 + amount(r), _index(r, p.d))),
    "noise row missing": (1, lambda p, s, r: scaled("g", 0, _index(r, p.d))),
    "noise column": (1, lambda p, s, r: scaled("g", 1 + amount(r), ALL, _index(r, p.m))),
    "noise column missing": (1, lambda p, s, r: scaled("g", 0, ALL, _index(r, p.m))),
    "noise entry": (
        2,
        lambda p, s, r: scaled(
            "g", float(r.choice([0, -1, 1 + amount(r)])), _index(r, p.d), _index(r, p.m)
        ),
    ),
    "parameter": (5, lambda p, s, r: _parameter(p, r, 1 + amount(r))),
    "term missing": (3, lambda p, s, r: _parameter(p, r, 0)),
    "extra term": (3, _extra_term),
    "wrong component": (5, _wrong_component),
    "wrong column": (4, _wrong_column),
    "calculus": (2.5, lambda p, s, r: calculus(float(r.choice([1, 1, -1, -1, 2, 0.5])))),
    "frozen time": (5, lambda p, s, r: FROZEN),
    "scaling": (1, lambda p, s, r: UNSCALED if r.random() < 0.6 else VANISHING),
    "own noise": (0.4, lambda p, s, r: OWN_NOISE),
    "mixing": (0.5, _mixing),
    "second order": (8, _second_order),
    "overclaim": (3, lambda p, s, r: OVERCLAIM),
}


def draw(problem: Problem, states: States, rng: Rng) -> tuple[str, Mutation]:
    weights = np.array([weight for weight, _ in MAKERS.values()])
    name = str(rng.choice(list(MAKERS), p=weights / weights.sum()))
    return name, MAKERS[name][1](problem, states, rng)
