"""The peer that a practitioner would write: boosted trees on (context, action) → loss, and the best action by them.

It starts with uniform actions, refits as its history grows, and explores with a Gaussian around the trees' choice.
For several knobs, the trees choose among earlier choices, and then among changes of the best of those.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from pbco_dist.core.decision import Decision
from pbco_dist.core.jit import Floats
from pbco_dist.core.ranges import SearchRange, log_range
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import Count, Positive
from pbco_dist.core.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.regression import kernels, trees

_TREES, _CANDIDATES, _GROWTH, _MOST_ROWS = 100, 32, 1.4, 200_000


class Boosted(Algorithm):
    name: ClassVar[str] = "boosted"
    takes_knobs: ClassVar[bool] = True
    width: Positive = 0.03
    uniform_rounds: Count = 500
    leaves: Annotated[int, Field(ge=2, le=1024)] = 31

    def plan(self, setting: Setting) -> Plan:
        return Plan(seconds=1e-4 + 3e-6 * setting.d, bytes=(40 * setting.d + 200) * min(setting.horizon, _MOST_ROWS))

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {"width": log_range(0.001, 0.3), "uniform_rounds": SearchRange(choices=(100, 500, 2000))}

    def build(self, setting: Setting, key: Key) -> "_Player":
        return (_KnobPlayer if setting.actions else _Player)(self, setting, key.stream("learner"))


class _Player:
    def __init__(self, spec: Boosted, setting: Setting, rng: np.random.Generator) -> None:
        self._spec, (self._low, self._high), self._rng = spec, setting.action_range, rng
        self._rows: list[Floats] = []
        self._observed, self._refit_at, self._forest = 0, spec.uniform_rounds, trees.NO_FOREST
        self._inputs = np.zeros((_CANDIDATES, setting.d + setting.m))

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
        self._forest = trees.as_arrays(booster, 1.0)
        self._choose_candidates(rows)
        self._refit_at = self._observed + int((_GROWTH - 1) * len(rows)) + 1

    def _choose_candidates(self, rows: Floats) -> None:
        """They are dense where it has played."""
        self._inputs[:, -1] = np.quantile(rows[:, -2], (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES)


class _KnobPlayer(_Player):
    """Its actions are points of the unit cube. A label is drawn anew in the share `width` of the rounds."""

    def __init__(self, spec: Boosted, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(spec, setting, rng)
        self._knobs, self._m = setting.space(), setting.m
        self._is_label = np.array([bool(knob.labels) for knob in self._knobs.knobs])
        self._earlier = np.empty((0, self._m))

    def act(self, x: Floats) -> Decision:
        if self._observed >= self._refit_at:
            self._refit()
        point, rng = self._rng.random(self._m), self._rng
        if len(self._forest.roots):
            best = self._best(x, self._earlier[rng.integers(len(self._earlier), size=_CANDIDATES)])
            for _ in range(2):
                changes = rng.normal(0, np.where(self._is_label, 1, 0.15), (_CANDIDATES, self._m))
                changes *= (rng.random(changes.shape) < 0.5) & (np.arange(_CANDIDATES) > 0)[:, None]
                best = self._best(x, (best + changes).clip(0, 1))
            labels = np.where(rng.random(self._m) < self._spec.width, point, best)
            point = np.where(self._is_label, labels, rng.normal(best, self._spec.width).clip(0, 1))
        return Decision(self._knobs.nearest(point), x, point)

    def observe(self, decision: Decision, loss: float) -> None:
        self._rows.append(np.concatenate([decision.context, decision.memo, [loss]]))
        self._observed += 1

    def _best(self, x: Floats, points: Floats) -> Floats:
        self._inputs[:, : -self._m], self._inputs[:, -self._m :], losses = x, points, np.empty(_CANDIDATES)
        kernels.walk_all(self._forest, self._inputs, losses)
        return points[losses.argmin()]

    def _choose_candidates(self, rows: Floats) -> None:
        self._earlier = rows[len(rows) // 2 :, -self._m - 1 : -1]
