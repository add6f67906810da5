"""One cell's search: which trials come next, which get more games, and which wins."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbco_dist.game.cell import MOST_INSTANCES, Cell, Tuning
from pbco_dist.sweep import proposals

_FIRST_WAVE, _WAVE = 8, 4
_HALVING, _FINALISTS = 3, 2  # each step keeps one setting in so many, for so many times the games

Judge = Callable[[Cell], tuple[float, bool]]  # a trial's score, and whether a game of it was cut short


def _kept(settings: int) -> int:
    return max(math.ceil(settings / _HALVING), _FINALISTS)


def games_of(tuning: Tuning) -> int:
    """How many games a whole search plays."""
    settings, games, total = tuning.trials, tuning.instances, tuning.trials * tuning.instances
    while settings > _FINALISTS:
        settings = _kept(settings)
        total, games = total + settings * (_HALVING - 1) * games, _HALVING * games
    return total


@dataclass(eq=False)
class Trial:
    number: int
    keys: dict[str, Any]
    games: int
    first_score: float  # on the games that every trial plays; NaN if it failed
    score: float  # on all its games
    is_pruned: bool


class Search:
    def __init__(self, cell: Cell) -> None:
        import optuna

        assert cell.tuning
        self.cell, self._tuning = cell, cell.tuning
        self._distributions = {key: proposals.distribution(own) for key, own in cell.tuning.ranges.items()}
        # Problems share the seed, so they begin with the same trials.
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=_FIRST_WAVE, multivariate=True, seed=cell.problem.seed % 2**32
        )
        self._study = optuna.create_study(sampler=sampler)
        for keys in proposals.spread_out(cell.tuning.ranges, min(_FIRST_WAVE, cell.tuning.trials)):
            self._study.enqueue_trial(keys)
        self.trials: list[Trial] = []
        self._asked: list[Any] = []
        self._leading: list[Trial] | None = None  # once all trials have been proposed
        self._games = cell.tuning.instances

    def ask(self) -> list[Cell]:
        """The next wave: new settings, and in the end more games for the leading ones. Empty when it is over."""
        if count := min(_WAVE if self.trials else _FIRST_WAVE, self._tuning.trials - len(self.trials)):
            return self._propose(count)
        self._asked, last = [], self._leading
        if last is not None and len(last) <= _FINALISTS:
            self._leading = []
            return []
        distinct = {repr(own.keys): own for own in reversed(self._ranked(self.trials if last is None else last))}
        ranked = self._ranked(list(distinct.values()))
        kept = ranked[: _kept(len(ranked))]
        self._leading, self._games = kept if len(kept) > 1 else [], min(_HALVING * self._games, MOST_INSTANCES)
        return [self.trial_cell(own.keys, self._games) for own in self._leading]

    def tell(self, judge: Judge) -> None:
        for asked in self._asked:
            score, is_pruned = judge(self.trial_cell(asked.params, self._games))
            self._study.tell(asked, score if math.isfinite(score) and not is_pruned else math.inf)
            self.trials.append(Trial(asked.number, dict(asked.params), self._games, score, score, is_pruned))
        for own in self._leading or ():
            own.games, (own.score, own.is_pruned) = self._games, judge(self.trial_cell(own.keys, self._games))

    def best(self) -> Trial | None:
        return next(iter(self._ranked(self.trials)), None)

    def trial_cell(self, keys: dict[str, Any], games: int) -> Cell:
        learner = self._tuning.start.with_keys(keys).as_trial(self.cell.problem.setting)
        return Cell(self.cell.problem, learner, games, is_trial=True)

    def probes(self) -> dict[str, Cell]:
        """The winner with each key moved far, for one game: an equal loss shows that the key does nothing."""
        best = self.best()
        if not best or len(self._tuning.ranges) == 1:
            return {}
        moved = {key: proposals.farthest(own, best.keys[key]) for key, own in self._tuning.ranges.items()}
        return {key: self.trial_cell({**best.keys, key: to}, 1) for key, to in moved.items() if to != best.keys[key]}

    def _propose(self, count: int) -> list[Cell]:
        if best := self.best():
            wave = (len(self.trials) - _FIRST_WAVE) // _WAVE
            rng = np.random.default_rng([self.cell.problem.seed, wave])
            for keys in proposals.around(self._tuning.ranges, best.keys, wave, rng)[:count]:
                self._study.enqueue_trial(keys)
        self._asked = [self._study.ask(self._distributions) for _ in range(count)]
        return [self.trial_cell(asked.params, self._games) for asked in self._asked]

    def _ranked(self, trials: list[Trial]) -> list[Trial]:
        """Scores compare only on the same games. Close to a pruned trial some games go wrong, which few can miss."""
        pruned = [own.keys for own in self.trials if own.is_pruned]

        def standing(own: Trial) -> tuple[bool, bool, int, float]:
            is_risky = any(proposals.are_close(self._tuning.ranges, own.keys, keys) for keys in pruned)
            return own.is_pruned, is_risky, -own.games, own.score

        return sorted((own for own in trials if math.isfinite(own.score)), key=standing)
