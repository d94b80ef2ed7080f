"""Differences of a diffusion follow the units and the precision that it is written in."""

import numpy as np
import pytest

from integrators import SDE


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_derivative_does_not_depend_on_the_unit(unit):
    sde = SDE(lambda t, x: -x, lambda t, x: unit * np.cos(x / unit), unit, 1)
    z = np.array([[0.0, 0.3, 1.0]])
    found = sde.ito_correction(0, unit * z) / unit
    np.testing.assert_allclose(found, -np.sin(2 * z) / 4, atol=1e-7)


def test_single_precision_gets_longer_differences():
    sde = SDE(lambda t, x: -x, lambda t, x: np.cos(x.astype("f4")), 1, 1)
    z = np.array([[0.3, 1.0]])
    np.testing.assert_allclose(sde.ito_correction(0, z), -np.sin(2 * z) / 4, atol=2e-4)


def test_curvature_far_from_the_origin_is_not_taken_for_rounding():
    sde = SDE(lambda t, x: 0, lambda t, x: np.cos(x), 1e4, 1)
    z = np.array([[1e4, 1e4 + 1]])
    np.testing.assert_allclose(sde.ito_correction(0, z), -np.sin(2 * z) / 4, atol=1e-3)
