"""The shape: the mean loss, and its variance, by the action's distance from the best one. All contexts share it.

It is kept at nodes that are dense near 0 and ever further apart, in units of the exploration's current deviation.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.regression.additive import EVIDENCE

_GRID = np.linspace(-10, 10, 81)
NODES = np.sinh(_GRID) / 2

_MOST_ATOMS = 10
_TOLERANCE = 0.03  # of a node's height, so that far nodes with exact losses do not claim all the atoms
_POOLED = 0.5  # variances are pooled over about this much of the grid on each side
_PRIOR_ROWS = 2.0  # and drawn toward the overall variance, as if by this many rows


class Spots(NamedTuple):
    """Distances, as the node below each and the fraction of the way to the next."""

    below: Ints
    fraction: Floats

    @classmethod
    def of(cls, distances: Floats) -> "Spots":
        inside = distances.clip(NODES[0], NODES[-1])
        places = (np.arcsinh(2 * inside) - _GRID[0]) / (_GRID[1] - _GRID[0])
        below = np.minimum(places.astype(np.int64), len(NODES) - 2)
        return cls(below, (inside - NODES[below]) / np.diff(NODES)[below])

    def read(self, values: Floats) -> Floats:
        return values[self.below] + self.fraction * np.diff(values)[self.below]

    def share_out(self, amounts: Floats | float) -> Floats:
        above = self.fraction * amounts
        lower: Any = np.bincount(self.below, amounts - above, len(NODES))
        return lower + np.bincount(self.below + 1, above, len(NODES))


class Shape(NamedTuple):
    unit: float
    means: Floats
    variances: Floats
    seen: tuple[float, float]  # the nodes between which there are losses
    clarity: float = 0.0  # from 0, if noise could explain its bends, to 1

    def spots(self, distances: Floats) -> Spots:
        return Spots.of(distances / self.unit)

    @property
    def slopes(self) -> Floats:
        return np.gradient(self.means, NODES * self.unit)

    def moved(self, offset: float, unit: float) -> "Shape":
        """The same shape, with distances counted from `offset` in a new unit."""
        spots = self.spots(offset + unit * NODES)
        low, high = ((end * self.unit - offset) / unit for end in self.seen)
        return Shape(unit, spots.read(self.means), spots.read(self.variances), (low, high), self.clarity)


def flat(unit: float) -> Shape:
    return Shape(unit, np.zeros(len(NODES)), np.ones(len(NODES)), (0.0, 0.0))


def refit(old: Shape, spots: Spots, losses: Floats, weights: Floats | float = 1.0) -> Shape:
    residuals = losses - spots.read(old.means)
    counts, sums, squares = (spots.share_out(weights * own) for own in (1.0, residuals, residuals**2))
    has_rows = counts > 1e-12
    first, last = np.flatnonzero(has_rows)[[0, -1]]
    variances, counts = pooled(squares - sums**2 / (counts + _PRIOR_ROWS), counts), np.maximum(counts, 1e-12)
    errors = variances / counts + (_TOLERANCE * (old.means - old.means[first : last + 1].min())) ** 2
    means, evidence = _sparse_fit(old.means + sums / counts, has_rows, errors[has_rows] ** -0.5)
    # Nothing beyond what was seen counts as better than its edge.
    means[:first], means[last:] = np.maximum(means[:first], means[first]), np.maximum(means[last:], means[last])
    clarity = 1 - 1 / max(2 * evidence / EVIDENCE**2, 1)
    return Shape(old.unit, means, variances, (float(NODES[first]), float(NODES[last])), clarity)


def pooled(squares: Floats, counts: Floats) -> Floats:
    window, overall = _window(), squares.sum() / counts.sum()
    return (window @ squares + _PRIOR_ROWS * overall) / (window @ counts + _PRIOR_ROWS) + 1e-24


@functools.cache
def _window() -> Floats:
    return np.exp(-(((_GRID[:, None] - _GRID) / _POOLED) ** 2) / 2)


@functools.cache
def _atoms() -> tuple[Floats, int]:
    """Simple functions of the distance, by node. The first so many are bowls around 0."""
    widths = 2.0 ** np.arange(0, 14)[:, None]
    bowls = np.concatenate([np.hypot(NODES, widths / 2) - widths / 2, -np.expm1(-((NODES / widths) ** 2) / 2)])
    others = [NODES[None]]
    for factor in (0.6, 1.5):
        scaled = (NODES - NODES[::2, None]) / (factor * np.gradient(NODES)[::2, None])
        others += [np.logaddexp(0, scaled), np.logaddexp(0, -scaled), np.tanh(scaled / 2), np.exp(-(scaled**2) / 8)]
    return np.concatenate([bowls, *others]), len(bowls)


def _sparse_fit(values: Floats, has_rows: np.ndarray, weights: Floats) -> tuple[Floats, float]:
    """Forward selection: a constant, the best bowl, a slope, and then whatever the evidence asks for.

    Also gives the χ² of the bends.
    """
    (atoms, bowls), evidence = _atoms(), 0.0
    weighted = atoms[:, has_rows] * weights
    rest, left, chosen = weighted, values[has_rows] * weights, []
    least = 1e-9 * np.einsum("ij,ij->i", weighted, weighted) + 1e-300
    direction = weights / np.linalg.norm(weights)
    for step in range(min(_MOST_ATOMS, len(weights) - 1)):
        rest, left = rest - (rest @ direction)[:, None] * direction, left - (left @ direction) * direction
        sizes = np.einsum("ij,ij->i", rest, rest)
        gains = rest @ left / np.sqrt(np.maximum(sizes, least)) * (sizes > least)
        best = int(gains[:bowls].argmax()) if step == 0 else bowls if step == 1 else int(np.abs(gains).argmax())
        if step > 1 and gains[best] ** 2 < EVIDENCE**2:
            break
        if gains[best]:
            chosen.append(best)
            evidence += gains[best] ** 2 * (step > 1 or (step == 0 and gains[best] > 0))
            direction = rest[best] / np.sqrt(sizes[best])
    matrix = np.vstack([weights, weighted[chosen]])
    norms = np.linalg.norm(matrix, axis=1)
    found = np.linalg.lstsq((matrix / norms[:, None]).T, values[has_rows] * weights)[0] / norms
    return found[0] + found[1:] @ atoms[chosen], float(evidence)
