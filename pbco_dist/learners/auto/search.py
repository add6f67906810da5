"""Exploration far from the policy: each bin of actions is tried as often as it could be better, within a budget.

It assumes no shape of the loss. It compares the rounds that fell into a bin with those near the policy, in each group
of contexts. A group moves to a bin that proves better.
"""

import math
from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto.belief import BINS
from pbco_dist.learners.auto.groups import Groups, bins_of
from pbco_dist.learners.auto.ideal import Steps
from pbco_dist.regression.additive import EVIDENCE
from pbco_dist.regression.design import sampled
from pbco_dist.regression.shape import Shape

_BUDGET = 0.5  # for round n: this share of what a better bin might gain, over √n
_ALIKE = 0.5  # a group's gap may differ from everyone's by about this share of the spread
_SUREST = 0.3  # bounds the odds, so that no group tries a bin in every round


class Gaps(NamedTuple):
    """By group and bin: by how much the bin's loss exceeds the policy's."""

    means: Floats
    errors: Floats  # standard ones
    proven: Floats  # what the bin has been shown to gain, if anything
    actions: Floats  # the mean one
    spread: float  # the usual gap of the better bins


def compare(
    groups: Groups, ideals: Floats, actions: Floats, heights: Floats, baselines: Floats, residuals: Floats
) -> Gaps | None:
    """`heights` are the losses less their baseline. None if no far round shows a difference.

    No proof assumes less noise than the `residuals` show: a bin may only have been spared the rare large losses.
    """
    bins = bins_of(actions)
    is_far = np.abs(bins - bins_of(ideals)) > 1
    if is_far.all() or not is_far.any():
        return None
    far, bins, near, usual = groups.take(is_far), bins[is_far], groups.take(~is_far), heights[~is_far]
    gaps, sizes, near_noise = heights[is_far] - usual.mean(), near.sums() + 1, usual.var()
    own_levels = (near.sums(usual - usual.mean()) / sizes)[:, :, None]
    counts, sums, squares = (far.sums(own, bins) for own in (None, gaps, gaps**2))
    totals = counts[-1].sum(axis=0)
    seen = np.flatnonzero(totals)
    common = np.interp(np.arange(BINS), seen, sums[-1].sum(axis=0)[seen] / totals[seen])
    spread = max(float(np.quantile(np.abs(common), 0.25)), math.sqrt(near_noise / len(usual)))
    if not spread > 0:
        return None
    pooled = (squares[-1].sum(axis=0) - totals * common**2 + near_noise) / np.maximum(totals, 1)
    # A group that does worse than the others may do as they do at another action.
    excess = np.maximum(groups.sums(baselines - baselines.mean()) / np.maximum(groups.sums(), 1), 0)[:, :, None]
    between = np.maximum(pooled - near_noise, (_ALIKE * spread) ** 2)
    # One round says little of its bin even without noise, as a dip may be narrower than the bin.
    prior, noise = between + excess**2, near_noise + between / 2
    means = sums / np.maximum(counts, 1)
    trust = counts / (counts + noise / prior)
    guesses = (1 - trust) * (common - excess) + trust * means - own_levels
    unsure = prior * (1 - trust) + (1 - trust) ** 2 / (1 / spread**2 + totals / noise)
    # A proof rests on the group's own rounds, with the noise that they or the policy's rounds show.
    own_noise = np.maximum((squares - sums * means + pooled) / np.maximum(counts, 1), max(near_noise, residuals.var()))
    errors = np.sqrt(own_noise * (1 / np.maximum(counts, 1) + 1 / sizes[:, :, None]))
    threshold = math.sqrt(EVIDENCE**2 + 2 * math.log(np.count_nonzero(counts)))
    is_proven = (own_levels - means > threshold * errors) & (counts >= EVIDENCE)
    # Once a bin has proved itself for one group, another needs less to follow.
    follows = is_proven.any(axis=1, keepdims=True) & (own_levels - means > EVIDENCE / 2 * errors) & (counts > 0)
    proven = (own_levels - means) * follows
    played = far.sums(actions[is_far], bins) / np.maximum(counts, 1)
    return Gaps(guesses, np.sqrt(unsure), proven, played, spread)


def redirected(given: Steps, gaps: Gaps, groups: Groups, ideals: Floats) -> Steps | None:
    """Steps that take groups to their proven bins: those of the one feature whose groups gain the most."""
    gains = gaps.proven.max(axis=2)
    if not gains.any():
        return None
    row = int((gains * groups.sums()).sum(axis=1).argmax())
    places = groups.places[:, row]
    bins = gaps.proven[row].argmax(axis=1)[places]
    moves = (gains[row, places] > 0) & (np.abs(bins - bins_of(ideals)) > 1)
    lengths = np.where(moves, gaps.actions[row, places, bins] - ideals, given.lengths)
    return Steps(lengths, np.where(moves, given.weights.mean(), given.weights))


def plan(
    gaps: Gaps, groups: Groups, ideals: Floats, found: Shape, size: float, reach: float, knobs: int
) -> tuple[Floats, Floats]:
    """The `far` and the `allowance` of `Uncertainty`.

    `size` is that of the policy's loss. No bin further than `reach` from the policy is tried.
    The `knobs` share one budget.
    """
    scores, count = gaps.means / gaps.errors, len(ideals)
    far_probabilities = (np.hypot(scores, 1) + scores).clip(
        _SUREST
    ) ** -3  # odds, with a heavy tail, as the errors may be wrong
    apart = np.arange(BINS) - np.arange(BINS)[:, None]
    costs = np.maximum(found.spots(apart / BINS).read(found.means) - found.spots(np.zeros(1)).read(found.means), 0)
    costs += _ALIKE * gaps.spread
    is_open = (np.abs(apart) > 1) & (np.abs(apart) + 1 <= reach * BINS)
    rows = sampled(count, 256)
    wishes = groups.take(rows).read(far_probabilities).max(axis=1).clip(0, 1) * is_open[bins_of(ideals[rows])]
    wanted = wishes.sum(axis=1).mean()
    budget = _BUDGET * min(size, gaps.spread) / math.sqrt(count) / knobs
    return far_probabilities, is_open * np.minimum(budget / (wanted * costs + 1e-300), 1.0)
