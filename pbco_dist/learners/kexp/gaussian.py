"""p_t as a Gaussian whose mean and covariance are matched after each update of the paper's kernel.

The update depends on w through ⟨x, w⟩ alone, so it is a 1-d quadrature and a rank-one change.
This is an approximation, outside the paper's proof.
"""

import math
from typing import NamedTuple

import numpy as np

from pbco_dist.core.action_sets import Region, project, support
from pbco_dist.core.jit import Floats, jit
from pbco_dist.core.setting import Setting
from pbco_dist.core.vector import add_scaled, clip, dot, set_scaled
from pbco_dist.learners.algorithm import DENSITY, STEPS, Steps
from pbco_dist.learners.kexp.kernel import CENTRE, CUT, NEAREST, SIDE, aim

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(14)
_SPAN = 6.5  # standard deviations
_LEAST_SPREAD = 1e-12


class GaussianState(NamedTuple):
    region: Region
    reach: float
    eta: float
    epsilon: float
    mean: Floats
    covariance: Floats
    along: Floats  # covariance @ x


def start(setting: Setting, eta: float, epsilon: float) -> GaussianState:
    """The mean and covariance of the uniform distribution on the action set."""
    region, size = setting.region, setting.size
    covariance = region.variance * np.eye(size)
    return GaussianState(region, setting.frame.reach, eta, epsilon, np.zeros(size), covariance, np.zeros(size))


@jit
def _spread(state: GaussianState, x: Floats) -> float:
    for i in range(x.size):
        state.along[i] = dot(state.covariance[i], x)
    return math.sqrt(max(dot(state.along, x), _LEAST_SPREAD**2))


@jit
def _integrate(memo: Floats, centre: float, spread: float, exponent: float) -> tuple[float, float, float]:
    """E[f], E[f·z] and E[f·(z² − 1)] for e = centre + spread·z and standard normal z.

    f is the kernel's share of e if `exponent` is NaN, and else exp(exponent·share) − 1.
    """
    nearest, low = memo[NEAREST], max(memo[CUT], centre - _SPAN * spread)
    high = max(low, centre) + _SPAN * spread
    # The share is flat up to `nearest`, and then 1/e: near the pole the nodes are spaced in log e.
    flat = min(max(nearest, low), high)
    steep = min(max(spread, centre, flat), high)
    middle = min(max(centre, low), flat)
    edges = (low, middle, flat, steep, high)
    zeroth = first = second = 0.0
    for panel in range(4):
        left, right = edges[panel], edges[panel + 1]
        if right <= left:
            continue
        width = math.log(right / left) if panel == 2 else right - left
        for k in range(_NODES.size):
            step, weight = width * (_NODES[k] + 1) / 2, width * _WEIGHTS[k] / 2
            excess = left + step
            if panel == 2:
                excess = left * math.exp(step)
                weight *= excess
            z, value = (excess - centre) / spread, nearest / max(excess, nearest)
            if not math.isnan(exponent):
                value = math.expm1(min(exponent * value, 45.0))
            value *= weight * math.exp(-z * z / 2)
            zeroth, first, second = zeroth + value, first + value * z, second + value * (z * z - 1)
    scale = 1 / (spread * math.sqrt(2 * math.pi))
    return scale * zeroth, scale * first, scale * second


@jit
def _act(state: GaussianState, x: Floats, draws: Floats, memo: Floats) -> float:
    spread = _spread(state, x)
    # draws[0] and draws[1] are normal; the second becomes the uniform that places y on its segment.
    uniform = min(math.erfc(-draws[1] / math.sqrt(2)) / 2, 1 - 1e-9)
    prediction = aim(dot(state.mean, x), spread * draws[0], state.epsilon, uniform, memo)
    memo[DENSITY] = _integrate(memo, 0.0, spread, math.nan)[0] / memo[NEAREST]
    return clip(prediction, state.reach)


@jit
def _observe(state: GaussianState, x: Floats, memo: Floats, loss: float) -> None:
    spread = _spread(state, x)
    centre = memo[SIDE] * (dot(state.mean, x) - memo[CENTRE])  # not 0 when the feedback came late
    gained, first, second = _integrate(memo, centre, spread, -state.eta * loss / (memo[DENSITY] * memo[NEAREST]))
    if spread <= _LEAST_SPREAD or not 1 + gained > 1e-3:  # what is left would be quadrature error
        return
    shift = first / (1 + gained)
    ratio = 1 + second / (1 + gained) - shift * shift
    ratio = max(min(ratio, max((support(state.region, x) / spread) ** 2, 1.0)), 1e-3)
    add_scaled(state.mean, memo[SIDE] * shift / spread, state.along)
    project(state.region, state.mean, 0.0)
    for i in range(x.size):
        add_scaled(state.covariance[i], (ratio - 1) / spread**2 * state.along[i], state.along)


@jit
def _parameters(state: GaussianState, out: Floats) -> None:
    set_scaled(out, 1.0, state.mean)


STEPS[GaussianState] = Steps(
    _act, _observe, _parameters, lambda state: {"mean": state.mean, "covariance": state.covariance}
)
