import numpy as np
import pytest

from integrators import SemilinearSDE, problems
from integrators.flow import commuting_flow
from verification import lemmas
from verification.lemmas.gbm import printed_factor

GL, LV = problems.ginzburg_landau(), problems.lotka_volterra()
SHEAR = np.array([[0.5, 0.6], [0.0, 0.5]])
SHEARED = SemilinearSDE(-SHEAR, [SHEAR], lambda t, x: -x * x * x, x0=[1, -0.5], T=1)


@pytest.mark.parametrize("sde", [GL, SHEARED])
@pytest.mark.parametrize(
    ("number", "rate"), [(1, 0.5), (9, 0.5), (10, 0.5), (11, 1), (12, 1), (13, 1)]
)
def test_rates_hold_and_no_higher_one_does(number, rate, sde):
    lemma = getattr(lemmas, f"lemma_{number}")
    lemma(sde, paths=2000, rng=0).require_pass()
    assert lemma(sde, 2, exponent=rate + 0.25, paths=500, rng=0).verdict == "fail"


@pytest.mark.parametrize("sde", [GL, SHEARED, problems.matrix_gbm()])
@pytest.mark.parametrize("lemma", [lemmas.lemma_1, lemmas.lemma_2])
def test_flow_lemmas_reject_a_wrong_flow(lemma, sde):
    lemma(sde, rng=0).require_pass()
    louder = commuting_flow(sde.A, 1.2 * sde.B)
    assert lemma(sde, flow=louder, rng=0).verdict == "fail"


def test_each_bound_of_lemma_2_can_fail():
    result = lemmas.lemma_2(GL, 2, flow=commuting_flow(GL.A + 8, GL.B), rng=0)
    assert [row[1] for row in result.tables[0].rows] == ["fail"] * 3


def test_the_printed_factor_is_wrong_and_the_corrected_one_right():
    assert printed_factor(GL).verdict == "fail"
    assert printed_factor(GL, corrected=True)


def test_lemma_7_needs_the_drift_at_the_grid_point():
    assert lemmas.lemma_7(SHEARED, paths=300, rng=0)
    assert lemmas.lemma_7(SHEARED, as_printed=True, paths=300, rng=0).verdict == "fail"


@pytest.mark.parametrize("lemma", [lemmas.lemma_3, lemmas.lemma_5])
def test_vacuous_lemmas_are_inconclusive(lemma):
    result = lemma(GL, paths=32, rng=0)
    assert result.verdict == "inconclusive"
    assert f"λ = {49 * np.e**2:.4g}" in result.reason


def test_lemmas_3_and_5_decide_once_lambda_is_small():
    assert lemmas.lemma_3(GL, lam=0.01, rng=0)
    growing = SemilinearSDE(0, 0.1, lambda t, x: x, x0=1, T=1)
    assert lemmas.lemma_3(growing, lam=0.01, rng=0).verdict == "fail"
    assert lemmas.lemma_5(growing, lam=0.01, rng=0)
    opposed = SemilinearSDE(np.zeros((2, 2)), [np.diag([0.3, -0.3])], x0=[1, 0], T=1)
    assert lemmas.lemma_5(opposed, lam=0.01, rng=0).verdict == "fail"


def test_lemma_4_holds_in_one_dimension_only():
    assert lemmas.lemma_4(GL, rng=0)
    opposed = SemilinearSDE(np.zeros((2, 2)), [np.diag([1, -1])], x0=[1, 1], T=1)
    result = lemmas.lemma_4(opposed, rng=0)
    assert result.verdict == "fail"
    # log‖Φ‖ = |ΔW| − h/2, so N steps add up to √(2N/π) − ½.
    assert result.plots[0].series[0].y[-1] == pytest.approx(
        np.sqrt(2 * 4096 / np.pi) - 0.5, rel=0.01
    )
    assert lemmas.lemma_4(LV, rng=0).verdict == "fail"


@pytest.mark.parametrize("statement", [lemmas.theorem_1, lemmas.lemma_8])
def test_moment_statements_need_the_taming(statement):
    statement(GL, 2, rng=0).require_pass()
    assert statement(GL, 2, scheme="ei0", paths=1024, rng=0).verdict == "fail"


def test_lemma_6_rejects_a_solution_without_moments():
    lemmas.lemma_6(GL, 2, rng=0).require_pass()
    leaves_its_domain = SemilinearSDE(0, 1, lambda t, x: -1 - np.sqrt(x), x0=1, T=1)
    assert lemmas.lemma_6(leaves_its_domain, 2, paths=256, rng=0).verdict == "fail"


def test_theorem_2_gives_order_one_and_no_more():
    lemmas.theorem_2(problems.hiv(), 2, paths=256, rng=0).require_pass()
    assert lemmas.theorem_2(GL, 2, exponent=1.5, paths=64, rng=0).verdict == "fail"


def test_nonlinear_noise_is_outside_the_paper():
    with pytest.raises(ValueError, match="no g"):
        lemmas.lemma_1(SemilinearSDE(0, 1, g=lambda t, x: 1, x0=1, T=1))
