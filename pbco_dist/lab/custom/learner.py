"""A user's learner: a plain class with `act(x)` and `observe(decision, loss)`."""

import inspect
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from pbco_dist import compat
from pbco_dist.core.errors import InterfaceError
from pbco_dist.core.protocol import Feedback
from pbco_dist.core.setting import Setting
from pbco_dist.core.streams import Key
from pbco_dist.lab.custom.base import Custom
from pbco_dist.lab.custom.batch_rng import BatchRng
from pbco_dist.lab.custom.player import PlainPlayer
from pbco_dist.learners.algorithm import Algorithm, Plan


class CustomLearner(Custom, Algorithm):
    takes_vectors: ClassVar[bool] = True
    takes_knobs: ClassVar[bool] = True
    methods: ClassVar[dict[str, str]] = {"act": "x", "observe": "decision loss"}

    def plan(self, setting: Setting) -> Plan:
        try:
            inspect.signature(self.target).bind(setting, None, **self.options)
        except TypeError as error:
            name = self.target.__name__
            raise InterfaceError(f"learner: {name}(setting, rng, **keys) does not fit its config: {error}.") from None
        if self.is_batched and setting.actions:
            raise InterfaceError(
                f"learner: {self.target.__name__} is batched, and named knobs need one game at a time."
            )
        return Plan(seconds=5e-7) if self.is_batched else Plan()

    @property
    def is_batched(self) -> bool:
        return getattr(self.target, "batched", False) is True

    def build_batch(self, setting: Setting, keys: list[Key]) -> PlainPlayer:
        rng = BatchRng([key.stream("learner") for key in keys])
        return PlainPlayer(self.create(replace(setting, instances=len(keys)), rng), setting, len(keys))

    def why_not_batched(self, setting: Setting) -> str:
        """A warning, if spare copies show that its `batched` is a flag of its own."""

        def try_a_round(games: int | None) -> None:
            keys = [Key(0, game) for game in range(games or 1)]
            player = self.build_batch(setting, keys) if games else PlainPlayer(self.build(setting, keys[0]), setting)
            x = np.full((games, setting.d) if games else setting.d, 0.5 / setting.d)
            action = np.array((decision := player.act(x)).action, float)
            if action.shape != x.shape[:-1] + setting.action_shape:
                raise InterfaceError(f"its action has the shape {action.shape}")
            player.learn(decision, Feedback(np.full(games, 0.5) if games else 0.5))

        # As many games as features would let a wrong product pass.
        return compat.why_not_batched(self.target.__name__, try_a_round, 3 if setting.d == 2 else 2)

    def with_keys(self, keys: dict[str, Any]) -> Self:
        return self.model_copy(update={"options": {**self.options, **keys}})

    def build(self, setting: Setting, key: Key) -> Any:
        return self.create(setting, key.stream("learner"))
