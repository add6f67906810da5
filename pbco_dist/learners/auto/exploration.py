"""Where to centre the Gaussian from which actions are drawn, and how wide to make it.

It is as wide as a budget allows: its expected loss may exceed the best action's by about the loss that the
estimate's own error causes. That makes it wide on a plateau, and keeps it a safe way from a cliff.
"""

import functools
import math

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto.draft import Draft
from pbco_dist.learners.auto.shape import NODES, Shape, Spots

# With p parameters, n losses and noise of variance v, the budget is this times √(p·v/n). On a parabola 0.35 gives
# the least regret. Twice that costs a quarter more, and shows the shape four times as clearly.
BUDGET = 0.7
# If losses have moved, the policy may be out of date. This share of the rise, within this share of the noise, goes
# to finding out.
_OF_RISE, _MOST_FOR_RISE = 0.25, 0.5
_CAUTION = 1.25  # standard errors that are added to the measured cost of exploring
_FACTORS = np.array([0.6, 0.75, 0.87, 0.94, 1.0, 1.07, 1.15, 1.3, 1.5])  # by which a refit may change the deviation
_CENTRES = np.linspace(-3, 3, 97)  # and the centre, in deviations
FASTEST_GROWTH = _FACTORS[-1]
_MOVED, _MOST_UNREST, _SAMPLE = 0.8, 3.0, 4096  # the quantile of moves that counts, and its limit in deviations
_UNCHANGED = int(np.flatnonzero(_FACTORS == 1)[0])


@functools.cache
def _smoothing() -> Floats:
    """By factor, centre and node: the node's weight in the expected loss."""
    draws = np.linspace(-5, 5, 101)
    chances = np.exp(-(draws**2) / 2) / np.exp(-(draws**2) / 2).sum()
    spots = Spots.of((_CENTRES[:, None] + _FACTORS[:, None, None] * draws).reshape(-1, len(draws)))
    weights, rows = np.zeros((len(spots.below), len(NODES))), np.arange(len(spots.below))[:, None]
    np.add.at(weights, (rows, spots.below), chances * (1 - spots.fraction))
    np.add.at(weights, (rows, spots.below + 1), chances * spots.fraction)
    return weights.reshape(len(_FACTORS), len(_CENTRES), len(NODES))


def choose(
    shape: Shape, share: float, rise: float, narrowest: float, widest: float, most: float = math.inf
) -> tuple[float, float]:
    """The offset from the current centre, and the deviation. `share` is parameters over losses.

    `most` bounds what the present deviation costs.
    """
    if narrowest > shape.unit:
        shape = shape.moved(0.0, narrowest)
    low, high = shape.seen
    allowed = np.flatnonzero((min(low, 0) <= _CENTRES) & (max(high, 0) >= _CENTRES))
    centres, smoothing = _CENTRES[allowed], _smoothing()[:, allowed[0] : allowed[-1] + 1]
    costs = smoothing @ (shape.means - Spots.of(centres).read(shape.means).min())
    noise = math.sqrt(smoothing[_UNCHANGED, costs[_UNCHANGED].argmin()] @ shape.variances)
    costs += 1e-9 * noise * np.abs(centres)  # on a plateau, stay
    budget = max(BUDGET * noise * math.sqrt(share), min(_OF_RISE * rise, _MOST_FOR_RISE * noise))
    trust = min(shape.clarity, most / max(float(costs[_UNCHANGED].min()), 1e-300))
    affordable = np.flatnonzero(trust * costs.min(axis=1) <= budget)
    deviation = min(max(shape.unit * _FACTORS[affordable.max(initial=0)], narrowest), widest)
    nearest = int(np.abs(_FACTORS * shape.unit - deviation).argmin())
    return float(shape.unit * centres[costs[nearest].argmin()]), float(deviation)


def unrest(moves: Floats, widths: Floats, deviation: float) -> float:
    """The policy is no surer than its last move, however sharp the shape looks on the rounds it was fitted to."""
    sample = slice(None, None, 1 + len(moves) // _SAMPLE)
    sizes = np.sort(np.abs(moves[sample] - np.median(moves[sample])) / widths[sample])
    return min(float(sizes[int(_MOVED * len(sizes))]), _MOST_UNREST * deviation)


def measured_cost(draft: Draft) -> float:
    """The most that exploring at the present deviation may cost, by the latest rounds' own draws alone.

    The shape can be too sharp near its minimum, and exploration would then be too narrow to correct it.
    """
    rounds, late = draft.rounds, slice(draft.count // 2, None)
    squares = np.minimum(np.abs(rounds.actions - rounds.mirrors)[late] / (2 * rounds.deviations[late]), 3) ** 2
    sizes = (rounds.deviations / draft.widths)[late] / draft.shape.unit
    draws = (squares - squares.mean()) * np.minimum(sizes, 1 / sizes) * draft.relevance[late]
    losses = draft.left_for_shape()[late]
    effects, whole = draws * (losses - losses.mean()), draws @ (squares * np.minimum(sizes, sizes**2))
    error = math.sqrt(max(effects @ effects, draws**2 @ draft.variances()[late]))
    return float((max(effects.sum(), 0) + _CAUTION * error) / whole) if whole > 0 else math.inf
