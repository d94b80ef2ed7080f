"""Turns a traced Program into a Numba function that maps it over lanes of paths.

A kernel reads its inputs from rows of one buffer and overwrites the leading rows with its
outputs. The rows are a fixed distance apart, which lets LLVM vectorise without alias checks.
No fast-math flag is set, so NaN and overflow behave as in NumPy.
"""

from functools import lru_cache
from typing import Any

from llvmlite import ir
from numba import cfunc, types
from numba.core import cgutils
from numba.extending import intrinsic

from integrators.compiled import STRIDE, elementary
from integrators.compiled.elementary import DOUBLE, WORD
from integrators.compiled.program import COMPARISONS, LIBRARY, Program

_INTERLEAVED = 4  # vectors in flight, about the latency of one multiply-add in cycles
_KEPT_KERNELS = 256  # more than an audit compiles
_ARITHMETIC = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negative": "fneg",
}
_CALLS = LIBRARY | {"absolute": "llvm.fabs.f64", "power": "llvm.pow.f64"}
_CALLS |= {name: f"llvm.{name}.f64" for name in ("sqrt", "sin", "cos", "floor", "ceil")}


def _emit(builder: Any, name: str, operands: list[Any]) -> Any:
    if name in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[name])(*operands)
    if name in COMPARISONS:
        compare = builder.fcmp_unordered if name == "not_equal" else builder.fcmp_ordered
        return builder.select(compare(COMPARISONS[name], *operands), DOUBLE(1.0), DOUBLE(0.0))
    if name == "where":
        return builder.select(builder.fcmp_unordered("!=", operands[0], DOUBLE(0.0)), *operands[1:])
    if name in ("exp", "log"):
        return getattr(elementary, name)(builder, *operands)
    return elementary.call(builder, _CALLS[name], *operands)


def _emit_loop(builder: Any, program: Program, rows: Any, shared: Any, width: Any) -> None:
    values: dict[int, Any] = {}
    for index, (name, *operands) in enumerate(program.operations):  # what all paths share
        if name == "shared":
            values[index] = builder.load(builder.gep(shared, [WORD(operands[0])]))
        elif name != "row" and all(operand in values for operand in operands):
            values[index] = _emit(builder, name, [values[operand] for operand in operands])

    with cgutils.for_range(builder, width) as loop:

        def cell(row: int) -> Any:
            return builder.gep(rows, [builder.add(loop.index, WORD(row * STRIDE))], inbounds=True)

        for index, (name, *operands) in enumerate(program.operations):
            if name == "row":
                values[index] = builder.load(cell(operands[0]))
            elif index not in values:
                values[index] = _emit(builder, name, [values[operand] for operand in operands])
        for row, output in enumerate(program.outputs):
            builder.store(values[output], cell(row))
    _interleave(builder.module, builder.function.blocks[-2].terminator, _INTERLEAVED)


def _interleave(module: Any, back_edge: Any, count: int) -> None:
    """Has LLVM work on several vectors at once: a step is one long chain of dependent results."""
    hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(count)])
    loop = module.add_metadata([hint, hint])
    loop.operands = (loop, hint)  # LLVM wants a loop's node to name itself first
    back_edge.set_metadata("llvm.loop", loop)


@lru_cache(maxsize=_KEPT_KERNELS)
def compile_program(program: Program) -> Any:
    """The C function `kernel(rows, shared, width)`."""
    pointer = types.CPointer(types.float64)
    signature = types.void(pointer, pointer, types.int64)

    @intrinsic
    def lanes(context: Any, rows: Any, shared: Any, width: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            _emit_loop(builder, program, *arguments)
            return context.get_dummy_value()

        return signature, generate

    return cfunc(signature)(lambda rows, shared, width: lanes(rows, shared, width))
