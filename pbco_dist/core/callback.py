"""Lets compiled learners call a model that a user wrote in plain Python."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pbco_dist.core.jit import Floats

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 6)
_callbacks: dict[str, Any] = {}
_errors: list[Exception] = []


@intrinsic
def _call(_context: Any, address: Any, w: Any, rows: Any, size: Any, x: Any, d: Any, out: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.IntType(64)] * 6)
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.float64(*[types.int64] * 7), generate


# (address, &w, rows of w or 0 for the gradient, parameters, &x, d, &out or 0) -> the first value
call_python: Any = _call


def _view(address: int, count: int) -> Floats:
    return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))


def register(identity: str, create: Callable[[], Any]) -> int:
    """The address at which compiled code in this process reaches the model."""
    if identity not in _callbacks:
        model = create()

        def answer(w: int, rows: int, size: int, x: int, d: int, out: int) -> float:
            result = _view(out, rows or size) if out else np.empty(1)
            try:
                points, context = _view(w, max(rows, 1) * size).reshape(-1, size).copy(), _view(x, d).copy()
                result[:] = model.predict(points, context) if rows else model.gradient(points[0], context)
            except Exception as error:  # it cannot cross compiled code, so NaN does in its place
                _errors[:] = [error]
                result[:] = np.nan
            return result[0]

        _callbacks[identity] = _SIGNATURE(answer)
    return ctypes.cast(_callbacks[identity], ctypes.c_void_p).value or 0


def raise_pending() -> None:
    """Raise what a user's model raised inside compiled code, if anything."""
    if _errors:
        raise _errors.pop()
