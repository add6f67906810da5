"""The best action by context: an additive model, and trees for what that misses."""

import math
from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto.belief import Aims
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.regression import additive, kernels, trees
from pbco_dist.regression.additive import Additive
from pbco_dist.regression.design import Design
from pbco_dist.regression.kernels import Forest
from pbco_dist.regression.shape import Shape, Spots

_INERTIA = 0.07  # the share of all weight that holds the policy as it is, for contexts where no round shows a slope
_LONGEST_STEP = 1.5  # in one refit, in deviations of the exploration that informs it
_FEW_KNOBS = 4  # so few take whole steps: even noisy ones help them along a flat valley


class Steps(NamedTuple):
    """How far each round says that its ideal should move, and its precision."""

    lengths: Floats
    weights: Floats


def steps(rounds: Rounds, aims: Aims, found: Shape, spots: Spots, residuals: Floats, relevance: Floats) -> Steps:
    """Gauss-Newton, with each slope less its antithetic draw's: then an error of the baseline adds no bias."""
    slopes, opposite = found.slopes, aims.spots(found, rounds.antithetics)
    contrasts = (spots.read(slopes) - opposite.read(slopes)) / (2 * aims.widths)
    contrasts[np.abs(contrasts) < 1e-6 * np.abs(contrasts).max()] = 0
    weights = 2 * relevance * contrasts**2 / (spots.read(found.variances) + opposite.read(found.variances))
    return Steps(np.divide(-residuals, contrasts, out=np.zeros(len(weights)), where=weights > 0), weights)


def shows_a_slope(rounds: Rounds) -> bool:
    """Whether the draws clearly matter to the losses, by a test that needs no model."""
    pulls = (rounds.losses - rounds.losses.mean()) * (rounds.actions - rounds.antithetics)
    return bool(abs(pulls.sum()) > additive.EVIDENCE * np.linalg.norm(pulls))


def damped(given: Steps, aims: Aims) -> Steps:
    # Halfway between weighing a round by what it tells, and by what an error in its context costs.
    stakes = np.sqrt(aims.scales)
    lengths, weights = given.lengths, given.weights * stakes
    if not weights.any():
        return Steps(lengths, np.ones(len(weights)))
    inertia = stakes / aims.widths**2
    inertia *= _INERTIA * weights.sum() / inertia.sum()
    return Steps(lengths * weights / (weights + inertia), weights + inertia)


def believed(given: Steps, design: Design, found: Shape, knobs: int) -> float:
    """The share of a step to take. Until the shape's bends are clear, noise alone would give steps of any length.

    Of many knobs some always seem to have a slope, and each needless move adds to the others' noise.
    """
    pulls, total = given.weights * given.lengths, given.weights.sum() + 1e-300
    scores, sizes = additive.scores_of(design.lines[:, :1], design.share_out(pulls), design.share_out(given.weights))
    by_columns = (scores**2 / (sizes + 1e-300)).max(initial=0) - 2 * math.log(1 + len(scores))
    evidence = max(pulls.sum() ** 2 / total, by_columns, 1e-9)
    return float(max(found.clarity**2, 1 - 2 * math.log(max(knobs / _FEW_KNOBS, 1)) / evidence))


def fit_additive(design: Design, ideals: Floats, given: Steps, curves: bool) -> Additive:
    return additive.fit(design, ideals + given.lengths, given.weights, ideals, curves=curves)


def explored(given: Steps, moves: Floats, rounds: Rounds) -> float:
    """The share of the steps' `moves` that stays within what was explored."""
    reach = _LONGEST_STEP**2 * given.weights @ (rounds.actions - rounds.antithetics) ** 2 / 4
    moved = given.weights @ moves**2
    return math.sqrt(reach / moved) if moved > reach else 1.0


def fit_trees(
    design: Design, found: Additive, aims: Aims, given: Steps, numbers: Floats, is_proven: bool
) -> tuple[Forest, Floats]:
    """Trees for what the additive model leaves of the steps, and what they add to each ideal."""
    inputs = np.column_stack([design.places, found.fitted])
    for column in np.flatnonzero(design.knots.is_label):  # as in `kernels.aim`: labels are ordered by their effect
        inputs[:, column] = found.table[column, inputs[:, column].astype(int)]
    rest, added = (aims.ideals + given.lengths - found.fitted) / aims.widths, np.zeros(len(numbers))
    forest = trees.grow(inputs, rest, given.weights * aims.widths**2, trees.held_out(numbers), is_proven)
    kernels.walk_all(forest, inputs, added)
    return forest, added * aims.widths
