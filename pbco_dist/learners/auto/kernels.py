"""auto's compiled loops: features to places among knots, and places to predictions.

A column's *knots* are some of its quantiles. A value's *place* is its position among them, as a fraction: 2.5 lies
halfway from knot 2 to knot 3. A label's place is its code. Any function of a column is then a row of a table, with an
entry for each knot or label and a last one for a missing value.
"""

import math
from typing import NamedTuple

from pbco_dist.base.jit import Floats, Ints, jit


class Knots(NamedTuple):
    values: Floats  # by column, in rising order
    counts: Ints  # of knots or labels, which is also the place of a missing value
    is_label: Ints


class Forest(NamedTuple):
    """All trees' nodes in one list. A node whose `feature` is −1 is a leaf, and its `number` is its value."""

    roots: Ints
    feature: Ints
    number: Floats  # at most this goes left
    left: Ints
    right: Ints


class Policy(NamedTuple):
    knots: Knots
    ideal: Floats  # a table, whose sum over the columns is the best action but for the trees
    log_scale: Floats  # a table, for the size of the loss's noise
    doubt: Floats  # a table, whose largest entry is how far to explore because a label is rare
    forest: Forest
    constants: Floats  # see below


# The tables' intercepts; the bounds of the log scale; and how the scale widens the shape, and where its minimum lies.
IDEAL, LOG_SCALE, LEAST_LOG_SCALE, MOST_LOG_SCALE, STRETCH, OFFSET = range(6)
MARGIN = 0.05  # further outside the range, the best action would be too far from any that is played to learn about it


@jit
def _place(knots: Knots, column: int, value: float) -> float:
    count, row = knots.counts[column], knots.values[column]
    if value != value or count == 0:
        return float(count)
    if knots.is_label[column]:
        return min(value, float(count))
    if value <= row[0]:
        return 0.0
    if value >= row[count - 1]:
        return count - 1.0
    below = 0
    for k in range(1, count - 1):
        below += value >= row[k]
    return below + (value - row[below]) / (row[below + 1] - row[below])


@jit
def _read(row: Floats, place: float) -> float:
    below = int(place)
    return row[below] + (place - below) * (row[below + 1] - row[below])


@jit
def locate(knots: Knots, contexts: Floats, places: Floats) -> None:
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            places[i, j] = _place(knots, j, contexts[i, j])


@jit
def sum_table(table: Floats, places: Floats, out: Floats) -> None:
    for i in range(places.shape[0]):
        total = 0.0
        for j in range(places.shape[1]):
            total += _read(table[j], places[i, j])
        out[i] = total


@jit
def expand(rows: Floats, columns: Ints, places: Floats, factors: Floats, out: Floats) -> None:
    """out[i, k] is the function `rows[k]` of the column `columns[k]`, times `factors[i]`."""
    for i in range(places.shape[0]):
        for k in range(columns.size):
            out[i, k] = factors[i] * _read(rows[k], places[i, columns[k]])


@jit
def share_out(places: Floats, amounts: Floats, table: Floats) -> None:
    """Add each row's amount to the knots beside its places, the nearer getting more."""
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            below = int(places[i, j])
            above = (places[i, j] - below) * amounts[i]
            table[j, below] += amounts[i] - above
            table[j, below + 1] += above


@jit
def _walk(forest: Forest, inputs: Floats) -> float:
    total = 0.0
    for node in forest.roots:
        while forest.feature[node] >= 0:
            node = forest.left[node] if inputs[forest.feature[node]] <= forest.number[node] else forest.right[node]
        total += forest.number[node]
    return total


@jit
def aim(policy: Policy, contexts: Floats, inputs: Floats, out: Floats) -> None:
    """For each context: the best action, the noise's scale, the shape's width and the doubt. `inputs` is scratch."""
    constants, d = policy.constants, policy.knots.counts.size
    for i in range(contexts.shape[0]):
        ideal, log_scale, doubt = constants[IDEAL], constants[LOG_SCALE], 0.0
        for j in range(d):
            place = _place(policy.knots, j, contexts[i, j])
            effect = _read(policy.ideal[j], place)
            ideal += effect
            log_scale += _read(policy.log_scale[j], place)
            doubt = max(doubt, policy.doubt[j, int(place)])
            inputs[j] = effect if policy.knots.is_label[j] else place
        inputs[d] = ideal
        log_scale = min(max(log_scale, constants[LEAST_LOG_SCALE]), constants[MOST_LOG_SCALE])
        width = math.exp(constants[STRETCH] * log_scale)
        ideal += (_walk(policy.forest, inputs) + constants[OFFSET]) * width
        out[i, 0] = min(max(ideal, -MARGIN), 1 + MARGIN)
        out[i, 1], out[i, 2], out[i, 3] = math.exp(log_scale), width, doubt


@jit
def aim_both(policy: Policy, earlier: Policy, contexts: Floats, inputs: Floats, out: Floats) -> None:
    """For one context, in one call from Python."""
    aim(policy, contexts, inputs, out[:1])
    aim(earlier, contexts, inputs, out[1:])


@jit
def walk_all(forest: Forest, inputs: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = _walk(forest, inputs[i])
