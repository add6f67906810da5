"""Algorithm 2 of Saha et al. (2021): kernelized exponential weights, with four forms of p_t."""

import math
from typing import Any, ClassVar, Literal

from pydantic import field_validator, model_validator

from pbco_dist.core.errors import InputError
from pbco_dist.core.ranges import SearchRange, log_range
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import Count, Positive
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.kexp import gaussian, kernel
from pbco_dist.learners.kexp.grid import Grid
from pbco_dist.learners.kexp.net import Net
from pbco_dist.learners.kexp.particles import steps as particles
from pbco_dist.learners.kexp.prior import with_gaussian_prior
from pbco_dist.learners.kexp.sampled import Sampled

_LARGEST_AUTO_GRID = 20_000


def _default_points(net: Any) -> int:
    return 1024 if net in ("particles", "grid_or_particles") else 4096


def log_term(setting: Setting, width: float) -> float:
    """log(L′T) with L′ = LD·width, kept at 1 or more so that tiny horizons run."""
    return max(math.log(setting.lipschitz * setting.gradient_bound * width * setting.horizon), 1.0)


class Kexp(Algorithm):
    """η = √(2d·log(L′T) / BC²T) and ε = 1/3LT, where L′ = LD·diameter."""

    name: ClassVar[str] = "kexp"
    incidental: ClassVar[frozenset[str]] = frozenset({"shards"})

    eta_scale: Positive = 1.0
    net: Literal["auto", "grid", "sampled", "gaussian", "particles", "grid_or_particles"] = "auto"
    step: Positive | None = None
    orthant: bool = False
    points: Count = 4096
    moves: Count = 8
    most_resamplings: Count | None = None
    shards: Count | None = None
    prior: Literal["uniform", "gaussian"] = "uniform"
    width_scale: Positive = 1.0

    @field_validator("shards", mode="before")
    @classmethod
    def _auto_is_none(cls, value: Any) -> Any:
        return None if value == "auto" else value

    @model_validator(mode="before")
    @classmethod
    def _points_follow_the_form(cls, keys: Any) -> Any:
        return {**keys, "points": _default_points(keys.get("net"))} if keys.get("points") is None else keys

    def identity(self) -> dict[str, Any]:
        keys = {key: value for key, value in super().identity().items() if key != "points"}
        return keys | ({} if self.points == _default_points(self.net) else {"points": self.points})

    def label_keys(self) -> dict[str, Any]:
        """Tables and legends name the form that was taken."""
        return {key: value for key, value in self.identity().items() if value != "grid_or_particles"}

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {"eta_scale": log_range(1, 2000)} | (
            {"width_scale": log_range(0.2, 6)} if self.prior == "gaussian" else {}
        )

    def trial_instances(self, setting: Setting) -> int:
        return 1 if "points" in self.plan(setting).derived else super().trial_instances(setting)

    def as_trial(self, setting: Setting) -> Algorithm:
        """At too high a rate particles are resampled without end. A trial need not pay for that to lose."""
        if self.most_resamplings or self.plan(setting).derived.get("net") != "particles":
            return self
        return self.with_keys(
            {"most_resamplings": round((30 + setting.size / 4) * max(math.log10(setting.horizon), 4) / 4)}
        )

    def was_cut_short(self, health: dict[str, Any]) -> bool:
        return health.get("resamplings", -1) == self.most_resamplings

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
        if self.prior == "gaussian":
            if self.net != "particles":
                raise InputError("learner.prior=gaussian needs learner.net=particles.")
            found = with_gaussian_prior(setting, variance)
            derived |= {
                "eta": self.eta_scale * found.eta,
                "upper_bound": found.bound,
                "width": self.width_scale * found.width,
            }
        layout = self._layout(setting)
        if layout is None:
            if (self.shards or 1) > 1:
                raise InputError(
                    "learner.shards needs a net of fixed points: add learner.net=grid or learner.net=sampled."
                )
            if self.net in ("particles", "grid_or_particles"):
                return self._particle_plan(setting, {**derived, "net": "particles", "points": self.points})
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

    def _particle_plan(self, setting: Setting, derived: dict[str, Any]) -> Plan:
        effort = particles.Effort(self.points, self.moves, float(self.most_resamplings or math.inf))
        # Moves cost about as much as this many passes for each round; docs/algorithms.md has the method.
        passes = 1 + self.moves * math.sqrt(min(self.eta_scale, 200)) / 2
        per_point = 2e-10 + 3e-11 * setting.size if setting.is_linear else 3e-8 * setting.size / setting.d
        return Plan(
            derived,
            seconds=3e-7 + self.points * (1e-9 + passes * per_point),
            bytes=particles.size_in_bytes(setting, self.points),
            start=lambda key: particles.start(
                setting, effort, derived["eta"], derived["epsilon"], key, derived.get("width", 0.0)
            ),
            draws=2,
            memo=kernel.MEMO,
        )

    def _layout(self, setting: Setting) -> Grid | Sampled | None:
        """None for a form without a fixed net."""
        if self.net == "sampled" or (self.net == "auto" and not setting.is_linear):
            return Sampled(self.points, setting)
        if self.net == "particles" or (self.net == "grid_or_particles" and not setting.is_linear):
            return None
        if not setting.is_linear:
            raise InputError(f"learner.net={self.net} needs model=linear: use learner.net=sampled or particles.")
        if self.net == "grid" or (self.net != "gaussian" and (self.step or self.orthant)):
            return Grid(setting.region, self.step, self.orthant)
        if self.net != "gaussian" and setting.size <= 8:
            grid = Grid(setting.region, None, False)
            return grid if grid.points <= _LARGEST_AUTO_GRID else None
        return None
