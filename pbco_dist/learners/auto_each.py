"""A peer for several knobs: an auto of its own for each, and all of them are told the same loss."""

from typing import Any, ClassVar

from pbco_dist.base.jit import Floats
from pbco_dist.base.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.auto import Auto
from pbco_dist.learners.decision import Decision
from pbco_dist.problem.setting import Setting


class AutoEach(Algorithm):
    name: ClassVar[str] = "auto_each"
    revision: ClassVar[int] = Auto.revision
    takes_knobs: ClassVar[bool] = True

    def plan(self, setting: Setting) -> Plan:
        return Auto().plan(setting)

    def build(self, setting: Setting, key: Key) -> Any:
        if not setting.actions:
            return Auto().build(setting, key)
        seeds = key.stream("learner").integers(1 << 62, size=len(setting.actions)).tolist()
        knobs = zip(seeds, setting.actions.items(), strict=True)
        return _Team(
            [Auto().player(setting.action_range, Key(seed, 0), setting.horizon, [knob]) for seed, knob in knobs]
        )


class _Team:
    def __init__(self, players: list[Any]) -> None:
        self._players = players

    def act(self, x: Floats) -> Decision:
        decisions = [player.act(x) for player in self._players]
        return Decision({name: value for own in decisions for name, value in own.action.items()}, x, decisions)

    def observe(self, decision: Decision, loss: float) -> None:
        for player, own in zip(self._players, decision.memo, strict=True):
            player.observe(own, loss)
