"""A game in Python: a learner acts, the action is checked and scored, and its loss is revealed when it is due.

The same loop plays one game, on numbers, and a batch of games in step, on arrays with a row for each.
"""

import copy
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
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Stream
from pbco_dist.lab.adversaries.functions import LiveStream
from pbco_dist.lab.adversaries.reaction import answer
from pbco_dist.lab.custom import pickling
from pbco_dist.lab.custom.player import as_player
from pbco_dist.lab.games.cell import Problem
from pbco_dist.lab.games.channels import ByLoss, CustomChannel, Lateness, add_delays_by_loss
from pbco_dist.lab.games.clients import restore_copies, saved_copies
from pbco_dist.lab.games.exchange import Exchange
from pbco_dist.lab.games.masked import MaskedExchange
from pbco_dist.lab.games.opponent import Block
from pbco_dist.lab.games.score import LOSS, Scorecard, add_rounds
from pbco_dist.learners.engine import Engine

Judge = Callable[[Any, Floats, Any], tuple[Any, Any]]  # (action, context, target) -> the loss, and what is told


class BaseReferee:
    def __init__(self, problem: Problem, player: Player, games: int | slice) -> None:
        """`games` is one game's place among a job's, or a batch's."""
        self._problem, self.player, self._games = problem, player, games
        self._batch = games.stop - games.start if isinstance(games, slice) else None
        has_weights = bool(problem.holdout) and player.has_weights
        self.cards = [Scorecard(problem, has_weights) for _ in range(self._batch or 1)]

    def play(self, block: Block) -> Floats:
        """Returns the log, by game and round."""
        raise NotImplementedError

    def snapshot(self) -> list[dict[str, Any]]:
        """By game. The first holds the learner."""
        first, *others = (card.snapshot() for card in self.cards)
        return [first | self._saved(), *others]

    def restore(self, saved: Sequence[dict[str, Any]]) -> None:
        for card, game in zip(self.cards, saved, strict=True):
            card.restore(game)
        self._resume(saved[0])

    def _saved(self) -> dict[str, Any]:
        raise NotImplementedError

    def _resume(self, saved: dict[str, Any]) -> None:
        raise NotImplementedError


class Referee(BaseReferee):
    def __init__(
        self,
        problem: Problem,
        player: Any,
        games: int | slice = 0,
        streams: Sequence[Stream] = (),
        keys: Sequence[Key] = (Key(0, 0),),
        role: str = "play",
    ) -> None:
        """`streams` are given if they must see each action. They and the `keys` are those of all the job's games."""
        super().__init__(problem, player, games)
        own, horizon = games if isinstance(games, slice) else slice(games, games + 1), problem.setting.horizon
        self._streams, self._is_masked = streams[own], (self._batch or 1) > 1 and not problem.is_in_step
        reacts = isinstance(problem.channel, ByLoss | CustomChannel)
        self._lateness = [Lateness(problem.channel, horizon, key, role) for key in keys[own] if reacts]
        self._moments = np.zeros((len(self.cards), 3))  # a masked batch's, for `by_loss`
        self.exchange: Any = (
            MaskedExchange(player, len(self.cards), horizon)
            if self._is_masked
            else Exchange(player, problem.crowd, horizon)
        )

    def play(self, block: Block) -> Floats:
        """It fills in the contexts of an adversary that gives loss functions."""
        player, judge, score, refereed = self.player, self._judge, self.cards[0].score, self._refereed
        live = [stream for stream in self._streams if isinstance(stream, LiveStream)]
        sums = np.array([card.score.parameter_sum for card in self.cards]) if score.parameter_sum.size else None
        log, is_finite = [], _all_finite if self._batch else math.isfinite
        exchange, marks = self.exchange, self._problem.marks
        is_prompt = not self._problem.is_asynchronous and type(exchange) is Exchange
        for t, (x, target, noise, delay, client) in enumerate(self._rounds(block), int(score.position[0])):
            if live:
                x[:] = [stream.begin().context for stream in live] if self._batch else live[0].begin().context
            if not is_prompt:
                exchange.switch(client)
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
            feedback = Feedback(told + 0.0, None, live[0].outcomes if live else ())
            if is_prompt:
                player.learn(decision, feedback)
            else:
                delay = self._with_lateness(delay, t, action, told) if self._lateness else delay
                exchange.after(t, client, delay, decision, feedback)
            if t + 1 in marks:
                self._note(t + 1)
        exchange.rest()
        table = np.dstack([np.reshape(column, (len(log), len(self.cards), -1)) for column in zip(*log, strict=True)])
        add_rounds(self.cards, table[:, :, LOSS])
        for card, total in zip(self.cards, () if sums is None else sums, strict=False):
            card.score.parameter_sum[:] = total
        return table.swapaxes(0, 1)

    def _note(self, t: int) -> None:
        self.exchange.rest()
        metrics, traffic = self.player.metrics(), np.broadcast_to(self.exchange.traffic(t), (len(self.cards), 3))
        for place, card in enumerate(self.cards):
            of_game = self._streams[place].metrics() if self._streams else {}
            card.note(t, traffic[place], {name: values[place] for name, values in metrics.items()} | of_game)

    def _with_lateness(self, delay: Any, t: int, action: Any, told: Any) -> Any:
        if not self._batch:
            knobs = self._problem.setting.actions and self._problem.setting.space()
            shown = knobs.action(np.atleast_1d(action).tolist()) if knobs else copy.copy(action)
            return self._lateness[0](delay, t, shown, told)
        if self._is_masked and self._lateness[0].own is None:
            add_delays_by_loss(self._lateness[0].mean, self._moments, told, delay := delay.copy())
            return delay
        games = zip(self._lateness, np.atleast_1d(delay).tolist(), action.copy(), told.tolist(), strict=True)
        found = [lateness(known, t, own, loss) for lateness, known, own, loss in games]
        return np.array(found) if self._is_masked else found[0]

    def _rounds(self, block: Block) -> Iterable[tuple[Floats, Any, Any, Any, int]]:
        """Python's own numbers are quicker for one game. A batch's games have the same clients."""
        contexts, targets, noise, delays, clients = (part[self._games] for part in block)
        if not self._batch:
            return zip(contexts, targets.tolist(), noise.tolist(), delays.tolist(), clients.tolist(), strict=True)
        by_round = (part.swapaxes(0, 1) for part in (contexts, targets, noise))
        return zip(*by_round, delays.T if self._is_masked else delays[0].tolist(), clients[0].tolist(), strict=True)  # type: ignore[return-value]

    @cached_property
    def _refereed(self) -> Callable[[Any], Any]:
        return self._problem.setting.space(self._batch).refereed

    @cached_property
    def _judge(self) -> Judge:
        loss, is_vector = self._problem.stage.rules.loss, self._problem.setting.m > 1
        if any(isinstance(stream, LiveStream) or stream.reaction for stream in self._streams):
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

    def _saved(self) -> dict[str, Any]:
        player, exchange = self.player, self.exchange
        if self._is_masked:
            return {"pickle": pickling.dumps((player, exchange, self._lateness, self._moments))}
        saved = {"tally": exchange.tally, "moments": [own.moments for own in self._lateness]}
        channels = [own.own for own in self._lateness]
        if not isinstance(player, Engine):  # in one pickle, as the copies share the learner's generators
            return saved | {"pickle": pickling.dumps((player, exchange.waiting(), exchange.copies, channels))}
        saved["waiting"] = [(due, t, decision.to_dict(), *rest) for due, t, decision, *rest in exchange.waiting()]
        saved["copies"] = saved_copies(player, len(exchange.copies), exchange.switch, exchange.home)
        is_custom = isinstance(self._problem.channel, CustomChannel)
        return saved | {"learner": player.snapshot(), "channels": pickling.dumps(channels) if is_custom else None}

    def _resume(self, saved: dict[str, Any]) -> None:
        # The config, never the file, decides whether there is a pickle to open.
        if self._is_masked:
            self.player, self.exchange, self._lateness, self._moments = pickling.loads(saved["pickle"])
            return
        exchange, saved = self.exchange, compat.python_game(saved)
        if isinstance(self.player, Engine):
            self.player.restore(saved["learner"])
            restore_copies(self.player, saved["copies"], exchange.switch, exchange.home)
            waiting = [(due, t, Decision.from_dict(own), *rest) for due, t, own, *rest in saved["waiting"]]
            is_custom = isinstance(self._problem.channel, CustomChannel)
            copies, channels = exchange.copies, pickling.loads(saved["channels"]) if is_custom else [None]
        else:
            player, waiting, copies, channels = compat.pickled_game(pickling.loads(saved["pickle"]))
            self.player = exchange.player = as_player(player, self._problem.setting, self._batch)
        exchange.resume(waiting, copies)
        exchange.tally.restore(saved["tally"])
        for lateness, moments, own in zip(self._lateness, saved["moments"], channels, strict=False):
            lateness.moments[:], lateness.own = moments, own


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
