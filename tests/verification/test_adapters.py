import numpy as np
import pytest

from benchmarks.catalogue import PROBLEMS
from integrators import SDE, BrownianPaths, solve
from verification import strong_order
from verification.adapters import diffrax_solver, sdeint_solver, torchsde_solver

pytestmark = pytest.mark.adapters


def of_diffrax(name):
    import diffrax

    return diffrax_solver(getattr(diffrax, name)())


@pytest.mark.parametrize(
    "solver",
    [
        lambda: of_diffrax("Euler"),
        lambda: torchsde_solver("euler"),
        lambda: sdeint_solver("itoEuler"),
    ],
)
@pytest.mark.parametrize("problem", ["additive_d2_m3", "stratonovich_in_time", "unlike_diagonal"])
def test_each_library_follows_our_increments_on_an_awkward_grid(solver, problem):
    sde, solver = PROBLEMS[problem], solver()
    for steps in (3, 49, 70):
        dW = BrownianPaths(
            steps=steps, paths=3, m=sde.m, duration=sde.T - sde.t0, rng=0
        ).increments()
        np.testing.assert_allclose(solver(sde, dW), solve(sde, "euler", dW=dW).final, rtol=1e-8)


@pytest.mark.parametrize(
    ("solver", "problem", "order"),
    [
        (lambda: of_diffrax("Heun"), "curved_scalar", 1),
        (lambda: of_diffrax("ItoMilstein"), "commutative_sheared", 1),
        (lambda: of_diffrax("ShARK"), "additive_d2_m3", 1.5),
        (lambda: torchsde_solver("euler"), "noncommutative", 0.5),
        (lambda: torchsde_solver("milstein", calculus="stratonovich"), "unlike_diagonal", 1),
        (lambda: torchsde_solver("srk"), "curved_scalar", 1.5),
        (lambda: sdeint_solver("itoSRI2"), "unsymmetric_scalar", 1),
    ],
)
def test_documented_orders_hold(solver, problem, order):
    solver = solver()
    options = {"steps": [16, 32, 64, 128, 256], "paths": solver.paths or 256, "rng": 0}
    strong_order(PROBLEMS[problem], solver, order, **options).require_pass()


@pytest.mark.parametrize(
    "solver",
    [
        lambda: of_diffrax("Euler"),
        lambda: torchsde_solver("euler"),
        lambda: sdeint_solver("itoEuler"),
    ],
)
def test_euler_is_not_milstein(solver):
    result = strong_order(PROBLEMS["gbm"], solver(), 1, steps=[8, 16, 32], paths=32, rng=0)
    assert "second-order noise term" in result.diagnosis


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="Did you mean 'milstein'"):
        torchsde_solver("milsten")
    with pytest.raises(ValueError, match="calculus="):
        of_diffrax("Tsit5")
    table = SDE(lambda t, x: np.interp(x, [0, 1], [1, 0]), lambda t, x: 1, 1, 1)
    with pytest.raises(ValueError, match="cannot be carried"):
        torchsde_solver("euler")(table, np.zeros((2, 1, 1)))


def test_the_transposed_jacobian_in_torchsde_is_found_and_reproduced_without_us():
    import torchsde

    from benchmarks.torchsde_faults import B, rmse

    if torchsde.__version__ != "0.2.6":
        pytest.skip("the fault is recorded for torchsde 0.2.6")
    options = {"steps": [16, 32, 64], "paths": 64, "rng": 0}
    result = strong_order(PROBLEMS["unsymmetric_scalar"], torchsde_solver("milstein"), 1, **options)
    assert result.verdict == "fail"
    assert (
        rmse("ito", lambda t, y: (y @ B.T)[..., None], lambda y, W: y + y @ B.T * W, [1, 1])[-1]
        > 0.01
    )
