"""The faults that the audit finds in torchsde's Milstein, shown with torch and torchsde alone."""

from collections.abc import Callable
from types import SimpleNamespace

import torch
import torchsde

PATHS, LADDER = 2000, (32, 128, 512)
B = torch.tensor([[0.0, 1.0], [0.0, 0.0]], dtype=torch.float64)

Function = Callable[..., torch.Tensor]


def rmse(form: str, g: Function, exact: Function, y0: list[float], **options: bool) -> list[float]:
    """Errors at T = 1 for dY = g(Y) dW with one noise, on torchsde's own Brownian motion."""
    sde = SimpleNamespace(f=lambda t, y: 0 * y, g=g, noise_type="scalar", sde_type=form)
    start = torch.tensor([y0], dtype=torch.float64).repeat(PATHS, 1)
    motion = torchsde.BrownianInterval(0.0, 1.0, (PATHS, 1), dtype=torch.float64, entropy=0)
    errors = []
    for steps in LADDER:
        with torch.no_grad():
            final = torchsde.sdeint(
                sde, start, [0.0, 1.0], motion, "milstein", 1 / steps, options=options
            )[-1]
        errors.append(float((final - exact(start, motion(0.0, 1.0))).square().sum(1).mean().sqrt()))
    return errors


def measure() -> dict[str, list[float]]:
    # B² = 0, so Y = y + B y W in either form, and a right Milstein step is exact.
    shear = (lambda t, y: (y @ B.T)[..., None], lambda y, W: y + y @ B.T * W, [1.0, 1.0])
    curved = (
        lambda t, y: (1 + y * y).sqrt()[..., None],
        lambda y, W: (y.asinh() + W).sinh(),
        [0.0],
    )
    return {
        "shear, ito": rmse("ito", *shear),
        "shear, stratonovich": rmse("stratonovich", *shear),
        "shear, ito, grad_free": rmse("ito", *shear, grad_free=True),
        "curved, stratonovich": rmse("stratonovich", *curved),
        "curved, stratonovich, grad_free": rmse("stratonovich", *curved, grad_free=True),
    }


if __name__ == "__main__":
    for name, errors in measure().items():
        print(
            f"{name}: " + ", ".join(f"{e:.2g} at {n}" for e, n in zip(errors, LADDER, strict=True))
        )
