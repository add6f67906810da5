"""A user's learner: a plain class with `act(x)` and `observe(decision, loss)`."""

import inspect
from dataclasses import replace
from typing import Any, ClassVar, Self

from pbco_dist.base.custom import Custom
from pbco_dist.base.errors import InterfaceError
from pbco_dist.base.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.batched import BatchRng, is_batched
from pbco_dist.problem.setting import Setting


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
        return is_batched(self.target)

    def build_batch(self, setting: Setting, keys: list[Key]) -> Any:
        return self.create(replace(setting, instances=len(keys)), BatchRng([key.stream("learner") for key in keys]))

    def with_keys(self, keys: dict[str, Any]) -> Self:
        return self.model_copy(update={"options": {**self.options, **keys}})

    def build(self, setting: Setting, key: Key) -> Any:
        return self.create(setting, key.stream("learner"))
