"""The two hot loops of a move, written as vector instructions so that their sums stay in registers.

Points are stored in tiles: by tile, by coordinate, and then by place in the tile.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

TILE, ROUNDS_AT_ONCE = 64, 4
# Narrower registers take a tile in several steps. Each point's arithmetic is the same either way.
_LANES = TILE if binding.get_host_cpu_features().get("avx512f") else 16
# The columns of an update. A prediction y has excess = side·y − offset, and its log weight gains exponent·share.
SIDE, OFFSET, CUT, NEAREST, EXPONENT, COLUMNS = range(6)

_SINGLE = ir.FloatType()
_VECTOR = ir.VectorType(_SINGLE, _LANES)


class _Emitter:
    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.arrays = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def at(self, array: Any, index: Any) -> Any:
        return self.builder.gep(array.data, [ir.Constant(ir.IntType(64), index) if isinstance(index, int) else index])

    def vector_at(self, array: Any, index: Any) -> Any:
        return self.builder.bitcast(self.at(array, index), _VECTOR.as_pointer())

    def spread(self, value: Any) -> Any:
        first = self.builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None))

    def multiply_add(self, *operands: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.fmuladd.v{_LANES}f32"), operands
        )

    def pick(self, left: Any, relation: str, right: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(relation, left, right), left, right)

    def predictions(self, tile: Any, lane: int, contexts: Any, rounds: int, reach: Any) -> list[Any]:
        """⟨w, x⟩ within ±reach, for `rounds` contexts that follow each other in memory."""
        builder, size = self.builder, self.builder.extract_value(tile.shape, 0)
        sums = [cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None)) for _ in range(rounds)]
        with cgutils.for_range(builder, size) as loop:
            place = builder.add(builder.mul(loop.index, size.type(TILE)), size.type(lane))
            column = builder.load(self.vector_at(tile, place), align=4)
            for row, total in enumerate(sums):
                feature = builder.load(self.at(contexts, builder.add(builder.mul(size, size.type(row)), loop.index)))
                builder.store(self.multiply_add(self.spread(feature), column, builder.load(total)), total)
        high, low = self.spread(reach), self.spread(builder.fneg(reach))
        return [self.pick(self.pick(builder.load(total), "<", high), ">", low) for total in sums]


@intrinsic
def _predict_tile(_context: Any, tile: Any, x: Any, reach: Any, out: Any) -> Any:
    def generate(*arguments: Any) -> None:
        emit = _Emitter(*arguments)
        tile, x, reach, out = emit.arrays
        for lane in range(0, TILE, _LANES):
            emit.builder.store(emit.predictions(tile, lane, x, 1, reach)[0], emit.vector_at(out, lane), align=4)

    return types.void(tile, x, types.float32, out), generate


@intrinsic
def _add_updates(_context: Any, tile: Any, contexts: Any, updates: Any, reach: Any, sums: Any) -> Any:
    def generate(*arguments: Any) -> None:
        emit = _Emitter(*arguments)
        builder, (tile, contexts, updates, reach, sums) = emit.builder, emit.arrays
        for lane in range(0, TILE, _LANES):
            predictions = emit.predictions(tile, lane, contexts, ROUNDS_AT_ONCE, reach)
            total = builder.load(emit.vector_at(sums, lane), align=4)
            for row, y in enumerate(predictions):
                own = [emit.spread(builder.load(emit.at(updates, row * COLUMNS + column))) for column in range(COLUMNS)]
                excess = emit.multiply_add(own[SIDE], y, builder.fneg(own[OFFSET]))
                share = builder.fdiv(own[NEAREST], emit.pick(excess, ">", own[NEAREST]))
                total = builder.select(
                    builder.fcmp_ordered(">=", excess, own[CUT]), emit.multiply_add(own[EXPONENT], share, total), total
                )
            builder.store(total, emit.vector_at(sums, lane), align=4)

    return types.void(tile, contexts, updates, types.float32, sums), generate


predict_tile: Any = _predict_tile  # (tile, x, reach, out)
add_updates: Any = _add_updates  # (tile, contexts, updates, reach, sums): the first ROUNDS_AT_ONCE of them
