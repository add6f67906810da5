"""A compiled learner with several actions, for the Python referee."""

import numpy as np

from pbco_dist.base.jit import Floats, jit
from pbco_dist.learners.algorithm import STEPS, decide_all
from pbco_dist.learners.decision import Decision
from pbco_dist.library.engine import Engine

_decide_all = jit(decide_all)


class VectorPlayer:
    def __init__(self, engine: Engine) -> None:
        self._engine, vector = engine, np.zeros(1)
        self._decide = engine.entry(_decide_all, engine.setting.frame, vector, vector, vector, vector)
        self._observe = engine.entry(STEPS[type(engine.state)].observe, vector, vector, 0.0)

    def act(self, x: Floats) -> Decision:
        engine = self._engine
        memo, actions = np.zeros(engine.plan.memo), np.empty(engine.setting.m)
        self._decide(engine.state, engine.setting.frame, x, engine.take_draws(1)[0], memo, actions)
        return Decision(actions, x, memo)

    def observe(self, decision: Decision, loss: float) -> None:
        self._observe(self._engine.state, decision.context, decision.memo, loss)

    @property
    def weights(self) -> Floats:
        return self._parameters()[: self._engine.setting.size]

    @property
    def intercept(self) -> Floats:
        return self._parameters()[self._engine.setting.size :]

    def _parameters(self) -> Floats:
        state, setting = self._engine.state, self._engine.setting
        STEPS[type(state)].parameters(state, out := np.zeros(setting.size + setting.m))
        return out
