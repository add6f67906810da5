"""Algorithm 2 from a Gaussian in place of the uniform distribution. docs/open-questions.md proves the bound."""

import math
from typing import NamedTuple

from pbco_dist.core.setting import Setting


class Derived(NamedTuple):
    width: float  # σ
    eta: float
    bound: float


def with_gaussian_prior(setting: Setting, variance: float) -> Derived:
    """`variance` is BC²T."""
    size, horizon, radius = setting.size, setting.horizon, setting.region.radius
    width, steepest = radius / math.sqrt(min(size, math.sqrt(horizon))), setting.lipschitz * setting.gradient_bound

    def against(spread: float) -> Derived:
        """With the comparator blurred by a Gaussian of this deviation."""
        share = (spread / width) ** 2
        divergence = (radius / width) ** 2 / 2 + size * (share - 1 - math.log(share)) / 2
        bound = 2 + steepest * spread * horizon + 2 * math.sqrt(2 * divergence * variance)
        return Derived(width, math.sqrt(2 * divergence / variance), bound)

    return min(against(min(1 / (steepest * horizon), width)), against(width), key=lambda own: own.bound)
