"""The one-step condition for weak order q: the step's moments are right to O(h^(q+1)).

They are found by quadrature, so a scheme need only have the right law, not the right path.
"""

import itertools
import math

import numpy as np
from scipy.special import ndtri

from integrators.internal import Array
from verification.evidence import premises
from verification.evidence.decay import find_defect, limiting_rate
from verification.evidence.finding import LocalFinding, Stance, Trial
from verification.evidence.probes import Probes, visit
from verification.evidence.short_time import weak_steps
from verification.evidence.windows import DRIFT_RESOLUTION, SECOND_ORDER_RESOLUTION

HIGHEST_ORDER = 2.0
_MOST_NOISES = 3
_CELLS = {1: (12, 60), 2: (6, 12), 3: (6, 8)}  # of the rule, and of a second one that checks it


def cell_rule(cells: int, m: int) -> tuple[Array, Array]:
    """Nodes `(m, n)` and weights: three Gauss points in each of `cells` equally likely intervals.

    It is exact to degree 5, also across the jumps of a scheme that rounds its increments to two
    or three values.
    """
    edges = np.clip(ndtri(np.arange(cells + 1) / cells), -10, 10)
    unit, unit_weights = np.polynomial.legendre.leggauss(60)
    nodes, weights = [], []
    for low, high in itertools.pairwise(edges):
        z = (low + high + (high - low) * unit) / 2
        mass = unit_weights * np.exp(-z * z / 2)
        basis = np.linalg.qr(np.sqrt(mass)[:, None] * np.vander(unit, 3, increasing=True))[0]
        points, vectors = np.linalg.eigh(basis.T @ (z[:, None] * basis))  # Golub–Welsch
        nodes += list(points)
        weights += list(vectors[0] ** 2 / cells)
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=m))).T
    return np.array(nodes)[grid], np.array(weights)[grid].prod(axis=0)


def _moments(moves: Array, weights: Array, directions: Array, degree: int) -> Array:
    """E (v·move)^k for moves `(d, probes, nodes)`: shape (degree, directions, probes)."""
    along = np.einsum("vd,dpn->vpn", directions, moves)
    return np.array(
        [power @ weights for power in itertools.accumulate([along] * degree, np.multiply)]
    )


def _true_moments(probes: Probes, h: float, directions: Array, degree: int) -> Array:
    points, weights = np.polynomial.hermite_e.hermegauss(4)
    grid = np.array(list(itertools.product(range(4), repeat=probes.sde.m))).T
    weights, count = (weights / weights.sum())[grid].prod(axis=0), grid.shape[1]
    t, x = np.repeat(probes.t, count), np.repeat(probes.x, count, axis=1)
    outcomes = weak_steps(probes.sde, t, x, h, np.sqrt(h) * np.tile(points[grid], len(probes.t)))
    moves = [(y - x).reshape(*probes.x.shape, count) for y in outcomes]
    return np.mean([_moments(move, weights, directions, degree) for move in moves], axis=0)


def examine_weakly(trial: Trial, expected: float) -> LocalFinding:
    sde, scheme, seed = trial.sde, trial.subject, trial.seed_for("local")
    if sde.m > _MOST_NOISES or sde.d > 16:
        return LocalFinding(
            clause=f"quadrature needs at most {_MOST_NOISES} noises and 16 components"
        )
    restart = premises.has_memory(sde, scheme, seed)
    at_start = restart and not premises.restarts_midway(sde, scheme, seed)
    probes = visit(sde, 8 if restart or sde.m > 2 else 24, seed, at_start)
    order = min(expected, HIGHEST_ORDER)
    degree, sizes = math.ceil(2 * order + 1), probes.tiny_steps()[:12]
    mixed = np.random.default_rng(seed).standard_normal((3 * (sde.d > 1), sde.d))
    directions = np.vstack([np.eye(sde.d), mixed / np.linalg.norm(mixed, axis=1, keepdims=True)])
    rules = [cell_rule(cells, sde.m) for cells in _CELLS[sde.m]]

    reach = np.abs(directions)
    noise = reach @ np.linalg.norm(probes.diffusion, axis=1)
    drift, state = reach @ np.abs(probes.drift), reach @ np.abs(probes.x)
    bend = reach @ np.abs(probes.second_order).sum(axis=(0, 2))
    powers = np.arange(1, degree + 1)[:, None, None]
    errors, floors, doubts = np.empty((3, len(sizes), degree, *noise.shape))
    for level, h in enumerate(map(float, sizes)):
        first, second = (
            _moments(
                probes.run(scheme, restart, h, np.sqrt(h) * nodes[None], None)
                - probes.x[..., None],
                weights,
                directions,
                degree,
            )
            for nodes, weights in rules
        )
        errors[level] = np.abs(first - _true_moments(probes, h, directions, degree))
        move = np.sqrt(h) * noise + h * drift
        slack = 1e-14 * (state + move) + h * (
            DRIFT_RESOLUTION * drift + SECOND_ORDER_RESOLUTION * bend
        )
        floors[level] = (slack + 1e-7 * move * (powers > 1)) * powers * move ** (powers - 1)
        doubts[level] = 5 * np.abs(first - second)

    def table(values: Array) -> Array:
        return values.reshape(len(sizes), -1, len(probes.t))

    found = limiting_rate(table(errors[:, :2]), table(floors[:, :2])) - 1
    for k in range(degree):
        floor = np.maximum(floors[:, k], doubts[:, k])
        defect = find_defect("moment", errors[:, k], floor, order + 1)
        if defect is None:
            continue
        if restart and defect.rate > 1.25:
            return LocalFinding(
                orders=(np.nan, found + 1),
                clause="a solver's first step need not be like its others",
            )
        name = ("mean", "second moment")[k] if k < 2 else f"moment of degree {k + 1}"
        return LocalFinding(
            stance=Stance.REFUTES,
            orders=(np.nan, defect.rate),
            reason=f"The {name} of one step is off by a term in h^{defect.rate:.2f}; "
            f"weak order {expected:g} needs h^{order + 1:g}.",
        )
    # Noise of the scheme's own would hide any defect of order h in the variance.
    if np.median(doubts[-1, 1] / (sizes[-1] * noise**2 + 1e-300)) > 2e-3:
        return LocalFinding(clause="quadrature cannot follow noise that the scheme makes itself")
    if expected > order:
        return LocalFinding(
            orders=(np.nan, found + 1), clause=f"the local test stops at order {HIGHEST_ORDER:g}"
        )
    clause = f"the moments of one step are as accurate as weak order {expected:g} needs"
    return LocalFinding(stance=Stance.SUPPORTS, orders=(np.nan, found + 1), clause=clause)
