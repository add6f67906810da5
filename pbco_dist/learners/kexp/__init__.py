"""Algorithm 2 of Saha et al. (2021): kernelized exponential weights, with three forms of p_t."""

import math
from typing import Any, ClassVar, Literal

from pydantic import field_validator

from pbco_dist.base.errors import InputError
from pbco_dist.base.ranges import SearchRange, log_range
from pbco_dist.base.spec import Count, Positive
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.kexp import gaussian, kernel
from pbco_dist.learners.kexp.grid import Grid
from pbco_dist.learners.kexp.net import Net
from pbco_dist.learners.kexp.sampled import Sampled
from pbco_dist.problem.setting import Setting

_LARGEST_AUTO_GRID = 20_000


def log_term(setting: Setting, width: float) -> float:
    """log(L′T) with L′ = LD·width, kept at 1 or more so that tiny horizons run."""
    return max(math.log(setting.lipschitz * setting.gradient_bound * width * setting.horizon), 1.0)


class Kexp(Algorithm):
    """η = √(2d·log(L′T) / BC²T) and ε = 1/3LT, where L′ = LD·diameter."""

    name: ClassVar[str] = "kexp"
    incidental: ClassVar[frozenset[str]] = frozenset({"shards"})

    eta_scale: Positive = 1.0
    net: Literal["auto", "grid", "sampled", "gaussian"] = "auto"
    step: Positive | None = None
    orthant: bool = False
    points: Count = 4096
    shards: Count | None = None

    @field_validator("shards", mode="before")
    @classmethod
    def _auto_is_none(cls, value: Any) -> Any:
        return None if value == "auto" else value

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {"eta_scale": log_range(1, 2000)}

    def plan(self, setting: Setting) -> Plan:
        return self.plan_with(setting, 2 * setting.size * log_term(setting, setting.region.diameter))

    def plan_with(self, setting: Setting, numerator: float) -> Plan:
        """The plan for η = √(numerator / BC²T)."""
        epsilon = max(1 / (3 * setting.lipschitz * setting.horizon), 1e-20)
        b = 2 * (1 + max(math.log(2 * setting.frame.reach / epsilon), 0.0))
        variance = b * setting.loss_bound**2 * setting.horizon
        eta = self.eta_scale * math.sqrt(numerator / variance)
        bound = 4 + 2 * math.sqrt(2 * setting.size * variance * log_term(setting, setting.region.diameter))
        derived = {"eta": eta, "epsilon": epsilon, "B": b, "upper_bound": bound}
        layout = self._layout(setting)
        if layout is None:
            if (self.shards or 1) > 1:
                raise InputError("learner.shards needs a net of points: add learner.net=grid or learner.net=sampled.")
            return Plan(
                {**derived, "net": "gaussian"},
                seconds=6e-7 + 3e-10 * setting.size**2,
                bytes=8 * setting.size**2,
                start=lambda key: gaussian.start(setting, eta, epsilon),
                draws=2,
                normal=True,
                memo=kernel.MEMO,
            )
        net = Net(layout, setting, eta, epsilon)
        return Plan(
            {**derived, "net": layout.name, "points": layout.points},
            seconds=3e-7 + layout.points * layout.seconds_per_point,
            bytes=layout.bytes,
            start=net.start,
            draws=2,
            memo=kernel.MEMO,
            net=net,
            shards=self.shards,
        )

    def _layout(self, setting: Setting) -> Grid | Sampled | None:
        if self.net == "sampled" or (self.net == "auto" and not setting.is_linear):
            return Sampled(self.points, setting)
        if not setting.is_linear:
            raise InputError(f"learner.net={self.net} needs model=linear: use learner.net=sampled.")
        if self.net == "grid" or (self.net == "auto" and (self.step or self.orthant)):
            return Grid(setting.region, self.step, self.orthant)
        if self.net == "auto" and setting.size <= 8:
            grid = Grid(setting.region, None, False)
            return grid if grid.points <= _LARGEST_AUTO_GRID else None
        return None
