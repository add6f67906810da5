"""What the context and the time add to the loss, whatever the action. Left in, it would be noise."""

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import additive
from pbco_dist.learners.auto.draft import Draft
from pbco_dist.learners.auto.model import Baseline
from pbco_dist.learners.auto.shape import NODES

_LEVEL_ROWS, _FEWEST_LEVELS = 32, 8  # the level may change every so many rounds
_ERA, _FIRST_ERA = 0.78, 100  # each era starts at this share of the rounds at its end, but for the first so many
_VARYING_SCALE = 0.1  # from this span on, the scale is a feature of the baseline


def fit(draft: Draft) -> Baseline:
    weights, targets = 1 / (draft.scales**2 * draft.variances()), draft.baselines + draft.scales * draft.residuals()
    extra = draft.scales if np.ptp(draft.scales) > _VARYING_SCALE else None
    found = additive.fit(
        draft.design, targets, weights, draft.baselines, curves=draft.has_curves, evidence=1, extra=extra
    )
    draft.baselines = found.fitted
    if draft.levels.any():
        fit_levels(draft)
    return Baseline(found.table, found.intercept, found.extra)


def constant(draft: Draft) -> Baseline:
    draft.baselines = np.full(draft.count, draft.baselines.mean())
    return Baseline(np.zeros(draft.design.knots.values.shape), float(draft.baselines[0]), 0.0)


def fit_levels(draft: Draft) -> None:
    """Means of blocks of rounds, shrunk by how much of them is noise."""
    if draft.count < _FEWEST_LEVELS * _LEVEL_ROWS:
        return
    weights, residuals = 1 / (draft.scales**2 * draft.variances()), draft.levels + draft.scales * draft.residuals()
    blocks = np.arange(draft.count) // _LEVEL_ROWS
    mass = np.bincount(blocks, weights)
    means = np.bincount(blocks, weights * residuals) / mass
    noise = np.bincount(blocks, (weights * (residuals - means[blocks])) ** 2) / mass**2
    means -= np.median(means)
    spread = max(np.median(means**2) - 2 * np.median(noise), 0.0)
    draft.levels = (means * spread / (spread + noise + 1e-300))[blocks]
    draft.levels += _trend(draft, weights, residuals - draft.levels)


def _trend(draft: Draft, weights: Floats, residuals: Floats) -> Floats:
    """A level for each era, from rounds at the same distance from the ideal.

    Exploration narrows with time, so losses that fall with time would otherwise pass for a sharp dip in the shape.
    """
    ages = np.log(np.maximum(np.arange(1, draft.count + 1), _FIRST_ERA) / draft.count)
    eras, nodes = (ages / np.log(_ERA)).astype(np.int64), len(NODES)
    cells, size = eras * nodes + draft.spots.below, (eras[0] + 1) * nodes
    mass, sums = (np.bincount(cells, own, size).reshape(-1, nodes) for own in (weights, weights * residuals))
    shares = mass / (mass.sum(axis=0) + 1e-300)
    matrix, scores = (
        np.diag(mass.sum(axis=1) * (1 + 1e-6)) - shares @ mass.T,
        sums.sum(axis=1) - shares @ sums.sum(axis=0),
    )
    levels = np.linalg.solve(matrix, scores)
    noise = float(weights @ residuals**2) / draft.count
    clarity = max(1 - noise * len(levels) / (levels @ scores + 1e-300), 0.0)
    return (clarity * (levels - levels[0]))[eras]
