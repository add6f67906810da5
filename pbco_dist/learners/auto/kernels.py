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
    """The best action by context, and the scale of the loss there."""

    knots: Knots
    ideal: Floats  # a table, whose sum over the columns is the best action but for the trees
    log_scale: Floats  # a table, for the size of the loss's noise
    forest: Forest
    intercept: float = 0.0  # of the first table
    log_intercept: float = 0.0  # and of the second
    least_log_scale: float = 0.0
    most_log_scale: float = 0.0
    stretch: float = 0.0  # the shape's width is the scale to this power
    offset: float = 0.0  # from the ideal to the greedy action, in widths


class Doubts(NamedTuple):
    """How unsure the policy is, by group. The tables have a row for each column, and a last one for everyone."""

    near: Floats  # by row and place: how far off the ideal may be
    far: Floats  # by row, place and bin of actions: the chance that the bin beats the policy
    allowance: Floats  # by the ideal's bin and the action's: how often a sure hope is tried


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
    """For each context: the best action, the noise's scale and the shape's width. `inputs` is scratch."""
    d = policy.knots.counts.size
    for i in range(contexts.shape[0]):
        ideal, log_scale = policy.intercept, policy.log_intercept
        for j in range(d):
            place = _place(policy.knots, j, contexts[i, j])
            effect = _read(policy.ideal[j], place)
            ideal += effect
            log_scale += _read(policy.log_scale[j], place)
            inputs[j] = effect if policy.knots.is_label[j] else place
        inputs[d] = ideal
        log_scale = min(max(log_scale, policy.least_log_scale), policy.most_log_scale)
        width = math.exp(policy.stretch * log_scale)
        ideal += (_walk(policy.forest, inputs) + policy.offset) * width
        out[i, 0], out[i, 1], out[i, 2] = min(max(ideal, -MARGIN), 1 + MARGIN), math.exp(log_scale), width


@jit
def survey(policy: Policy, doubts: Doubts, context: Floats, inputs: Floats, out: Floats, chances: Floats) -> None:
    """`aim` for one context. It adds the doubt about the ideal, and the sum of the far bins' `chances`."""
    aim(policy, context, inputs, out)
    d, bins = policy.knots.counts.size, chances.size
    own, doubt = min(max(int(out[0, 0] * bins), 0), bins - 1), 0.0
    chances[:] = 0.0
    for j in range(d + 1):
        place = int(_place(policy.knots, j, context[0, j])) if j < d else 0
        doubt = max(doubt, doubts.near[j, place])
        for k in range(bins):
            chances[k] = max(chances[k], doubts.far[j, place, k])
    total = 0.0
    for k in range(bins):
        chances[k] *= doubts.allowance[own, k]
        total += chances[k]
    for k in range(bins):
        chances[k] /= max(total, 1.0)
    out[0, 3], out[0, 4] = doubt, min(total, 1.0)


@jit
def walk_all(forest: Forest, inputs: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = _walk(forest, inputs[i])


@jit
def tally(places: Ints, bins: Ints, amounts: Floats, table: Floats) -> None:
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            table[j, places[i, j], bins[i]] += amounts[i]
