"""The paper's simulation: the target is g(w*; x), with w* uniform in the action set and x in the unit ball."""

from typing import Any, ClassVar

from pbco_dist.core.action_sets import sample_ball
from pbco_dist.core.jit import Floats
from pbco_dist.core.spec import NonNegative
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Adversary, Rules, Stage, Stream


class RealizableStream(Stream):
    optimum: Floats

    def __init__(self, spec: Any, stage: Stage, key: Key, role: str) -> None:
        super().__init__(stage, key, role)
        self.spec = spec
        self.optimum = self.nth_optimum(0)

    def nth_optimum(self, index: int) -> Floats:
        return self.setting.region.sample(self.key.stream("optimum", index), 1)[0]

    def contexts(self, count: int) -> Floats:
        return sample_ball(self.random("contexts"), count, self.setting.d)

    def targets(self, contexts: Floats) -> Floats:
        return self.setting.predict_all(self.optimum, contexts)

    def rounds(self, count: int) -> tuple[Floats, Floats]:
        contexts = self.contexts(count)
        return contexts, self.targets(contexts)


class Realizable(Adversary):
    name: ClassVar[str] = "realizable"
    takes_vectors: ClassVar[bool] = True
    stream_class: ClassVar[type[RealizableStream]] = RealizableStream

    def stage(self, rules: Rules) -> Stage:
        is_known = rules.loss.is_distance and self.is_stationary
        return Stage(rules, rules.setting(self.noise), best_loss=0.0 if is_known else None)

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        return self.stream_class(self, stage, key, role)


class Noisy(Realizable):
    name: ClassVar[str] = "noisy"
    noise: NonNegative = 0.1
