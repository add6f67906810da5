"""newton's Gaussian over an intercept and d weights, kept as a mean and a square root S of its covariance.

A square root stays positive definite however often it is updated. The diagonal form keeps one row.
"""

import math
from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, jit
from pbco_dist.core.vector import add_scaled, dot, fill

WARM_UP = 16  # contexts from which the features' origins and scales are taken
# Prior standard deviations of the prediction, in half action ranges: from the intercept, and from all features.
INTERCEPT_PRIOR, FEATURE_PRIOR = 1.0, 0.22


class Belief(NamedTuple):
    is_diagonal: bool
    mean: Floats
    root: Floats
    prior: Floats  # standard deviations; 0 for a feature that has not varied yet
    origin: Floats
    scatter: Floats  # each feature's sum of squared deviations
    features: Floats  # φ = (1, x − origin), for the last context looked at
    whitened: Floats  # Sᵀφ
    direction: Floats  # Σφ / φᵀΣφ, of the last `reshape`


def start(d: int, is_diagonal: bool) -> Belief:
    root, prior = np.zeros((1 if is_diagonal else d + 1, d + 1)), np.zeros(d + 1)
    root[0, 0] = prior[0] = INTERCEPT_PRIOR
    return Belief(
        is_diagonal, np.zeros(d + 1), root, prior, np.zeros(d), np.zeros(d), np.ones(d + 1), *np.zeros((2, d + 1))
    )


@jit
def _set_prior(belief: Belief, index: int, deviation: float) -> None:
    belief.prior[index] = belief.root[0 if belief.is_diagonal else index, index] = deviation


@jit
def restart(belief: Belief, scale: float) -> None:
    """Keep the mean, and take the prior's deviations times `scale`."""
    for row in range(belief.root.shape[0]):
        fill(belief.root[row], 0.0)
    for i in range(belief.mean.size):
        belief.root[0 if belief.is_diagonal else i, i] = scale * belief.prior[i]


@jit
def meet(belief: Belief, x: Floats, seen: float) -> None:
    """Take in context number `seen`, from 0. Priors follow each feature's own spread, so its unit does not matter."""
    size = belief.mean.size
    if seen < WARM_UP or belief.is_diagonal:  # a diagonal cannot make up for an origin that is off centre
        for j in range(x.size):
            deviation = x[j] - belief.origin[j]
            if seen >= WARM_UP and belief.prior[j + 1] == 0.0:
                continue
            belief.origin[j] += deviation / (seen + 1)
            belief.mean[0] += belief.mean[j + 1] * deviation / (seen + 1)
            belief.scatter[j] += deviation * (x[j] - belief.origin[j])
    if seen < WARM_UP:
        for j in range(x.size):
            if belief.scatter[j] > 0:
                prior = FEATURE_PRIOR / math.sqrt(size * belief.scatter[j] / (seen + 1))
                if prior < belief.prior[j + 1]:  # the weight was learnt on a spread that proved too small
                    belief.mean[j + 1] *= prior / belief.prior[j + 1]
                belief.prior[j + 1] = prior
        restart(belief, 1.0)
        return
    for j in range(x.size):
        if belief.prior[j + 1] == 0.0 and abs(x[j] - belief.origin[j]) > 1e-150:
            _set_prior(
                belief, j + 1, 0.3 * FEATURE_PRIOR * min(math.sqrt(seen / size), 1.0) / abs(x[j] - belief.origin[j])
            )


@jit
def look(belief: Belief, x: Floats) -> tuple[float, float]:
    """The mean and the standard deviation of the prediction for `x`."""
    features, whitened = belief.features, belief.whitened
    for j in range(x.size):
        features[j + 1] = x[j] - belief.origin[j]
    if belief.is_diagonal:
        for j in range(features.size):
            whitened[j] = belief.root[0, j] * features[j]
    else:
        fill(whitened, 0.0)
        for i in range(features.size):
            add_scaled(whitened, features[i], belief.root[i])
    return dot(belief.mean, features), math.sqrt(dot(whitened, whitened))


@jit
def reshape(belief: Belief, whitened: Floats, factor: float) -> None:
    """For `whitened` = Sᵀφ: multiply the deviation of φ's prediction by `factor`."""
    squared = dot(whitened, whitened)
    if belief.is_diagonal:
        root = belief.root[0]
        for j in range(whitened.size):
            belief.direction[j] = root[j] * whitened[j] / squared
            root[j] *= math.sqrt(max(1 + (factor**2 - 1) / squared * whitened[j] ** 2, 1e-20))
        return
    for i in range(whitened.size):
        belief.direction[i] = dot(belief.root[i], whitened) / squared
        add_scaled(belief.root[i], (factor - 1) * belief.direction[i], whitened)


@jit
def forget(belief: Belief, factor: float) -> None:
    """Keep 1/factor² of the precision and take the rest from the prior, so unseen directions stay bounded."""
    for row in range(belief.root.shape[0]):
        for j in range(belief.mean.size):
            belief.root[row, j] *= factor
    for i in range(belief.mean.size):
        if belief.prior[i] == 0.0:
            continue
        weight = (1 - 1 / factor**2) / belief.prior[i] ** 2
        if belief.is_diagonal:
            belief.root[0, i] /= math.sqrt(1 + weight * belief.root[0, i] ** 2)
            continue
        fill(belief.whitened, 0.0)
        add_scaled(belief.whitened, 1.0, belief.root[i])
        reshape(belief, belief.whitened, 1 / math.sqrt(1 + weight * dot(belief.whitened, belief.whitened)))
