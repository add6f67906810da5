"""Plain regressions with auto's own parts, for logs: of the action on the context, and of the loss on both."""

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import additive, kernels, trees
from pbco_dist.learners.auto.design import Design

_PASSES = 3  # each takes the noise from the residuals of the last


def additive_fit(design: Design, targets: Floats) -> additive.Additive:
    fitted = np.full(len(targets), targets.mean())
    for _ in range(_PASSES):
        found = additive.fit(design, targets, np.ones(len(targets)), fitted, curves=True, evidence=1)
        fitted = found.fitted
    return found


def cross_fit(inputs: Floats, targets: Floats, *others: Floats) -> Floats:
    """Trees' predictions for `inputs` and for each of `others`. A row's trees come from the other half of the rows."""
    rows, found = np.arange(len(targets)), np.zeros((1 + len(others), len(targets)))
    for half in (rows % 2 == 0, rows % 2 == 1):
        forest = trees.grow(inputs[~half], targets[~half], np.ones(np.count_nonzero(~half)), rows[~half] % 5 == 0)
        for predictions, own in zip(found, (inputs, *others), strict=True):
            out = np.empty(np.count_nonzero(half))
            kernels.walk_all(forest, own[half], out)
            predictions[half] = out
    return found
