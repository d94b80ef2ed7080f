"""The loops over time that feed a kernel. They fit any kernel, so they compile only once."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from integrators.brownian.compiled_normals import draw_bridge
from integrators.brownian.normals import U
from integrators.compiled.native import native
from integrators.engines.adaptive import STEPS, TARGET
from integrators.inputs import Array

Launch = tuple[int, Array, Array]  # a kernel's address, its work rows and its shared numbers


@intrinsic
def _invoke(context: Any, address: Any, rows: Any, shared: Any, width: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (1, 2)
        ] + [arguments[3]]
        kernel = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(builder.inttoptr(arguments[0], kernel.as_pointer()), operands)
        return context.get_dummy_value()

    return types.void(types.int64, rows, shared, types.int64), generate


@native
def _copy(target: Array, source: Array, width: int) -> None:
    for lane in range(width):
        target[lane] = source[lane]


@native
def fixed_steps(launch: Launch, dW: Array, t0: float, n: int, every: int, saved: Array) -> None:
    """Steps n, n + 1, … Rows hold the state, then the increment; `shared` starts with t and h."""
    kernel, rows, shared = launch
    steps, m, width = dW.shape
    d = len(rows) - m
    for k in range(steps):
        for j in range(m):
            _copy(rows[d + j], dW[k, j], width)
        shared[0] = t0 + (n + k) * shared[1]
        _invoke(kernel, rows, shared, width)
        if every and (n + k + 1) % every == 0:
            for i in range(d):
                _copy(saved[(n + k + 1) // every, i], rows[i], width)


@native
def adaptive_steps(
    launch: Launch, chunk: tuple[Array, Array, Array], W: Array, dW: Array, start: int
) -> None:
    """Takes every step that ends in the block `dW`. W[0] is W at its start, before and after.

    Rows hold the record, then: ready, cell, W at its left and right, a normal, the next normal.
    `chunk` is the paths' record, their bridge keys, and three scratch rows of uint64.
    """
    kernel, rows, shared = launch
    record, keys, lanes = chunk
    cells, m, paths = dW.shape
    size, end = len(record), start + cells
    left, right, z, spare = size + 2, size + 2 + m, size + 2 + 2 * m, size + 2 + 3 * m
    for k in range(cells):
        for j in range(m):
            before, increment, after = W[k, j], dW[k, j], W[k + 1, j]
            for lane in range(paths):
                after[lane] = before[lane] + increment[lane]

    for row in range(size):
        _copy(rows[row], record[row], paths)
    owners, live_keys, offsets, width = lanes[0], lanes[1], lanes[2], paths
    for lane in range(paths):
        owners[lane], live_keys[lane] = lane, keys[lane]
    targets, counts, ready, cell = rows[TARGET], rows[STEPS], rows[size], rows[size + 1]
    flat = W.reshape(W.size)
    while True:
        for lane in range(width - 1, -1, -1):  # retire lanes, so that none idles in a vector
            if targets[lane] > end:
                width -= 1
                for row in range(size):
                    record[row, owners[lane]] = rows[row, lane]
                    rows[row, lane] = rows[row, width]
                owners[lane], live_keys[lane] = owners[width], live_keys[width]
        if width == 0:
            break
        for j in range(m):
            draw_bridge(rows[z + j], rows[spare + j], live_keys, counts, U(j), width)
        for parity in range(2):  # normals come in pairs: one for an even step, one for an odd
            for lane in range(width):
                ready[lane] = (targets[lane] <= end) & (np.int64(counts[lane]) & 1 == parity)
                index = math.ceil(min(targets[lane], end)) - 1
                cell[lane] = index
                offsets[lane] = U((index - start) * m * paths) + owners[lane]
            for j in range(m):
                lefts, rights = rows[left + j], rows[right + j]
                for lane in range(width):
                    lefts[lane] = flat[offsets[lane] + U(j * paths)]
                    rights[lane] = flat[offsets[lane] + U((m + j) * paths)]
                if parity:
                    _copy(rows[z + j], rows[spare + j], width)
            _invoke(kernel, rows, shared, width)
    for j in range(m):
        _copy(W[0, j], W[cells, j], paths)
