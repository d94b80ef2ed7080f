"""The open families, which may be used while the method is worked on."""

import math

import numpy as np

from benchmarks.generated.model import Array, Family, Model, Parameters, root

FREE = -math.inf


def basket(p: Parameters) -> Model:
    """Two correlated Black–Scholes assets."""
    r, q, a, b, rho = p(0.02, 0.1), p(0.12, 0.2), p(0.15, 0.5), p(0.15, 0.5), p(-0.7, 0.7)
    start, span, rest = [p(50, 150), p(10, 40)], p(0.5, 3), math.sqrt(1 - rho * rho)

    def exact(rng: np.random.Generator, paths: int) -> Array:
        w = math.sqrt(span) * rng.standard_normal((2, paths))
        first = (r - a * a / 2) * span + a * w[0]
        second = (r - q - b * b / 2) * span + b * (rho * w[0] + rest * w[1])
        return np.array(start)[:, None] * np.exp([first, second])

    return Model(
        lambda t, x: [r * x[0], (r - q) * x[1]],
        lambda t, x: [[a * x[0], 0], [b * rho * x[1], b * rest * x[1]]],
        start,
        span,
        "commutative",
        size=start,
        lower=0,
        exact=exact,
    )


def cir(p: Parameters) -> Model:
    """Past Feller's condition, so that zero is reached."""
    kappa, mean, feller = p(1, 3), p(0.02, 0.1), p(0.55, 0.95)
    sigma, start, span = math.sqrt(2 * kappa * mean / feller), mean * p(0.5, 1.5), p(1, 2)

    def exact(rng: np.random.Generator, paths: int) -> Array:
        scale = -(sigma**2) * math.expm1(-kappa * span) / (4 * kappa)
        centre = start * math.exp(-kappa * span) / scale
        return scale * rng.noncentral_chisquare(2 * feller, centre, (1, paths))

    return Model(
        lambda t, x: [kappa * (mean - x[0])],
        lambda t, x: [[sigma * root(x[0])]],
        [start],
        span,
        "commutative",
        size=mean,
        lower=0,
        rough="boundary",
        exact=exact,
    )


def heston(p: Parameters) -> Model:
    r, kappa, mean, rho = p(0.01, 0.06), p(1, 3), p(0.03, 0.09), p(-0.8, -0.3)
    xi, rest = math.sqrt(2 * kappa * mean / p(0.55, 0.95)), math.sqrt(1 - rho * rho)

    def g(t: float, x: Array) -> list[list[Array]]:
        vol = root(x[1])
        return [[vol * x[0], 0 * vol], [xi * rho * vol, xi * rest * vol]]

    return Model(
        lambda t, x: [r * x[0], kappa * (mean - x[1])],
        g,
        [p(80, 120), mean * p(0.5, 1.5)],
        p(1, 2),
        "general",
        size=[100, mean],
        lower=[FREE, 0],
        rough="boundary",
    )


def hull_white(p: Parameters) -> Model:
    """A short rate with a moving target and a fading volatility, and its integral."""
    a, level, slope, sigma, fade = p(0.3, 1.5), p(0.02, 0.05), p(0.2, 1), p(0.01, 0.03), p(0.1, 0.5)
    return Model(
        lambda t, x: [a * (level * (2 - np.exp(-slope * t)) - x[0]), x[0]],
        lambda t, x: [[sigma * np.exp(-fade * t)], [0]],
        [p(0.005, 0.04), 0],
        p(1, 5),
        "additive",
        size=[0.03, 0.1],
    )


def wright_fisher(p: Parameters) -> Model:
    """Mutation is too weak to keep the frequency from 0 and 1."""
    up, down, selection, genetic = p(0.28, 0.45), p(0.28, 0.45), p(-1, 1), p(0.98, 1.02)
    return Model(
        lambda t, x: [up * (1 - x[0]) - down * x[0] + selection * x[0] * (1 - x[0])],
        lambda t, x: [[root(genetic * x[0] * (1 - x[0]))]],
        [p(0.15, 0.85)],
        p(1, 2),
        "commutative",
        lower=0,
        upper=1,
        rough="boundary",
    )


def predator_prey(p: Parameters) -> Model:
    birth, eaten, fed, death = p(0.6, 1.2), p(0.05, 0.1), p(0.01, 0.03), p(0.4, 0.8)
    a, b = p(0.1, 0.3), p(0.1, 0.3)
    return Model(
        lambda t, x: [x[0] * (birth - eaten * x[1]), x[1] * (fed * x[0] - death)],
        lambda t, x: [[a * x[0], 0], [0, b * x[1]]],
        [p(20, 50), p(5, 15)],
        p(1, 5),
        "commutative",
        size=[30, 10],
        lower=0,
        steps=128,
    )


def seasonal_logistic(p: Parameters) -> Model:
    r, capacity, season, harvest, sigma = (
        p(1, 2),
        p(200, 900),
        p(0.2, 0.6),
        p(0.1, 0.4),
        p(0.2, 0.5),
    )
    return Model(
        lambda t, x: [
            x[0] * (r * (1 + season * np.sin(2 * np.pi * t) - x[0] / capacity) - harvest)
        ],
        lambda t, x: [[sigma * x[0]]],
        [p(50, 300)],
        p(1, 3),
        "commutative",
        size=400,
        lower=0,
    )


def sir(p: Parameters) -> Model:
    """Demographic noise, with too many infected for the outbreak to die out."""
    beta, gamma, people = p(0.25, 0.4), p(0.08, 0.14), p(3000, 20000)

    def f(t: float, x: Array) -> list[Array]:
        infections = beta * x[0] * x[1] / people
        return [-infections, infections - gamma * x[1]]

    def g(t: float, x: Array) -> list[list[Array]]:
        infections = root(beta * x[0] * x[1] / people)
        return [[-infections, 0 * infections], [infections, -root(gamma * x[1])]]

    start = [0.9 * people, p(0.03, 0.08) * people]
    return Model(f, g, start, p(8, 20), "general", size=[people, people / 5], lower=0)


def gene_expression(p: Parameters) -> Model:
    """The chemical Langevin equation for mRNA and protein: four reactions."""
    made, lost, translated, degraded = p(80, 200), p(0.8, 1.5), p(2, 6), p(0.2, 0.6)
    return Model(
        lambda t, x: [made - lost * x[0], translated * x[0] - degraded * x[1]],
        lambda t, x: [
            [math.sqrt(made), -root(lost * x[0]), 0, 0],
            [0, 0, root(translated * x[0]), -root(degraded * x[1])],
        ],
        [p(60, 150), p(300, 900)],
        p(1, 3),
        "general",
        size=[100, 1000],
        lower=0,
    )


def fitzhugh_nagumo(p: Parameters) -> Model:
    current, slow, a, b, sigma = p(0.2, 0.6), p(0.06, 0.12), p(0.6, 0.8), p(0.7, 0.9), p(0.1, 0.4)
    return Model(
        lambda t, x: [x[0] - x[0] * x[0] * x[0] / 3 - x[1] + current, slow * (x[0] + a - b * x[1])],
        lambda t, x: [[sigma], [0]],
        [p(-1.2, 0), p(-0.6, 0)],
        p(3, 20),
        "additive",
        steps=256,
    )


def langevin(p: Parameters) -> Model:
    """Underdamped, in a double well."""
    quartic, square, friction, heat, mass = p(0.5, 2), p(0.5, 2), p(0.3, 2), p(0.2, 1), p(0.7, 2)
    sigma = math.sqrt(2 * friction * heat * mass)
    return Model(
        lambda t, x: [x[1] / mass, x[0] * (square - quartic * x[0] * x[0]) - friction * x[1]],
        lambda t, x: [[0], [sigma]],
        [p(-1.2, 1.2), 0],
        p(1, 4),
        "additive",
        steps=128,
    )


def thermostat(p: Parameters) -> Model:
    """An oscillator under the Nosé–Hoover–Langevin thermostat."""
    spring, inertia, heat, friction = p(0.5, 2), p(0.7, 2), p(0.5, 1.2), p(0.5, 1.5)
    sigma = math.sqrt(2 * friction * heat / inertia)
    return Model(
        lambda t, x: [
            x[1],
            -spring * x[0] - x[2] * x[1],
            (x[1] * x[1] - heat) / inertia - friction * x[2],
        ],
        lambda t, x: [[0], [0], [sigma]],
        [p(0.5, 1.2), p(-1, 1), 0],
        p(1, 4),
        "additive",
        steps=128,
    )


def duffing_van_der_pol(p: Parameters) -> Model:
    """Stiffness and damping shaken by one noise."""
    alpha, beta, cubic, a, b = p(-1, 1), p(0.1, 0.6), p(0.5, 1.5), p(0.2, 0.6), p(0.1, 0.4)
    return Model(
        lambda t, x: [x[1], alpha * x[0] + beta * x[1] - x[0] * x[0] * (cubic * x[0] + x[1])],
        lambda t, x: [[0], [a * x[0] + b * x[1]]],
        [p(0.5, 1.5), p(-0.5, 0.5)],
        p(1, 4),
        "commutative",
        steps=128,
    )


def sphere(p: Parameters) -> Model:
    """Rotational diffusion of a spinning unit vector."""
    spin, s, angle = p(0.5, 3), p(0.3, 0.9), p(0.3, 1.3)
    return Model(
        lambda t, x: [-spin * x[1] - s * s * x[0], spin * x[0] - s * s * x[1], -s * s * x[2]],
        lambda t, x: [[0, s * x[2], -s * x[1]], [-s * x[2], 0, s * x[0]], [s * x[1], -s * x[0], 0]],
        [math.sin(angle), 0, math.cos(angle)],
        p(0.5, 2),
        "general",
        on_sphere=True,
        steps=128,
    )


def lorenz(p: Parameters) -> Model:
    s, r, b, a = p(9, 11), p(26, 32), p(2.4, 2.9), p(0.5, 3)
    return Model(
        lambda t, x: [s * (x[1] - x[0]), x[0] * (r - x[2]) - x[1], x[0] * x[1] - b * x[2]],
        lambda t, x: [[a, 0, 0], [0, a, 0], [0, 0, a]],
        [p(-8, 8), p(-8, 8), p(15, 30)],
        p(1, 5),
        "additive",
        size=[10, 10, 25],
        steps=1024,
    )


def fast_slow(p: Parameters) -> Model:
    """Stiff: the second component relaxes hundreds of times faster than the first."""
    rate, pull, decay, a, b = p(100, 800), p(0.5, 1.5), p(0.5, 1.5), p(0.2, 0.5), p(0.1, 0.5)
    kick = b * math.sqrt(rate)
    return Model(
        lambda t, x: [pull * x[1] - decay * x[0], rate * (np.cos(x[0]) - x[1])],
        lambda t, x: [[a * x[0], 0], [0, kick]],
        [p(0.5, 1.5), p(0, 1)],
        p(0.5, 1.2),
        "commutative",
        steps=2048,
    )


def stommel(p: Parameters) -> Model:
    """Cessi's box model of ocean salinity, over tens of relaxation times."""
    flux, exchange, sigma = p(1, 1.2), p(5.5, 6.5), p(0.1, 0.3)
    return Model(
        lambda t, x: [flux - x[0] * (1 + exchange * (1 - x[0]) * (1 - x[0]))],
        lambda t, x: [[sigma]],
        [p(0.2, 1.1)],
        p(20, 60),
        "additive",
        steps=1024,
    )


def dry_friction(p: Parameters) -> Model:
    coulomb, viscous, push, sigma = p(0.8, 2), p(0.1, 0.6), p(-0.4, 0.4), p(0.5, 1.2)
    return Model(
        lambda t, x: [push - viscous * x[0] - np.where(x[0] > 0, coulomb, -coulomb)],
        lambda t, x: [[sigma]],
        [p(0.05, 0.4)],
        p(1, 2),
        "additive",
        rough="jump",
    )


OPEN: list[Family] = [
    basket,
    cir,
    langevin,
    sir,
    lorenz,
    seasonal_logistic,
    heston,
    fitzhugh_nagumo,
    sphere,
    hull_white,
    dry_friction,
    predator_prey,
    fast_slow,
    gene_expression,
    wright_fisher,
    thermostat,
    stommel,
    duffing_van_der_pol,
]
