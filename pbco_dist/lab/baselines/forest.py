"""A peer from the tuning of programs: randomised trees on (context, setting), with bootstrap exploration.

It learns the logarithm of the loss, less the context's level. Each member of the forest is a ridge regression on the
knobs' values and a tree for the rest, fitted to a bootstrap sample. A few members, drawn anew each round, vote.
"""

from typing import Any, ClassVar

import numpy as np

from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.ranges import SearchRange, log_range
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import Count, Positive
from pbco_dist.core.streams import Key
from pbco_dist.learners.algorithm import Algorithm, Plan
from pbco_dist.learners.auto.joint.grid import Grid, distinct

_FIRST_FIT, _GROWTH, _MOST_ROWS = 10, 1.15, 50_000
_PARENTS, _CHILDREN, _LEVEL_TREES, _RIDGE = 60, 300, 8, 2.0


class Forest(Algorithm):
    name: ClassVar[str] = "forest"
    takes_knobs: ClassVar[bool] = True
    members: Count = 20
    greed: Positive = 0.17

    def plan(self, setting: Setting) -> Plan:
        if not setting.actions:
            raise InputError("forest is for an adversary with knobs, such as adversary=measured. Try boosted.")
        return Plan(seconds=5e-4, bytes=(24 * setting.d + 3000) * min(setting.horizon, _MOST_ROWS))

    def search_ranges(self, setting: Setting) -> dict[str, SearchRange]:
        return {"greed": log_range(0.03, 1.0)}

    def build(self, setting: Setting, key: Key) -> "_Player":
        return _Player(self, setting, key.stream("learner"))


class _Player:
    def __init__(self, spec: Forest, setting: Setting, rng: np.random.Generator) -> None:
        self._spec, self._space, self._rng, self._grid = spec, setting.space(), rng, Grid(setting.space().knobs)
        self._rounds: list[tuple[Floats, Ints, float]] = []
        self._members: list[tuple[Any, Floats]] = []  # each a tree, and the regression's value of each candidate
        self._observed, self._refit_at = 0, _FIRST_FIT

    def act(self, x: Floats) -> Decision:
        if self._observed >= self._refit_at:
            self._refit()
        chosen = self._grid.random(self._rng, 1)[0]
        if self._members:
            self._inputs[:, : len(x)] = x
            count = np.clip(self._spec.greed * self._observed**0.5, 2, 0.4 * len(self._members))
            voters = (self._members[place] for place in self._rng.permutation(len(self._members))[: max(int(count), 1)])
            votes = sum(tree.predict(self._inputs)[:, 0] + effects for tree, effects in voters)
            chosen = self._candidates[np.argmin(votes + 1e-9 * self._rng.random(len(self._candidates)))]
        pairs = zip(self._space.knobs, self._grid.actions(chosen[None])[:, 0].tolist(), strict=True)
        return Decision(self._space.action([knob.nearest(unit, knob.range) for knob, unit in pairs]), x, chosen)

    def observe(self, decision: Decision, loss: float) -> None:
        self._rounds.append((np.array(decision.context), decision.memo, loss))
        self._observed += 1

    def _refit(self) -> None:
        del self._rounds[:-_MOST_ROWS]
        self._refit_at = self._observed + int((_GROWTH - 1) * len(self._rounds)) + 1
        contexts, settings, losses = map(np.array, zip(*self._rounds, strict=True))
        logs, indicators = np.arcsinh(losses / (np.abs(losses).max() * 1e-6 + 1e-300)), self._grid.indicators(settings)
        values = logs - logs.mean() - self._levels(contexts.astype(np.float32), indicators, logs - logs.mean())
        self._candidates = self._bred(settings[np.argsort(values)], settings[-_PARENTS:])
        self._inputs = self._coded(np.zeros((len(self._candidates), contexts.shape[1])), self._candidates)
        inputs, self._members = self._coded(contexts, settings), []
        for weights in self._rng.poisson(1, (self._spec.members, len(values))) + 1e-9 * np.eye(1, len(values)):
            effects = _ridge(indicators, values, weights)
            tree = self._tree(inputs, values - indicators @ effects, 1, weights)
            self._members.append((tree, self._grid.indicators(self._candidates) @ effects))

    def _levels(self, contexts: np.ndarray, indicators: Floats, values: Floats) -> Floats:
        """What the context adds, found by turns with what the knobs add."""
        trees, levels = [self._tree(contexts, values, 3) for _ in range(_LEVEL_TREES)], np.zeros(len(values))
        leaves, rest = [np.unique(tree.apply(contexts), return_inverse=True)[1] for tree in trees], values
        for _ in range(10):
            levels = np.mean([(np.bincount(leaf, rest) / np.bincount(leaf))[leaf] for leaf in leaves], axis=0)
            rest = values - indicators @ _ridge(indicators, values - levels, np.ones(len(values)))
        return levels

    def _bred(self, ranked: Ints, latest: Ints) -> Ints:
        """The best settings so far, changes of them, the latest ones and random ones."""
        grid, rng, parents = self._grid, self._rng, ranked[np.sort(distinct(ranked)[0])[:_PARENTS]]
        if grid.sizes.prod(dtype=float) <= _PARENTS + _CHILDREN:
            return np.array([*np.ndindex(*grid.sizes)])
        children = grid.changed(rng, parents[(len(parents) * rng.random(_CHILDREN) ** 2).astype(int)])
        return np.unique(np.vstack([parents, children, latest, grid.random(rng, _PARENTS)]), axis=0)

    def _coded(self, contexts: Floats, settings: Ints) -> np.ndarray:
        is_label = np.repeat(~self._grid.is_ordered, self._grid.sizes)
        parts = contexts, settings[:, self._grid.is_ordered], self._grid.indicators(settings)[:, is_label]
        return np.ascontiguousarray(np.hstack(parts), np.float32)

    def _tree(self, inputs: np.ndarray, values: Floats, least_leaf: int, weights: Floats | None = None) -> Any:
        from sklearn.tree import ExtraTreeRegressor

        seed = int(self._rng.integers(1 << 31))
        tree = ExtraTreeRegressor(min_samples_leaf=least_leaf, max_features=None, random_state=seed)
        return tree.fit(inputs, values, weights).tree_


def _ridge(inputs: Floats, values: Floats, weights: Floats) -> np.ndarray:
    weighted = inputs.T * weights
    return np.linalg.solve(weighted @ inputs + _RIDGE * np.eye(len(weighted)), weighted @ values)
