"""Whether the losses are errors: the distance from the action to a hidden target, or its square.

It is judged from the rounds alone, anew at each refit. targets.py makes use of the answer.
"""

import math
from typing import NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats

# The density of targets is kept at these values of arcsinh(distance from the ideal / spread).
GRID_STEP = 0.1
GRID = GRID_STEP * np.arange(-70, 71)
FIRST_DENSITY = np.cosh(GRID) ** -3  # Student's t with two degrees of freedom
SLOPE_ERROR = 0.05  # so a far action locates its target only to this share of the distance

_OLDEST, _SAMPLE = 1024, 4096  # rounds that are tested: the oldest explored most widely
_TO_START, _TO_STAY = 4.0, 2.0  # standard errors of the slope
_FREAK = 3.0  # times the mean size of a residual
_FURTHEST = 1.0  # outside the unit range, for a target. A larger loss is a penalty, and not a distance.
_WIDEST_SPREAD = 0.3  # targets that are uniform over the whole range have 0.25
_FEWEST_NEAR, _YOUNG = 8, 40  # rounds near the ideal, unless there are still fewer than the second in all
_TAIL_TOLERANCE, _SLOPE_TOLERANCE = 0.3, 0.7  # in the logarithms of the tail's exponent and of the squared slope


class Law(NamedTuple):
    """loss = (slope · |action − target|)^power, with targets around the ideal at a mean distance of spread · width."""

    power: int
    slope: float
    spread: float
    density: Floats

    def distances(self, losses: Floats) -> Floats:
        return (losses if self.power == 1 else np.sqrt(losses)) / self.slope


class _Sample(NamedTuple):
    actions: Floats
    offsets: Floats  # from the ideal
    widths: Floats
    losses: Floats


def detect(old: Law | None, actions: Floats, losses: Floats, ideals: Floats, widths: Floats) -> Law | None:
    """None, unless the rounds pass every test. `old` is the last answer."""
    if losses.min() < 0:
        return None
    rows = np.r_[: min(len(losses), _OLDEST), _OLDEST : len(losses) : 1 + len(losses) // _SAMPLE]
    sample = _Sample(actions[rows], actions[rows] - ideals[rows], widths[rows], losses[rows])
    near = _near_losses(sample)
    laws = [law for power in (1, 2) if _has_hits(near, power, len(rows)) and (law := _fitted(power, old, sample))]
    laws = [law for law in laws if (law.distances(losses) - np.maximum(actions, 1 - actions)).max() < _FURTHEST]
    if len(laws) > 1:
        return max(laws, key=lambda law: _likelihood(law, sample))
    return laws[0] if laws else None


def _near_losses(sample: _Sample) -> Floats:
    """Of the half of the rounds that were nearest to the ideal, in rising order. Exact hits say nothing of a tail."""
    sizes = np.abs(sample.offsets) / sample.widths
    losses = sample.losses[sizes <= np.sort(sizes)[len(sizes) // 2]]
    return np.sort(losses[losses > 0])


def _has_hits(near: Floats, power: int, count: int) -> bool:
    """Small distances are uniform, so Hill's estimate of the lower tail's exponent is the power. Noise blunts that."""
    if len(near) < _FEWEST_NEAR:
        return count < _YOUNG
    tail = max(len(near) // 4, 3)
    exponent = float(np.log(near[tail] / near[:tail]).mean())
    return exponent > 0 and abs(math.log(exponent / power)) < _TAIL_TOLERANCE + 2 / math.sqrt(tail)


def _fitted(power: int, old: Law | None, sample: _Sample) -> Law | None:
    size, offsets = float(sample.losses.mean()), sample.offsets / sample.widths
    spread = old.spread if old else float(np.median(np.abs(offsets)))
    if not (size > 0 and spread > 0):
        return None
    is_known = old is not None and old.power == power
    offsets, squares = offsets / spread, (sample.losses / size) ** (2 / power) / sample.widths**2
    curvature, error = _curvature(offsets, squares)
    if not curvature > (_TO_STAY if is_known else _TO_START) * error or _varies(offsets, squares, sample.widths):
        return None
    law = Law(power, math.sqrt(curvature) / spread * size ** (1 / power), spread, FIRST_DENSITY)
    if old and is_known:
        law = law._replace(density=old.density)
    else:
        misses = np.abs(law.distances(sample.losses) - np.abs(sample.offsets)) / sample.widths
        law = law._replace(spread=float(misses.mean()) + 1e-9)
    return law if law.spread < _WIDEST_SPREAD else None


def _curvature(offsets: Floats, squares: Floats) -> tuple[float, float]:
    """Whatever the targets, the mean squared distance is a parabola in the action. Also gives the standard error."""
    basis = np.stack([np.ones(len(offsets)), offsets, offsets**2])
    variances = 1 + 2 * basis[2] + (SLOPE_ERROR * basis[2]) ** 2
    weights = 1 / variances
    for _ in range(3):
        weighted = basis * weights
        products = weighted @ basis.T
        influence = np.linalg.inv(products + np.diag(1e-10 * products.diagonal() + 1e-300)) @ weighted
        found = influence @ squares
        errors = squares - found @ basis
        sizes = np.abs(errors) / np.sqrt(variances)
        weights = 1 / variances / np.maximum(sizes / (_FREAK * sizes.mean() + 1e-300), 1)
    return float(found[2]), float(np.linalg.norm(influence[2] * errors))


def _varies(offsets: Floats, squares: Floats, widths: Floats) -> bool:
    """A slope that depends on the context passes for a spread that does, so narrow and wide contexts are compared."""
    is_wide = widths > 1
    if not _YOUNG < np.count_nonzero(is_wide) < len(widths) - _YOUNG:
        return False
    (low, low_error), (high, high_error) = (_curvature(offsets[own], squares[own]) for own in (~is_wide, is_wide))
    return high - 2 * high_error > math.exp(_SLOPE_TOLERANCE) * (low + 2 * low_error)


def _likelihood(law: Law, sample: _Sample) -> float:
    distances = law.distances(sample.losses)
    spreads = np.hypot(law.spread * sample.widths, SLOPE_ERROR * sample.offsets)
    sides = np.stack([sample.offsets - distances, sample.offsets + distances]) / spreads
    densities = ((1 + sides**2) ** -1.5).sum(axis=0) / spreads * distances / (law.power * sample.losses)
    return float(np.log(densities[sample.losses > 0]).sum())
