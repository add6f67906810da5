"""Small numerical kernels that the learners share."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pbco_dist.core.jit import Floats, jit

F32 = np.float32


@jit(reorder=True)
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@jit
def total(values: Floats) -> float:
    """A sum in index order, so that it does not depend on who computed which part."""
    result = 0.0
    for value in values:
        result += value
    return result


@jit
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    for i in range(source.size):
        target[i] += factor * source[i]


@jit
def set_scaled(target: Floats, factor: float, source: Floats) -> None:
    for i in range(source.size):
        target[i] = factor * source[i]


@jit
def fill(target: Floats, value: float) -> None:
    for i in range(target.size):
        target[i] = value


@jit
def clip(value: float, bound: float) -> float:
    """`value` within ±`bound`. NaN stays NaN, so that the referee sees it."""
    return bound if value > bound else -bound if value < -bound else value


@intrinsic
def multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c in float32, rounded alike in vector and scalar code."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        single = ir.FloatType()
        kind = ir.FunctionType(single, [single] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [single], kind), values)

    return types.float32(types.float32, types.float32, types.float32), generate


@intrinsic
def _power_of_two(_context: Any, rounded: Any) -> Any:
    """2^n, where the low bits of `rounded` hold n + 127."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(32))
        return builder.bitcast(builder.shl(bits, ir.Constant(ir.IntType(32), 23)), ir.FloatType())

    return types.float32(types.float32), generate


_fma: Any = multiply_add
_scale: Any = _power_of_two
_ROUNDER = F32(1.5 * 2**23 + 127)


@jit
def exp_near_zero(x: np.float32) -> np.float32:
    """e^x to float32 precision for |x| ≤ 1/32."""
    return _fma(_fma(_fma(F32(1 / 6), x, F32(0.5)), x, F32(1)), x, F32(1))


@jit
def exp_single(x: np.float32) -> np.float32:
    """e^x for |x| ≤ 80, in a form that vectorises: numba's own exp is scalar."""
    rounded = _fma(x, F32(1.4426950408889634), _ROUNDER)
    n = rounded - _ROUNDER
    r = _fma(n, F32(2.12194440e-4), _fma(n, F32(-0.693359375), x))
    series = _fma(_fma(_fma(F32(1 / 720), r, F32(1 / 120)), r, F32(1 / 24)), r, F32(1 / 6))
    return _fma(_fma(_fma(series, r, F32(0.5)), r, F32(1)), r, F32(1)) * _scale(rounded)
