"""What the context and the time add to the loss, whatever the action. Left in, it would be noise."""

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto.belief import Baseline
from pbco_dist.regression import additive
from pbco_dist.regression.design import Design
from pbco_dist.regression.shape import NODES, Spots

BLOCK = 32  # rounds, within which the time adds the same to every loss


def by_context(
    design: Design, targets: Floats, weights: Floats, current: Floats, scales: Floats, curves: bool
) -> tuple[Baseline, Floats]:
    """The baseline, and its value in each round. The loss's scale is one of its features."""
    extra = scales if np.ptp(scales) else None
    found = additive.fit(design, targets, weights, current, curves=curves, evidence=1, extra=extra)
    return Baseline(found.table, found.intercept, found.extra), found.fitted


def by_time(residuals: Floats, weights: Floats, spots: Spots) -> Floats:
    """A level for each round, which is 0 in the latest era. Eras grow by a quarter, and blocks show quicker changes."""
    rounds = np.arange(len(residuals))
    ends = (rounds // BLOCK + 1) * BLOCK  # an era has whole blocks, or its step would be noise within one
    eras = (np.log(len(rounds) / np.minimum(np.maximum(ends, 3 * BLOCK), len(rounds))) * 4).astype(np.int64)
    slow = _levels(eras, residuals, weights, spots)
    return slow - slow[-1] + _levels(rounds // BLOCK, residuals - slow, weights, spots)


def _levels(periods: Ints, residuals: Floats, weights: Floats, spots: Spots) -> Floats:
    """The periods' effects, shrunk by how much of them is noise.

    Only rounds at the same distance from the ideal are compared. Exploration narrows with time, so losses that fall
    with time would otherwise pass for a sharp dip in the shape.
    """
    cells, size = periods * len(NODES) + spots.below, (periods.max() + 1) * len(NODES)
    mass, sums = (np.bincount(cells, own, size).reshape(-1, len(NODES)) for own in (weights, weights * residuals))
    totals = mass.sum(axis=1) + 1e-300
    shares = mass / totals[:, None]
    matrix = np.diag(mass.sum(axis=0) * (1 + 1e-6) + 1e-300) - mass.T @ shares
    by_node = np.linalg.solve(matrix, sums.sum(axis=0) - sums.sum(axis=1) @ shares)
    levels = sums.sum(axis=1) / totals - shares @ by_node
    squares = np.bincount(periods, (weights * (residuals - levels[periods] - by_node[spots.below])) ** 2)
    noise = np.maximum(squares / totals, squares.sum() / totals.sum()) / totals
    levels -= np.average(levels, weights=1 / (noise + 1e-200))
    spread = max(np.average(levels**2 - noise, weights=1 / (noise + 1e-200)), 0.0)
    return (levels * spread / (spread + noise + 1e-300))[periods]
