"""The adapter for sdeint."""

from typing import Any

import numpy as np

from integrators import SDE
from integrators.internal import Array, one_of
from verification.adapters.translation import drift_in, require_library
from verification.subjects import Solver, from_solver

# The keyword under which each function takes its iterated integrals, if it needs them.
_INTEGRALS = {
    "itoEuler": None,
    "stratHeun": None,
    "itoSRI2": "I",
    "stratSRS2": "J",
    "stratKP2iS": "J",
}
_PATHS = 48  # sdeint takes one path at a time


def sdeint_solver(method: str, **options: Any) -> Solver:
    """Wraps one of sdeint's functions by name, such as "itoSRI2". `options` are passed to it.

    Iterated integrals are given with no Lévy area, which is exact for commutative noise.
    """
    function = getattr(require_library("sdeint"), one_of("sdeint method", method, _INTEGRALS))
    stratonovich, keyword = method.startswith("strat"), _INTEGRALS[method]

    def run(sde: SDE, dW: Array) -> Array:
        steps, _, paths = dW.shape
        times, drift = np.linspace(sde.t0, sde.T, steps + 1), drift_in(sde, stratonovich)
        correction = 0.0 if stratonovich else (sde.T - sde.t0) / steps * np.eye(sde.m)

        def one_path(x0: Array, own: Array) -> Array:
            integrals = (
                {keyword: (own[:, :, None] * own[:, None] - correction) / 2} if keyword else {}
            )
            return function(
                lambda y, t: drift(t, y[:, None])[:, 0],
                lambda y, t: sde.diffusion(t, y[:, None])[:, :, 0],
                x0,
                times,
                dW=own,
                **integrals,
                **options,
            )[-1]

        return np.transpose(list(map(one_path, sde.initial_states(paths).T, dW.transpose(2, 0, 1))))

    return from_solver(run, name=f"sdeint.{method}", paths=_PATHS)
