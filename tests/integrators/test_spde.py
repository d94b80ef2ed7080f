import numpy as np
import pytest
from scipy.linalg import expm

from integrators import SemilinearSDE, problems, solve

MODES = 6
J = np.arange(1, MODES + 1)
SINES = np.sqrt(2) * np.sin(np.pi * np.outer(J, J) / (MODES + 1))


def dense_operators(epsilon, beta):
    A = SINES @ np.diag(1 - epsilon * (np.pi * J) ** 2) @ np.linalg.inv(SINES)
    return A, np.array([np.diag(beta * SINES[:, j - 1] / j) for j in J])


def test_second_moment_of_the_linear_equation():
    A, B = dense_operators(epsilon=0.02, beta=0.4)
    identity, inverse = np.eye(MODES), np.linalg.inv(SINES)
    sde = problems.reaction_diffusion(beta=0.4, gamma=0, epsilon=0.02, modes=MODES)

    def exact(noises):
        generator = np.kron(A, identity) + np.kron(identity, A) + sum(np.kron(b, b) for b in noises)
        moments = (expm(generator) @ np.kron(sde.x0, sde.x0)).reshape(MODES, MODES)
        return np.diag(inverse @ moments @ inverse.T)

    # The splitting biases mode j by about επ²j²h, at most 0.7%; the margin is 3% or more.
    squares = (inverse @ solve(sde, "tamed_ei0", steps=1024, paths=20000, rng=0).final) ** 2
    margin = 4.5 * squares.std(axis=1) / np.sqrt(20000)
    assert (np.abs(squares.mean(axis=1) - exact(B)) < margin).all()
    # Keeping only the diagonal of each operator in sine space is another equation.
    truncated = [SINES @ np.diag(np.diag(inverse @ b @ SINES)) @ inverse for b in B]
    assert (np.abs(squares.mean(axis=1) - exact(truncated)) > margin).any()


def test_one_sine_mode_decays_at_the_rate_of_the_continuum():
    sde = problems.reaction_diffusion(beta=0, gamma=0, epsilon=0.3)
    final = solve(sde, "etd", steps=3, rng=0).final
    np.testing.assert_allclose(final[:, 0], np.exp(1 - 0.3 * np.pi**2) * sde.x0, rtol=1e-9)
    assert sde.norm(sde.x0) == pytest.approx(np.sqrt(0.5))


@pytest.mark.parametrize("scheme", ["ei0", "milstein"])
def test_pointwise_shortcuts_match_the_dense_equation(scheme):
    A, B = dense_operators(epsilon=0.01, beta=0.7)
    sde = problems.reaction_diffusion(0.5, 0.7, 0.25, modes=MODES)
    dense = SemilinearSDE(
        A,
        B,
        lambda t, u: -0.25 * u**3,
        g=lambda t, u: (0.5 * (1 - u) / (1 + u**2))[:, None] * (SINES / J)[:, :, None],
        x0=sde.x0,
        T=1,
        split=True,
    )
    ours, expected = (solve(p, scheme, steps=32, paths=5, rng=0).final for p in (sde, dense))
    np.testing.assert_allclose(ours, expected, rtol=1e-7)
