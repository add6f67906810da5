"""The best action by context: an additive model, and trees for what that misses."""

from typing import NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import additive, kernels, trees
from pbco_dist.learners.auto.additive import Additive
from pbco_dist.learners.auto.draft import Draft
from pbco_dist.learners.auto.kernels import Forest

INERTIA = 0.07  # the share of all weight that holds the policy as it is, for contexts where no round shows a slope
_LONGEST_STEP = 1.5  # in one refit, in deviations of the exploration that informs it
_HELD_OUT = 6  # one round in so many judges the trees
GOLDEN = 0.6180339887  # its multiples pick rounds with no period that a workload could share
_FAMILIAR_FLAG, _FAMILIAR_LABEL = 4.0, 60.0  # rounds with it that halve the doubt. A row may have many rare flags.


class Steps(NamedTuple):
    """How far each round says that its ideal should move, and how sure it is."""

    lengths: Floats
    weights: Floats


def steps(draft: Draft) -> Steps:
    """Gauss and Newton's method, with each slope less its mirror's: then an error of the baseline adds no bias."""
    slopes, mirrored = draft.shape.slopes, draft.spots_of(draft.rounds.mirrors)
    contrasts = (draft.spots.read(slopes) - mirrored.read(slopes)) / (2 * draft.widths)
    contrasts[np.abs(contrasts) < 1e-6 * np.abs(contrasts).max()] = 0
    weights = 2 * draft.relevance * contrasts**2 / (draft.variances() + mirrored.read(draft.shape.variances))
    return Steps(np.divide(-draft.residuals(), contrasts, out=np.zeros(draft.count), where=weights > 0), weights)


def damped(draft: Draft, given: Steps) -> Steps:
    # Halfway between weighing a round by what it tells, and by what an error in its context costs.
    stakes = np.sqrt(draft.scales)
    lengths, weights = given.lengths, given.weights * stakes
    if not weights.any():
        return given
    inertia = stakes / draft.widths**2
    inertia *= INERTIA * weights.sum() / inertia.sum()
    return Steps(lengths * weights / (weights + inertia), weights + inertia)


def fit(draft: Draft, given: Steps, had_trees: bool, tries_trees: bool, is_bounded: bool) -> tuple[Additive, Forest]:
    """`is_bounded` shortens steps that would go beyond what was explored."""
    lengths, weights = given
    found = additive.fit(draft.design, draft.ideals + lengths, weights, draft.ideals, curves=draft.has_curves)
    reach = _LONGEST_STEP**2 * weights @ (draft.rounds.actions - draft.rounds.mirrors) ** 2 / 4
    moved = weights @ (found.fitted - draft.ideals) ** 2
    if is_bounded and moved > reach and not had_trees:
        lengths = lengths * np.sqrt(reach / moved)
        found = additive.fit(draft.design, draft.ideals + lengths, weights, draft.ideals, curves=draft.has_curves)
    forest, added = trees.NO_FOREST, np.zeros(draft.count)
    if tries_trees and draft.design.places.size and weights.any():
        inputs, rest = _tree_inputs(draft, found), (draft.ideals + lengths - found.fitted) / draft.widths
        is_held_out = draft.rounds.numbers * GOLDEN % 1 < 1 / _HELD_OUT
        forest = trees.grow(inputs, rest, weights * draft.widths**2, is_held_out, had_trees)
        kernels.walk_all(forest, inputs, added)
    draft.ideals = (found.fitted + added * draft.widths).clip(-kernels.MARGIN, 1 + kernels.MARGIN)
    draft.locate()
    return found, forest


def _tree_inputs(draft: Draft, found: Additive) -> Floats:
    """As `kernels.aim` makes them: labels are ordered by their effect."""
    inputs = np.column_stack([draft.design.places, found.fitted])
    for column in np.flatnonzero(draft.design.knots.is_label):
        inputs[:, column] = found.table[column, inputs[:, column].astype(int)]
    return inputs


def doubts(draft: Draft, table: Floats) -> Floats:
    """A label or a flag that is rare or new may have an effect as large as those of its kind."""
    knots, counts = draft.design.knots, draft.design.share_out(np.ones(draft.count))
    is_label = knots.is_label == 1
    is_flag = (knots.counts == 2) & ~is_label
    effects = is_label * np.sqrt((table**2 * counts).sum(axis=1) / draft.count)
    if is_flag.any():
        effects[is_flag] = np.sqrt(np.mean(np.diff(table[is_flag, :2]) ** 2))
    is_used = np.arange(counts.shape[1]) < (knots.counts + is_label)[:, None]
    return is_used * effects[:, None] / (1 + counts / np.where(is_label, _FAMILIAR_LABEL, _FAMILIAR_FLAG)[:, None])
