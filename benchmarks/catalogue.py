"""Right and wrong schemes, each on a problem that shows what it is."""

from dataclasses import dataclass

import numpy as np

from benchmarks import sample_schemes as s
from integrators import SDE, SemilinearSDE, problems
from verification import from_solver
from verification.checks.battery import battery
from verification.subjects import SchemeLike

PROBLEMS = {sde.name: sde for sde in battery()} | {
    "gl": problems.ginzburg_landau(),
    "hiv": problems.hiv(),
    "lv": problems.lotka_volterra(),
    "tumor": problems.tumor_growth(),
    "gbm": problems.matrix_gbm(0.5, 0.8),
    "gbm_without_closed_form": SDE(lambda t, x: 0.5 * x, lambda t, x: 0.8 * x, 1, 1),
    "ornstein_uhlenbeck": SDE(lambda t, x: -x, lambda t, x: 1, 1, 1),
    "linear_noises": SemilinearSDE(
        -np.eye(2) / 2, [[[0, 0.6], [0, 0]], [[0.3, 0], [0.5, -0.3]]], x0=[1, 0.5], T=1
    ),
    "kubo": SDE(
        lambda t, x: (-x[1], x[0]),
        lambda t, x: [[-x[1] / 2], [x[0] / 2]],
        [1, 0],
        1,
        calculus="stratonovich",
    ),
    "forced": SDE(lambda t, x: np.cos(3 * t) - x, lambda t, x: 0.5 * x, 1, 1),
}
CURVED, TIMED, ADDITIVE = "curved_scalar", "stratonovich_in_time", "additive_d2_m3"


@dataclass(frozen=True)
class Case:
    """`cause` is a phrase that the reason for failing a wrong scheme must contain."""

    problem: str
    scheme: SchemeLike
    order: float = 1.0
    cause: str = ""

    @property
    def sde(self) -> SDE:
        return PROBLEMS[self.problem]


def _exact_gbm(sde: SDE, t: float, x: np.ndarray, h: float, dW: np.ndarray) -> np.ndarray:
    return x * np.exp(0.18 * h + 0.8 * dW)


RIGHT = {
    **{f"tamed_ei0 on {name}": Case(name, "tamed_ei0") for name in ("gl", "hiv", "lv", "tumor")},
    "adaptive_ei0": Case("gl", "adaptive_ei0"),
    "tamed Euler at order ½": Case("gl", "tamed_euler", 0.5),
    "Euler on non-commutative noise at order ½": Case("noncommutative", s.euler, 0.5),
    "Euler on additive noise": Case(ADDITIVE, s.euler),
    "Milstein": Case("gl", s.milstein),
    "Milstein with two noises": Case("commutative_sheared", s.milstein),
    "derivative-free Itô Milstein": Case(CURVED, s.derivative_free(ito=True)),
    "forward-difference Jacobian": Case(CURVED, s.forward_difference),
    "coefficients at t + h": Case(TIMED, s.at_time(lambda sde, t, h: t + h)),
    "coefficients at a random time": Case(TIMED, s.random_time(0)),
    "a random sign for the whole batch": Case(CURVED, s.roberts(0)),
    "componentwise taming": Case("lv", s.with_drift(lambda f, h: f / (1 + h * np.abs(f)))),
    "drift-implicit": Case("ginzburg_landau", s.drift_implicit),
    "splitting": Case("gl", s.cubic_splitting),
    "Stratonovich Heun": Case(CURVED, s.heun("stratonovich_drift")),
    "exact": Case("gbm", _exact_gbm),
    "exact, with no closed form": Case("gbm_without_closed_form", _exact_gbm),
    "overwrites its inputs": Case(CURVED, s.in_place),
    "single precision": Case(CURVED, s.in_single_precision(s.milstein)),
    "projection on an invariant circle": Case("kubo", s.then(lambda x: x / np.hypot(*x))),
    "whole solver": Case(TIMED, s.looped(s.milstein)),
    "solver that counts time from 0 = t0": Case(
        "forced", s.looped(s.milstein, lambda _, n, h: n * h)
    ),
    "Adams–Bashforth with an Euler start": Case(CURVED, s.with_history(drift_lag=-0.5)),
    "solver with its problem built in": Case("gbm", s.hard_coded(PROBLEMS["gbm"], s.milstein)),
    "Euler on merged steps at order ½": Case("gbm", s.merging_pairs(s.euler), 0.5),
    "order 1.5 with space-time areas": Case(
        ADDITIVE, from_solver(s.additive_taylor, levy_area=True), 1.5
    ),
}

SECOND = "second-order noise term"
WRONG = {
    "h for √h": Case(ADDITIVE, s.on_increments(lambda h, dW: dW * h**0.5), cause="noise term"),
    "1 for √h": Case(ADDITIVE, s.on_increments(lambda h, dW: dW / h**0.5), cause="√h"),
    "variance for deviation": Case(
        "additive_in_time", s.milstein_with(noise=0.7), cause="0.7 times"
    ),
    "Stratonovich scheme, Itô problem": Case("gl", s.heun("drift"), cause="Stratonovich solution"),
    "Itô scheme, Stratonovich drift": Case(TIMED, s.milstein_with(ito=-1), cause="Itô correction"),
    "Itô correction doubled": Case(CURVED, s.milstein_with(ito=2), cause="2 times the Itô"),
    "Milstein term dropped": Case("gl", s.euler, cause=SECOND),
    "tamed Euler at order 1": Case("lv", "tamed_euler", cause=SECOND),
    "Milstein term negated": Case(CURVED, s.milstein_with(second=-1), cause="-1 times"),
    "Milstein term doubled": Case("gbm", s.milstein_with(second=2), cause="2 times"),
    "drift off by 1%": Case("gl", s.milstein_with(drift=1.01), cause="drift is 1.01 times"),
    "drift off by 0.1%": Case("hiv", s.milstein_with(drift=0.999), cause="drift is 0.999 times"),
    "diffusion off by 0.1%": Case("gl", s.milstein_with(noise=1.001), cause="is 1.001 times"),
    "Milstein term off by 0.1%": Case("lv", s.milstein_with(second=1.001), cause="1.001 times"),
    "Euler's drift off by 0.1%": Case("gl", s.milstein_with(1.001, second=0), 0.5, "1.001 times"),
    "Jacobian transposed": Case("unsymmetric_scalar", s.transposed_jacobian, cause=SECOND),
    "noises swapped": Case(
        "unlike_diagonal", s.on_increments(lambda h, dW: dW[::-1]), 1, "wrong noise"
    ),
    "O(√h) quotient times ΔW²": Case(CURVED, s.derivative_free(ito=False), cause="mean error"),
    "last noise skipped": Case(
        ADDITIVE, s.on_increments(lambda h, dW: dW * [[1], [1], [0]]), cause="column 2 is skipped"
    ),
    "one increment for all": Case(
        ADDITIVE, s.on_increments(lambda h, dW: dW[[0] * 3]), 1, "wrong noise"
    ),
    "diagonal Milstein, coupled noise": Case(
        "commutative_d3_m2", s.diagonal_milstein, cause=SECOND
    ),
    "Lévy area left out": Case("noncommutative", s.milstein, cause="not commutative"),
    "weights do not sum to ΔW": Case(CURVED, s.milstein_with(noise=5 / 6), cause="0.83 times"),
    "stage from the step before": Case(CURVED, s.with_history(noise_lag=1)),
    "time frozen": Case(TIMED, s.at_time(lambda sde, t, h: sde.t0), cause="is frozen"),
    "h passed as t": Case(TIMED, s.at_time(lambda sde, t, h: h), cause="is frozen"),
    "solver ignores t0": Case(TIMED, s.looped(s.milstein, lambda sde, n, h: n * h)),
    "solver freezes time": Case(
        TIMED, s.looped(s.milstein, lambda sde, n, h: sde.t0), 1, "wrong limit"
    ),
    "one step too many": Case(CURVED, s.fed(lambda dW: np.concatenate([dW, dW[-1:]]))),
    "last increment dropped": Case(CURVED, s.fed(lambda dW: np.concatenate([dW[:-1], 0 * dW[:1]]))),
    "integer state": Case("additive_in_time", s.then(np.trunc)),
    "x lost when f = 0": Case(
        "no_drift", lambda sde, t, x, *rest: s.euler(sde, t, x, *rest) - x * (sde.drift(t, x) == 0)
    ),
    "state updated too early": Case(CURVED, s.in_place_too_early),
    "taming over the batch": Case(
        "gl", s.with_drift(lambda f, h: f / (1 + h * np.linalg.norm(f))), cause="independently"
    ),
    "taming by √h at order 1": Case("gl", s.with_drift(lambda f, h: f / (1 + h**0.5 * np.abs(f)))),
    "elementwise exponential": Case("unsymmetric_scalar", s.elementwise_exponential),
    "noise of its own": Case("gl", s.own_noise(0), cause="increments it is given"),
    "two-point increments, strong claim": Case(
        CURVED, s.on_increments(lambda h, w: h**0.5 * np.sign(w)), 0.5
    ),
    "increments clipped at 3σ": Case(
        CURVED, s.on_increments(lambda h, w: w.clip(-3 * h**0.5, 3 * h**0.5))
    ),
    "state clipped at 3": Case("gbm", s.then(lambda x: np.minimum(x, 3))),
    "NaN above 3": Case("gbm", s.then(lambda x: np.where(x > 3, np.nan, x)), cause="NaN"),
    "two-step method, drift off by 0.1%": Case(
        CURVED, s.with_history(-0.5, drift=1.001), 1, "1.001"
    ),
    "single precision, drift off by 0.1%": Case(
        CURVED, s.in_single_precision(s.milstein_with(drift=1.001)), cause="drift is 1.001 times"
    ),
    "single-precision Euler, drift off by 0.1%": Case(
        "gl", s.in_single_precision(s.milstein_with(0.999, second=0)), 0.5, "drift is 0.999 times"
    ),
    "problem built in, diffusion off by 0.1%": Case(
        "gl", s.hard_coded(PROBLEMS["gl"], s.milstein_with(noise=1.001)), cause="diffusion is 1.001"
    ),
    "drift off by 0.1% after 50 steps": Case(
        CURVED, s.switching(50, s.milstein, s.milstein_with(drift=1.001)), cause="drift is 1.001"
    ),
    "a random sign, drift off by 0.1%": Case(
        CURVED, s.roberts(0, drift=1.001), 1, "drift is 1.001"
    ),
    "order 1.5 without areas": Case(ADDITIVE, s.heun("drift"), 1.5),
}
