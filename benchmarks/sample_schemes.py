"""Schemes written as a user would write them, right and wrong, for the catalogue."""

from collections.abc import Callable
from typing import Any

import numpy as np

from integrators import SDE, SemilinearSDE
from integrators.internal import Array, Step
from verification import from_solver
from verification.subjects import Solver


def kick(g: Array, dW: Array) -> Array:
    return np.einsum("imp,mp->ip", g, dW)


def jacobian(sde: SDE, t: float, x: Array, shift: float = 1e-6) -> Array:
    """∂g[i, j]/∂x[k] at [i, j, k], by central differences."""
    moves = shift * np.eye(sde.d)[:, :, None]
    slopes = [sde.diffusion(t, x + move) - sde.diffusion(t, x - move) for move in moves]
    return np.stack(slopes, axis=2) / (2 * shift)


def milstein_term(sde: SDE, t: float, x: Array, h: float, dW: Array, form: str = "ijk") -> Array:
    products = dW[:, None] * dW - h * np.eye(sde.m)[:, :, None]
    terms = np.einsum(f"{form}p,klp->ijlp", jacobian(sde, t, x), sde.diffusion(t, x))
    return np.einsum("ijlp,jlp->ip", terms, products) / 2


def milstein_with(drift: float = 1, noise: float = 1, second: float = 1, ito: float = 0) -> Step:
    """Milstein with each term scaled, and `ito` Itô corrections added to the drift."""

    def step(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
        y = x + drift * h * sde.drift(t, x) + noise * kick(sde.diffusion(t, x), dW)
        if second:
            y = y + second * milstein_term(sde, t, x, h, dW)
        return y - ito * milstein_term(sde, t, x, h, 0 * dW) if ito else y

    return step


milstein, euler = milstein_with(), milstein_with(second=0)


def on_increments(change: Callable[[float, Array], Array], step: Step = milstein) -> Step:
    return lambda sde, t, x, h, dW: step(sde, t, x, h, change(h, dW))


def at_time(change: Callable[[SDE, float, float], float]) -> Step:
    return lambda sde, t, x, h, dW: milstein(sde, change(sde, t, h), x, h, dW)


def with_drift(change: Callable[[Array, float], Array]) -> Step:
    def step(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
        f = sde.drift(t, x)
        return milstein(sde, t, x, h, dW) + h * (change(f, h) - f)

    return step


def then(change: Callable[[Array], Array]) -> Step:
    return lambda sde, t, x, h, dW: change(milstein(sde, t, x, h, dW))


def heun(drift: str) -> Step:
    def step(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
        def move(s: float, y: Array) -> Array:
            return h * getattr(sde, drift)(s, y) + kick(sde.diffusion(s, y), dW)

        first = move(t, x)
        return x + (first + move(t + h, x + first)) / 2

    return step


def derivative_free(ito: bool) -> Step:
    """Platen's scheme for one noise. Its Stratonovich twin has an O(√h) quotient times ΔW²."""

    def step(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
        f = sde.drift(t, x) if ito else sde.stratonovich_drift(t, x)
        g = sde.diffusion(t, x)[:, 0]
        slope = (sde.diffusion(t, x + h * f + np.sqrt(h) * g)[:, 0] - g) / np.sqrt(h)
        return x + h * f + g * dW + slope * (dW**2 - h * ito) / 2

    return step


def forward_difference(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
    g = sde.diffusion(t, x)[:, 0]
    slope = (sde.diffusion(t, x + 1e-6)[:, 0] - g) / 1e-6
    return x + h * sde.drift(t, x) + g * dW + slope * g * (dW**2 - h) / 2


def transposed_jacobian(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
    return euler(sde, t, x, h, dW) + milstein_term(sde, t, x, h, dW, "kji")


def diagonal_milstein(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
    own = np.einsum("ijkp,kjp->ijp", jacobian(sde, t, x), sde.diffusion(t, x))
    return euler(sde, t, x, h, dW) + kick(own, dW**2 - h) / 2


def drift_implicit(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
    """Newton's method for a scalar equation, until the whole batch has converged."""
    known, y = milstein(sde, t, x, h, dW) - h * sde.drift(t, x), x.copy()
    for _ in range(50):
        residual = y - h * sde.drift(t + h, y) - known
        y = y - residual / (1 - h * (sde.drift(t + h, y + 1e-6) - sde.drift(t + h, y)) / 1e-6)
        if np.abs(residual).max() < 1e-10:
            break
    return y


def cubic_splitting(sde: SemilinearSDE, t: float, x: Array, h: float, dW: Array) -> Array:
    return sde.flow(h, dW, x / np.sqrt(1 + 2 * h * x * x))


def elementwise_exponential(sde: SemilinearSDE, t: float, x: Array, h: float, dW: Array) -> Array:
    rate = (sde.A - (sde.B @ sde.B).sum(axis=0) / 2)[:, :, None]
    return np.einsum("ijp,jp->ip", np.exp(rate * h + np.einsum("kij,kp->ijp", sde.B, dW)), x)


def in_place(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
    x[:] = milstein(sde, t, x, h, dW)
    dW *= 0
    return x


def in_place_too_early(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
    x += kick(sde.diffusion(t, x), dW)
    return (
        x
        + h * sde.drift(t, x)
        + milstein_term(sde, t, x, h, dW)
        + kick(sde.diffusion(t, x) - sde.diffusion(t, x - kick(sde.diffusion(t, x), dW)), dW)
    )


def random_time(rng: int, step: Step = milstein) -> Step:
    times = np.random.default_rng(rng)
    return lambda sde, t, x, h, dW: step(sde, t + h * times.random(), x, h, dW)


def own_noise(rng: int) -> Step:
    noise = np.random.default_rng(rng)
    return on_increments(lambda h, dW: noise.normal(0, h**0.5, dW.shape))


def weak_second_order(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
    """Platen's explicit scheme, for one noise and no time dependence."""
    f, g = sde.drift(t, x), sde.diffusion(t, x)[:, 0]
    up, down = (sde.diffusion(t, x + h * f + s * np.sqrt(h) * g)[:, 0] for s in (1, -1))
    y = x + h * (f + sde.drift(t, x + h * f + g * dW)) / 2 + (up + down + 2 * g) * dW / 4
    return y + (up - down) * (dW**2 - h) / (4 * np.sqrt(h))


def looped(step: Step, clock: Callable[[SDE, int, float], float] | None = None) -> Solver:
    def solver(sde: SDE, dW: Array) -> Array:
        h, x = (sde.T - sde.t0) / len(dW), np.tile(sde.x0[:, None], dW.shape[2])
        for n, increment in enumerate(dW):
            x = step(sde, clock(sde, n, h) if clock else sde.t0 + n * h, x, h, increment)
        return x

    return from_solver(solver)


def fed(change: Callable[[Array], Array]) -> Solver:
    return from_solver(lambda sde, dW: looped(milstein)(sde, change(dW)))


def with_history(drift_lag: float = 0.0, noise_lag: float = 0.0, drift: float = 1.0) -> Solver:
    """A two-step method that starts with one Euler step. A drift lag of −½ is Adams–Bashforth."""

    def solver(sde: SDE, dW: Array) -> Array:
        h, x = (sde.T - sde.t0) / len(dW), np.tile(sde.x0[:, None], dW.shape[2])
        before: Any = None
        for n, increment in enumerate(dW):
            t = sde.t0 + n * h
            f, g = drift * sde.drift(t, x), sde.diffusion(t, x)
            y = x + h * f + kick(g, increment)
            if before:
                y += drift_lag * h * (before[0] - f) + noise_lag * kick(before[1] - g, increment)
                y += milstein_term(sde, t, x, h, increment)
            x, before = y, (f, g)
        return x

    return from_solver(solver)


def additive_taylor(sde: SDE, dW: Array, H: Array) -> Array:
    """Rößler's SRA1: order 1.5 for noise that is additive and constant."""
    h, x = (sde.T - sde.t0) / len(dW), np.tile(sde.x0[:, None], dW.shape[2])
    for n, (increment, area) in enumerate(zip(dW, H, strict=True)):
        t = sde.t0 + n * h
        f, g = sde.drift(t, x), sde.diffusion(t, x)
        stage = x + 0.75 * h * f + 1.5 * kick(g, increment / 2 + area)
        x = x + h * (f + 2 * sde.drift(t + 0.75 * h, stage)) / 3 + kick(g, increment)
    return x


def in_single_precision(step: Step) -> Step:
    return lambda sde, t, x, h, dW: step(sde, t, x, h, dW).astype(np.float32)


def hard_coded(problem: SDE, step: Step) -> Solver:
    """A solver that has its problem built in, and so cannot be restarted."""
    return from_solver(lambda _, dW: looped(step)(problem, dW))


def switching(count: int, first: Step, rest: Step) -> Solver:
    """Takes `count` steps with one scheme, and all others with another."""

    def solver(sde: SDE, dW: Array) -> Array:
        taken = iter(range(len(dW)))
        return looped(lambda *state: (first if next(taken) < count else rest)(*state))(sde, dW)

    return from_solver(solver)


def merging_pairs(step: Step) -> Solver:
    """Takes one step for every two increments."""
    return from_solver(
        lambda sde, dW: looped(step)(sde, np.add.reduceat(dW, np.arange(0, len(dW), 2)))
    )


def roberts(rng: int, drift: float = 1.0) -> Step:
    """Improved Euler for one Itô noise. All paths share the random sign of each step."""
    signs = np.random.default_rng(rng)

    def step(sde: SDE, t: float, x: Array, h: float, dW: Array) -> Array:
        shift = signs.choice([-1, 1]) * np.sqrt(h)
        first = drift * h * sde.drift(t, x) + (dW - shift) * sde.diffusion(t, x)[:, 0]
        f, g = sde.drift(t + h, x + first), sde.diffusion(t + h, x + first)[:, 0]
        return x + (first + drift * h * f + (dW + shift) * g) / 2

    return step
