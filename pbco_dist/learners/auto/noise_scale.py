"""The size of the loss's noise by context, and how far the shape widens with it: width = scale^stretch."""

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.regression import additive, shape
from pbco_dist.regression.additive import EVIDENCE, Additive
from pbco_dist.regression.design import Design
from pbco_dist.regression.shape import Shape

_LARGEST_LOG_SCALE = 2.0  # a wider span would let the policy's own errors pass for noise
# If the noise's mean size is below this share of its deviation, rare events make it: in scales, and without them.
_EVEN, _EVEN_UNSCALED = 0.45, 0.27
_STRETCH_STEP = 0.25


def fit(
    design: Design, residuals: Floats, variances: Floats, scales: Floats, weights: Floats, curves: bool
) -> Additive:
    """The scale's logarithm, by one step of a regression with a logarithmic link. `residuals` are in scales."""
    sizes, recent = np.abs(residuals) / np.sqrt(variances), slice(len(residuals) // 2, None)
    raw = np.abs(residuals) * np.sqrt(weights)
    # A scale would explain rare events away, and they are the very losses to avoid.
    tests = ((sizes * np.sqrt(weights), _EVEN), (raw[recent], _EVEN), ((raw * scales)[recent], _EVEN_UNSCALED))
    if not all(own.mean() > share * np.sqrt(np.mean(own**2)) for own, share in tests):
        return additive.zero(design)
    current = np.log(scales)
    targets = current + np.minimum(sizes / np.average(sizes, weights=weights), 2 * EVIDENCE) - 1
    found = additive.fit(design, targets, weights, current, curves=curves, evidence=2 * EVIDENCE)
    if not found.table.any():
        return additive.zero(design)
    middle = float(found.fitted.mean())
    logs = (found.fitted - middle).clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
    return found._replace(intercept=found.intercept - middle, fitted=logs)


def next_stretch(stretch: float, found: Shape, offsets: Floats, heights: Floats, scales: Floats) -> float:
    """A step up or down, if that clearly fits better. `offsets` are from the ideal, and `heights` in scales."""

    def misfit(own: float) -> float:
        return _misfit(found.spots(offsets / scales**own), heights) + EVIDENCE**2 * (own != stretch)

    return min(sorted({min(max(stretch + step * _STRETCH_STEP, 0.0), 1.0) for step in (-1, 0, 1)}), key=misfit)


def _misfit(spots: shape.Spots, losses: Floats) -> float:
    """Minus twice the log likelihood, with a mean and a variance for each node."""
    counts = np.maximum(spots.share_out(1.0), 1e-9)
    squares = spots.share_out((losses - spots.read(spots.share_out(losses) / counts)) ** 2)
    return float(counts @ np.log(shape.pooled(squares, counts)))
