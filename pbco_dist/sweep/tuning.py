"""Searches learners' keys with Optuna, on instances that are never reported.

Trials are proposed in waves of a fixed size, from a seeded sampler, and their games are stored like any others. So the
winner does not depend on the number of workers, and a search that was killed finds its way back from the store.
"""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.game.cell import Cell
from pbco_dist.game.outcome import Failure
from pbco_dist.store.ledger import Ledger, Watcher
from pbco_dist.store.rows import make_record
from pbco_dist.store.store import Store
from pbco_dist.sweep import proposals

_FIRST_WAVE, _WAVE = 8, 4

Play = Callable[[Ledger, str], None]


class _Search:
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
        self.rows: list[dict[str, Any]] = []
        self._asked: list[tuple[Any, Cell]] = []

    def ask(self) -> list[Cell]:
        count = min(_WAVE if self.rows else _FIRST_WAVE, self._tuning.trials - len(self.rows))
        if count and (best := self.best()):
            wave = (len(self.rows) - _FIRST_WAVE) // _WAVE
            rng = np.random.default_rng([self.cell.problem.seed, wave])
            for keys in proposals.around(self._tuning.ranges, best["keys"], wave, rng)[:count]:
                self._study.enqueue_trial(keys)
        trials = [self._study.ask(self._distributions) for _ in range(count)]
        self._asked = [(trial, self.trial_cell(trial.params)) for trial in trials]
        return [cell for _, cell in self._asked]

    def trial_cell(self, keys: dict[str, Any]) -> Cell:
        learner = self._tuning.start.with_keys(keys).as_trial(self.cell.problem.setting)
        return Cell(self.cell.problem, learner, self._tuning.instances, is_trial=True)

    def tell(self, score: Callable[[Cell], float], was_cut_short: Callable[[Cell], bool]) -> None:
        for trial, cell in self._asked:
            found = score(cell)
            is_pruned = (
                math.isfinite(found)
                and cell.learner != self._tuning.start.with_keys(trial.params)
                and was_cut_short(cell)
            )
            self._study.tell(trial, found if math.isfinite(found) and not is_pruned else math.inf)
            self.rows.append({"trial": trial.number, "score": found, "pruned": is_pruned, "keys": dict(trial.params)})

    def best(self) -> dict[str, Any] | None:
        """Close to a pruned trial some games go wrong, and a trial's few games can miss that."""
        pruned = [row["keys"] for row in self.rows if row["pruned"]]

        def standing(row: dict[str, Any]) -> tuple[bool, bool, float]:
            is_risky = any(proposals.are_close(self._tuning.ranges, row["keys"], keys) for keys in pruned)
            return row["pruned"], is_risky, row["score"]

        return min((row for row in self.rows if math.isfinite(row["score"])), key=standing, default=None)

    def probes(self) -> dict[str, Cell]:
        """The winner with each key moved far, for one game: an equal loss shows that the key does nothing."""
        best = self.best()
        if not best or len(self._tuning.ranges) == 1:
            return {}
        moved = {key: proposals.farthest(own, best["keys"][key]) for key, own in self._tuning.ranges.items()}
        cells = {key: self.trial_cell({**best["keys"], key: value}) for key, value in moved.items()}
        return {key: replace(cell, instances=1) for key, cell in cells.items() if moved[key] != best["keys"][key]}


class Tuner:
    def __init__(self, store: Store, watcher: Watcher, play: Play, is_stopping: Callable[[], bool]) -> None:
        self._store, self._games, self._play, self._is_stopping = store, store.of_trials(), play, is_stopping
        self._watcher = watcher
        self.refusal: str | None = None
        self.failures: dict[Cell, Failure] = {}
        self._trial_failures: dict[str, Failure] = {}

    def winners(self, cells: list[Cell]) -> list[Cell]:
        """Each cell with its winner as its learner. One is missing if its search failed or was stopped."""
        stored, found = self._store.parts(kind="trials"), {}
        for cell in cells:
            for part in stored.get(cell.id, ()):
                with self._store.mending(part.name, self._watcher.warn):
                    record = self._store.read_part(part)[0]
                    found[cell.id] = _with_winner(cell, record["winner"], record["tuning"]["notes"])
        if open_cells := [cell for cell in cells if cell.id not in found]:
            found |= {cell.id: cell for cell in self._search(open_cells)}
        return list(found.values())

    def _search(self, cells: list[Cell]) -> list[Cell]:
        import optuna

        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
                searches, wave = [_Search(cell) for cell in cells], 0
            while trials := [cell for search in searches for cell in search.ask()]:
                if not self._play_all(trials, f"tuning, wave {(wave := wave + 1)}"):
                    return []
                for search in searches:
                    search.tell(self._score, self._was_cut_short)
        finally:
            optuna.logging.set_verbosity(verbosity)
        if not self._play_all([cell for search in searches for cell in search.probes().values()], "tuning, checks"):
            return []
        return [winner for search in searches if (winner := self._conclude(search))]

    def _play_all(self, trials: list[Cell], title: str) -> bool:
        ledger = Ledger(self._games, self._watcher)
        longest = {cell.id: cell for cell in sorted(trials, key=lambda cell: cell.instances)}
        ledger.want([cell for cell in longest.values() if cell.id not in self._trial_failures])
        if ledger.missing:
            self._play(ledger, title)
        self._trial_failures |= ledger.failures
        self.refusal = ledger.refusal
        return not (self._is_stopping() or self.refusal)

    def _score(self, trial: Cell) -> float:
        """The mean regret where it was worked out, and else the mean loss. NaN if the trial failed."""
        if trial.id in self._trial_failures:
            return math.nan
        last = self._last_rows(trial)
        return float(np.mean(last["cum_loss" if last["regret"].null_count else "regret"].to_numpy()))

    def _was_cut_short(self, trial: Cell) -> bool:
        """Such a game is not the one that the winner would play, so its score does not count."""
        return any(map(trial.learner.was_cut_short, self._last_rows(trial).to_pylist()))

    def _last_rows(self, trial: Cell) -> pa.Table:
        table = self._games.read_cell(self._games.parts(trial.id)[trial.id])[1]
        return table.filter(
            (pc.field("t") == trial.problem.setting.horizon) & (pc.field("instance") < trial.wanted.stop)
        )

    def _conclude(self, search: _Search) -> Cell | None:
        best, tuning = search.best(), search.cell.tuning
        assert tuning
        if best is None:
            first = self._trial_failures[search.trial_cell(search.rows[0]["keys"]).id]
            self.failures[search.cell] = Failure(f"Every trial failed. The first: {first.cause}", first.trace)
            return None
        first_game = self._score(replace(search.trial_cell(best["keys"]), instances=1))
        idle = [key for key, probe in search.probes().items() if self._score(probe) == first_game]
        if len({row["score"] for row in search.rows}) == 1 < len({json.dumps(row["keys"]) for row in search.rows}):
            idle = list(tuning.ranges)
        notes = [f"learner.{key} had no effect." for key in idle]
        for key, own in tuning.ranges.items():
            if (
                key not in idle
                and not own.choices
                and proposals.is_at_edge(own, best["keys"][key], [row["keys"][key] for row in search.rows])
            ):
                notes.append(f"The best learner.{key}, {best['keys'][key]:.3g}, is at the edge of its range, {own}.")
        if failed := sum(not math.isfinite(row["score"]) for row in search.rows):
            notes.append(f"{failed} of {len(search.rows)} trials failed.")
        winner = _with_winner(search.cell, best["keys"], notes)
        record = make_record(winner)
        described = {
            "cell": winner.id,
            "learner": record["labels"]["learner"],
            "problem": record["labels"]["cell"].rpartition(" | ")[2],
        }
        rows = [
            {
                **described,
                "trial": row["trial"],
                "score": row["score"],
                "pruned": row["pruned"],
                "is_winner": row is best,
            }
            | {f"learner.{key}": value for key, value in row["keys"].items()}
            for row in search.rows
        ]
        self._store.write_part({**record, "winner": best["keys"]}, range(len(rows)), _to_table(rows), "trials")
        return winner


def _to_table(rows: list[dict[str, Any]]) -> pa.Table:
    columns = {}
    for name in rows[0]:
        try:
            columns[name] = pa.array([row[name] for row in rows], from_pandas=True)
        except pa.ArrowException:  # choices of several types
            columns[name] = pa.array([str(row[name]) for row in rows])
    return pa.table(columns)


def _with_winner(cell: Cell, keys: dict[str, Any], notes: list[str]) -> Cell:
    assert cell.tuning
    return replace(cell, learner=cell.tuning.start.with_keys(keys), tuning=replace(cell.tuning, notes=tuple(notes)))
