"""The size of the loss's noise by context, and how far the shape widens with it: width = scale^stretch."""

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import additive, shape
from pbco_dist.learners.auto.additive import Additive
from pbco_dist.learners.auto.draft import Draft

LARGEST_LOG_SCALE = 2.0  # a wider span would let the policy's own errors pass for noise
_FEWEST_ROWS, _SAMPLE = 500, 16384
_EVIDENCE = 5.0  # standard errors
LARGEST_SIZE = 6.0  # of one residual, over the mean size
# If the noise's mean size is below this share of its deviation, rare events make it, and a scale would explain away
# the very losses to avoid. The second share is for noise that has not been divided by the scale.
_EVEN, _EVEN_UNSCALED = 0.45, 0.27
_STRETCH_STEP, _STRETCH_EVIDENCE = 0.25, 10.0  # the second in χ²


def fit(draft: Draft, is_on: bool) -> Additive:
    """Returns the model of the scale's logarithm."""
    found = _next_log_scale(draft) if is_on and draft.count >= _FEWEST_ROWS else None
    if found is None:
        found = additive.zero(draft.design)
    log_scales = found.fitted.clip(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
    if log_scales.any() or np.ptp(draft.scales):
        draft.scales = np.exp(log_scales)
        draft.stretch = _next_stretch(draft)
        draft.widths = draft.scales**draft.stretch
        draft.locate()
    return found._replace(fitted=log_scales)


def _next_log_scale(draft: Draft) -> Additive | None:
    """One step of a regression with a logarithmic link."""
    raw, recent = np.abs(draft.residuals()), slice(draft.count // 2, None)
    sizes = raw / np.sqrt(draft.variances())
    tests = ((sizes, _EVEN), (raw[recent], _EVEN), ((raw * draft.scales)[recent], _EVEN_UNSCALED))
    if not all(own.mean() > share * np.sqrt(np.mean(own**2)) for own, share in tests):
        return None
    current, weights = np.log(draft.scales), draft.relevance
    targets = np.where(
        weights < 1, 0.0, current + np.minimum(sizes / np.average(sizes, weights=weights), LARGEST_SIZE) - 1
    )
    found = additive.fit(draft.design, targets, weights, current, curves=draft.has_curves, evidence=_EVIDENCE)
    middle = float(found.fitted.mean()) if found.table.any() else found.intercept
    return found._replace(intercept=found.intercept - middle, fitted=found.fitted - middle)


def _next_stretch(draft: Draft) -> float:
    sample = slice(None, None, 1 + draft.count // _SAMPLE)
    offsets, losses = (draft.rounds.actions - draft.ideals)[sample], draft.left_for_shape()[sample]

    def misfit(stretch: float) -> float:
        spots = draft.shape.spots(offsets / draft.scales[sample] ** stretch)
        return _misfit(spots, losses) + _STRETCH_EVIDENCE * (stretch != draft.stretch)

    return min(sorted({min(max(draft.stretch + step * _STRETCH_STEP, 0.0), 1.0) for step in (-1, 0, 1)}), key=misfit)


def _misfit(spots: shape.Spots, losses: Floats) -> float:
    """Minus twice the log likelihood, with a mean and a variance for each node."""
    counts = np.maximum(spots.share_out(1.0), 1e-9)
    squares = spots.share_out((losses - spots.read(spots.share_out(losses) / counts)) ** 2)
    return float(counts @ np.log(shape.pooled(squares, counts)))
