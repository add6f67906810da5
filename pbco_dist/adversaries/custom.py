"""A user's adversary: a plain class whose `next_round()` gives a context and a target."""

from typing import Any, ClassVar

import cloudpickle
import numpy as np

from pbco_dist._custom import Custom
from pbco_dist._errors import InputError, describe
from pbco_dist._jit import Floats
from pbco_dist._streams import Key
from pbco_dist.adversaries.adversary import Adversary, Rules, Stage, Stream


class _CustomStream(Stream):
    def __init__(self, spec: "CustomAdversary", stage: Stage, key: Key, role: str) -> None:
        super().__init__(stage, key, role)
        self._player = spec.create(self.setting.d, self.setting.horizon, key.stream("custom"))

    def rounds(self, count: int) -> tuple[Floats, Floats]:
        contexts, targets = np.empty((count, self.setting.d)), np.empty(count)
        for i in range(count):
            context, targets[i] = self._player.next_round()
            if np.shape(context) != contexts.shape[1:]:
                raise InputError(f"next_round() gave a context of shape {np.shape(context)}, and d={self.setting.d}.")
            contexts[i] = context
        if not (np.isfinite(contexts).all() and np.isfinite(targets).all()):
            raise InputError("next_round() gave a context or a target that is not finite.")
        return contexts, targets

    def react(self, action: float) -> None:
        self._player.react(action)

    def snapshot(self) -> dict[str, Any]:
        return {**super().snapshot(), "pickle": cloudpickle.dumps(self._player)}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._player = cloudpickle.loads(saved["pickle"])


class CustomAdversary(Custom, Adversary):
    methods: ClassVar[tuple[str, ...]] = ("next_round",)

    @property
    def is_adaptive(self) -> bool:
        return hasattr(self.target, "react")

    @property
    def is_stationary(self) -> bool:
        return False

    def stage(self, rules: Rules) -> Stage:
        try:
            sample = self.create(rules.d, rules.horizon, np.random.default_rng(0))
        except Exception as error:
            raise InputError(f"adversary: cannot make a {self.target.__name__}: {describe(error)}") from None
        ranges = {name: getattr(sample, name) for name in ("action_range", "context_norm") if hasattr(sample, name)}
        return Stage(rules, rules.setting(self.noise, **ranges))

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        return _CustomStream(self, stage, key, role)
