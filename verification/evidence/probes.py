"""States that the solution visits, and runs of a few tiny steps from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from integrators import SDE, BrownianPaths, solve
from integrators.internal import Array, second_order_terms
from verification.evidence.reference import trusted_scheme
from verification.statistics.tilting import window_tilts
from verification.subjects import Subject

_STEPS, _PATHS = 256, 256


@dataclass(frozen=True)
class Probes:
    """Times `(probes,)` and states `(d, probes)`. `ordinary` ones are not picked as extremes."""

    sde: SDE
    t: Array
    x: Array
    ordinary: Array

    def __getitem__(self, chosen: Array) -> "Probes":
        return Probes(self.sde, self.t[chosen], self.x[:, chosen], self.ordinary[chosen])

    @cached_property
    def drift(self) -> Array:
        return self.sde.drift(self.t, self.x)

    @cached_property
    def diffusion(self) -> Array:
        return self.sde.diffusion(self.t, self.x)

    @cached_property
    def second_order(self) -> Array:
        """Dgⱼ gᵢ at [i, :, j, probe]."""
        return second_order_terms(self.sde, self.t, self.x)

    def tiny_steps(self) -> Array:
        """Step sizes falling by fours. They are powers of two, so t + kh is exact."""
        unit = 2.0 ** np.floor(np.log2(self.sde.T - self.sde.t0))
        h = unit * 4.0 ** -np.arange(3, 19)
        return h[h >= 4 * np.spacing(max(abs(self.sde.t0), abs(self.sde.T)))]

    def run(self, scheme: Subject, restart: bool, h: float, dW: Array, H: Array | None) -> Array:
        """The states after the steps `dW`, `(steps, m, nodes)`: shape `(d, probes, nodes)`.

        With `restart` the scheme gets each window as a problem of its own, as a solver must.
        """
        sde, nodes = self.sde, dW.shape[2]
        out = np.empty((*self.x.shape, nodes))
        if restart:
            for k, t in enumerate(self.t):
                window = sde.restarted(self.x[:, k], t, t + len(dW) * h)
                out[:, k] = scheme.run(window, dW, H).final
            return out
        for t in np.unique(self.t):
            here = self.t == t
            x = np.repeat(self.x[:, here], nodes, axis=1)
            for k, increment in enumerate(np.tile(dW, here.sum())):
                x = scheme.step(sde, float(t + k * h), x, h, increment)
            out[:, here] = x.reshape(sde.d, -1, nodes)
        return out


def visit(sde: SDE, count: int, seed: int, at_start: bool = False) -> Probes:
    """About `count` probes spread over time: half are ordinary states, half are extremes.

    None is the initial value itself, which may sit on a kink that the solution leaves at once.
    """
    rng, duration = np.random.default_rng(seed), sde.T - sde.t0
    starts = sde.x0.reshape(sde.d, -1)
    source = sde.restarted(starts[:, rng.integers(starts.shape[1], size=_PATHS)], sde.t0, sde.T)
    noise = BrownianPaths(steps=_STEPS, paths=_PATHS, m=sde.m, duration=duration, rng=seed)
    dW, _, push = window_tilts(_STEPS, sde.m).sample(noise, slice(_PATHS))
    states = solve(source, trusted_scheme(sde), dW=dW, trajectory=True, engine="numpy").trajectory
    assert states is not None

    moments = min(16, max(2, count // 2))
    tick = 2.0 ** np.floor(np.log2(duration) - 20)
    times, columns, ordinary = [], [], []
    for moment in range(moments):
        share = (moment + rng.uniform(0.1, 0.9)) / moments
        here = states[int(np.ceil(share * _STEPS))]
        usable = np.flatnonzero(np.isfinite(here).all(axis=0))
        plain = usable[push[usable] < 0]
        for k in range(max(2, count // moments) if len(plain) else 0):
            turn = k // 2 + moment
            values = here[turn // 2 % sde.d, usable] * (-1) ** turn
            columns.append(here[:, usable[values.argmax()] if k % 2 else rng.choice(plain)])
            times.append(sde.t0 if at_start else np.ceil((sde.t0 + share * duration) / tick) * tick)
            ordinary.append(k % 2 == 0)
    x = np.reshape(columns, (-1, sde.d)).T.copy()
    return Probes(sde, np.array(times), x, np.array(ordinary, dtype=bool))


def quadrature_nodes(dimensions: int, groups: int, rng: np.random.Generator) -> Array:
    """Half of `groups` rules for the standard normal, `(dimensions, groups, points)`.

    With their negatives, each group's points integrate every cubic exactly. So a mean error is
    found without sampling noise, in any dimension.
    """
    points = dimensions + 2  # with no spare dimension, all points would have the same norm
    rotations = np.linalg.qr(rng.standard_normal((groups, points, points)))[0]
    return np.sqrt(points) * rotations[:, :dimensions].swapaxes(0, 1)
