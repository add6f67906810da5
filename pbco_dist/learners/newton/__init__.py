"""Our own learner: Newton-style steps on a Gaussian belief, with no parameter to tune and no proof."""

from typing import ClassVar, Literal

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.setting import Setting
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.newton import belief, several
from pbco_dist.learners.newton.steps import MEMO, RUNNING, NewtonState

_LARGEST_AUTO_FULL = 256


class Newton(Algorithm):
    name: ClassVar[str] = "newton"
    needs_horizon: ClassVar[bool] = False
    takes_vectors: ClassVar[bool] = True
    form: Literal["auto", "full", "diagonal"] = "auto"

    def plan(self, setting: Setting) -> Plan:
        if not setting.is_linear:
            raise InputError("learner=newton needs model=linear. ogd, flaxman, kexp and optpbco take any model.")
        d, m = setting.d, setting.m
        is_diagonal = self.form == "diagonal" or (self.form == "auto" and d > _LARGEST_AUTO_FULL)
        numbers = (d + 1) * (8 if is_diagonal else d + 8)

        def start() -> NewtonState:
            vectors = np.zeros((2, d + 1))
            return NewtonState(setting.frame.reach, belief.start(d, is_diagonal), np.zeros(1, RUNNING), *vectors)

        return Plan(
            {"form": "diagonal" if is_diagonal else "full"},
            seconds=m * (2e-7 + 6e-10 * numbers),
            bytes=8 * m * numbers,
            start=lambda key: several.stacked(start(), m) if m > 1 else start(),
            draws=m,
            normal=True,
            memo=several.memo_size(m) if m > 1 else MEMO,
        )
