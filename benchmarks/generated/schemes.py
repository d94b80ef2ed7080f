"""Right schemes as users write them, with the orders that they really have.

A scheme is `step(c, t, x, h, dW)`, where `c` holds the problem's terms. One with memory also
takes a dictionary that lasts for a run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.generated.model import Array, Model, Terms

Step = Callable[..., Array]

# Safely under the true orders, which `python -m benchmarks.generated.validate` measures.
ROUGH_CLAIMS = {
    "boundary": {"strong": 0.1, "weak": 0.25},
    "jump": {"strong": 0.5, "weak": 0.5},
}


def kick(g: Array, dW: Array) -> Array:
    return np.einsum("imp,mp->ip", g, dW)


def slope(c: Terms, t: float, x: Array, direction: Array) -> Array:
    """The diffusion's derivative along a direction, by a difference on the model's own scale."""
    shift = 4e-6 / (np.abs(direction / c.size).max(axis=0) + 1e-100)
    return (c.g(t, x + shift * direction) - c.g(t, x - shift * direction)) / (2 * shift)


def ito_correction(c: Terms, t: float, x: Array, g: Array) -> Array:
    return np.sum([slope(c, t, x, g[:, j])[:, j] for j in range(g.shape[1])], axis=0) / 2


def euler(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    return x + h * c.f(t, x) + kick(c.g(t, x), dW)


def milstein(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    g = c.g(t, x)
    noise, correction = kick(g, dW), ito_correction(c, t, x, g)
    square = correction * dW**2 if len(dW) == 1 else kick(slope(c, t, x, noise), dW) / 2
    return x + h * c.f(t, x) + noise + c.second * (square - h * correction)


def derivative_free(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    g, root = c.g(t, x), math.sqrt(h)
    y = x + h * c.f(t, x) + kick(g, dW)
    for j in range(len(dW)):
        products = dW[j] * dW
        products[j] -= h
        y += c.second * kick(c.g(t, x + root * g[:, j]) - g, products) / (2 * root)
    return y


def heun(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    """Right as it stands for additive noise; otherwise it needs the Stratonovich drift."""
    y = euler(c, t, x, h, dW)
    return (x + euler(c, t + h, y, h, dW)) / 2


def stratonovich_heun(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    g = c.g(t, x)
    y = x + h * (c.f(t, x) - ito_correction(c, t, x, g))
    return y + kick(g + c.g(t, x + kick(g, dW)), dW) / 2


def theta_method(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    """Drift-implicit, by Newton's iteration with a fixed diagonal Jacobian."""
    known, y = x + (1 - c.theta) * h * c.f(t, x) + kick(c.g(t, x), dW), x
    for _ in range(3):
        y = y + (known + c.theta * h * c.f(t + h, y) - y) / (1 + c.theta * h * c.decay)
    return y


def exponential(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    """Exact for the damping part of the drift."""
    z = np.maximum(h * c.decay, 1e-30)
    return x - np.expm1(-z) / z * (h * c.f(t, x) + kick(c.g(t, x), dW))


def splitting(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    y = x + kick(c.g(t, x), dW)
    return y + h * c.f(t, y)


def one_by_one(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    """Each component sees those already updated, as in symplectic Euler."""
    y, noise = x.copy(), kick(c.g(t, x), dW)
    for i in reversed(range(len(x))):
        y[i] += h * c.f(t, y)[i] + noise[i]
    return y


def strang(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    def drift(s: float, y: Array) -> Array:
        return y + h / 2 * c.f(s + h / 4, y + h / 4 * c.f(s, y))

    y = drift(t, x)
    return drift(t + h / 2, y + kick(c.g(t + h / 2, y), dW))


def tamed(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    move = h * c.f(t, x)
    return x + move / (1 + np.abs(move) / c.size) + kick(c.g(t, x), dW)


def single_precision(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    y = x.astype("f4")
    f, g = c.f(t, y.astype(float)).astype("f4"), c.g(t, y.astype(float)).astype("f4")
    return y + np.float32(h) * f + kick(g, dW.astype("f4"))


def full_truncation(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    y = np.clip(x, c.lower, c.upper)
    return x + h * c.f(t, y) + kick(c.g(t, y), dW)


def absorbed(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    return np.clip(euler(c, t, x, h, dW), c.lower, c.upper)


def reflected(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    y = euler(c, t, x, h, dW)
    return np.clip(2 * np.clip(y, c.lower, c.upper) - y, c.lower, c.upper)


def renormalised(step: Step) -> Step:
    def projected(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
        y = step(c, t, x, h, dW)
        return y / np.linalg.norm(y / c.unit, axis=0)

    return projected


def adams_bashforth(c: Terms, t: float, x: Array, h: float, dW: Array, memory: dict) -> Array:
    f = c.f(t, x)
    before, memory["f"] = memory.get("f", f), f
    return x + h * (3 * f - before) / 2 + kick(c.g(t, x), dW)


def averaged_noise(c: Terms, t: float, x: Array, h: float, dW: Array, memory: dict) -> Array:
    """Leimkuhler and Matthews' scheme."""
    before, memory["dW"] = memory.get("dW", 0), dW
    return euler(c, t, x, h, (dW + before) / 2)


def two_point(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    return euler(c, t, x, h, np.copysign(math.sqrt(h), dW))


def extra_normals(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    """Two Euler half steps, joined by a Brownian bridge of its own."""
    bridge = math.sqrt(h) / 2 * c.rng.standard_normal(dW.shape)
    return euler(c, t + h / 2, euler(c, t, x, h / 2, dW / 2 + bridge), h / 2, dW / 2 - bridge)


def platen(c: Terms, t: float, x: Array, h: float, dW: Array) -> Array:
    """The explicit scheme of weak order 2. With two noises it draws a sign in place of the area."""
    f, g, root = c.f(t, x), c.g(t, x), math.sqrt(h)
    y = x + h * (f + c.f(t + h, x + h * f + kick(g, dW))) / 2
    for j in range(len(dW)):
        up, down = (c.g(t + h, x + h * f + s * g[:, j])[:, j] for s in (root, -root))
        y += (up + down + 2 * g[:, j]) * dW[j] / 4 + (up - down) * (dW[j] ** 2 - h) / (4 * root)
    if len(dW) == 2:
        area = h * c.rng.choice([-1.0, 1.0], x.shape[1])
        for j, r, sign in ((0, 1, 1), (1, 0, -1)):
            up, down = (c.g(t, x + s * g[:, r])[:, j] for s in (root, -root))
            y += (up + down - 2 * g[:, j]) * dW[j] / 4
            y += (up - down) * (dW[j] * dW[r] + sign * area) / (4 * root)
    return y


@dataclass(frozen=True)
class Scheme:
    name: str
    step: Step
    needs: Callable[[Model, int], bool]  # of the model and its number of noises
    strong: str | None = "additive"  # the widest noise on which it has order 1; None if weak only
    weak: float = 1.0
    memory: bool = False
    projects: bool = False  # so that a mutation of its terms is not what it ends up solving

    def suits(self, check: str, model: Model, m: int) -> bool:
        return self.needs(model, m) and (check == "weak" or self.strong is not None)

    def claim(self, check: str, model: Model) -> float:
        if model.rough:
            return ROUGH_CLAIMS[model.rough][check]
        if check == "weak":
            return self.weak
        return 1.0 if model.noise in ("additive", self.strong) else 0.5

    def advance(self, c: Terms, t: float, x: Array, h: float, dW: Array, memory: dict) -> Array:
        dW = c.increments(h, dW) if c.increments else dW
        return self.step(c, t, x, h, dW, memory) if self.memory else self.step(c, t, x, h, dW)


def _any(model: Model, m: int) -> bool:
    return True


def _smooth(model: Model, m: int) -> bool:
    return not model.rough


def _additive(model: Model, m: int) -> bool:
    return not model.rough and model.noise == "additive"


def _multiplicative(model: Model, m: int) -> bool:
    return not model.rough and model.noise != "additive"


def _bounded(model: Model, m: int) -> bool:
    return bool(np.isfinite(model.lower).any())


def _on_sphere(model: Model, m: int) -> bool:
    return model.on_sphere


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("euler", euler, _any),
        Scheme("tamed", tamed, _any),
        Scheme("single_precision", single_precision, _any),
        Scheme("milstein", milstein, _multiplicative, "commutative"),
        Scheme("derivative_free", derivative_free, _multiplicative, "commutative"),
        Scheme("stratonovich_heun", stratonovich_heun, _multiplicative, "commutative"),
        Scheme("heun", heun, _additive, weak=2),
        Scheme("strang", strang, _additive, weak=2),
        Scheme("theta_method", theta_method, _smooth),
        Scheme("exponential", exponential, _smooth),
        Scheme("splitting", splitting, _smooth),
        Scheme("one_by_one", one_by_one, lambda model, m: len(model.start) > 1 and not model.rough),
        Scheme("adams_bashforth", adams_bashforth, _smooth, memory=True),
        Scheme("full_truncation", full_truncation, _bounded),
        Scheme("absorbed", absorbed, _bounded),
        Scheme("reflected", reflected, _bounded),
        Scheme("renormalised_euler", renormalised(euler), _on_sphere, projects=True),
        Scheme("renormalised_heun", renormalised(stratonovich_heun), _on_sphere, projects=True),
        Scheme("two_point", two_point, _smooth, None),
        Scheme("extra_normals", extra_normals, _any, None),
        Scheme("averaged_noise", averaged_noise, _additive, None, memory=True),
        Scheme("platen", platen, lambda model, m: m <= 2 and not model.rough, None, weak=2),
    )
}
