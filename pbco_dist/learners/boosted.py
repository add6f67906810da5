"""The peer that a practitioner would write: boosted trees on (context, action) → loss, and the best action by them.

It starts with uniform actions, refits as its history grows, and explores with a Gaussian around the trees' choice.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from pbco_dist.base.jit import Floats
from pbco_dist.base.ranges import SearchRange, log_range
from pbco_dist.base.spec import Count, Positive
from pbco_dist.base.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.decision import Decision
from pbco_dist.problem.setting import Setting
from pbco_dist.regression import kernels, trees

_TREES, _CANDIDATES, _GROWTH, _MOST_ROWS = 100, 32, 1.4, 200_000


class Boosted(Algorithm):
    name: ClassVar[str] = "boosted"
    width: Positive = 0.03
    uniform_rounds: Count = 500
    leaves: Annotated[int, Field(ge=2, le=1024)] = 31

    def plan(self, setting: Setting) -> Plan:
        return Plan(seconds=1e-4 + 3e-6 * setting.d, bytes=(40 * setting.d + 200) * min(setting.horizon, _MOST_ROWS))

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {"width": log_range(0.001, 0.3), "uniform_rounds": SearchRange(choices=(100, 500, 2000))}

    def build(self, setting: Setting, key: Key) -> "_Player":
        return _Player(self, setting, key.stream("learner"))


class _Player:
    def __init__(self, spec: Boosted, setting: Setting, rng: np.random.Generator) -> None:
        self._spec, (self._low, self._high), self._rng = spec, setting.action_range, rng
        self._rows: list[Floats] = []
        self._observed, self._refit_at, self._forest = 0, spec.uniform_rounds, trees.NO_FOREST
        self._inputs = np.zeros((_CANDIDATES, setting.d + 1))

    def act(self, x: Floats) -> Decision:
        if self._observed >= self._refit_at:
            self._refit()
        if not len(self._forest.roots):
            return Decision(self._rng.uniform(self._low, self._high), x)
        self._inputs[:, :-1], losses = x, np.empty(_CANDIDATES)
        kernels.walk_all(self._forest, self._inputs, losses)
        best = np.flatnonzero(losses == losses.min())
        away = self._spec.width * (self._high - self._low) * self._rng.standard_normal()
        return Decision(min(max(self._inputs[best[len(best) // 2], -1] + away, self._low), self._high), x)

    def observe(self, decision: Decision, loss: float) -> None:
        self._rows.append(np.append(decision.context, [decision.action, loss]))
        self._observed += 1

    def _refit(self) -> None:
        del self._rows[:-_MOST_ROWS]
        library, rows = trees.lightgbm(), np.array(self._rows)
        settings = {**trees.REPEATABLE, "num_leaves": self._spec.leaves}
        booster = library.train(settings, library.Dataset(rows[:, :-1], rows[:, -1], params=settings), _TREES)
        self._forest = trees.as_arrays(booster.model_to_string(), 1.0)
        # Candidates are dense where it has played.
        self._inputs[:, -1] = np.quantile(rows[:, -2], (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES)
        self._refit_at = self._observed + int((_GROWTH - 1) * len(rows)) + 1
