"""An adversary that learns the learner's policy from its actions, and moves the target away from it."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pbco_dist.adversaries import reaction
from pbco_dist.adversaries.adversary import Stage
from pbco_dist.adversaries.realizable import Realizable, RealizableStream
from pbco_dist.base.jit import Floats
from pbco_dist.base.streams import Key


class _AdaptiveStream(RealizableStream):
    def __init__(self, spec: Any, stage: Stage, key: Key, role: str) -> None:
        super().__init__(spec, stage, key, role)
        self.reaction = reaction.start(self.setting.d, spec.strength, spec.rate, self.setting.action_range)
        self._unanswered: Floats | None = None

    def react(self, action: float) -> None:
        if self._unanswered is not None:
            reaction.answer(self.reaction, self._unanswered, 0.0, action)
            self._unanswered = None

    def snapshot(self) -> dict[str, Any]:
        return {**super().snapshot(), "policy": self.reaction.policy.tolist()}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.reaction.policy[:] = saved["policy"]
        if "context" in saved:  # such a checkpoint was made before the last action was answered
            self._unanswered = np.array(saved["context"])


class Adaptive(Realizable):
    """target = (1 − strength)·g(w*; x) − strength·(the action it expects), from a least-mean-squares fit."""

    name: ClassVar[str] = "adaptive"
    takes_vectors: ClassVar[bool] = False
    stream_class: ClassVar[type[RealizableStream]] = _AdaptiveStream
    strength: Annotated[float, Field(ge=0, le=1)] = 0.5
    rate: Annotated[float, Field(gt=0, le=1)] = 0.1

    @property
    def is_adaptive(self) -> bool:
        return True

    @property
    def is_stationary(self) -> bool:
        return False
