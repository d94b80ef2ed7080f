"""The adapter for torchsde."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from integrators import SDE
from integrators.internal import Array, one_of, thread_count
from verification.adapters.translation import drift_in, evaluate, record, require_library
from verification.subjects import Solver, from_solver

# The forms that each method is written for; the first is the default.
_FORMS = {
    "euler": ("ito",),
    "milstein": ("ito", "stratonovich"),
    "srk": ("ito",),
    **dict.fromkeys(("euler_heun", "heun", "midpoint", "reversible_heun"), ("stratonovich",)),
}


def torchsde_solver(method: str, *, calculus: str | None = None, **options: Any) -> Solver:
    """Wraps `torchsde.sdeint` with `method`, in double precision. `options` are the method's.

    The problem is declared with the narrowest noise type that fits it.
    """
    torchsde, torch = require_library("torchsde"), require_library("torch")
    forms = _FORMS[one_of("torchsde method", method, _FORMS)]
    form = one_of(f"calculus for {method}", calculus or forms[0], forms)

    def field(coefficient: Callable[..., Array], d: int) -> Callable[[Any, Any], Any]:
        program, numbers = record(coefficient, d)
        constants = list(torch.from_numpy(numbers))

        def call(t: Any, y: Any) -> Any:
            rows = y.unbind(1)
            zero = 0 * rows[0]  # gives constants their shape, and keeps them differentiable in y
            return torch.stack([v + zero for v in evaluate(program, constants, t, rows, torch)], 1)

        return call

    def run(sde: SDE, dW: Array, H: Array | None = None) -> Array:
        kind = (
            sde.noise_class if sde.noise_class in ("additive", "scalar", "diagonal") else "general"
        )
        entries = field(sde.diffusion, sde.d)

        def g(t: Any, y: Any) -> Any:
            matrix = entries(t, y).reshape(len(y), sde.d, sde.m)
            return matrix.diagonal(dim1=1, dim2=2) if kind == "diagonal" else matrix

        f = field(drift_in(sde, form == "stratonovich"), sde.d)
        model = SimpleNamespace(f=f, g=g, noise_type=kind, sde_type=form)
        h, y0 = (sde.T - sde.t0) / len(dW), torch.from_numpy(sde.initial_states(dW.shape[2]).T)
        times = torch.tensor([sde.t0, sde.T], dtype=torch.float64)
        threads = torch.get_num_threads()
        torch.set_num_threads(min(threads, thread_count()))
        try:
            with torch.no_grad():
                motion = _given_motion(sde.t0, h, dW, H)
                ys = torchsde.sdeint(model, y0, times, motion, method, h, options=options)
        finally:
            torch.set_num_threads(threads)
        return ys[-1].numpy().T

    details = [form] * (len(forms) > 1) + [f"{key}={value}" for key, value in options.items()]
    name = f"torchsde.{method}" + (f"({', '.join(details)})" if details else "")
    return from_solver(run, name=name, levy_area=method == "srk")


def _given_motion(t0: float, h: float, dW: Array, H: Array | None) -> Any:
    import torch
    import torchsde

    W = torch.from_numpy(dW.swapaxes(1, 2))
    # torchsde's U is ∫(Wₛ − W at the start) ds.
    U = W if H is None else torch.from_numpy(h * (dW / 2 + H).swapaxes(1, 2))

    class GivenMotion(torchsde.BaseBrownian):
        dtype, device, shape = W.dtype, W.device, tuple(W.shape[1:])
        levy_area_approximation = "none" if H is None else "space-time"

        def __call__(
            self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False
        ) -> Any:
            # torchsde adds up its steps, so rounding can leave a sliver before T: it gets no noise.
            if float(tb - ta) < h / 2:
                step = area = torch.zeros_like(W[0])
            else:
                n = int(np.rint((float(ta) - t0) / h))
                step, area = W[n], U[n]
            return (step, area) if return_U else step

        def __repr__(self) -> str:
            return f"GivenMotion(steps={len(W)})"

    return GivenMotion()
