"""Exploration near the policy: where to centre the Gaussian from which actions are drawn, and how wide to make it.

It is as wide as a budget allows: its expected loss may exceed the best action's by about the loss that the
estimate's own error causes. That makes it wide on a plateau, and keeps it a safe way from a cliff. In a group of
contexts whose ideal is less sure than that, it is as wide as its uncertainty.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto.belief import BINS
from pbco_dist.learners.auto.groups import Groups
from pbco_dist.regression.shape import NODES, Shape, Spots

# With p parameters, n losses and noise of variance v, the budget is this times √(p·v/n). On a parabola 0.35 gives
# the least regret. Twice that costs a quarter more, and shows the shape four times as clearly.
_BUDGET = 0.7
_OF_RISE = 0.25  # if losses have moved, the policy may be out of date, and this share of the move goes to finding out
_FACTORS = 1.6 ** np.linspace(-1, 1, 13)  # by which a refit may change the deviation
_CENTRES = np.linspace(-3, 3, 97)  # and the centre, in deviations
# An ideal that still moves may be off by the first times its last move, of which the second, in deviations, is chance.
_PER_MOVE, _USUAL_MOVE = 3.0, 0.75


class Gaussian(NamedTuple):
    offset: float  # from the ideal
    deviation: float
    lean: float  # how far the best offset moves for each unit of a wider deviation


@functools.cache
def _smoothing() -> Floats:
    """By factor, centre and node: the node's weight in the expected loss."""
    draws = np.linspace(-5, 5, 101)
    probabilities = np.exp(-(draws**2) / 2) / np.exp(-(draws**2) / 2).sum()
    spots = Spots.of((_CENTRES[:, None] + _FACTORS[:, None, None] * draws).reshape(-1, len(draws)))
    weights, rows = np.zeros((len(spots.below), len(NODES))), np.arange(len(spots.below))[:, None]
    np.add.at(weights, (rows, spots.below), probabilities * (1 - spots.fraction))
    np.add.at(weights, (rows, spots.below + 1), probabilities * spots.fraction)
    return weights.reshape(len(_FACTORS), len(_CENTRES), len(NODES))


def choose(shape: Shape, share: float, rise: float, narrowest: float, widest: float) -> Gaussian:
    """`share` is parameters over losses."""
    if narrowest > shape.unit:
        shape = shape.moved(0.0, narrowest)
    low, high = shape.seen
    allowed = np.flatnonzero((min(low, 0) <= _CENTRES) & (max(high, 0) >= _CENTRES))
    centres, smoothing = _CENTRES[allowed], _smoothing()[:, allowed[0] : allowed[-1] + 1]
    costs, same = smoothing @ (shape.means - Spots.of(centres).read(shape.means).min()), len(_FACTORS) // 2
    noise = math.sqrt(smoothing[same, costs[same].argmin()] @ shape.variances)
    costs += 1e-9 * noise * np.abs(centres)  # on a plateau, stay
    budget = max(_BUDGET * noise * math.sqrt(share), _OF_RISE * min(rise, 2 * noise))
    affordable = np.flatnonzero(shape.clarity * costs.min(axis=1) <= budget)
    deviation = min(max(shape.unit * _FACTORS[affordable.max(initial=0)], narrowest), widest)
    best = centres[costs.argmin(axis=1)]
    offset = shape.unit * best[np.abs(_FACTORS * shape.unit - deviation).argmin()]
    return Gaussian(float(offset), float(deviation), float((best[-1] - best[0]) / np.ptp(_FACTORS)))


def uncertainty(groups: Groups, ideals: Floats, moves: Floats, precisions: Floats, usual: Floats) -> Floats:
    """By group: how far off its ideal may be, by how little its rounds tell, or by how far it still moves."""
    sizes, moves = np.maximum(groups.sums(), 1), moves.clip(-1 / BINS, 1 / BINS)  # a longer move is a proven leap
    unknown = 1 / (1 / (ideals.var() + 1e-300) + groups.sums(precisions))
    moving = np.abs(groups.sums(moves - np.median(moves))) / sizes - _USUAL_MOVE * groups.sums(usual) / sizes
    return np.maximum(np.sqrt(unknown), _PER_MOVE * moving)
