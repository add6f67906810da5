"""A peer for several knobs: an auto of its own for each, and all of them are told the same loss."""

from typing import Any, ClassVar

from pbco_dist.core.decision import Decision
from pbco_dist.core.jit import Floats
from pbco_dist.core.protocol import Feedback
from pbco_dist.core.setting import Setting
from pbco_dist.core.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.auto import Auto


class AutoEach(Algorithm):
    name: ClassVar[str] = "auto_each"
    revision: ClassVar[int] = Auto.revision
    takes_knobs: ClassVar[bool] = True

    def plan(self, setting: Setting) -> Plan:
        return Auto().plan(setting)

    def build(self, setting: Setting, key: Key) -> Any:
        if not setting.actions:
            return Auto().build(setting, key)
        space, seeds = setting.space(), key.stream("learner").integers(1 << 62, size=setting.m).tolist()
        varied = [(name, keys) for name, keys in space.description if name in {knob.name for knob in space.knobs}]
        players = [
            Auto().player([knob], Key(seed, 0), setting.horizon) for seed, knob in zip(seeds, varied, strict=True)
        ]
        return _Team(players)


class _Team:
    def __init__(self, players: list[Any]) -> None:
        self._players = players

    def act(self, x: Floats) -> Decision:
        decisions = [player.act(x) for player in self._players]
        return Decision({name: value for own in decisions for name, value in own.action.items()}, x, decisions)

    def observe(self, decision: Decision, loss: float) -> None:
        for player, own in zip(self._players, decision.memo, strict=True):
            player.learn(own, Feedback(loss))
