"""The paper's one-dimensional kernel K′(y, y′), in the one form that sampler, density and update share.

For a played y, let e be how far a prediction y′ lies from ȳ on y's side. Then
K′(y, y′) = share(e) / nearest, where nearest = max(|y − ȳ|, ε) and share is in [0, 1].
Everything is an offset from ȳ, because ε can be below float32's resolution at ȳ.
"""

import numpy as np

from pbco_dist.core.jit import Floats, jit
from pbco_dist.core.vector import F32

# The places in a memo. CUT is the least e whose segment holds y.
CENTRE, SIDE, CUT, NEAREST, MEMO = 2, 3, 4, 5, 6


@jit
def aim(centre: float, offset: float, epsilon: float, uniform: float, memo: Floats) -> float:
    """Draw y from K′(·, ȳ + offset) and describe it in `memo`. `uniform` is in [0, 1)."""
    width, length = F32(epsilon), F32(offset)
    if abs(length) < width:
        length = -width
    step = F32(1 - uniform) * length
    memo[CENTRE], memo[SIDE], memo[NEAREST] = centre, 1.0 if length > 0 else -1.0, max(abs(step), width)
    # The segment [ȳ − ε, ȳ] belongs to every y′ within ε of ȳ, on either side.
    memo[CUT] = np.nextafter(-width, F32(0)) if length < 0 and step >= -width else memo[NEAREST]
    return centre + np.float64(step)


@jit
def share(excess: np.float32, cut: np.float32, nearest: np.float32) -> np.float32:
    ratio = nearest / (excess if excess > nearest else nearest)
    return ratio if excess >= cut else F32(0)
