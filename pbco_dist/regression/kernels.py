"""Compiled loops: features to places among knots, and places to predictions.

A column's *knots* are some of its quantiles. A value's *place* is its position among them, as a fraction: 2.5 lies
halfway from knot 2 to knot 3. A label's place is its code. Any function of a column is then a row of a table, with an
entry for each knot or label and a last one for a missing value.
"""

from typing import NamedTuple

from pbco_dist.core.jit import Floats, Ints, jit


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


@jit
def place_of(knots: Knots, column: int, value: float) -> float:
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
def read_row(row: Floats, place: float) -> float:
    below = int(place)
    return row[below] + (place - below) * (row[below + 1] - row[below])


@jit(is_long=True)
def locate(knots: Knots, contexts: Floats, places: Floats) -> None:
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            places[i, j] = place_of(knots, j, contexts[i, j])


@jit(is_long=True)
def sum_table(table: Floats, places: Floats, out: Floats) -> None:
    for i in range(places.shape[0]):
        total = 0.0
        for j in range(places.shape[1]):
            total += read_row(table[j], places[i, j])
        out[i] = total


@jit(is_long=True)
def expand(rows: Floats, columns: Ints, places: Floats, factors: Floats, out: Floats) -> None:
    """out[i, k] is the function `rows[k]` of the column `columns[k]`, times `factors[i]`."""
    for i in range(places.shape[0]):
        for k in range(columns.size):
            out[i, k] = factors[i] * read_row(rows[k], places[i, columns[k]])


@jit(is_long=True)
def share_out(places: Floats, amounts: Floats, table: Floats) -> None:
    """Add each row's amount to the knots beside its places, the nearer getting more."""
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            below = int(places[i, j])
            above = (places[i, j] - below) * amounts[i]
            table[j, below] += amounts[i] - above
            table[j, below + 1] += above


@jit
def walk(forest: Forest, inputs: Floats) -> float:
    total = 0.0
    for node in forest.roots:
        while forest.feature[node] >= 0:
            node = forest.left[node] if inputs[forest.feature[node]] <= forest.number[node] else forest.right[node]
        total += forest.number[node]
    return total


@jit(is_long=True)
def walk_all(forest: Forest, inputs: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = walk(forest, inputs[i])
