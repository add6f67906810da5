"""Realizable problems whose contexts are not uniform in the ball."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pbco_dist.core.action_sets import normalise_rows, sample_ball
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.spec import Count
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Rules, Stage
from pbco_dist.lab.adversaries.realizable import Realizable, RealizableStream


class _AlignedStream(RealizableStream):
    def __init__(self, spec: Any, stage: Stage, key: Key, role: str) -> None:
        super().__init__(spec, stage, key, role)
        inradius = self.setting.region.inradius
        self.optimum *= inradius / np.linalg.norm(self.optimum, np.inf if self.setting.region.is_box else 2)
        rows = self.optimum.reshape(self.setting.m, -1)
        self._direction = rows[0] / np.linalg.norm(rows[0])
        if len(rows) > 1:  # all rows along one direction, so that losses do not shrink with m either
            lengths = np.linalg.norm(rows, axis=1) * np.sign(rows[:, 0])
            self.optimum = np.outer(lengths, self._direction).ravel()
        self._scalar = replace(self.setting, m=1, region=self.setting.region._replace(size=self.setting.d))

    def contexts(self, count: int) -> Floats:
        along = self.random("along").uniform(-1, 1, (count, 1))
        across = self.random("contexts").standard_normal((count, self.setting.d))
        across -= self._scalar.predict_all(self._direction, across)[:, None] * self._direction
        normalise_rows(across, 1.0, across)
        return along * self._direction + np.sqrt(1 - along**2) * across


class Aligned(Realizable):
    """Unit contexts whose part along w* is uniform in [−1, 1]: losses do not shrink as d grows."""

    name: ClassVar[str] = "aligned"
    stream_class: ClassVar[type[RealizableStream]] = _AlignedStream

    def stage(self, rules: Rules) -> Stage:
        if rules.d < 2 or rules.model.name != "linear":
            raise InputError("adversary=aligned needs d=2 or more, and model=linear.")
        return super().stage(rules)


class _IllConditionedStream(RealizableStream):
    def contexts(self, count: int) -> Floats:
        return super().contexts(count) * self.spec.condition ** -np.linspace(0, 0.5, self.setting.d)


class IllConditioned(Realizable):
    """Coordinates shrink geometrically, so that the contexts' covariance has this condition number."""

    name: ClassVar[str] = "ill_conditioned"
    stream_class: ClassVar[type[RealizableStream]] = _IllConditionedStream
    condition: Annotated[float, Field(ge=1)] = 1e4


class _SparseStream(RealizableStream):
    def contexts(self, count: int) -> Floats:
        d = self.setting.d
        nonzeros = min(self.spec.nonzeros, d)
        places = np.argsort(self.random("places").random((count, d)), axis=1)[:, :nonzeros]
        contexts = np.zeros((count, d))
        np.put_along_axis(contexts, places, sample_ball(self.random("contexts"), count, nonzeros), axis=1)
        return contexts


class Sparse(Realizable):
    name: ClassVar[str] = "sparse"
    stream_class: ClassVar[type[RealizableStream]] = _SparseStream
    nonzeros: Count = 2
