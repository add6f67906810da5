"""The adversary's side of a job: it commits to rounds, and in the end scores the best fixed w."""

import os
import tempfile
from array import array
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pbco_dist._jit import Floats, Ints
from pbco_dist._streams import Key
from pbco_dist.adversaries.adversary import Stream
from pbco_dist.game.cell import Problem
from pbco_dist.problem import comparator

_CHUNK_BYTES = 1 << 22
_IN_MEMORY_BYTES = 1 << 25


class Block(NamedTuple):
    """Rounds for all instances. Each array is indexed by instance, then by round."""

    contexts: Floats
    targets: Floats
    noise: Floats
    delays: Ints


class Hindsight(NamedTuple):
    best: Floats  # the best fixed w's cumulative loss at the recorded rounds
    gap: float
    excess_risks: dict[str, float]  # by cell


class Opponent:
    def __init__(self, problem: Problem, data: Any, instances: range, saved: dict[str, Any] | None = None) -> None:
        self._problem, self._data, self._instances = problem, data, instances
        self._streams = [self._new_stream(index, "play") for index in range(len(instances))]
        # An adaptive adversary's rounds are replayed from these for the comparator.
        self._actions = array("d")
        if saved:
            self._actions.frombytes(saved["actions"].tobytes())
            for stream, state in zip(self._streams, saved["streams"], strict=True):
                stream.restore(state)

    def commit(self, count: int, last_actions: Floats | None = None) -> Block:
        """The next `count` rounds. An adaptive adversary is first told the last round's actions."""
        problem, shape = self._problem, (len(self._streams), count)
        if last_actions is not None and problem.adversary.is_adaptive:
            self._actions.extend(last_actions.tolist())
            for stream, action in zip(self._streams, last_actions.tolist(), strict=True):
                stream.react(action)
        block = Block(
            np.empty((*shape, problem.setting.d)),
            np.empty(shape),
            np.zeros(shape),
            np.full(shape, problem.delay),
        )
        for i, stream in enumerate(self._streams):
            block.contexts[i], block.targets[i] = stream.draw(count)
            if problem.adversary.noise:
                block.noise[i] = problem.adversary.noise * stream.random("noise").standard_normal(count)
            if problem.delay_jitter:
                block.delays[i] += (stream.random("delay").random(count) * (problem.delay_jitter + 1)).astype(int)
        return block

    def snapshot(self) -> dict[str, Any]:
        return {
            "streams": [stream.snapshot() for stream in self._streams],
            "actions": np.array(self._actions),
        }

    def hindsight(self, index: int, averages: dict[str, Floats]) -> Hindsight:
        """Score one instance's comparator, and the risk of each cell's averaged parameters."""
        problem = self._problem
        risks = self._excess_risks(index, averages) if problem.holdout else {}
        if problem.stage.best_loss is not None:
            return Hindsight(problem.recorded_rounds.astype(float) * problem.stage.best_loss, 0.0, risks)
        with self._replay(index, "play", problem.setting.horizon) as rounds:
            solution = self._solve(index, rounds)
            best, played, carried = [], 0, 0.0
            for contexts, targets in rounds.chunks():
                losses = problem.stage.rules.loss.values(problem.setting.predict_all(solution.w, contexts), targets)
                sums, marks = carried + np.cumsum(losses), problem.recorded_rounds - played - 1
                best.append(sums[marks[(marks >= 0) & (marks < len(sums))]])
                played, carried = played + len(sums), sums[-1]
        return Hindsight(np.concatenate(best), solution.gap, risks)

    def _excess_risks(self, index: int, averages: dict[str, Floats]) -> dict[str, float]:
        problem, setting = self._problem, self._problem.setting
        totals = dict.fromkeys(averages, 0.0)
        with self._replay(index, "holdout", problem.holdout) as rounds:
            least = problem.stage.best_loss
            if least is None:
                least = self._solve(index, rounds).loss / problem.holdout
            for contexts, targets in rounds.chunks():
                for cell, average in averages.items():
                    actions = setting.predict_all(average[:-1], contexts) + setting.frame.scale * average[-1]
                    totals[cell] += problem.stage.rules.loss.values(actions.clip(*setting.action_range), targets).sum()
        return {cell: total / problem.holdout - least for cell, total in totals.items()}

    def _solve(self, index: int, rounds: "_Spool") -> comparator.Solution:
        stage = self._problem.stage
        return comparator.solve(stage.setting, stage.rules.loss, rounds.chunks, self._streams[index].optimum)

    def _new_stream(self, index: int, role: str) -> Stream:
        problem = self._problem
        return problem.adversary.stream(problem.stage, self._data, Key(problem.seed, self._instances[index]), role)

    def _replay(self, index: int, role: str, count: int) -> "_Spool":
        stream, spool = self._new_stream(index, role), _Spool(self._problem.setting.d)
        if not self._problem.adversary.is_adaptive:
            while stream.t < count:
                spool.append(*stream.draw(min(spool.rows, count - stream.t)))
            return spool
        spool.append(*stream.draw(1))
        for action in self._actions[index :: len(self._streams)]:
            stream.react(action)
            spool.append(*stream.draw(1))
        return spool


class _Spool:
    """Rounds kept for many passes: in memory while they are few, and else in a temporary file."""

    def __init__(self, d: int) -> None:
        self._width = d + 1
        self.rows = max(_CHUNK_BYTES // (8 * self._width), 1)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._kept: list[tuple[Floats, Floats]] = []

    def __enter__(self) -> "_Spool":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def append(self, contexts: Floats, targets: Floats) -> None:
        self._file.write(np.column_stack([contexts, targets]).tobytes())

    def chunks(self) -> Iterable[tuple[Floats, Floats]]:
        if not self._kept and self._file.seek(0, os.SEEK_END) <= _IN_MEMORY_BYTES:
            self._kept = list(self._read())
        return self._kept or self._read()

    def _read(self) -> Iterator[tuple[Floats, Floats]]:
        self._file.seek(0)
        while content := self._file.read(8 * self._width * self.rows):
            rows = np.frombuffer(content).reshape(-1, self._width)
            yield rows[:, :-1].copy(), rows[:, -1].copy()
