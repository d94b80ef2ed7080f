import numpy as np
import pytest
from scipy.linalg import expm

from integrators import SDE, BrownianPaths, SemilinearSDE, get_scheme, problems, solve

A, B = np.diag([-1.0, 0.5]), np.array([np.diag([0.7, 0.2]), np.diag([0.0, -0.4])])
X, H, DW, T0 = np.array([3.0, -2.0]), 0.1, np.array([0.3, -0.2]), 0.5


def F(t, x):
    return t - x**3


def tame(v):
    return v / (1 + H * np.linalg.norm(v))


def by_hand():
    phi = expm((A - (B[0] @ B[0] + B[1] @ B[1]) / 2) * H + B[0] * DW[0] + B[1] * DW[1])

    def kick(x):
        return sum(B[i] @ x * DW[i] for i in range(2))

    def M(x):
        pairs = np.ndindex(2, 2)
        return sum(B[j] @ B[i] @ x * (DW[i] * DW[j] - H * (i == j)) for i, j in pairs) / 2

    f, p = A @ X + F(T0, X), X * H**-0.25 / np.linalg.norm(X)
    explicit, implicit = H * tame(F(T0, X)), np.linalg.inv(np.eye(2) - H * A)
    phi1 = np.linalg.solve(H * A, expm(H * A) - np.eye(2))
    return {
        "ei0": phi @ (X + H * F(T0, X)),
        "tamed_ei0": phi @ (X + explicit),
        "euler": X + H * f + kick(X),
        "tamed_euler": X + H * tame(f) + kick(X),
        "milstein": X + H * f + kick(X) + M(X),
        "tamed_milstein": X + H * tame(f) + kick(X) + M(X),
        "projected_milstein": p + H * (A @ p + F(T0, p)) + kick(p) + M(p),
        "semi_implicit_euler": implicit @ (X + explicit + kick(X)),
        "semi_implicit_milstein": implicit @ (X + explicit + kick(X) + M(X)),
        "etd": expm(H * A) @ (X + kick(X)) + phi1 @ explicit,
        "exponential_milstein": expm(H * A) @ (X + explicit + kick(X) + M(X)),
    }


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
@pytest.mark.parametrize(("name", "expected"), by_hand().items())
def test_one_step_matches_the_formula(name, expected, engine):
    sde = SemilinearSDE(A, B, F, x0=X, t0=T0, T=T0 + H)
    final = solve(sde, name, dW=DW.reshape(1, 2, 1), engine=engine).final
    np.testing.assert_allclose(final[:, 0], expected, rtol=1e-12)


def test_ei0_with_nonlinear_noise_tames_only_F():
    sde = SemilinearSDE(-1, 0.5, F, g=lambda t, x: np.cos(x), x0=3, T=H)
    bracket = 3 + H * tame(F(0, 3.0)) + np.cos(3) * (0.3 - H * 0.5)
    expected = np.exp(-1.125 * H + 0.15) * bracket
    assert solve(sde, "tamed_ei0", dW=[[[0.3]]]).final.item() == pytest.approx(expected, rel=1e-13)
    assert get_scheme("tamed_ei0").order(sde) == 0.5


def test_milstein_with_and_without_a_jacobian():
    def step(**options):
        sde = SDE(lambda t, x: (0, 0), lambda t, x: [[x[1] ** 2], [x[0]]], X, H, **options)
        return solve(sde, "milstein", dW=[[[0.5]]]).final[:, 0]

    expected = X + 0.5 * np.array([4, 3]) + np.array([-12, 4]) * (0.25 - H) / 2
    np.testing.assert_allclose(step(), expected, rtol=1e-9)
    jacobian = lambda t, x: [[[0, 2 * x[1]]], [[1, 0]]]  # noqa: E731
    np.testing.assert_allclose(step(jacobian=jacobian), expected, rtol=1e-15)


def test_unsuitable_schemes_are_refused():
    sde = SDE(lambda t, x: -x, lambda t, x: [[x[1], 0], [0, x[0]]], [1, 2], 1)
    with pytest.raises(ValueError, match=r"commutative noise.*\(0, 1\)"):
        solve(sde, "tamed_milstein", steps=4)
    with pytest.raises(ValueError, match="needs a SemilinearSDE"):
        solve(sde, "ei0", steps=4)
    with pytest.raises(ValueError, match="Did you mean 'tamed_ei0'"):
        solve(sde, "tamed_eio", steps=4)


def test_adaptive_steps_follow_the_rule_and_end_on_T():
    sde = problems.ginzburg_landau(x0=[[0.5, 3.0, 9.0]], T=0.7)
    run = solve(sde, get_scheme("adaptive_ei0", rho=4), steps=16, rng=0, trajectory=True)
    assert (run.times[-1] == 0.7).all()
    assert run.backstop_counts[2] > 0
    for path, count in enumerate(run.step_counts):
        size = np.abs(run.trajectory[:count, 0, path])
        rule = np.maximum(0.7 / 64, np.minimum(0.7 / 16, 0.7 / 16 / size))
        taken = np.diff(run.times[: count + 1, path])
        np.testing.assert_allclose(taken[:-1], rule[:-1])
        assert 0 < taken[-1] <= rule[-1] * (1 + 1e-9)
        assert run.backstop_counts[path] == (size >= 4).sum()


def test_adaptive_is_the_plain_scheme_when_small_and_the_tamed_one_when_held():
    dW = BrownianPaths(steps=32, paths=6, rng=0).increments()
    small, large = problems.ginzburg_landau(x0=0.01), problems.ginzburg_landau(x0=5)
    for sde, adaptive, fixed in [
        (small, "adaptive_ei0", "ei0"),
        (large, get_scheme("ei0", rho=1), "tamed_ei0"),
    ]:
        np.testing.assert_allclose(
            solve(sde, adaptive, dW=dW).final, solve(sde, fixed, dW=dW).final
        )


def test_adaptive_steps_see_brownian_increments_between_grid_points():
    sde = SemilinearSDE(0, 0, g=lambda t, x: 1e-6, x0=3.7, T=1)
    run = solve(sde, "adaptive_ei0", steps=2, paths=20000, rng=0, trajectory=True)
    z = 1e6 * np.diff(run.trajectory[:, 0], axis=0) / np.sqrt(np.diff(run.times, axis=0))
    assert np.abs(z @ z.T / 20000 - np.eye(8)).max() < 5 * np.sqrt(2 / 20000)


def test_interpolant_between_grid_points():
    sde, dW = problems.ginzburg_landau(x0=2.0), BrownianPaths(steps=8, paths=3, rng=0).increments()
    run = solve(sde, "tamed_ei0", dW=dW, interpolate=4)
    grid = solve(sde, "tamed_ei0", dW=dW, steps=2, trajectory=True).trajectory
    np.testing.assert_allclose(run.trajectory[::4], grid)
    y = grid[1]
    expected = np.exp(-3 / 8 + np.sqrt(2) * dW[4:7].sum(axis=0)) * (
        y - 3 / 8 * y**3 / (1 + y**3 / 2)
    )
    np.testing.assert_allclose(run.trajectory[7], expected)
    assert run.times[7] == 7 / 8
