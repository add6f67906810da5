"""A stretch of a net's weights, and the passes over it. One part is a whole net, or one shard's share.

Points come in rows. A point's prediction is its row's head plus its own tail, so the inner loops are
long and contiguous. Rows are grouped into fixed blocks, and sums are reported by block: added up in
order, they do not depend on how the net is split.
"""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints, Shorts, Singles, jit
from pbco_dist.core.models import LINEAR, Form, predict_points
from pbco_dist.core.vector import F32, exp_near_zero, exp_single, fill, set_scaled
from pbco_dist.learners.kexp.kernel import CENTRE, CUT, MEMO, NEAREST, SIDE, share

# An update is a memo followed by these. RESCALE is 0 when there is no update to apply.
EXPONENT, RESCALE, UPDATE = MEMO, MEMO + 1, MEMO + 2

# Weights sum to about TOTAL. With these limits none overflows, and none falls to 0 or a slow denormal.
TOTAL = 2.0**50
_FLOOR, _LEAST_EXPONENT, _GREATEST_EXPONENT = F32(1e-15), F32(-50), F32(45)
CHUNK = 2048


class Part(NamedTuple):
    form: Form
    reach: float
    unit: float  # coordinates are whole multiples of it, which halves the memory that a round reads
    heads: Shorts  # a row each
    tails: Shorts  # by chunk, coordinate and place in the chunk
    points: Floats  # instead of heads and tails, for a model that is not linear
    first_tail: Ints  # by row
    first_weight: Ints  # by row, and one more
    first_row: Ints  # by block, and one more
    weights: Singles
    context: Floats  # the one that the current predictions are for
    turn: Ints  # which of the two buffers holds them
    head_predictions: Singles
    tail_predictions: Singles
    scratch: Floats
    row_mass: Floats
    mass: Floats  # these three by block
    moment: Floats
    shares: Floats


def assemble(
    form: Form,
    reach: float,
    d: int,
    weight: float,
    unit: float,
    heads: Shorts,
    tails: Shorts,
    points: Floats,
    first_tail: Ints,
    row_sizes: Ints,
    first_row: Ints,
) -> Part:
    first_weight = np.concatenate([[0], np.cumsum(row_sizes)]).astype(np.int64)
    rows, blocks = len(heads), len(first_row) - 1
    return Part(
        form,
        reach,
        unit,
        heads,
        tails,
        points,
        first_tail,
        first_weight,
        first_row,
        weights=np.full(first_weight[-1], weight, F32),
        context=np.full(d, np.nan),
        turn=np.zeros(1, np.int64),
        head_predictions=np.zeros((2, rows), F32),
        tail_predictions=np.zeros((2, int((first_tail + row_sizes).max(initial=0))), F32),
        scratch=np.zeros(len(points)),
        row_mass=np.zeros(rows),
        mass=np.zeros(blocks),
        moment=np.zeros(blocks),
        shares=np.zeros(blocks),
    )


@jit
def _prediction(head: np.float32, tail: np.float32, reach: np.float32) -> np.float32:
    y = head + tail
    y = y if y < reach else reach
    return y if y > -reach else -reach


@jit
def _share_of(head: np.float32, tail: np.float32, probe: tuple[np.float32, ...]) -> np.float32:
    reach, centre, side, cut, nearest = probe
    return share(side * (_prediction(head, tail, reach) - centre), cut, nearest)


@jit
def probe_of(reach: float, memo: Floats) -> tuple[np.float32, ...]:
    return F32(reach), F32(memo[CENTRE]), F32(memo[SIDE]), F32(memo[CUT]), F32(memo[NEAREST])


@jit
def _project_tails(part: Part, x: Floats, first: int, predictions: Singles) -> None:
    """`first` is the start of a chunk."""
    split = part.heads.shape[1]
    for start in range(0, predictions.size, CHUNK):
        out, columns = predictions[start : start + CHUNK], part.tails[(first + start) // CHUNK]
        for j in range(out.size):
            out[j] = 0
        for k in range(columns.shape[0]):
            column, factor = columns[k], F32(part.unit * x[split + k])
            for j in range(out.size):
                out[j] += factor * F32(column[j])


@jit
def _project(part: Part, x: Floats) -> None:
    """Put the predictions for `x` in the other buffer, and make it the current one."""
    part.turn[0] = 1 - part.turn[0]
    heads, tails = part.head_predictions[part.turn[0]], part.tail_predictions[part.turn[0]]
    set_scaled(part.context, 1.0, x)
    if part.form.kind != LINEAR:
        predict_points(part.form, part.points, x, part.scratch)
        for j in range(tails.size):
            tails[j] = part.scratch[j]
        return
    split = part.heads.shape[1]
    for row in range(heads.size):
        head = 0.0
        for k in range(split):
            head += part.heads[row, k] * x[k]
        heads[row] = part.unit * head
    _project_tails(part, x, 0, tails)


@jit
def _row(part: Part, turn: int, row: int) -> tuple[Singles, np.float32, Singles]:
    weights = part.weights[part.first_weight[row] : part.first_weight[row + 1]]
    first = part.first_tail[row]
    return (
        weights,
        part.head_predictions[turn, row],
        part.tail_predictions[turn, first : first + weights.size],
    )


@jit
def _reweigh(weights: Singles, head: np.float32, tails: Singles, probe: tuple[np.float32, ...], update: Floats) -> None:
    exponent, rescale = F32(update[EXPONENT]), F32(update[RESCALE])
    if abs(exponent) <= 1 / 32:  # nearly every round, at the paper's η
        for j in range(weights.size):
            weight = weights[j] * rescale * exp_near_zero(exponent * _share_of(head, tails[j], probe))
            weights[j] = weight if weight > _FLOOR else _FLOOR
        return
    for j in range(weights.size):
        power = exponent * _share_of(head, tails[j], probe)
        power = power if power > _LEAST_EXPONENT else _LEAST_EXPONENT
        weight = weights[j] * rescale * exp_single(power if power < _GREATEST_EXPONENT else _GREATEST_EXPONENT)
        weights[j] = weight if weight > _FLOOR else _FLOOR


# The sums have loops of their own, which store nothing: then LLVM adds no aliasing check, and the
# order of addition cannot depend on where the arrays lie in memory.
@jit(reorder=True)
def mass_and_moment(weights: Singles, head: np.float32, tails: Singles, reach: np.float32) -> tuple[float, float]:
    mass = moment = F32(0)
    for j in range(weights.size):
        mass += weights[j]
        moment += weights[j] * _prediction(head, tails[j], reach)
    return float(mass), float(moment)


@jit(reorder=True)
def shared_mass(weights: Singles, head: np.float32, tails: Singles, probe: tuple[np.float32, ...]) -> float:
    mass = F32(0)
    for j in range(weights.size):
        mass += weights[j] * _share_of(head, tails[j], probe)
    return float(mass)


@jit
def sweep(part: Part, update: Floats, old_x: Floats, x: Floats) -> None:
    """The first pass: apply the update from context `old_x`, and sum mass and moment for `x`."""
    updating = update[RESCALE] != 0
    if updating:
        for k in range(x.size):
            if part.context[k] != old_x[k]:  # the feedback came late
                _project(part, old_x)
                break
    # Rows without heads share no tails, so each can overwrite its predictions while it is in the cache.
    in_place, old_turn = part.form.kind == LINEAR and part.heads.shape[1] == 0, part.turn[0]
    if in_place:
        set_scaled(part.context, 1.0, x)
    else:
        _project(part, x)
    turn, probe = part.turn[0], probe_of(part.reach, update)
    for block in range(part.mass.size):
        part.mass[block] = part.moment[block] = 0.0
        for row in range(part.first_row[block], part.first_row[block + 1]):
            if updating:
                weights, head, tails = _row(part, old_turn, row)
                _reweigh(weights, head, tails, probe, update)
            weights, head, tails = _row(part, turn, row)
            if in_place:
                _project_tails(part, x, part.first_tail[row], tails)
            mass, moment = mass_and_moment(weights, head, tails, probe[0])
            part.row_mass[row] = mass
            part.mass[block] += mass
            part.moment[block] += moment


@jit
def pick(masses: Floats, rest: float) -> tuple[int, float]:
    """The index at which the running sum passes `rest`, and what is left of it there."""
    for index in range(masses.size - 1):
        if rest < masses[index]:
            return index, rest
        rest -= masses[index]
    return masses.size - 1, rest


@jit(reorder=True)
def _mass(weights: Singles) -> float:
    mass = 0.0
    for j in range(weights.size):
        mass += weights[j]
    return mass


@jit
def locate(part: Part, block: int, rest: float) -> float:
    """The prediction of the point at which a block's running mass passes `rest`."""
    first = part.first_row[block]
    row, rest = pick(part.row_mass[first : part.first_row[block + 1]], rest)
    weights, head, tails = _row(part, part.turn[0], first + row)
    return float(_prediction(head, tails[locate_among(weights, rest)], F32(part.reach)))


@jit
def locate_among(weights: Singles, rest: float) -> int:
    start = 0
    while start + 128 < weights.size:
        mass = _mass(weights[start : start + 128])
        if rest < mass:
            break
        start, rest = start + 128, rest - mass
    return start + pick(weights[start:], rest)[0]


@jit
def sum_shares(part: Part, memo: Floats) -> None:
    """The second pass: the density of the action, up to a factor."""
    probe = probe_of(part.reach, memo)
    for block in range(part.mass.size - 1, -1, -1):  # each pass starts on what the last one left in the cache
        part.shares[block] = 0.0
        for row in range(part.first_row[block], part.first_row[block + 1]):
            weights, head, tails = _row(part, part.turn[0], row)
            part.shares[block] += shared_mass(weights, head, tails, probe)


@jit(reorder=True)
def _weighted(weights: Singles, values: Floats | Shorts) -> float:
    result = 0.0
    for j in range(weights.size):
        result += np.float64(weights[j]) * values[j]
    return result


@jit
def sum_points(part: Part, block: int, out: Floats) -> None:
    """Σ weight·w over a block."""
    fill(out, 0.0)
    split = part.heads.shape[1]
    for row in range(part.first_row[block], part.first_row[block + 1]):
        weights, first = _row(part, 0, row)[0], part.first_tail[row]
        mass = _mass(weights)
        for k in range(out.size):
            if part.form.kind != LINEAR:
                out[k] += _weighted(weights, part.points[first:, k])
            elif k < split:
                out[k] += part.unit * mass * part.heads[row, k]
            else:
                for start in range(0, weights.size, CHUNK):
                    column = part.tails[(first + start) // CHUNK, k - split]
                    out[k] += part.unit * _weighted(weights[start : start + CHUNK], column)
