"""What compiles gives NumPy's numbers, and what could differ is refused with its cause."""

import math
import sys
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from integrators import SDE, solve

WEIGHTS = np.array([[-1.0, 0.3], [0.2, -0.7]])
SPLINE = CubicSpline([0.5, 0.7, 0.8], [0.0, 2.0, 0.0], extrapolate=False)
BASE = SDE(lambda t, x: np.sin(t) - x, lambda t, x: [[0.0], [0.0]], [1.0, -0.5], 1.0)
RANDOM = np.random.default_rng(0)


def model(drift):
    return SDE(drift, lambda t, x: [[0.3], [0.5]], [1.0, -0.5], 1.0)


def final(sde, engine, scheme="euler"):
    return solve(sde, scheme, steps=64, paths=20, rng=0, engine=engine).final


def briefly(t, value):
    """Zero but for a short while, which sampled times would miss."""
    return np.where((t > 0.55) & (t < 0.6), value, 0.0)


def forcing(t):
    return np.cos(3 * t)


def fills_in(t, x):
    out = np.zeros(x.shape, dtype=x.dtype)
    out[0] = x[1] > 0
    out[1] += x[0] > 0
    return out + out - x


def quiet(t, x):
    with np.errstate(all="ignore"):
        return -np.sqrt(np.abs(x))


@pytest.mark.parametrize("scheme", ["euler", "adaptive_milstein"])
@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: -x * math.log(2 + t, 10) + math.log(3, 2 + t),
        lambda t, x: -x * math.hypot(1, t, 2 * t) + math.hypot(-t),
        lambda t, x: np.clip(x, a_min=-0.4, a_max=0.9) - x.clip(0, 0.8) - x.clip(max=0.1),
        lambda t, x: (x > 0).sum(axis=0) - (x > 0).astype(int) * (2 * (x[1] < 0) - 1),
        lambda t, x: briefly(t, x).astype(bool) + (~(x > 0)).astype(x.dtype),
        lambda t, x: WEIGHTS.astype("f4") @ x + np.dot(WEIGHTS, x > 0),
        lambda t, x: forcing(t) - x.mean(axis=0) + np.roll(x, 1, axis=0),
        lambda t, x: BASE.drift(2 * t, x) + 1,
        fills_in,
        quiet,
    ],
)
def test_these_compile_to_the_numbers_of_numpy(drift, scheme):
    sde = model(drift)
    np.testing.assert_allclose(
        final(sde, "compiled", scheme), final(sde, "numpy", scheme), rtol=1e-9, atol=1e-10
    )


@pytest.mark.parametrize(
    ("rate", "value"),
    [(lambda t, x: math.log(t, 2), 3.0), (lambda t, x: math.hypot(1, 4, t), 9.0)],
)
def test_one_step_of_a_known_rate(rate, value):
    sde = SDE(rate, lambda t, x: 0, 0.0, 9.0, t0=8.0)
    assert solve(sde, "euler", steps=1, engine="compiled").final.item() == pytest.approx(value)


def hides_our_error(t, x):
    try:
        return np.interp(t, [0.5, 0.7, 0.9], [0, 2, 0]) - x
    except Exception:
        return -x


def hides_scipys_error(t, x):
    with suppress(TypeError, ValueError):
        return np.nan_to_num(SPLINE(t)) - x
    return -x


def catches_pythons_error(t, x):
    try:
        return np.tanh(1 / (t - 0.5)) - x
    except ZeroDivisionError:
        return -x


def catches_numpys_error(t, x):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(50 + x)
    except FloatingPointError:
        return -x


def stores_in_integers(t, x):
    out = np.zeros_like(x, dtype=int)
    out[0] = briefly(t, 2.5 * x[0])
    return out


def masks(t, x):
    x[x < 0] = 0
    return -x


def truncated(t, x):
    out = np.array(np.where(x > 0, 1, 0))
    out[0] = briefly(t, 2.5 * x[0])
    return out


@cache
def remembered(t):
    return 1.0 * (t == 0.5)


@pytest.mark.filterwarnings("ignore:.*couples paths")
@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (lambda t, x: np.greater(t, 0.5) * np.less(t, 0.8) + np.equal(t, 0.75) - x, "adds bool"),
        (lambda t, x: briefly(t, ~(t > 0.9)) - x, "logical_not"),
        (lambda t, x: briefly(t, np.exp(x > 0)), "half precision"),
        (lambda t, x: briefly(t, np.where(x > 0, 2, 3) & 1), "to numbers"),
        (lambda t, x: np.asarray(briefly(t, 2.5 * x), dtype=int), "casts t or x to an integer"),
        (lambda t, x: np.clip(x > 0, 0.1, np.float32(0.7)), "float32"),
        (stores_in_integers, "casts t or x to an integer"),
        (lambda t, x: briefly(t, np.float32(0.1) * t) - x, "float32"),
        (lambda t, x: np.nan_to_num(briefly(t, np.sqrt(x))), "nan_to_num"),
        (lambda t, x: np.nan_to_num([briefly(t, np.sqrt(x[1])), x[0]]), "nan_to_num"),
        (lambda t, x: {0.5: 9.0}.get(t, 0.0) - x, "looks up t"),
        (lambda t, x: remembered(t) - x, "looks up t"),
        (lambda t, x: (briefly(t, 1) if isinstance(t, float) else 0) - x, "another route"),
        (lambda t, x: briefly(t, x.mean()) - x, "other paths"),
        (lambda t, x: briefly(t, x / x.shape[1]), "other paths"),
        (lambda t, x: np.where(x > 50, RANDOM.normal(), -x), "earlier calls"),
        (hides_our_error, "try hides an error.*np.interp"),
        (hides_scipys_error, "in drift"),
        (catches_pythons_error, "disagreed"),
        (catches_numpys_error, "raise floating-point errors"),
        (lambda t, x: truncated(t, x), "a helper or method"),
        (masks, "indexes by t or x"),
    ],
)
def test_these_are_refused(drift, cause):
    with pytest.raises(ValueError, match=f"not possible here: .*{cause}"):
        final(model(drift), "compiled")


def test_a_refused_model_runs_in_numpy():
    def pulses(t, x):
        return np.greater(t, 0.5) * np.less(t, 0.75) + np.greater(t, 0.625) * np.less(t, 0.875)

    run = solve(SDE(pulses, lambda t, x: 0, 0.0, 1.0), "euler", steps=1024, paths=4000, rng=0)
    assert run.engine == "numpy"
    np.testing.assert_array_equal(run.final, 0.375 - 1 / 1024)  # the union of two open intervals


@pytest.mark.parametrize("scheme", ["euler", "adaptive_milstein"])
def test_the_kernel_is_checked_inside_every_window_of_time(scheme, monkeypatch):
    from integrators.compiled import kernels

    monkeypatch.setitem(kernels._CALLS, "arcsinh", "sinh")  # a fault that no tracer could see
    sde = SDE(lambda t, x: np.where((t > 0.52) & (t < 0.54), np.arcsinh(x), 0), lambda *_: 1, 1, 1)
    try:
        with pytest.raises(ValueError, match="disagreed"):
            solve(sde, scheme, steps=1024, engine="compiled")
    finally:
        kernels.compile_program.cache_clear()


def test_a_debuggers_hook_is_put_back():
    def hook(*event):
        return None

    sde, before = model(quiet), sys.gettrace()
    sys.settrace(hook)
    try:
        final(sde, "compiled")
        assert sys.gettrace() is hook
    finally:
        sys.settrace(before)
