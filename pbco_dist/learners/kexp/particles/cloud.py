"""The points, and the history from which p_t's density at any point follows."""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints, Singles, jit
from pbco_dist.core.models import LINEAR, Form, predict_points
from pbco_dist.core.vector import F32, clip, fill, set_scaled
from pbco_dist.learners.kexp.kernel import share
from pbco_dist.learners.kexp.particles.tiles import (
    COLUMNS,
    CUT,
    EXPONENT,
    NEAREST,
    OFFSET,
    ROUNDS_AT_ONCE,
    SIDE,
    TILE,
    add_updates,
    predict_tile,
)

_ROUNDS_A_SUM = 128  # added in float32, and their contexts stay in the cache from tile to tile


class Points(NamedTuple):
    form: Form
    reach: float
    tiles: Singles
    rows: Floats  # the same points, a row each, for a model that is not linear
    context: Floats  # scratch, like the next two
    values: Floats
    sums: Singles


class History(NamedTuple):
    """log p_t(w) is the sum of these updates, up to a constant."""

    length: Ints
    contexts: Singles
    updates: Singles  # rows beyond the length have the exponent 0, and add nothing


def aligned(*shape: int) -> Singles:
    """Zeros that begin at a cache line, so that no vector load spans two."""
    spare = np.zeros(int(np.prod(shape)) + 16, F32)
    first = -spare.ctypes.data % 64 // 4
    return spare[first : first + spare.size - 16].reshape(shape)


def new_points(form: Form, reach: float, count: int, size: int, d: int) -> Points:
    tiles, rows = -(-count // TILE), 0 if form.kind == LINEAR else count
    return Points(
        form,
        reach,
        aligned(tiles, size, TILE),
        np.zeros((rows, size)),
        np.zeros(d),
        np.zeros(rows),
        aligned(tiles * TILE),
    )


def new_history(rounds: int, d: int) -> History:
    room = rounds + ROUNDS_AT_ONCE
    updates = np.zeros((room, COLUMNS), F32)
    updates[:, NEAREST] = 1
    return History(np.zeros(1, np.int64), np.zeros((room, d), F32), updates)


@jit
def fill_rows(points: Points) -> None:
    for j in range(points.rows.shape[0]):
        for k in range(points.rows.shape[1]):
            points.rows[j, k] = points.tiles[j // TILE, k, j % TILE]


@jit
def predict(points: Points, count: int, x: Singles, out: Singles) -> None:
    if points.form.kind == LINEAR:
        for tile in range((count + TILE - 1) // TILE):
            predict_tile(points.tiles[tile], x, F32(points.reach), out[tile * TILE :])
    else:
        set_scaled(points.context, 1.0, x)
        predict_points(points.form, points.rows[:count], points.context, points.values)
        for j in range(count):
            out[j] = clip(points.values[j], points.reach)


@jit
def add_update(update: Singles, predictions: Singles, log_weights: Floats) -> None:
    side, offset, cut, nearest, exponent = update[SIDE], update[OFFSET], update[CUT], update[NEAREST], update[EXPONENT]
    for j in range(log_weights.size):
        log_weights[j] += exponent * share(side * predictions[j] - offset, cut, nearest)


@jit
def log_densities(points: Points, history: History, out: Floats) -> None:
    """Of the first `out.size` points. For the linear model, a matrix product and a pass over it, tile by tile."""
    length, sums = history.length[0], points.sums
    fill(out, 0.0)
    if points.form.kind != LINEAR:
        fill_rows(points)
        for s in range(length if out.size else 0):
            predict(points, out.size, history.contexts[s], sums)
            add_update(history.updates[s], sums, out)
        return
    for first in range(0, length, _ROUNDS_A_SUM):
        stop = first + _ROUNDS_A_SUM if first + _ROUNDS_A_SUM < length else length
        for tile in range((out.size + TILE - 1) // TILE):
            for s in range(first, stop, ROUNDS_AT_ONCE):
                add_updates(
                    points.tiles[tile], history.contexts[s], history.updates[s], F32(points.reach), sums[tile * TILE :]
                )
        for j in range(out.size):
            out[j] += sums[j]
        fill(sums, 0.0)
