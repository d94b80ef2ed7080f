"""Families that did not guide the method. Judge a change on them only when it is finished."""

import math

import numpy as np

from benchmarks.generated.model import Array, Family, Model, Parameters, root


def schwartz_commodity(p: Parameters) -> Model:
    """A spot price with a mean-reverting convenience yield."""
    mu, kappa, mean = p(0.05, 0.2), p(0.8, 2), p(0.03, 0.12)
    a, b, rho = p(0.2, 0.45), p(0.15, 0.4), p(0.3, 0.8)
    rest = math.sqrt(1 - rho * rho)
    return Model(
        lambda t, x: [(mu - x[1]) * x[0], kappa * (mean - x[1])],
        lambda t, x: [[a * x[0], 0], [b * rho, b * rest]],
        [p(20, 90), p(0.01, 0.15)],
        p(0.5, 2),
        "commutative",
        size=[50, 0.2],
        lower=[0, -math.inf],
    )


def island_immigration(p: Parameters) -> Model:
    """Two coupled branching populations, each of which dies out and is recolonised."""
    a, b, loss, move = p(0.3, 0.45), p(0.3, 0.45), p(0.5, 1.2), p(0.02, 0.08)
    s, u = p(0.98, 1.02), p(0.98, 1.02)
    return Model(
        lambda t, x: [a - loss * x[0] + move * x[1], b - loss * x[1] + move * x[0]],
        lambda t, x: [[s * root(x[0]), 0], [0, u * root(x[1])]],
        [p(0.1, 0.6), p(0.1, 0.6)],
        p(1, 2),
        "commutative",
        size=0.5,
        lower=0,
        rough="boundary",
    )


def forced_sis(p: Parameters) -> Model:
    """An endemic infection whose seasonal contact rate is noisy."""
    beta, season, recovery, sigma = p(2, 4), p(0.1, 0.5), p(0.8, 1.5), p(0.3, 0.8)

    def contact(t: float) -> float:
        return 1 + season * np.cos(2 * np.pi * t)

    return Model(
        lambda t, x: [beta * contact(t) * x[0] * (1 - x[0]) - recovery * x[0]],
        lambda t, x: [[sigma * contact(t) * x[0] * (1 - x[0])]],
        [p(0.05, 0.4)],
        p(1, 3),
        "commutative",
        size=0.5,
        lower=0,
        upper=1,
    )


def macrospin(p: Parameters) -> Model:
    """A damped magnetic moment in a field with two noisy components."""
    field, damping, s, angle = p(1, 3), p(0.1, 0.5), p(0.3, 0.8), p(0.4, 1.4)

    def f(t: float, x: Array) -> list[Array]:
        pull = damping * field
        return [
            -field * x[1] - pull * x[0] * x[2] - s * s / 2 * x[0],
            field * x[0] - pull * x[1] * x[2] - s * s / 2 * x[1],
            pull * (x[0] * x[0] + x[1] * x[1]) - s * s * x[2],
        ]

    return Model(
        f,
        lambda t, x: [[0, s * x[2]], [-s * x[2], 0], [s * x[1], -s * x[0]]],
        [math.sin(angle), 0, math.cos(angle)],
        p(0.5, 2),
        "general",
        on_sphere=True,
        steps=128,
    )


def lorenz_96(p: Parameters) -> Model:
    forcing, damping, s = p(10, 14), p(0.8, 1.1), p(0.3, 1.5)
    return Model(
        lambda t, x: [
            (x[(i + 1) % 4] - x[i - 2]) * x[i - 1] - damping * x[i] + forcing for i in range(4)
        ],
        lambda t, x: [[s * (i == j) for j in range(4)] for i in range(4)],
        [p(0, 6), p(-2, 4), p(2, 8), p(-3, 3)],
        p(1, 4),
        "additive",
        size=6,
        steps=1024,
    )


def brusselator(p: Parameters) -> Model:
    """One reaction rate is noisy."""
    a, b, auto, sigma = p(0.8, 1.2), p(1.5, 2.6), p(0.8, 1.2), p(0.1, 0.3)

    def f(t: float, x: Array) -> list[Array]:
        turnover = x[0] * (auto * x[0] * x[1] - b)
        return [a - x[0] + turnover, -turnover]

    return Model(
        f,
        lambda t, x: [[-sigma * x[0]], [sigma * x[0]]],
        [p(0.7, 1.5), p(1, 2.5)],
        p(1, 5),
        "commutative",
        steps=128,
    )


def threshold_dividends(p: Parameters) -> Model:
    """An insurer's surplus, which pays dividends above a barrier."""
    premium, payout, interest, sigma = p(0.6, 1.2), p(1.8, 3.5), p(0.02, 0.1), p(0.6, 1.2)
    barrier = 2.0
    return Model(
        lambda t, x: [premium + interest * x[0] - np.where(x[0] > barrier, payout, 0.0)],
        lambda t, x: [[sigma]],
        [p(1.6, 1.95)],
        p(1, 2),
        "additive",
        rough="jump",
    )


def synaptic_membrane(p: Parameters) -> Model:
    """Stiff: a membrane voltage in mV, driven by a fast conductance."""
    leak, rest, rate, mean, spread = p(0.8, 1.5), p(60, 70), p(100, 700), p(0.3, 0.8), p(0.1, 0.3)
    kick, s = spread * math.sqrt(2 * rate), p(1, 4)
    return Model(
        lambda t, x: [-leak * (x[0] + rest) - x[1] * x[0], rate * (mean - x[1])],
        lambda t, x: [[s, 0], [0, kick]],
        [-p(55, 70), p(0.1, 0.9)],
        p(0.5, 1.2),
        "additive",
        size=[50, 0.5],
        steps=2048,
    )


def josephson(p: Parameters) -> Model:
    """The phase of an overdamped junction, over tens of relaxation times."""
    bias, critical, sigma = p(0.3, 0.8), p(0.9, 1.3), p(0.3, 0.7)
    return Model(
        lambda t, x: [bias - critical * np.sin(x[0])],
        lambda t, x: [[sigma]],
        [p(0, 1.5)],
        p(15, 50),
        "additive",
        steps=512,
    )


SEALED: list[Family] = [
    schwartz_commodity,
    island_immigration,
    lorenz_96,
    forced_sis,
    macrospin,
    synaptic_membrane,
    brusselator,
    threshold_dividends,
    josephson,
]
