"""Cases, each made from nothing but its id: "stationary/side/family/serial"."""

import re
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import verification
from benchmarks.stationary.models import OPEN, SEALED, Model, Rng
from benchmarks.stationary.schemes import SCHEMES, Scheme
from integrators import SDE
from integrators.internal import Array

GROUPS = {"open": OPEN, "sealed": SEALED, "all": OPEN + SEALED}
_FORMS = {"step": 0.82, "solver": 0.06, "script": 0.06, "simulator": 0.06}
_SMALLEST = {"step": 1e-3, "solver": 0.03, "script": 0.03, "simulator": 0.03}  # of a fault
_LARGEST = 0.2
_SCRIPT_TIME = 48.0  # natural units, in which every family forgets its start


@dataclass(frozen=True)
class Case:
    """`temperature` is the true effective one, if the fault is no more than that."""

    id: str
    scheme: str
    claim: float
    sde: SDE
    subject: Any
    log_density: Any
    mutation: str = ""
    detail: str = ""
    temperature: float | None = None
    textbook: bool = True

    def run(self) -> Any:
        seed = zlib.crc32(self.id.encode())
        options = {"log_density": self.log_density, "rng": seed}
        return verification.stationary_order(self.sde, self.subject, self.claim, **options)

    def is_cause(self, diagnosis: str) -> bool:
        """A temperature must be right to a tenth of its excess; a term must be the mutated one."""
        if found := re.search(r"(?:temperature is|law that) ([\d.]+) times", diagnosis):
            truth = self.temperature
            return truth is not None and abs(float(found[1]) - truth) < 0.1 * abs(truth - 1)
        if found := re.fullmatch(r"the diffusion is ([\d.]+) times the problem's", diagnosis):
            truth = self.temperature if self.mutation == "temperature" else None
            return truth is not None and abs(float(found[1]) ** 2 - truth) < 0.1 * abs(truth - 1)
        if self.mutation == "mass":  # it changes the drift of the positions, and the noise
            return "drift" in diagnosis or "noise" in diagnosis
        is_noise = self.mutation == "temperature"
        return ("noise" in diagnosis, "drift" in diagnosis) == (is_noise, not is_noise)


def identifiers(side: str, count: int, group: str, first: int = 0) -> list[str]:
    families = GROUPS[group]
    places = (divmod(k, len(families)) for k in range(first, first + count))
    return [f"stationary/{side}/{families[k].__name__}/{serial}" for serial, k in places]


@dataclass(frozen=True)
class _Units:
    """x = size·y + origin, and the user's time is `time` times the natural one."""

    size: Array
    origin: Array
    time: float

    def natural(self, x: Array) -> Array:
        return (x - self.origin) / self.size

    def problem(self, model: Model, duration: float, name: str) -> SDE:
        columns = np.eye(model.d)[:, -model.n :, None] * self.size[:, None] / np.sqrt(self.time)
        start = np.r_[[model.start] * model.n, [0.0] * (model.d - model.n)][:, None]
        return SDE(
            lambda t, x: self.size / self.time * model.drift(self.natural(x)),
            lambda t, x: columns * model.noise(self.natural(x)),
            (self.size * start + self.origin)[:, 0],
            duration * self.time,
            name=name,
        )


def _subject(form: str, scheme: Scheme, model: Model, units: _Units, sde: SDE, rng: Rng) -> Any:
    kept: dict[str, Array] = {}

    def step(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
        if t == sde.t0 or kept.get("z", dW).shape != dW.shape:
            kept.clear()
        y = scheme.step(model, units.natural(x), h / units.time, dW / h**0.5, kept=kept, own=rng)
        return units.size * y + units.origin

    def whole(sde: SDE, steps: int, paths: int, normals: Any, own: Any) -> Array:
        y, memory = units.natural(sde.initial_states(paths)), dict[str, Array]()
        for n in range(steps):
            h = (sde.T - sde.t0) / steps / units.time
            y = scheme.step(model, y, h, normals(n), kept=memory, own=own)
        return units.size * y + units.origin

    def solver(sde: SDE, dW: Array) -> Array:
        z = dW * np.sqrt(len(dW) / (sde.T - sde.t0))
        return whole(sde, len(dW), dW.shape[2], z.__getitem__, rng)

    def simulator(sde: SDE, steps: int, paths: int, seed: Any) -> Array:
        own = np.random.default_rng(seed)
        return whole(sde, steps, paths, lambda n: own.standard_normal((sde.m, paths)), own)

    return {
        "step": lambda: step,
        "solver": lambda: verification.from_solver(solver),
        "simulator": lambda: verification.from_simulator(simulator),
        "script": lambda: verification.from_script(lambda n, paths: simulator(sde, n, paths, None)),
    }[form]()


def _mutated(model: Model, kind: str, size: float) -> tuple[Model, float | None]:
    """The model that a faulty scheme really samples, and its temperature if that is all."""
    force, energy = model.force, model.energy
    if kind == "temperature":
        return replace(model, temperature=model.temperature * (1 + size)), 1 + size
    if kind == "mass":  # the momenta are hotter, and the positions are not
        return replace(model, mass=model.mass * (1 + size)), None
    if kind == "force":
        scaled = energy and (lambda q: (1 + size) * energy(q))
        is_thermal = model.kind != "langevin"  # the whole drift: less of it is more noise, slowed
        changed = replace(model, force=lambda q: (1 + size) * force(q), energy=scaled)
        return changed, 1 / (1 + size) if is_thermal else None
    push = size * np.eye(model.n)[:, -1:]
    tilted = energy and (lambda q: energy(q) - size * q[-1])
    return replace(model, force=lambda q: force(q) + push, energy=tilted), None


def build(identifier: str) -> Case:
    _, side, family, _ = identifier.split("/")
    rng = np.random.default_rng(list(identifier.encode()))
    model = next(make for make in GROUPS["all"] if make.__name__ == family)(rng)
    form = str(rng.choice(list(_FORMS), p=list(_FORMS.values())))
    names = [name for name, scheme in SCHEMES.items() if model.kind in scheme.kinds]
    name = str(rng.choice(names))
    scheme, spread = SCHEMES[name], rng.choice([0, 6])
    size = 10.0 ** rng.uniform(-spread, spread, (model.d, 1))
    origin = size * rng.choice([0, 0, 30]) * rng.normal(size=size.shape)
    units = _Units(size, origin, 10.0 ** rng.uniform(-spread, spread))
    sde = units.problem(model, _SCRIPT_TIME if form == "script" else rng.choice([1, 10]), family)
    law = model.log_law() if rng.random() < 0.75 else None
    log_density = law and (lambda x: law(units.natural(x)))

    claim, sampled, fault = scheme.order, model, {"detail": form}
    if side == "wrong":
        kinds = ["temperature", "temperature", "force", "push"] + ["mass"] * (model.d > model.n)
        kind = str(rng.choice(kinds + ["order"] * 3 * (scheme.order == 1)))
        if kind == "order":
            claim, fault = 2, fault | {"mutation": kind}
        else:
            amount = rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log([_SMALLEST[form], _LARGEST])))
            sampled, temperature = _mutated(model, kind, amount)
            detail = f"{form}, {kind} {amount:+.2g}"
            fault = {"mutation": kind, "detail": detail, "temperature": temperature}
    subject = _subject(form, scheme, sampled, units, sde, rng)
    return Case(identifier, name, claim, sde, subject, log_density, **fault)
