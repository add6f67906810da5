"""The whole learner behind a journal: the latest stored model, and the rounds that have come since."""

import contextlib
import json
import math
import time
from typing import Any

import numpy as np
from pydantic_core import to_json

from pbco_dist.core import archive
from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError, describe, warn_of_data
from pbco_dist.core.protocol import Feedback
from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.serving.contexts import Contexts
from pbco_dist.serving.journal import Journal, StoredModel
from pbco_dist.serving.learner import Learner, parts_of
from pbco_dist.serving.saving import deserialise, tree_of

Parts = tuple[GuardedPlayer, Contexts]

DISCARDED, EXPIRY = "null", 3600.0  # a round's feedback without a loss; the usual seconds after which it gets that
_AT_ONCE = 32  # rounds
_MOST_ROUNDS = 20_000  # that the journal holds before a model is stored, even an unchanged one


def as_json(value: Any) -> str:
    try:
        return to_json(value).decode()  # several times as quick
    except ValueError:  # text that is not valid Unicode
        return json.dumps(value)


def as_text(feedback: Feedback) -> str:
    return as_json([feedback.loss, feedback.played, feedback.outcomes])


def contents(player: GuardedPlayer, contexts: Contexts) -> dict[str, bytes]:
    """The `whole` learner, and its `front`: as much of it as is needed to act."""
    tree = tree_of(player, contexts)
    state, guards = tree["state"], tree["state"]["guards"]
    front = {"history": state["history"][:0], "guards": guards | {"record": guards["record"][:0]}, "open": []}
    front |= {"fitted": [], "taken": [], "refit_at": math.inf, "watched": math.inf}
    return {"whole": archive.pack(tree), "front": archive.pack(tree | {"state": state | front})}


def load(journal: Journal, kind: str, model: StoredModel | None = None) -> tuple[StoredModel, Parts]:
    """The latest model, or the given one."""
    while (content := journal.content(found := model or journal.models()[-1], kind)) is None:
        if model:
            raise InputError(f"The model {model.version} is no longer kept.")
    parts: Any = deserialise(content, f"The model {found.version} in {journal.path}")
    return found, parts


class Trainer:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._last_round = journal, 0
        self.stored: StoredModel | None = None  # which `learner` goes on from
        self.learner: Learner
        self._model: Any = None  # the one that was stored
        self._safety: Any = None

    @property
    def parts(self) -> Parts:
        return parts_of(self.learner)

    def catch_up(self) -> int:
        """Returns how many rounds were new. It never refits."""
        journal, count = self._journal, 0
        self._expire()
        goal = journal.last_round()
        while True:
            rows = journal.rounds_after(self._last_round)
            # Asked afterwards, as a newer model's rounds are removed.
            if journal.models()[-1] != self.stored:
                stored, parts = load(journal, "whole")
                self.stored, self.learner = stored, Learner(*parts)
                self._last_round, self._model = stored.last_round, parts[0].model
                continue
            for self._last_round, decision, feedback in rows:
                self._learn(Decision.from_dict(json.loads(decision)), json.loads(feedback))
                if not self._last_round % _AT_ONCE:
                    time.sleep(0)  # lets a request's thread run
            count += len(rows)
            if not rows or self._last_round >= goal:
                return count

    def _expire(self) -> None:
        settings = self._journal.settings()
        while old := self._journal.made_before(time.time() - settings.get("expire_after", EXPIRY)):
            for id in old:
                self._journal.answer(id, settings.get("expired", DISCARDED))

    def _learn(self, decision: Decision, feedback: Any) -> None:
        player, contexts = self.parts
        if feedback is None:
            decision.number = 0  # none of its own
            return player.discard(decision)
        try:
            player.take(decision, Feedback(*feedback), contexts.one(decision.context, True)[1])
        except Exception as error:  # one round must not hold up all later ones
            player.lost += 1
            with contextlib.suppress(Warning):
                warn_of_data(f"The decision {decision.id} cannot be learnt from: {describe(error)}")

    def step(self) -> bool:
        """Learn, refit if that is due, and tell the other processes. False if there was nothing to do."""
        count, player = self.catch_up(), self.parts[0]
        assert self.stored
        player.keep_up()
        if player.model is not self._model or self._last_round - self.stored.last_round > _MOST_ROUNDS:
            self.publish()
        elif player.control and self._safety != (safety := (self.stored.version, *player.control.safety)):
            self._journal.set("safety", json.dumps(safety))  # a fall back must not wait for a refit
            self._safety = safety
        return bool(count)

    def publish(self) -> bool:
        """False if another process has stored a model meanwhile, which then counts instead."""
        assert self.stored
        (player, contexts), version, self.stored = self.parts, self.stored.version, None
        if self._journal.publish(version, self._last_round, player.rounds, **contents(player, contexts)):
            self.stored = next((own for own in self._journal.models() if own.version == version + 1), None)
            self._model = player.model
            return True
        return False

    def restore(self, model: StoredModel) -> bool:
        """The rounds since that model are passed over."""
        parts = load(self._journal, "whole", model)[1]
        self.stored, self.learner = self._journal.models()[-1], Learner(*parts)
        self._last_round = self._journal.last_round()
        parts[0].note_reset(f"the model {model.version} was restored, without the rounds since")
        return self.publish()


def as_front(parts: Parts) -> Parts:
    """It explores on its own, and any learner that holds the whole takes its decisions."""
    parts[0].branch(0)
    parts[0].draw_from(np.random.default_rng())
    return parts
