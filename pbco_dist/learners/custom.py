"""A user's learner: a plain class with `act(x)` and `observe(decision, loss)`."""

import inspect
from typing import Any, ClassVar

from pbco_dist._custom import Custom
from pbco_dist._errors import InputError
from pbco_dist._streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.problem.setting import Setting


class CustomLearner(Custom, Algorithm):
    methods: ClassVar[tuple[str, ...]] = ("act", "observe")

    def plan(self, setting: Setting) -> Plan:
        try:
            inspect.signature(self.target).bind(setting, None, **self.options)
        except TypeError as error:
            name = self.target.__name__
            raise InputError(f"learner: {name}(setting, rng, **keys) does not fit its config: {error}.") from None
        return Plan()

    def build(self, setting: Setting, key: Key) -> Any:
        return self.create(setting, key.stream("learner"))
