"""The learner that we recommend. Start with method.py, or with docs/auto.md."""

from typing import TYPE_CHECKING, ClassVar, Literal

from pbco_dist.base.errors import InputError
from pbco_dist.base.spec import Positive
from pbco_dist.base.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.problem.actions import Actions, Range
from pbco_dist.problem.knobs import Specification
from pbco_dist.problem.setting import Setting
from pbco_dist.tables.growing import MOST_COLUMNS

if TYPE_CHECKING:
    from pbco_dist.learners.auto.player import Player

SHORT_GAME = 500  # rounds, up to which it uses a Gaussian process, whose time for a round grows with their cube
KEYS_OF_A_KNOB = ("initial", "scale", "integer", "step", "choices")


class Auto(Algorithm):
    name: ClassVar[str] = "auto"
    revision: ClassVar[int] = 3
    incidental: ClassVar[frozenset[str]] = frozenset({"distances", "plateaus"})
    takes_knobs: ClassVar[bool] = True
    initial: float | None = None
    scale: Literal["linear", "log"] = "linear"
    integer: bool = False
    step: Positive | None = None
    choices: tuple[float, ...] | None = None
    failure_loss: float | None = None
    curves: bool = True
    trees: bool = True
    baseline: bool = True
    noise_scale: bool = True
    forgetting: bool = True
    search: bool = True
    # These switches of former parts do nothing.
    distances: bool = True
    plateaus: bool = True

    def check(self, action_range: Range, d: int | None) -> None:
        low, high = Actions(action_range, self.scale == "log", self.integer, self.step, self.choices).range
        if self.initial is not None and not low <= self.initial <= high:
            raise InputError(f"initial={self.initial} is outside the action range, [{low:.6g}, {high:.6g}].")
        if d and d > MOST_COLUMNS:
            raise InputError(f"auto takes at most {MOST_COLUMNS:,} features, and d={d}. newton takes any number.")

    def plan(self, setting: Setting) -> Plan:
        self.check(setting.action_range, setting.d)
        for key in (key for key in KEYS_OF_A_KNOB if setting.actions and key in self.identity()):
            raise InputError(f"learner.{key} is for one action, and this adversary has knobs of its own. Leave it out.")
        seconds = 2e-5 * setting.horizon if setting.horizon <= SHORT_GAME else 2e-5 + 1e-6 * setting.d
        return Plan(seconds=seconds * setting.m, bytes=min(40 * (setting.d + 16) * setting.horizon, 160 << 20))

    def build(self, setting: Setting, key: Key) -> "Player":
        return self.player(setting.action_range, key, setting.horizon, [*(setting.actions or {}).items()] or None)

    def player(
        self, action_range: Range, key: Key, horizon: int | None = None, knobs: Specification | None = None
    ) -> "Player":
        from pbco_dist.learners.auto.method import Parts
        from pbco_dist.learners.auto.player import Player, Settings

        parts = Parts(**{name: getattr(self, name) for name in Parts._fields})
        is_log = self.scale == "log"
        settings = Settings(action_range, self.initial, is_log, self.integer, self.failure_loss, parts, horizon)
        return Player(
            settings._replace(step=self.step, choices=self.choices, specification=knobs), key.stream("learner")
        )
