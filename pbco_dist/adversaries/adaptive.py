"""An adversary that learns the learner's policy from its actions, and moves the target away from it."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pbco_dist._jit import Floats
from pbco_dist._streams import Key
from pbco_dist.adversaries.adversary import Stage
from pbco_dist.adversaries.realizable import Realizable, RealizableStream


class _AdaptiveStream(RealizableStream):
    def __init__(self, spec: Any, stage: Stage, key: Key, role: str) -> None:
        super().__init__(spec, stage, key, role)
        self._policy, self._context = np.zeros(self.setting.d), np.zeros(self.setting.d)

    def targets(self, contexts: Floats) -> Floats:
        self._context = contexts[0].copy()
        low, high = self.setting.action_range
        expected = min(max(self._expected(), low), high)
        return (1 - self.spec.strength) * super().targets(contexts) - self.spec.strength * expected

    def react(self, action: float) -> None:
        self._policy += self.spec.rate * (action - self._expected()) * self._context

    def _expected(self) -> float:
        return float((self._policy * self._context).sum())

    def snapshot(self) -> dict[str, Any]:
        return {**super().snapshot(), "policy": self._policy.tolist(), "context": self._context.tolist()}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._policy, self._context = np.array(saved["policy"]), np.array(saved["context"])


class Adaptive(Realizable):
    """target = (1 − strength)·g(w*; x) − strength·(the action it expects), from a least-mean-squares fit."""

    name: ClassVar[str] = "adaptive"
    stream_class: ClassVar[type[RealizableStream]] = _AdaptiveStream
    strength: Annotated[float, Field(ge=0, le=1)] = 0.5
    rate: Annotated[float, Field(gt=0, le=1)] = 0.1

    @property
    def is_adaptive(self) -> bool:
        return True

    @property
    def is_stationary(self) -> bool:
        return False
