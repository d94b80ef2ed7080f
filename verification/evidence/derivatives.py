"""Derivatives of a drift by central differences, with steps that follow the size of the state."""

from collections.abc import Callable

import numpy as np

from integrators.internal import Array

Map = Callable[[Array], Array]


def jacobian(function: Map, x: Array, step: float = 1e-5, floor: float = 1e-2) -> Array:
    """∂function/∂x[k] on a new axis before the paths."""
    columns = []
    for k in range(len(x)):
        move = np.zeros_like(x)
        move[k] = step * (np.abs(x[k]) + floor)
        columns.append((function(x + move) - function(x - move)) / (2 * move[k]))
    return np.stack(columns, axis=-2)


def hessian(function: Map, x: Array, floor: float = 1e-2) -> Array:
    return jacobian(lambda y: jacobian(function, y, 1e-3, floor), x, 1e-3, floor)
