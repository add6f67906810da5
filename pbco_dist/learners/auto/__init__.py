"""The learner that we recommend. Start with method.py, or with docs/auto.md."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pbco_dist.core.errors import InputError
from pbco_dist.core.knob_keys import KEYS_OF_A_KNOB, Description, unnamed
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import Positive
from pbco_dist.core.streams import Key
from pbco_dist.features.growing import MOST_COLUMNS
from pbco_dist.learners.algorithm import Algorithm, Plan

if TYPE_CHECKING:
    from pbco_dist.learners.auto.guarded.player import GuardedPlayer
    from pbco_dist.learners.auto.playing import AutoPlayer
    from pbco_dist.learners.auto.state import Options

SHORT_GAME = 500  # rounds, up to which it uses a Gaussian process, whose time for a round grows with their cube


class Auto(Algorithm):
    name: ClassVar[str] = "auto"
    revision: ClassVar[int] = 5
    incidental: ClassVar[frozenset[str]] = frozenset({"distances", "plateaus"})
    takes_knobs: ClassVar[bool] = True
    initial: float | None = None
    scale: Literal["linear", "log"] = "linear"
    integer: bool = False
    step: Positive | None = None
    choices: tuple[float, ...] | None = None
    failure_loss: float | None = None
    default: Any = None
    control: float | None = None
    rules: tuple[str, ...] = ()
    curves: bool = True
    trees: bool = True
    baseline: bool = True
    noise_scale: bool = True
    forgetting: bool = True
    search: bool = True
    # These switches of former parts do nothing.
    distances: bool = True
    plateaus: bool = True

    @property
    def is_guarded(self) -> bool:
        return self.default is not None or self.control is not None or bool(self.rules)

    def description(self, setting: Setting) -> Description:
        keys = {key: getattr(self, key) for key in KEYS_OF_A_KNOB if key in self.identity()}
        for key in keys if setting.actions else ():
            raise InputError(f"learner.{key} is for one action, and this adversary has knobs of its own. Leave it out.")
        return [*setting.actions.items()] if setting.actions else unnamed(setting.action_range, **keys)

    def plan(self, setting: Setting) -> Plan:
        self.description(setting)
        if self.is_guarded:
            self.build(setting, Key(0, 0))  # which refuses what cannot hold
        _require_few_features(setting.d)
        seconds = 2e-5 * setting.horizon if setting.horizon <= SHORT_GAME else 2e-5 + 1e-6 * setting.d
        return Plan(seconds=seconds * setting.m, bytes=min(40 * (setting.d + 16) * setting.horizon, 160 << 20))

    def build(self, setting: Setting, key: Key) -> "AutoPlayer":
        knobs = self.description(setting)
        if setting.limits or self.is_guarded:
            guards = {"default": self.default, "control": self.control, "rules": self.rules}
            return self.guarded(knobs, key, setting.horizon, limits=setting.limits, **guards)
        return self.player(knobs, key, setting.horizon)

    def player(self, knobs: Description, key: Key, horizon: int | None = None) -> "AutoPlayer":
        from pbco_dist.learners.auto.playing import AutoPlayer

        return AutoPlayer(self._options(knobs, horizon), key.stream("learner"))

    def guarded(
        self, knobs: Description, key: Key, horizon: int | None = None, d: int | None = None, **guards: Any
    ) -> "GuardedPlayer":
        from pbco_dist.learners.auto.guarded.options import with_guards
        from pbco_dist.learners.auto.guarded.player import GuardedPlayer

        _require_few_features(d or 0)
        return GuardedPlayer(with_guards(self._options(knobs, horizon), **guards), key.stream("learner"))

    def _options(self, knobs: Description, horizon: int | None) -> "Options":
        from pbco_dist.learners.auto.method import Parts
        from pbco_dist.learners.auto.state import Options

        return Options(
            knobs, self.failure_loss, Parts(**{name: getattr(self, name) for name in Parts._fields}), horizon
        )


def _require_few_features(d: int) -> None:
    if d > MOST_COLUMNS:
        raise InputError(f"auto takes at most {MOST_COLUMNS:,} features, and d={d}. newton takes any number.")
