"""The checked, public face of auto, which also learns from logs and is judged on them."""

import math
import threading
import uuid
from typing import Any

import numpy as np

from pbco_dist.base import archive
from pbco_dist.base.errors import InputError, warn_of_data
from pbco_dist.base.jit import Floats, Ints
from pbco_dist.base.streams import Key
from pbco_dist.learners.auto import logs, saved
from pbco_dist.learners.auto.method import Parts
from pbco_dist.learners.auto.player import Player, Settings
from pbco_dist.learners.decision import Decision
from pbco_dist.library import explanation, forks, log_input
from pbco_dist.library.calls import LARGEST_LOSS, as_number, checked_loss, is_table, require_open
from pbco_dist.library.contexts import Contexts
from pbco_dist.library.feedback import Feedback
from pbco_dist.library.learner import Learner
from pbco_dist.logs import evaluation, seen
from pbco_dist.logs.estimate import Estimate
from pbco_dist.logs.review import Review, review
from pbco_dist.tables.encoder import Encoder
from pbco_dist.tables.growing import Growing

KIND = "auto learner"


class AutoLearner(Learner):
    def __init__(self, player: Player, contexts: Contexts, fitted: Any = ()) -> None:
        self._lock, self._player = threading.RLock(), player
        self._seen, self._feedback = (
            np.array(fitted, np.int64),
            Feedback(player.observed, [own.name for own in player.knobs.ordered]),
        )
        self._book = player
        player.owner = player.owner or uuid.uuid4().hex
        self._use(contexts)
        forks.follow(player, self._lock)

    def _use(self, contexts: Contexts) -> None:
        self._contexts, self._player.is_label = contexts, contexts.columns.is_label

    def act(self, x: Any = None, action_range: Any = None) -> Decision:
        with self._lock:
            allowed = None if action_range is None else self._player.knobs.narrowed(action_range)
            kept, vector = self._contexts.one(x, True)
            decision = self._player.act(vector, allowed)
        decision.context = kept
        return decision

    def observe(self, decision: Decision, loss: float, action: Any = None) -> None:
        if type(loss) is not float or not abs(loss) <= LARGEST_LOSS:
            loss = checked_loss(loss)
        with self._lock:
            require_open(decision, self._player)
            played, knobs = decision.action if action is None else action, self._player.knobs
            if not (knobs.names or type(played) is float):
                played = as_number(played, "action")
            numbers = (
                None
                if type(played) is type(decision.chosen) and _is_same(played, decision.chosen)
                else knobs.numbers(played)
            )
            if not _is_memo(decision.memo, len(knobs.ordered)):
                raise InputError("The decision's memo was changed after act().")
            self._player.record(decision, self._contexts.again(decision.context), numbers, loss)
            if (limit := self._player.settings.failure_loss) is not None and loss >= limit:
                self._lose(decision)
            if self._player.sharing > 1:
                self._feedback.shared(self._player.sharing)

    def predict(self, x: Any = None, action_range: Any = None) -> Any:
        with self._lock:
            allowed = None if action_range is None else self._player.knobs.narrowed(action_range)
            contexts = self._contexts.many(x, False) if is_table(x) else self._contexts.one(x, False)[1][None]
            found, knobs = self._player.greedy(contexts, allowed), self._player.knobs
        if not is_table(x):
            return knobs.action(found[:, 0].tolist())
        return [*map(knobs.action, found.T.tolist())] if knobs.names else found[0]

    def discard(self, decision: Decision) -> None:
        with self._lock:
            super().discard(decision)
            if _is_memo(decision.memo, len(self._player.dials)):
                self._lose(decision)

    def _lose(self, decision: Decision) -> None:
        self._feedback.lost(decision.memo, self._player.observed)

    def fit(self, contexts: Any, actions: Any, losses: Any, densities: Any = None, groups: Any = None) -> "AutoLearner":
        with self._lock:
            grown = self._contexts.copy()  # so that a refused log changes nothing
            found = self._reviewed(grown, contexts, actions, losses, densities, groups)[0]
            for text in found.concerns.values():
                warn_of_data(text)
            for own in found.knobs:
                if len(own.log.actions) > 1 and not np.ptp(own.log.actions):
                    what = f"value of the knob {own.knob.name!r}" if own.knob.name else "action"
                    warn_of_data(f"The log always played one {what}, so it says nothing of better ones.")
            self._use(grown)
            self.learn_from(found)
        return self

    def evaluate(
        self, contexts: Any, actions: Any, losses: Any, densities: Any = None, groups: Any = None, policy: Any = None
    ) -> Estimate:
        with self._lock:
            grown = self._contexts.copy()  # the log's model of the loss may use keys that the policy does not know
            found, rows, count = self._reviewed(grown, contexts, actions, losses, densities, groups)
            is_seen = policy is None and seen.has_seen(self._seen, found.log)
            greedy = self._player.greedy(found.log.contexts) if policy is None else None
        if greedy is None:
            greedy = log_input.actions_of(policy, contexts, count, self._player.knobs)[rows].T
        estimate = evaluation.evaluate(found, greedy, is_seen)
        for text in estimate.warnings:
            warn_of_data(text)
        return estimate

    def learn_from(self, found: Review) -> None:
        logs.learn(self._player, found)
        self._seen = seen.remember(self._seen, found.log)
        self._feedback.start_at(self._player.observed)

    def _reviewed(self, reader: Contexts, contexts: Any, actions: Any, *rest: Any) -> tuple[Review, Ints, int]:
        """Also gives the place of each of its rounds among those that were passed, and how many those are."""
        played, player = log_input.played(actions, self._player.knobs), self._player
        given = np.empty((len(played), 0)) if contexts is None else contexts
        log = log_input.as_log(reader.many(given, True), played, *rest)
        rows = np.arange(len(log.actions))[:: -1 if reader.is_newest_first(log.contexts) else 1]
        log = log_input.checked(log, player.knobs, player.settings.failure_loss).take(rows)
        features = reader.features(log.contexts, {name: own[rows] for name, own in reader.lumped(given).items()})
        found = review(log, player.knobs.ordered, features, logs.guesses(player, log))
        return found, rows[log.losses == log.losses], len(rows)

    @property
    def weights(self) -> Floats:
        raise AttributeError("auto's policy is not linear, so it has no weights. Use predict().")

    @property
    def intercept(self) -> float:
        raise AttributeError("auto's policy is not linear, so it has no intercept. Use predict().")

    @property
    def action_range(self) -> Any:
        knobs = self._player.knobs
        by_name = {own.name: list(own.labels) or own.actions.range for own in knobs.ordered}
        return {name: by_name[name] for name in knobs.names} or by_name[""]

    def _to_bytes(self) -> bytes:
        with self._lock:
            return serialise(self._player, self._contexts, self._seen)

    def _stories(self) -> list[explanation.KnobStory]:
        with self._lock:
            return explanation.stories(self._player, self._contexts)

    def _schema(self) -> Any:
        return self._contexts.schema

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self._to_bytes(), "The copied learner")

    def __repr__(self) -> str:
        return f"<Learner auto, {self._player.count} decisions>"


def _is_same(played: Any, chosen: Any) -> bool:
    try:
        return bool(played == chosen)
    except ValueError:  # a knob's value is an array
        return False


def _is_memo(memo: Any, knobs: int) -> bool:
    try:
        for first in range(0, len(memo), 3):
            if not (0 <= memo[first] <= 1 and 0 <= memo[first + 1] <= 1 and 0 < memo[first + 2] < math.inf):
                return False
        return len(memo) == 3 * knobs
    except (TypeError, ValueError, LookupError):
        return False


def serialise(player: Player, contexts: Contexts, fitted: Any = ()) -> bytes:
    settings = {**player.settings._asdict(), "parts": player.settings.parts._asdict()}
    reading = {
        "d": contexts.d,
        "fitted": fitted,
        "columns": contexts.columns.saved(),
        "profile": contexts.columns.watch.saved(),
        "encoder": contexts.encoder and contexts.encoder.to_dict(),
    }
    return archive.pack({"kind": KIND, "settings": settings, **reading, "state": player.snapshot()})


def from_bytes(content: bytes, what: str, seed: int | None = None) -> AutoLearner:
    """Pickles of a learner name this function."""
    tree = archive.unpack(content, what)
    try:
        given = tree["settings"]
        parts = Parts(**{name: is_on for name, is_on in given["parts"].items() if name in Parts._fields})
        settings = Settings(**{**given, "action_range": tuple(given["action_range"]), "parts": parts})
        player = Player(settings, Key(0, 0).stream("learner"))
        player.restore(tree["state"])
        encoder = tree["encoder"] and Encoder.from_dict(tree["encoder"])
        contexts = Contexts(tree["d"], encoder, Growing(tree["columns"], tree.get("profile")))
        saved.require_whole(
            player.model, contexts.d or len(contexts.columns.is_label), [own.size for own in player.dials]
        )
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{what} is not a learner that can be loaded: {error}") from None
    if seed is not None:
        player.rng, player.open, player.owner = Key(seed, player.count).stream("copy"), set(), ""
    return AutoLearner(player, contexts, tree.get("fitted", ()))
