import mpmath
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from integrators import SemilinearSDE, solve

S = np.array([[1.0, 0.4, -0.3], [0.2, 1.0, 0.5], [-0.6, 0.1, 1.0]])
N = np.eye(3, k=1)


def similar(*matrices):
    return [S @ matrix @ np.linalg.inv(S) for matrix in matrices]


def spiral(a, b, c):
    return block_diag([[a, b], [-b, a]], c)


def nearly_defective(gap):
    M = np.array([[0.5, 1.0], [0.0, 0.5 + gap]])
    return [-M, M @ M]


FAMILIES = {
    "diagonal": ("diagonal", [np.diag([-1.0, 2, 0]), np.diag([1.0, 0, 3]), np.diag([0, 0.5, 1])]),
    "similar": ("diagonalisable", similar(np.diag([-1.0, 2, 0]), np.diag([1.0, 0.3, -1]))),
    "complex": ("diagonalisable", similar(spiral(-1, 3, 1), spiral(0.2, -1, 0), spiral(1, 0, 2))),
    "repeated": ("diagonalisable", similar(np.diag([1.0, 1, 2]), np.diag([3.0, 3, -1]))),
    "only jointly simple": ("diagonalisable", similar(np.diag([1.0, 1, 2]), np.diag([0.0, 1, 1]))),
    "jordan": ("general", similar(N - np.eye(3), 0.5 * np.eye(3) + N @ N, N)),
    "ill-conditioned": ("general", nearly_defective(1e-7)),
    "moderately conditioned": ("diagonalisable", nearly_defective(1e-2)),
}


@pytest.mark.parametrize("h", [1e-3, 0.7])
@pytest.mark.parametrize("name", FAMILIES)
def test_flow_and_inverse_match_expm(name, h):
    kind, (A, *B) = FAMILIES[name]
    rng = np.random.default_rng(0)
    x, dW = rng.normal(size=(len(A), 9)), np.sqrt(h) * rng.normal(size=(len(B), 9))
    flow = SemilinearSDE(A, B, x0=x, T=1).flow
    assert flow.kind == kind
    for k in range(9):
        exponent = A * h + sum(b * w - b @ b * h / 2 for b, w in zip(B, dW[:, k], strict=True))
        for ours, sign in ((flow(h, dW, x), 1), (flow.inverse(h, dW, x), -1)):
            expected = expm(sign * exponent) @ x[:, k]
            assert np.linalg.norm(ours[:, k] - expected) <= 1e-10 * np.linalg.norm(expected)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
def test_noncommuting_matrices_are_refused_at_any_scale(scale):
    sde = SemilinearSDE(scale * N, [np.eye(3), N.T], x0=np.ones(3), T=1)
    with pytest.raises(ValueError, match=r"A and B\[1\] do not commute.*norm"):
        solve(sde, "tamed_ei0", steps=4)
    assert solve(sde, "euler", steps=4, rng=0).final.shape == (3, 1)
    A, B = similar(np.diag([1.0, 2, 3]), np.diag([3.0, 1, 2]))
    assert SemilinearSDE(scale * A, [B], x0=np.ones(3), T=1).has_flow


def test_split_flow_is_the_semigroup_after_the_noise():
    A, B, x, dW = N - N.T - np.eye(3), np.diag([1.0, 2, 3]), np.ones((3, 1)), np.array([[0.3]])
    flow = SemilinearSDE(A, [B], x0=x, T=1, split=True).flow
    expected = expm(0.1 * A) @ expm(0.3 * B - 0.05 * B @ B) @ x
    for h in (0.1, np.array([0.1])):
        np.testing.assert_allclose(flow(h, dW, x), expected, rtol=1e-12)
        np.testing.assert_allclose(flow.inverse(h, dW, expected), x, rtol=1e-12)


@pytest.mark.parametrize("h", [12.0, 60.0])
def test_long_steps_match_high_precision(h):
    A, B, _ = FAMILIES["jordan"][1]
    ours = SemilinearSDE(A, [B], x0=np.ones(3), T=1).flow.matrices(h, np.ones((1, 1)), 3)[:, :, 0]
    with mpmath.workdps(60):
        expected = np.array(mpmath.expm(mpmath.matrix(A * h + B - B @ B * h / 2)).tolist(), float)
    assert np.linalg.norm(ours - expected) <= 1e-10 * np.linalg.norm(expected)
