"""An adversary that learns the learner's policy from its actions, and moves the target away from it."""

from typing import Annotated, Any, ClassVar

from pydantic import Field

from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Stage
from pbco_dist.lab.adversaries.reaction import Reaction, start
from pbco_dist.lab.adversaries.realizable import Realizable, RealizableStream


class _AdaptiveStream(RealizableStream):
    reaction: Reaction

    def __init__(self, spec: Any, stage: Stage, key: Key, role: str) -> None:
        super().__init__(spec, stage, key, role)
        self.reaction = start(self.setting.d, spec.strength, spec.rate, self.setting.action_range)

    def snapshot(self) -> dict[str, Any]:
        return {**super().snapshot(), "policy": self.reaction.policy.tolist()}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.reaction.policy[:] = saved["policy"]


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
