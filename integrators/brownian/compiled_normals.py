"""The compiled twin of `integrators.brownian.normals`: the same arithmetic, across vector lanes."""

import math

import numpy as np
from numba.extending import register_jitable

from integrators.brownian import normals
from integrators.brownian.normals import (
    BETWEEN_POINTS,
    MIDPOINTS,
    U,
    on_circle,
    random_words,
    squared_radius,
)
from integrators.compiled.native import native
from integrators.inputs import Array

for _function in (normals.philox, normals.polynomial, random_words, squared_radius, on_circle):
    register_jitable(forceinline=True, error_model="numpy")(_function)


@native
def _words_to_normals(even: Array, odd: Array, width: int) -> None:
    """Box–Muller in place, on rows that hold random bits. Short loops pipeline best."""
    for lane in range(width):
        even[lane] = squared_radius(np.float64(even[lane]).view(U))
    for lane in range(width):
        even[lane], odd[lane] = on_circle(even[lane], np.float64(odd[lane]).view(U))


@native
def _draw(even: Array, odd: Array, address: tuple[U, U, U, U], first: int) -> None:
    key, use, pair, component = address
    for lane in range(len(even)):
        a, b = random_words(key, use, pair, component, U(first + lane))
        even[lane], odd[lane] = U(a).view(np.float64), U(b).view(np.float64)
    _words_to_normals(even, odd, len(even))


@native
def draw_bridge(
    even: Array, odd: Array, keys: Array, counts: Array, component: U, width: int
) -> None:
    for lane in range(width):
        pair = U(np.int64(counts[lane]) >> 1)
        a, b = random_words(keys[lane], U(BETWEEN_POINTS), pair, component, U(0))
        even[lane], odd[lane] = U(a).view(np.float64), U(b).view(np.float64)
    _words_to_normals(even, odd, width)


@native
def _fill_bridge(out: Array, keys: Array, counts: Array) -> None:
    for j in range(out.shape[1]):
        draw_bridge(out[0, j], out[1, j], keys, counts, U(j), len(keys))


@native
def _fill(out: Array, key: U, use: int, pair: int, first: int) -> None:
    for k in range(len(out) // 2):
        for j in range(out.shape[1]):
            _draw(out[2 * k, j], out[2 * k + 1, j], (key, U(use), U(pair + k), U(j)), first)


@native
def _split(whole: Array, second: Array, z: Array, scale: float) -> None:
    for lane in range(len(whole)):
        half, wiggle = 0.5 * whole[lane], scale * z[lane]
        whole[lane], second[lane] = half + wiggle, half - wiggle


@native
def _refine(out: Array, span: int, z: Array, address: tuple[U, int, int], h: float) -> None:
    """Every `span`-th row of `out` holds an increment; splits them until every row does."""
    key, node, first = address
    while span > 1:
        for j in range(out.shape[1]):
            for k in range(len(out) // span):
                parity = (node + k) & 1
                if k == 0 or parity == 0:
                    _draw(z[0], z[1], (key, U(MIDPOINTS), U((node + k) >> 1), U(j)), first)
                row = k * span
                _split(out[row, j], out[row + span // 2, j], z[parity], 0.5 * math.sqrt(h))
        span, node, h = span // 2, 2 * node, h / 2


def normal_rows(key: int, use: int, start: int, rows: int, m: int, paths: range) -> Array:
    out = np.empty((2 * ((start + rows + 1) // 2 - start // 2), m, len(paths)))
    _fill(out, U(key), use, start // 2, paths.start)
    return out[start % 2 :][:rows]


def refine(coarse: Array, levels: int, key: int, node: int, h: float, first_path: int) -> Array:
    out = np.empty((len(coarse) << levels, *coarse.shape[1:]))
    out[:: 1 << levels] = coarse
    _refine(out, 1 << levels, np.empty((2, out.shape[2])), (U(key), node, first_path), h)
    return out


def bridge_normals(keys: Array, counts: Array, m: int) -> Array:
    pair = np.empty((2, m, len(keys)))
    _fill_bridge(pair, keys, np.ascontiguousarray(counts))
    return np.where(counts % 2, pair[1], pair[0])
