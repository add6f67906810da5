"""A user's adversary: a plain class with `next_round()`."""

from typing import Any, ClassVar

from pbco_dist.core.errors import InputError, describe_with_place
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Adversary, Rules, Stage, Stream
from pbco_dist.lab.adversaries.functions import LossStream, TargetStream, stage_of
from pbco_dist.lab.custom.base import Custom


class CustomAdversary(Custom, Adversary):
    takes_vectors: ClassVar[bool] = True
    methods: ClassVar[dict[str, str]] = {"next_round": "", "react?": "action"}

    @property
    def is_adaptive(self) -> bool:
        return hasattr(self.target, "react")

    @property
    def is_stationary(self) -> bool:
        return False

    def stage(self, rules: Rules) -> Stage:
        try:
            return stage_of(self.create, rules, self.noise)
        except Exception as error:
            raise InputError(f"adversary={self.label}: {describe_with_place(error)}") from None

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        return (TargetStream if stage.gives == "targets" else LossStream)(self.create, stage, key, role)
