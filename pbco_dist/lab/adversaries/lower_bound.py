"""The instance behind Theorem 1: each coordinate in turn has a faint linear loss of random sign."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from pbco_dist.core.action_sets import Box
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.losses import LinearLoss
from pbco_dist.core.setting import Frame
from pbco_dist.core.spec import NonNegative
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Adversary, Rules, Stage, Stream


class _LowerBoundStream(Stream):
    def __init__(self, stage: Stage, key: Key, role: str) -> None:
        super().__init__(stage, key, role)
        self._slopes = stage.derived["mu"] * key.stream("optimum").choice([-1.0, 1.0], self.setting.d)

    def rounds(self, count: int) -> tuple[Floats, Floats]:
        coordinates = (self.t + np.arange(count)) * self.setting.d // self.setting.horizon
        contexts = np.zeros((count, self.setting.d))
        contexts[np.arange(count), coordinates] = 1.0
        return contexts, -self._slopes[coordinates]


class LowerBound(Adversary):
    """Loss μσᵢ·wᵢ on the cube [−1/√d, 1/√d]^d, with μ = d/16√T. Past d = 16√T only that many coordinates play."""

    name: ClassVar[str] = "lower_bound"
    noise: NonNegative = 0.25

    @property
    def is_stationary(self) -> bool:
        return False

    def stage(self, rules: Rules) -> Stage:
        if rules.model.name != "linear":
            raise InputError("adversary=lower_bound needs model=linear.")
        root = math.sqrt(rules.horizon)
        used = min(rules.d, int(16 * root))
        mu, edge = used / (16 * root), 1 / math.sqrt(used)
        fixed = replace(rules, loss=LinearLoss(), action_set=Box())
        # Every context is a basis vector, so no w of the cube predicts beyond its half width.
        cube = replace(fixed, d=used).setting(self.noise, action_range=(-edge, edge), target_range=(-mu, mu))
        setting = replace(cube, frame=Frame(edge, 0.0, 1.0, -edge, edge), lipschitz=mu)
        note = "adversary=lower_bound plays loss=linear on action_set=box of radius 1, whatever those keys say."
        return Stage(fixed, setting, best_loss=-mu * edge, derived={"mu": mu, "coordinates": used}, notes=(note,))

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        return _LowerBoundStream(stage, key, role)
