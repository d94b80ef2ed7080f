"""exp and log as branch-free LLVM code. Calls to the C library would stop the loop vectorising."""

import math
from typing import Any

from llvmlite import ir

DOUBLE, WORD = ir.DoubleType(), ir.IntType(64)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")  # short, so its multiples are exact
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_TAIL = tuple(1 / (2 * k + 1) for k in range(9, 0, -1))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def call(builder: Any, name: str, *operands: Any) -> Any:
    module = builder.module
    signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(operands))
    return builder.call(module.globals.get(name) or ir.Function(module, signature, name), operands)


def _multiply_add(builder: Any, *operands: Any) -> Any:
    values = [DOUBLE(value) if isinstance(value, float) else value for value in operands]
    return call(builder, "llvm.fmuladd.f64", *values)


def _polynomial(builder: Any, series: tuple[float, ...], x: Any) -> Any:
    total = series[0]
    for coefficient in series[1:]:
        total = _multiply_add(builder, total, x, coefficient)
    return total


def _replace(builder: Any, x: Any, comparison: str, bound: float, by: float, value: Any) -> Any:
    """`by` where x compares so with `bound`, else `value`. NaN never compares."""
    return builder.select(builder.fcmp_ordered(comparison, x, DOUBLE(bound)), DOUBLE(by), value)


def exp(builder: Any, x: Any) -> Any:
    x = _replace(builder, x, ">", 710.0, 710.0, x)
    x = _replace(builder, x, "<", -746.0, -746.0, x)
    rounded = _multiply_add(builder, x, 1 / math.log(2), _ROUNDER)
    k = builder.fsub(rounded, DOUBLE(_ROUNDER))
    remainder = _multiply_add(builder, k, -_LN2_LOW, _multiply_add(builder, k, -_LN2_HIGH, x))
    value = _polynomial(builder, _EXP_SERIES, remainder)
    # 2**k in two factors, so that overflow and subnormal results come out right.
    biased = builder.add(builder.bitcast(rounded, WORD), WORD(2046))
    half = builder.lshr(biased, WORD(1))
    for exponent in (half, builder.sub(biased, half)):
        value = builder.fmul(value, builder.bitcast(builder.shl(exponent, WORD(52)), DOUBLE))
    return value


def log(builder: Any, x: Any) -> Any:
    scale = _replace(builder, x, "<", 2.0**-1022, 2.0**54, DOUBLE(1.0))
    bits = builder.bitcast(builder.fmul(x, scale), WORD)
    exponent = builder.ashr(builder.sub(bits, WORD(_ROOT_HALF_BITS)), WORD(52))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, WORD(52))), DOUBLE)
    k = builder.sitofp(builder.trunc(exponent, ir.IntType(32)), DOUBLE)
    k = builder.fsub(k, _replace(builder, x, "<", 2.0**-1022, 54.0, DOUBLE(0.0)))
    # log(1 + f) = 2 atanh(s) = f − s·(f − 2s²·tail), which keeps the exact f in front.
    f = builder.fsub(mantissa, DOUBLE(1.0))
    s = builder.fdiv(f, builder.fadd(mantissa, DOUBLE(1.0)))
    square = builder.fmul(s, s)
    tail = builder.fmul(square, _polynomial(builder, _ATANH_TAIL, square))
    correction = builder.fmul(s, _multiply_add(builder, tail, -2.0, f))
    value = builder.fadd(f, _multiply_add(builder, k, _LN2_LOW, builder.fneg(correction)))
    value = _multiply_add(builder, k, _LN2_HIGH, value)
    value = builder.select(builder.fcmp_ordered("<", x, DOUBLE(math.inf)), value, x)
    value = _replace(builder, x, "==", 0.0, -math.inf, value)
    return _replace(builder, x, "<", 0.0, math.nan, value)
