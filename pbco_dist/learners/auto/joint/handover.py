"""When the joint model should give way to the chain. Both cases need contexts that seldom repeat."""

from collections.abc import Sequence

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto.change import CERTAIN
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.joint.grid import distinct
from pbco_dist.learners.auto.joint.model import Joint
from pbco_dist.learners.auto.knob_policy import KnobPolicy
from pbco_dist.regression.design import sampled

_ROUNDS, _FEATURES, _FEWEST_VALUES = 2000, 8, 5  # that are looked at; and of a knob, for it to be like a range
_NOTABLE = 0.2  # a share: of the gain, or of a failure's cost


def is_due(model: Joint, policies: Sequence[KnobPolicy], plays: Plays) -> bool:
    plays = plays.take(sampled(len(plays.losses), _ROUNDS))
    if not model.is_fitted or 2 * len(distinct(plays.contexts)[0]) < len(plays.losses):
        return False
    return _has_random_failures(model, policies, plays) or _is_smooth(model, policies, plays)


def _has_random_failures(model: Joint, policies: Sequence[KnobPolicy], plays: Plays) -> bool:
    """Rare losses of about one size, which it cannot predict and which make half the spread. Logarithms hide that."""
    surprises, deviations, _ = model.surprises(policies, plays)
    spread = plays.losses - np.median(plays.losses)
    if not len(costs := spread[(surprises > deviations) & (spread > 0)]):
        return False
    usual = np.quantile(costs, 0.5, weights=costs, method="inverted_cdf")
    alike = costs[np.abs(costs - usual) < _NOTABLE * usual]
    return bool(len(alike) > CERTAIN and alike.sum() > np.abs(spread).sum() / 2)


def _is_smooth(model: Joint, policies: Sequence[KnobPolicy], plays: Plays) -> bool:
    """The best numbers follow the context, and a parabola predicts new losses about as well as it fits old ones."""
    grid, features = model.grid, model.features.at(plays.contexts)
    rated = features @ model.effects.at(grid, model.candidates).T
    follows = rated.mean(axis=0).min() - rated.min(axis=1).mean() > _NOTABLE * model.stake
    if not (follows and np.mean(grid.is_ordered & (grid.sizes >= _FEWEST_VALUES)) > 0.5):
        return False
    terms = _parabola(model, features, grid.settings(plays.actions))
    if len(terms) < 2 * terms.shape[1]:
        return False
    solved = np.linalg.solve(terms.T @ terms + 1e-3 * np.eye(terms.shape[1]), terms.T).T
    left_out = (plays.losses - terms @ (plays.losses @ solved)) / (1 - (terms * solved).sum(axis=1))
    return bool(
        np.median(np.abs(left_out)) < 1.5 * np.median(np.abs(model.errors(policies, plays, np.zeros(0, np.int64))))
    )


def _parabola(model: Joint, features: Floats, settings: Ints) -> Floats:
    """Products of two of: 1, the numbers, and the features that change the settings' effects most. And the labels."""
    grid, count = model.grid, len(model.features.columns)
    strongest = np.argsort(-model.effects.at(grid, model.candidates)[:, 1 : 1 + count].std(axis=0))[:_FEATURES]
    lines = np.column_stack([features[:, 0], grid.actions(settings)[grid.is_ordered].T, features[:, 1 + strongest]])
    first, second = np.triu_indices(lines.shape[1])
    labels = grid.indicators(settings)[:, np.repeat(~grid.is_ordered, grid.sizes)]
    return np.hstack([lines[:, first] * lines[:, second], labels])
