"""The standard models against formulas written out here."""

import math

import cloudpickle
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from integrators import problems, solve

NAMES = ["ornstein_uhlenbeck", "gbm", "cir", "heston", "double_well", "langevin", "lorenz"]
HARMONIC = {"quartic": 0, "mass": 2.0, "temperature": 0.7, "x0": (1.0, -0.5), "T": 1.5}


@pytest.mark.parametrize(
    ("name", "parameters", "x", "drift", "diffusion"),
    [
        ("ornstein_uhlenbeck", {"kappa": 2, "theta": 3, "sigma": 0.5}, [1], [4], [[0.5]]),
        ("gbm", {"mu": 0.1, "sigma": 0.3}, [2], [0.2], [[0.6]]),
        ("cir", {"kappa": 2, "theta": 1, "sigma": 3}, [4], [-6], [[6]]),
        ("cir", {"kappa": 2, "theta": 1, "sigma": 3}, [-1], [4], [[0]]),
        (
            "heston",
            {"mu": 0.1, "kappa": 2, "theta": 1, "sigma": 5, "rho": -0.6},
            [10, 4],
            [1, -6],
            [[20, 0], [-6, 8]],
        ),
        ("double_well", {"a": 3, "b": 2, "sigma": 0.5}, [2], [-10], [[0.5]]),
        (
            "langevin",
            {"stiffness": 3, "quartic": 2, "friction": 0.5, "temperature": 9, "mass": 4},
            [2, 6],
            [1.5, -25],
            [[0], [6]],
        ),
        ("lorenz", {"beta": 3, "noise": 2}, [1, 2, 3], [10, 23, -7], 2 * np.eye(3)),
    ],
)
def test_coefficients(name, parameters, x, drift, diffusion):
    sde, state = getattr(problems, name)(**parameters), np.array(x, float)[:, None]
    np.testing.assert_allclose(sde.drift(0.0, state)[:, 0], drift)
    np.testing.assert_allclose(sde.diffusion(0.0, state)[..., 0], diffusion)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scheme", ["euler", "tamed_ei0"])
def test_the_engines_agree(name, scheme):
    sde = getattr(problems, name)()
    plain, compiled = (
        solve(sde, scheme, steps=128, paths=8, rng=0, engine=engine).final
        for engine in ("numpy", "compiled")
    )
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(compiled, plain, rtol=1e-9)


def test_noise_classes():
    assert [getattr(problems, name)().noise_class for name in NAMES] == [
        *("additive", "scalar", "scalar", "noncommutative"),
        *["additive"] * 3,
    ]


def test_the_root_s_derivative_is_exact_up_to_zero():
    x = np.array([[-1.0, 0.0, 1e-14, 2.0]])
    sde = problems.cir(sigma=2)
    np.testing.assert_allclose(sde.ito_correction(0.0, x), [[0, 0, 1, 1]])
    plain, compiled = (
        solve(sde, "milstein", steps=32, paths=8, rng=0, engine=engine).final
        for engine in ("numpy", "compiled")
    )
    np.testing.assert_allclose(compiled, plain, rtol=1e-9)
    # Heston's correction is (S(V + ρσ/2)/2, σ²/4).
    correction = problems.heston(sigma=2, rho=-0.5).ito_correction(0.0, np.array([[10.0], [4.0]]))
    np.testing.assert_allclose(correction[:, 0], [17.5, 1])


@pytest.mark.parametrize(
    "sde",
    [
        problems.ornstein_uhlenbeck(kappa=2, theta=-1, sigma=0.5, T=1.5),
        problems.gbm(mu=0.3, sigma=0.5, x0=2),
        problems.langevin(stiffness=3, **HARMONIC),
        problems.langevin(stiffness=0.5, friction=3, **HARMONIC),
        problems.langevin(stiffness=2, friction=2, **HARMONIC),
        problems.langevin(stiffness=0, **HARMONIC),
    ],
    ids=["ou", "gbm", "underdamped", "overdamped", "critical", "free"],
)
def test_closed_forms_solve_the_equation_along_a_smooth_path(sde):
    """Along W = sin 3t, a solution obeys the Stratonovich equation as an ODE."""
    integrand, x0 = sde.exact.noise_integrand, sde.x0[:, None]

    def rates(t, y):
        x, speed = y[: sde.d, None], 3 * math.cos(3 * t)
        move = sde.stratonovich_drift(t, x) + sde.diffusion(t, x)[:, 0] * speed
        total = integrand(t, np.array([[math.sin(3 * t)]]))[:, 0] * speed if integrand else 0 * x
        return np.concatenate([move, total])[:, 0]

    end = solve_ivp(rates, (0, sde.T), [*sde.x0, *0 * sde.x0], "DOP853", rtol=1e-12, atol=1e-12).y
    value = sde.exact(sde.T, np.array([[math.sin(3 * sde.T)]]), x0, end[sde.d :, -1:])
    np.testing.assert_allclose(value, end[: sde.d, -1:], rtol=1e-8)


def integrate(rates, start, T):
    return solve_ivp(lambda t, y: rates(*y), (0, T), start, rtol=1e-11, atol=1e-13).y[:, -1]


@pytest.mark.parametrize(
    ("sde", "drift", "variance"),
    [
        (problems.ornstein_uhlenbeck(kappa=2, theta=3, sigma=0.5, T=0.7), (6, -2), (0.25, 0, 0)),
        (problems.gbm(mu=0.3, sigma=0.5, x0=2, T=1.5), (0, 0.3), (0, 0, 0.25)),
        (problems.cir(kappa=2, theta=0.5, sigma=0.5, x0=1, T=0.7), (1, -2), (0, 0.25, 0)),
        (problems.cir(kappa=2, theta=0.5, sigma=3, x0=0, T=0.7), (1, -2), (0, 9, 0)),
    ],
    ids=["ou", "gbm", "cir", "cir-from-zero"],
)
def test_laws_obey_the_moment_equations(sde, drift, variance):
    """The drift and the squared diffusion are given by their polynomial coefficients."""

    def rates(*m):
        return [
            sum(n * a * m[n - 1 + k] for k, a in enumerate(drift) if n)
            + sum(n * (n - 1) / 2 * b * m[n - 2 + k] for k, b in enumerate(variance) if n > 1)
            for n in range(4)
        ]

    wanted = integrate(rates, sde.x0[0] ** np.arange(4), sde.T)
    np.testing.assert_allclose([sde.law.moment(n) for n in (1, 2, 3)], wanted[1:], rtol=1e-7)


def test_the_harmonic_langevin_law():
    def rates(q, p, qq, qp, pp):
        return [p / 2, -3 * q - p, qp, pp / 2 - 3 * qq - qp, -6 * qp - 2 * pp + 2 * 2 * 0.7]

    q, p, qq, _, pp = integrate(rates, [1, -0.5, 0, 0, 0], 1.5)
    law = problems.langevin(stiffness=3, **HARMONIC).law
    np.testing.assert_allclose([part.stats() for part in law], [[q, qq], [p, pp]], rtol=1e-7)
    settled = problems.langevin(stiffness=3, **HARMONIC | {"T": 1000})
    assert settled.exact is None
    np.testing.assert_allclose([part.var() for part in settled.law], [0.7 / 3, 0.7 * 2])


def test_where_there_is_no_law():
    sde = problems.cir()
    assert sde.restarted(0.2, 0.5, 1).law is None
    assert cloudpickle.loads(cloudpickle.dumps(sde)).law.mean() == pytest.approx(0.09)
    assert problems.gbm(x0=[[1, 2]]).law is None
    assert problems.ornstein_uhlenbeck(sigma=0).law is None
    assert [getattr(problems, name)().law for name in NAMES[3:]] == [None] * 4
    stiff = problems.ornstein_uhlenbeck(kappa=1e4)
    assert stiff.exact is None
    assert stiff.law.var() == pytest.approx(1 / 2e4)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("ornstein_uhlenbeck", {"kappa": 0}, "kappa"),
        ("gbm", {"sigma": -1}, "sigma cannot be negative"),
        ("gbm", {"x0": 0}, "x0 must be positive"),
        ("cir", {"x0": -0.1}, "x0 cannot be negative"),
        ("cir", {"theta": math.nan}, "theta"),
        ("heston", {"rho": 1.2}, "rho is a correlation"),
        ("heston", {"x0": (100, -1)}, "the variance"),
        ("heston", {"x0": 100}, r"x0 must hold \(S, V\)"),
        ("double_well", {"b": -1}, "b must"),
        ("langevin", {"temperature": -1}, "temperature"),
        ("lorenz", {"T": 0}, "T must"),
    ],
)
def test_bad_parameters_are_named(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        getattr(problems, name)(**parameters)
