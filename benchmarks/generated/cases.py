"""Cases, each made from nothing but its id: "check/side/family/serial"."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

import verification
from benchmarks.generated import laws, mutations
from benchmarks.generated.families import OPEN
from benchmarks.generated.fault import Fault
from benchmarks.generated.model import Array, Problem, Terms
from benchmarks.generated.mutations import Mutation, amount, scaled
from benchmarks.generated.schemes import SCHEMES, Scheme
from benchmarks.generated.sealed import SEALED
from benchmarks.generated.simulation import States, walk
from integrators import SDE

Rng = np.random.Generator

# How many right and wrong pairs each check gets by default.
COUNTS = {"strong": (1000, 500), "weak": (300, 200), "audit": (8, 24), "law": (60, 40)}
GROUPS = {
    "open": OPEN,
    "sealed": SEALED,
    "all": list(chain(*zip(OPEN[::2], OPEN[1::2], SEALED, strict=True))),
}
FAMILIES = {family.__name__: family for family in GROUPS["all"]}
BATTERY = "battery"  # the audit brings its own problems
_GENERAL = (
    "euler",
    "milstein",
    "derivative_free",
    "stratonovich_heun",
    "tamed",
    "theta_method",
    "splitting",
    "adams_bashforth",
)


@dataclass(frozen=True)
class Case:
    """`subject` is what the check is given: a step function, a solver or a sampler."""

    id: str
    scheme: str
    subject: Any
    claim: Any
    problem: Problem | None
    textbook: bool = True
    mutation: str = ""  # its kind, for counting
    detail: str = ""
    fault: Fault | None = None

    @property
    def sde(self) -> SDE:
        if self.problem is None:
            raise ValueError(f"{self.id} runs on the audit's own problems")
        return self.problem.sde()

    def run(self, **options: Any) -> Any:
        """The verifier's result, at its defaults unless `options` are given."""
        check, options = self.id.split("/")[0], {"rng": _seed("run " + self.id) % 2**32, **options}
        if check == "audit":
            return verification.audit(self.subject, self.claim, **options)
        if check == "law":
            return verification.final_law(self.subject, self.sde, **options)
        judge = verification.strong_order if check == "strong" else verification.weak_order
        return judge(self.sde, self.subject, self.claim, **options)


def _seed(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])


def identifiers(
    check: str, side: str, count: int, group: str = "open", first: int = 0
) -> list[str]:
    """The families take turns, so that any prefix is a fair sample."""
    names = [f.__name__ for f in GROUPS[group] if check != "law" or laws.can_sample(f)]
    if check == "audit":
        names = [] if group == "sealed" else [BATTERY]
    indices = range(first, first + count) if names else ()
    return [f"{check}/{side}/{names[k % len(names)]}/{k // len(names)}" for k in indices]


def build(identifier: str) -> Case:
    """The same case on every call, with its own noise rewound."""
    check, side, family, serial = [*identifier.split("/", 3), "", "", ""][:4]
    known = [BATTERY] if check == "audit" else FAMILIES
    if not (
        check in COUNTS and side in ("right", "wrong") and family in known and serial.isdigit()
    ):
        raise ValueError(f"{identifier!r} is not a case's id, such as 'strong/wrong/heston/3'")
    rng = np.random.default_rng(_seed(identifier))
    if check == "audit":
        return _audit(identifier, side, int(serial), rng)
    problem = Problem(FAMILIES[family], rng)
    with np.errstate(all="ignore"):  # a gross mutation may overflow, and is then drawn again
        if check == "law":
            name, sampler, kind, detail = laws.sampler(problem, side == "wrong", rng)
            return Case(identifier, name, sampler, None, problem, True, kind, detail)
        return (_right if side == "right" else _wrong)(identifier, check, problem, rng)


def _schemes(check: str, problem: Problem) -> list[Scheme]:
    suited = [s for s in SCHEMES.values() if s.suits(check, problem.model, problem.m)]
    # Half of all would otherwise be variants of Euler.
    special = [s for s in suited if s.strong != "additive" or s.weak == 2 or s.projects]
    return suited + special


def _pick(options: Any, rng: Rng) -> Any:
    return options[rng.integers(len(options))]


def _subject(scheme: Scheme, terms: Callable[[SDE], Terms], whole: bool) -> Any:
    def step(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
        return scheme.advance(terms(sde), t, x, h, dW, {})

    def solver(sde: SDE, dW: Array) -> Array:
        h, x = (sde.T - sde.t0) / len(dW), sde.initial_states(dW.shape[2])
        return walk(scheme, terms(sde), sde.t0, x, h, dW)

    step.__name__ = solver.__name__ = scheme.name
    return verification.from_solver(solver) if whole or scheme.memory else step


def _written(problem: Problem, scheme: Scheme, change: Callable[[Terms], Terms], rng: Rng) -> Any:
    """Some users type the model into the scheme; others ask the problem for its coefficients."""
    c, typed_in, whole = problem.terms, rng.random() < 0.5, rng.random() < 0.08
    if typed_in:
        fixed = change(c)
        return _subject(scheme, lambda sde: fixed, whole)
    return _subject(scheme, lambda sde: change(c._replace(f=sde.drift, g=sde.diffusion)), whole)


def _right(identifier: str, check: str, problem: Problem, rng: Rng) -> Case:
    scheme, model = _pick(_schemes(check, problem), rng), problem.model
    subject = _written(problem, scheme, lambda c: c, rng)
    return Case(
        identifier, scheme.name, subject, scheme.claim(check, model), problem, not model.rough
    )


def _wrong(identifier: str, check: str, problem: Problem, rng: Rng) -> Case:
    states, model = States(problem), problem.model
    schemes = [scheme for scheme in _schemes(check, problem) if not scheme.projects]
    while True:
        kind, mutation = mutations.draw(problem, states, rng)
        suited = [s for s in schemes if not mutation.schemes or s.name in mutation.schemes]
        if mutation.kind == "overclaim" and check == "weak":
            suited = [s for s in suited if s.name in ("euler", "two_point")]
        if not suited:
            continue
        scheme = _pick(suited, rng)
        claim = scheme.claim(check, model)
        if mutation.kind == "overclaim":
            claim = 2.0 if check == "weak" else 1.0 if model.rough else claim + 0.5
        fault = Fault(problem, states, scheme, mutation, check, claim)
        if fault.is_real():
            subject = _written(problem, scheme, mutation.change, rng)
            case = Case(identifier, scheme.name, subject, claim, problem, not model.rough)
            return replace(case, mutation=kind, detail=mutation.text, fault=fault)


def _general_mutation(scheme: Scheme, rng: Rng) -> Mutation:
    """Faults that show on any battery with two noises, time, and noise that varies with x."""
    options = [
        scaled("f", 1 + amount(rng)),
        scaled("f", 1 + amount(rng), -1),
        scaled("g", 1 + amount(rng)),
        scaled("g", 1 + amount(rng), -1),
        scaled("g", 0, mutations.ALL, -1),
        mutations.calculus(_pick([1, -1], rng)),
        mutations.second_order(1 + amount(rng)),
        mutations.FROZEN,
        mutations.UNSCALED,
        mutations.OVERCLAIM,
    ]
    return _pick([m for m in options if not m.schemes or scheme.name in m.schemes], rng)


def _audit(identifier: str, side: str, serial: int, rng: Rng) -> Case:
    scheme = SCHEMES[_GENERAL[serial % len(_GENERAL)]]
    mutation = _general_mutation(scheme, rng) if side == "wrong" else Mutation("", lambda c: c, "")
    claim = 1.0 if mutation.kind == "overclaim" else {scheme.strong: 1.0, "general": 0.5}
    theta, size = rng.uniform(0.5, 1), rng.uniform(1, 3)

    def terms(sde: SDE) -> Terms:
        return mutation.change(Terms(sde.drift, sde.diffusion, rng, sde.t0, size=size, theta=theta))

    subject = _subject(scheme, terms, whole=rng.random() < 0.2)
    return Case(identifier, scheme.name, subject, claim, None, True, mutation.kind, mutation.text)
