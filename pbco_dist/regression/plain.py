"""Regressions in one call, with no state to carry from fit to fit."""

from collections.abc import Callable

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.regression import additive, kernels, trees
from pbco_dist.regression.design import Design

_PASSES = 3  # each takes the noise from the residuals of the last


def additive_fit(design: Design, targets: Floats, weights: Floats | None = None) -> additive.Additive:
    weights = np.ones(len(targets)) if weights is None else weights.astype(float)
    fitted = np.full(len(targets), np.average(targets, weights=weights))
    for _ in range(_PASSES):
        found = additive.fit(design, targets, weights, fitted, curves=True, evidence=1)
        fitted = found.fitted
    return found


def cross_fit(inputs: Floats, targets: Floats, units: Ints, *others: Floats, weights: Floats | None = None) -> Floats:
    """Trees' predictions for `inputs` and for each of `others`. Half of the `units` gives the other's trees."""
    weights, found = np.ones(len(targets)) if weights is None else weights, np.zeros((1 + len(others), len(targets)))
    for half in (units % 2 == 0, units % 2 == 1):
        if not len(rows := np.flatnonzero(~half & (weights > 0))):
            continue
        forest = trees.grow(inputs[rows], targets[rows], weights[rows].astype(float), units[rows] % 5 == 0)
        for predictions, own in zip(found, (inputs, *others), strict=True) if len(forest.roots) else ():
            out = np.empty(np.count_nonzero(half))
            kernels.walk_all(forest, own[half], out)
            predictions[half] = out
    return found


def fitted_trees(inputs: Floats, targets: Floats) -> Callable[[Floats], Floats]:
    """It gives their predictions for other inputs."""
    mean = targets.mean()
    forest = trees.grow(inputs, targets - mean, np.ones(len(targets)), np.arange(len(targets)) % 5 == 0)

    def predict(others: Floats) -> Floats:
        kernels.walk_all(forest, others, out := np.zeros(len(others)))
        return out + mean

    return predict
