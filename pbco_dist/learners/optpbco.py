"""Algorithm 1 of Saha et al. (2021): kexp while d is small against √T, and ogd beyond."""

import math
from dataclasses import replace
from typing import ClassVar

from pbco_dist.core.ranges import SearchRange
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import Positive
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.kexp import Kexp, log_term
from pbco_dist.learners.ogd import Ogd


class OptPbco(Kexp):
    """Takes kexp when d ≤ WLD√T / C·log(L′T), with L′ = LDW and W the radius."""

    name: ClassVar[str] = "optpbco"
    delta_scale: Positive = 1.0
    # Not keys here: from a Gaussian prior, kexp has no use for a second branch.
    prior: ClassVar[str] = "uniform"  # type: ignore[assignment, misc]
    width_scale: ClassVar[float] = 1.0  # type: ignore[misc]

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return (
            super().search_ranges(setting)
            if self.plan(setting).derived["branch"] == "kexp"
            else Ogd().search_ranges(setting)
        )

    def as_trial(self, setting: Setting) -> Algorithm:
        """In ogd's branch its games are ogd's own, which a sweep with both then plays once."""
        if self.plan(setting).derived["branch"] == "ogd":
            return Ogd(eta_scale=self.eta_scale, delta_scale=self.delta_scale)
        return super().as_trial(setting)

    def plan(self, setting: Setting) -> Plan:
        radius = setting.region.radius
        logarithm = log_term(setting, radius)
        spread = radius * setting.lipschitz * setting.gradient_bound
        threshold = spread * math.sqrt(setting.horizon) / (setting.loss_bound * logarithm)
        if setting.size <= threshold:
            branch, plan = "kexp", self.plan_with(setting, setting.size * logarithm)
        else:
            branch, plan = "ogd", Ogd(eta_scale=self.eta_scale, delta_scale=self.delta_scale).plan(setting)
        return replace(plan, derived={**plan.derived, "branch": branch, "threshold": threshold})
