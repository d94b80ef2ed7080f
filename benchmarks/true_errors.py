"""The true RMSE at each step count, computed without the library, for the coverage figures."""

import numpy as np
from numpy.linalg import matrix_power
from scipy.linalg import expm
from scipy.special import logsumexp

from integrators import SemilinearSDE
from integrators.internal import Array

LEVELS = 2 ** np.arange(3, 12)


def milstein_on_gbm(steps: Array, a: float = 0.5, b: float = 0.8) -> Array:
    """In closed form: the scheme and the solution are both products of independent factors."""
    h = 1 / steps
    mean = 1 + a * h
    both = np.exp(a * h) * (mean + b**2 * h + b**4 * h**2 / 2)
    square = mean**2 + b**2 * h + b**4 * h**2 / 2
    return np.sqrt(square**steps - 2 * both**steps + np.exp(2 * a + b**2))


def squared_errors_on_ginzburg_landau(seed: int, paths: int = 2048) -> Array:
    """Mean squared errors of tamed EI0 and tamed Euler at LEVELS, for σ = 2 and X₀ = T = 1.

    Each path takes an upward push on one window, or none, and is weighted by the mixture.
    """
    rng, fine = np.random.default_rng(seed), 2 * LEVELS[-1]
    windows = [(a, b) for a in range(8) for b in range(a + 1, 9)]
    pushes = np.zeros((len(windows) + 12, 8))
    for row, (a, b) in zip(pushes, windows, strict=False):
        row[a:b] = 3 / np.sqrt((b - a) / 8)
    dW = rng.standard_normal((8, fine // 8, paths)) / np.sqrt(fine)
    dW += pushes[rng.integers(len(pushes), size=paths)].T[:, None] / fine
    ratios = pushes @ dW.sum(axis=1) - (pushes**2).sum(axis=1, keepdims=True) / 16
    weights = len(pushes) * np.exp(-logsumexp(ratios, axis=0))

    dW = dW.reshape(fine, paths)
    growth = np.exp(np.cumsum(np.sqrt(2) * dW - 1 / fine, axis=0))
    squares = np.concatenate([np.ones((1, paths)), growth**2])
    # The trapezoid rule alone would miss the path's area inside each cell, an error of order 1.
    bulges = 1 + np.sqrt(8 / (12 * fine)) * rng.standard_normal((fine, paths))
    area = ((squares[1:] + squares[:-1]) * bulges).sum(axis=0) / (2 * fine)
    exact = growth[-1] / np.sqrt(1 + 2 * area)
    out = np.empty((2, len(LEVELS)))
    for level, steps in enumerate(LEVELS):
        h, x = 1 / steps, np.ones((2, paths))
        for noise in np.sqrt(2) * dW.reshape(steps, -1, paths).sum(axis=1):
            cube = h * x * x * x
            moved = x - cube / (1 + np.abs(cube))
            x = np.array([np.exp(noise - h) * moved[0], moved[1] + noise * x[1]])
        out[:, level] = (weights * (x - exact) ** 2).mean(axis=1)
    return out


def euler_on_ornstein_uhlenbeck(steps: Array) -> Array:
    """For dX = −X dt + dW and X₀ = T = 1, by Itô's isometry."""
    errors = []
    for n in steps:
        h, after = 1 / n, np.arange(n)
        scheme, solution = (1 - h) ** after, np.exp(-h * after)
        variances = (
            h * scheme**2
            + 2 * np.expm1(-h) * scheme * solution
            - np.expm1(-2 * h) / 2 * solution**2
        )
        errors.append(np.sqrt(((1 - h) ** n - np.exp(-1)) ** 2 + variances.sum()))
    return np.array(errors)


def euler_on_linear_noises(steps: Array, sde: SemilinearSDE) -> Array:
    """For dX = aX dt + Σ BⱼX dWⱼ and T = 1, from the second moments of scheme and solution."""
    a, x0 = sde.A[0, 0], sde.x0
    one, noise = np.eye(len(x0) ** 2), sum(np.kron(b, b) for b in sde.B)
    errors = []
    for n in steps:
        h = 1 / n
        square = matrix_power((1 + a * h) ** 2 * one + h * noise, n)
        both = np.exp(a) * matrix_power((1 + a * h) * one + h * noise, n)
        moments = (square - 2 * both + expm(2 * a * one + noise)) @ np.kron(x0, x0)
        errors.append(np.sqrt(np.trace(moments.reshape(len(x0), -1))))
    return np.array(errors)
