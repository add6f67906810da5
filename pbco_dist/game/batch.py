"""The referee for a batched learner, which plays many games in step. Each game gets the numbers that it would alone."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pbco_dist.adversaries.adversary import Stream
from pbco_dist.adversaries.functions import LossStream
from pbco_dist.adversaries.reaction import answer
from pbco_dist.base import pickling
from pbco_dist.base.errors import InputError, InterfaceError
from pbco_dist.base.jit import Floats
from pbco_dist.game.cell import Problem
from pbco_dist.game.opponent import Block
from pbco_dist.game.referee import FEEDBACK, LOSS, Referee, out_of_range
from pbco_dist.learners.batched import read_metrics


class Batch:
    def __init__(self, problem: Problem, learner: Any, places: range) -> None:
        """`places` are those of its games among the job's."""
        self._problem, self._learner, self._places = problem, learner, slice(places.start, places.stop)
        self._shape = (len(places), *problem.setting.action_shape)
        self._due: dict[int, list[tuple[Any, Floats]]] = defaultdict(list)
        has_weights = bool(problem.holdout) and hasattr(learner, "weights")
        self.seats = [Seat(problem, has_weights, self if place == places.start else None) for place in places]

    def play(self, block: Block, streams: Sequence[Stream]) -> Floats:
        """Returns the log by game and round. `streams` are given if the adversary must see each action."""
        contexts, targets, noise = (array[self._places] for array in block[:3])
        first, streams, loss = self.seats[0].score, streams[self._places], self._loss_function()
        live = [stream for stream in streams if isinstance(stream, LossStream)]
        start, marks = int(first.position[0]), set(first.marks.tolist())
        sums = np.zeros((len(self.seats), first.parameter_sum.size))
        log = np.empty((noise.shape[1], len(self.seats), self._problem.setting.m + 2))
        for i, (row, delay) in enumerate(zip(log, block.delays[self._places.start].tolist(), strict=True)):
            if live:
                contexts[:, i] = [stream.begin().context for stream in live]
            decision, actions = self._act(contexts[:, i].copy(), start + i)
            if first.parameter_sum.size:
                sums += self._parameters()
            if live:
                row[:, LOSS:] = [stream.settle(own) for stream, own in zip(live, _each(actions), strict=True)]
            else:
                row[:, LOSS] = row[:, FEEDBACK] = loss(
                    actions, _answered(streams, contexts[:, i], targets[:, i], actions)
                )
            row[:, :LOSS] = actions.reshape(len(row), -1)
            row[:, FEEDBACK] += noise[:, i]
            if not np.isfinite(row).all():
                raise InputError(f"In round {start + i + 1} the loss was {row[~np.isfinite(row)][0]}.")
            self._due[start + i + delay].append((decision, row[:, FEEDBACK].copy()))
            for earlier, told in self._due.pop(start + i, ()):
                self._learner.observe(earlier, told)
            if start + i + 1 in marks:
                found = read_metrics(self._learner, len(self.seats))
                for place, seat in enumerate(self.seats if found else ()):
                    seat.note(start + i + 1, {name: own[place] for name, own in found.items()})
        self._score(log[:, :, LOSS], start, sums)
        return log.swapaxes(0, 1)

    def _loss_function(self) -> Callable[[Floats, Floats], Floats]:
        each = self._problem.stage.rules.loss.array_function()
        return each if len(self._shape) == 1 else lambda actions, targets: each(actions, targets).sum(axis=1)

    def _act(self, contexts: Floats, t: int) -> tuple[Any, Floats]:
        decision, name = self._learner.act(contexts), type(self._learner).__name__
        try:
            actions = np.array(decision.action, np.float64)
        except (AttributeError, TypeError, ValueError):
            raise InterfaceError(
                f"{name}.act() should return a pbco_dist.Decision of numbers, not {decision!r:.60}."
            ) from None
        if actions.shape != self._shape:
            raise InterfaceError(
                f"{name} is batched, so its action needs the shape {self._shape}, not {actions.shape}."
            )
        low, high = self._problem.setting.action_range
        if not low <= actions.min() <= actions.max() <= high:
            action = actions[~((low <= actions) & (actions <= high))][0]
            raise out_of_range(t, action, self._problem.setting.frame)
        actions.flags.writeable = False  # an adversary's own functions are given its rows
        return decision, actions

    def _parameters(self) -> Floats:
        intercepts = np.broadcast_to(getattr(self._learner, "intercept", 0.0), self._shape)
        return np.column_stack([np.reshape(self._learner.weights, (len(self.seats), -1)), intercepts])

    def _score(self, losses: Floats, start: int, parameter_sums: Floats) -> None:
        totals = np.cumsum(np.vstack([[seat.score.totals[0] for seat in self.seats], losses]), axis=0)
        marks = self.seats[0].score.marks
        passed = slice(*np.searchsorted(marks, [start, start + len(losses)], "right"))
        recorded = totals[marks[passed] - start]
        for place, score in enumerate(seat.score for seat in self.seats):
            score.totals[0], score.recorded[passed] = totals[-1, place], recorded[:, place]
            score.position[:] = start + len(losses), passed.stop
            score.parameter_sum[:] += parameter_sums[place]

    def pickled(self) -> bytes:
        return pickling.dumps((self._learner, self._due))

    def unpickle(self, content: bytes) -> None:
        self._learner, self._due = pickling.loads(content)


class Seat(Referee):
    """The score of one game. The first seat of a batch also saves the learner."""

    def __init__(self, problem: Problem, has_weights: bool, batch: Batch | None) -> None:
        super().__init__(problem, has_weights)
        self.batch = batch

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | ({"pickle": self.batch.pickled()} if self.batch else {})

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        if self.batch:
            self.batch.unpickle(saved["pickle"])


def _each(actions: Floats) -> Any:
    return actions.tolist() if actions.ndim == 1 else actions


def _answered(streams: Sequence[Stream], contexts: Floats, targets: Floats, actions: Floats) -> Floats:
    if not (streams and streams[0].reaction.policy.size):
        return targets
    rounds = zip(streams, np.ascontiguousarray(contexts), targets.tolist(), actions.tolist(), strict=True)
    return np.array([answer(stream.reaction, *own) for stream, *own in rounds])
