"""A game in Python: a learner acts, the action is checked and scored, and its loss is revealed when it is due.

The same loop plays one game, on numbers, and a batch of games in step, on arrays with a row for each.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pbco_dist import compat
from pbco_dist.core import callback
from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError, InterfaceError
from pbco_dist.core.jit import Floats
from pbco_dist.core.protocol import Feedback, Player
from pbco_dist.lab.adversaries.adversary import Stream
from pbco_dist.lab.adversaries.functions import LiveStream
from pbco_dist.lab.adversaries.reaction import answer
from pbco_dist.lab.custom import pickling
from pbco_dist.lab.custom.player import as_player
from pbco_dist.lab.games.cell import Problem
from pbco_dist.lab.games.delays import Delays
from pbco_dist.lab.games.opponent import Block
from pbco_dist.lab.games.score import LOSS, Scorecard, add_rounds
from pbco_dist.learners.engine import Engine

Judge = Callable[[Any, Floats, Any], tuple[Any, Any]]  # (action, context, target) -> the loss, and what is told


class Referee:
    def __init__(
        self, problem: Problem, player: Player, games: int | slice = 0, streams: Sequence[Stream] = ()
    ) -> None:
        """`games` is one game's place among a job's, or a batch's. `streams` are given if they must see each action."""
        self._problem, self.player, self._games = problem, player, games
        self._batch = games.stop - games.start if isinstance(games, slice) else None
        self._streams = streams[games if isinstance(games, slice) else slice(games, games + 1)]
        has_weights = bool(problem.holdout) and player.has_weights
        self.cards = [Scorecard(problem, has_weights) for _ in range(self._batch or 1)]
        self._delays = Delays()

    def play(self, block: Block) -> Floats:
        """Returns the log, by game and round. It fills in the contexts of an adversary that gives loss functions."""
        player, judge, score, refereed = self.player, self._judge, self.cards[0].score, self._refereed
        live = [stream for stream in self._streams if isinstance(stream, LiveStream)]
        sums = np.array([card.score.parameter_sum for card in self.cards]) if score.parameter_sum.size else None
        log, is_finite = [], _all_finite if self._batch else math.isfinite
        for t, (x, target, noise, delay) in enumerate(self._rounds(block), int(score.position[0])):
            if live:
                x[:] = [stream.begin().context for stream in live] if self._batch else live[0].begin().context
            decision = player.act(x.copy())  # a view would lead to the contexts still to come
            try:
                action = refereed(decision.action)
            except (AttributeError, InputError) as error:
                raise self._rejection(t, decision, error) from None
            if sums is not None:
                sums += player.parameters()
            loss, told = judge(action, x, target)
            if not is_finite(loss + (told := told + noise)):
                raise InputError(
                    f"In round {t + 1} the loss was {np.extract(~np.isfinite([loss, told]), [loss, told])[0]}."
                )
            log.append((action, loss, told))
            for earlier, feedback in self._delays.after(t, delay, (decision, Feedback(told + 0.0))):
                player.learn(earlier, feedback)
            if t + 1 in self._marks and (metrics := player.metrics()):
                for place, card in enumerate(self.cards):
                    card.note(t + 1, {name: values[place] for name, values in metrics.items()})
        table = np.dstack([np.reshape(column, (len(log), len(self.cards), -1)) for column in zip(*log, strict=True)])
        add_rounds(self.cards, table[:, :, LOSS])
        for card, total in zip(self.cards, () if sums is None else sums, strict=False):
            card.score.parameter_sum[:] = total
        return table.swapaxes(0, 1)

    def _rounds(self, block: Block) -> Iterable[tuple[Floats, Any, Any, int]]:
        """Python's own numbers are quicker for one game. A batch's games have the same delays."""
        contexts, targets, noise, delays = (part[self._games] for part in block)
        if self._batch:
            return zip(*(part.swapaxes(0, 1) for part in (contexts, targets, noise)), delays[0].tolist(), strict=True)
        return zip(contexts, targets.tolist(), noise.tolist(), delays.tolist(), strict=True)

    @cached_property
    def _marks(self) -> frozenset[int]:
        return frozenset(self._problem.recorded_rounds.tolist())

    @cached_property
    def _refereed(self) -> Callable[[Any], Any]:
        return self._problem.setting.space(self._batch).refereed

    @cached_property
    def _judge(self) -> Judge:
        loss, is_vector = self._problem.stage.rules.loss, self._problem.setting.m > 1
        if any(isinstance(stream, LiveStream) or stream.reaction.policy.size for stream in self._streams):
            judges = [self._judge_by(stream) for stream in self._streams]
            return _for_each(judges) if self._batch else judges[0]
        each: Any = loss.array_function() if self._batch else loss.function()

        def judge(action: Any, x: Floats, target: Any) -> tuple[Any, Any]:
            if not is_vector:
                found = each(action, target)
            else:
                found = each(action, target).sum(axis=1) if self._batch else sum(map(each, action.tolist(), target))
            return found, found

        return judge

    def _judge_by(self, stream: Stream) -> Judge:
        if isinstance(stream, LiveStream):
            return lambda action, x, target: stream.settle(action)
        loss = self._problem.stage.rules.loss.function()
        return lambda action, x, target: (loss(action, answer(stream.reaction, x, target, action)),) * 2

    def _rejection(self, t: int, decision: Any, error: Exception) -> InputError:
        callback.raise_pending()
        start = f"{self.player.name}.act() should return a pbco_dist.Decision"
        if not hasattr(decision, "action"):
            return InterfaceError(f"{start}, not {type(decision).__name__}.")
        return (
            InterfaceError(f"{start} whose action {error}.")
            if isinstance(error, InterfaceError)
            else in_round(t, error)
        )

    def snapshot(self) -> list[dict[str, Any]]:
        """By game. The first holds the learner."""
        first, *others = (card.snapshot() for card in self.cards)
        return [first | self._saved(), *others]

    def restore(self, saved: Sequence[dict[str, Any]]) -> None:
        for card, game in zip(self.cards, saved, strict=True):
            card.restore(game)
        self._resume(saved[0])

    def _saved(self) -> dict[str, Any]:
        if not isinstance(self.player, Engine):
            return {"pickle": pickling.dumps((self.player, self._delays.due))}
        due = [(t, decision.to_dict(), told.loss) for t, items in self._delays.due.items() for decision, told in items]
        return {"learner": self.player.snapshot(), "due": due}

    def _resume(self, saved: dict[str, Any]) -> None:
        # The config, never the file, decides whether there is a pickle to open.
        if not isinstance(self.player, Engine):
            player, due = pickling.loads(saved["pickle"])
            self.player = as_player(player, self._problem.setting, self._batch)
            self._delays = Delays(compat.with_records(due, Feedback))
            return
        self.player.restore(saved["learner"])
        for t, decision, loss in saved["due"]:
            self._delays.due[t].append((Decision.from_dict(decision), Feedback(loss)))


def in_round(played: int, error: Exception) -> InputError:
    """For the round after so many were `played`."""
    return InputError(f"In round {played + 1} t{str(error).removeprefix('T')}")


def _all_finite(values: Floats) -> bool:
    return math.isfinite(values.sum())


def _for_each(judges: list[Judge]) -> Judge:
    def judge(actions: Floats, contexts: Floats, targets: Floats) -> Any:
        games = zip(judges, actions.tolist() if actions.ndim == 1 else actions, contexts, targets.tolist(), strict=True)
        return np.array([one(*game) for one, *game in games]).T

    return judge
