"""The joint model in play. It draws one of its candidates, so each action's probability is exact."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.knobs import excluded
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto.change import MISFIT
from pbco_dist.learners.auto.distributions import Histogram
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.interface import Distributions
from pbco_dist.learners.auto.joint.cells import Warp
from pbco_dist.learners.auto.joint.features import Features
from pbco_dist.learners.auto.joint.grid import Grid, distinct
from pbco_dist.learners.auto.joint.posterior import CANDIDATES, Effects
from pbco_dist.learners.auto.knob_policy import NEAR_INITIAL, KnobPolicy
from pbco_dist.regression.kernels import Knots

_BUDGET = 1.0  # exploration costs at most this share of the gain over a random setting, divided by √rounds
_TAIL, _INFORMATION = 4.0, 1.5  # powers: of the odds that a candidate is better, and of its error
_LEAVING = 10.0  # times the cap that `initial` sets: the chance that any such knob is not at its best level
_MOST_REMEMBERED = 64


@dataclass(frozen=True)
class Joint:
    grid: Grid
    seed: int  # of its refits' random draws
    features: Features
    warp: Warp
    levels: Floats  # by feature
    effects: Effects
    candidates: Ints
    draws: np.ndarray  # of the errors of their effects: by feature, candidate and draw
    stake: float = 0.0  # by how much a random setting is worse than the best. 0 until losses have differed.
    variances: tuple[float, float] = (1.0, 0.0)  # of the noise, and what a context that is not frequent adds to that
    scores: Floats = field(default_factory=lambda: np.zeros(0))  # the covariance's parameters
    tuned_rows: int = 0
    rows: int = 0
    first_number: float = 0.0
    last_number: float = 0.0
    _remembered: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)

    @property
    def is_fitted(self) -> bool:
        return bool(self.stake)

    def _within(self, bounds: Sequence[Range]) -> tuple[Ints, Floats]:
        """The candidates, moved into these bounds, and their effects by feature."""
        if (key := (*bounds, *map(excluded, bounds))) not in self._remembered:
            if len(self._remembered) > _MOST_REMEMBERED:
                self._remembered.clear()
            candidates = self.candidates.clip(*self.grid.settings(np.array(bounds)))
            for levels, ends, size in zip(candidates.T, bounds, self.grid.sizes, strict=True):
                if excluded(ends):
                    rows = np.isin(levels, excluded(ends))
                    levels[rows] = np.resize(np.setdiff1d(np.arange(size), excluded(ends)), np.count_nonzero(rows))
            self._remembered[key] = candidates, np.ascontiguousarray(self.effects.at(self.grid, candidates).T)
        return self._remembered[key]

    def probabilities(self, features: Floats, candidates: Ints, effects: Floats, cap: float) -> Floats:
        """The budget goes to the candidates in proportion to what each could teach, and each costs its gap."""
        best = int((means := features @ effects).argmin())
        found = np.full(len(means), 1 / len(means))
        if self.stake:
            draws = (features.astype(np.float32) @ self.draws.reshape(len(features), -1)).reshape(len(means), -1)
            draws -= draws[best]
            gaps, errors = (
                means - means[best],
                np.sqrt(np.einsum("ij,ij->i", draws, draws) / draws.shape[1], dtype=float),
            )
            scores = gaps / (errors + 1e-12)
            odds = (np.hypot(scores, 1) + scores) ** -_TAIL  # with a heavy tail, as the errors may be wrong
            worth, budget = odds * errors**_INFORMATION, _BUDGET * self.stake / math.sqrt(self.rows)
            found = 0.9 * np.minimum(worth / (worth.sum() + 1e-300) * budget / (gaps + budget), odds)
        if cap < math.inf:
            is_leaving = (candidates != candidates[best]) @ (self.grid.initials >= 0)
            found[is_leaving] *= min(_LEAVING * cap / (found[is_leaving].sum() + 1e-300), 1.0)
        found[best] += 1 - found.sum()
        return found

    def distributions(self, policies: Sequence[KnobPolicy], x: Floats, bounds: Sequence[Range]) -> Distributions:
        candidates, effects = self._within(bounds)
        left = self.probabilities(
            self.features.at(x[None])[0], candidates, effects, min(policy.cap for policy in policies)
        )
        for policy, axis, levels in zip(policies, self.grid.axes, candidates.T, strict=True):
            shares = np.bincount(levels, left, len(axis.centres))
            centres = axis.centres.tolist() if axis.is_exact else None
            number, draws = yield Histogram(axis.edges.tolist(), (shares / shares.sum()).tolist(), centres)
            if draws:
                is_alike = (axis.edges[1:][levels] > draws[0]) & (axis.edges[levels] < draws[1])
            else:
                is_alike = levels == axis.levels(policy.knob.scale.to_unit(number))
            left = left * is_alike if left @ is_alike else left

    def greedy(
        self,
        policies: Sequence[KnobPolicy],
        contexts: Floats,
        bounds: Sequence[Range],
        choose: Callable[[int, Floats], Floats],
    ) -> Floats:
        candidates, effects = self._within(bounds)
        parts = np.split(contexts, range(4096, len(contexts), 4096))
        best = np.concatenate([(self.features.at(part) @ effects).argmin(axis=1) for part in parts])
        return np.array([choose(place, ideals) for place, ideals in enumerate(self.grid.actions(candidates[best]))])

    def _warped(self, features: Floats, actions: Floats) -> Floats:
        firsts, codes = distinct(settings := self.grid.settings(actions))
        return features @ self.levels + (features * self.effects.at(self.grid, settings[firsts])[codes]).sum(axis=1)

    def excess(self, policies: Sequence[KnobPolicy], plays: Plays, contexts: Floats, actions: Floats) -> Floats:
        features = self.features.at(contexts)
        least = features @ self.levels + (features @ self._within([(0.0, 1.0)] * len(policies))[1]).min(axis=1)
        return self.warp.undone(self._warped(features, actions)) - self.warp.undone(least)

    def errors(self, policies: Sequence[KnobPolicy], plays: Plays, is_label: Ints) -> Floats:
        return plays.losses - self.warp.undone(self._warped(self.features.at(plays.contexts), plays.actions))

    def surprises(self, policies: Sequence[KnobPolicy], plays: Plays) -> tuple[Floats, Floats, Floats]:
        features = self.features.at(plays.contexts)
        means, is_rare = (
            self._warped(features, plays.actions),
            ~features[:, 1 + len(self.features.columns) :].any(axis=1),
        )
        least = features @ self.levels + (features @ self._within([(0.0, 1.0)] * len(policies))[1]).min(axis=1)
        # Losses that repeat exactly have no noise, and a setting that was not played is known only roughly.
        is_new = ~(
            self.grid.correlations(self.effects.rates, self.grid.settings(plays.actions), self.effects.settings) == 1
        ).any(axis=1)
        variances = self.variances[0] + is_rare * self.variances[1] + (self.stake * (MISFIT + is_new / 4)) ** 2
        return self.warp(plays.losses) - means, np.sqrt(variances), means - least

    def restarted(self, policies: Sequence[KnobPolicy], number: float) -> "Joint":
        fresh = start(self.grid, self.seed + int(number), min(policy.cap for policy in policies), self.candidates[0])
        return replace(fresh, first_number=number)

    def as_data(self) -> dict[str, Any]:
        return {"joint": {own.name: getattr(self, own.name) for own in fields(self)[1:] if own.init}}

    @classmethod
    def of(cls, grid: Grid, saved: dict[str, Any]) -> "Joint":
        knots, *functions = saved["features"]
        features, effects = Features(Knots(*knots), *functions), Effects(*saved["effects"])
        parts: dict[str, Any] = {"features": features, "warp": Warp(*saved["warp"]), "effects": effects}
        return cls(grid, **saved | parts)


def start(grid: Grid, seed: int, reach: float = NEAR_INITIAL, best: Ints | None = None) -> Joint:
    """It knows nothing, so its candidates are random. The first is the greedy one."""
    rng, has_initial = np.random.default_rng(seed), grid.initials >= 0
    first = (np.where(has_initial, grid.initials, (grid.sizes - 1) // 2 * grid.is_ordered) if best is None else best)[
        None
    ]
    others = np.where(
        has_initial, grid.changed(rng, np.repeat(first, CANDIDATES, axis=0)), grid.random(rng, CANDIDATES)
    )
    candidates = np.vstack([first, grid.near(others, first, reach)])
    candidates, none = candidates[np.sort(distinct(candidates)[0])], np.zeros(0, np.int64)
    features = Features(Knots(np.zeros((0, 2)), none, none), np.zeros((0, 2)), none, np.zeros((0, 0)))
    effects = Effects(first, np.ones(len(grid.distances)), 0.0, np.zeros((1, 1)), np.zeros((1, 1)))
    return Joint(
        grid, seed, features, Warp(), np.zeros(1), effects, candidates, np.zeros((1, len(candidates), 1), np.float32)
    )
