"""The checked, public face of auto, which also learns from logs and is judged on them."""

import threading
import uuid
from typing import Any

import numpy as np

from pbco_dist.base import archive
from pbco_dist.base.errors import InputError, warn_of_data
from pbco_dist.base.jit import Floats
from pbco_dist.base.streams import Key
from pbco_dist.learners.auto import logs, saved
from pbco_dist.learners.auto.logs import Log
from pbco_dist.learners.auto.method import Parts
from pbco_dist.learners.auto.player import Player, Settings
from pbco_dist.learners.decision import Decision
from pbco_dist.library import evaluation, forks
from pbco_dist.library.calls import LARGEST_LOSS, as_number, checked_loss, is_table, require_open
from pbco_dist.library.contexts import Contexts
from pbco_dist.library.estimate import Estimate
from pbco_dist.library.learner import Learner
from pbco_dist.tables.encoder import Encoder
from pbco_dist.tables.growing import Growing

KIND = "auto learner"


class AutoLearner(Learner):
    def __init__(self, player: Player, contexts: Contexts) -> None:
        self._lock, self._player = threading.RLock(), player
        self._book = player
        player.owner = player.owner or uuid.uuid4().hex
        self._use(contexts)
        forks.follow(player, self._lock)

    def _use(self, contexts: Contexts) -> None:
        self._contexts, self._player.is_label = contexts, contexts.columns.is_label

    def act(self, x: Any = None, action_range: tuple[float, float] | None = None) -> Decision:
        """Choose an action for a dict, a pandas row, a vector or no context, within `action_range` if that is given."""
        with self._lock:
            allowed = None if action_range is None else self._player.actions.narrowed(action_range)
            kept, vector = self._contexts.one(x, True)
            decision = self._player.act(vector, allowed)
        decision.context = kept
        return decision

    def observe(self, decision: Decision, loss: float, action: float | None = None) -> None:
        if type(loss) is not float or not abs(loss) <= LARGEST_LOSS:
            loss = checked_loss(loss)
        with self._lock:
            require_open(decision, self._player)
            played, (low, high) = decision.action if action is None else action, self._player.actions.range
            if type(played) is not float:
                played = as_number(played, "action")
            if not low <= played <= high:
                raise InputError(f"The action {played} is outside the learner's range, [{low:.6g}, {high:.6g}].")
            if not _is_memo(decision.memo):
                raise InputError("The decision's memo was changed after act().")
            self._player.record(decision, self._contexts.again(decision.context), played, loss)

    def predict(self, x: Any = None, action_range: tuple[float, float] | None = None) -> Any:
        with self._lock:
            allowed = None if action_range is None else self._player.actions.narrowed(action_range)
            if is_table(x):
                return self._player.greedy(self._contexts.many(x, False), allowed)
            return self._player.greedy(self._contexts.one(x, False)[1][None], allowed).item()

    def fit(self, contexts: Any, actions: Any, losses: Any, densities: Any = None) -> "AutoLearner":
        with self._lock:
            grown = self._contexts.copy()  # so that a refused log changes nothing
            log = self._log(grown, contexts, actions, losses, densities)
            self._use(grown)
            logs.learn(self._player, log.take(slice(None, None, -1)) if grown.is_newest_first(log.contexts) else log)
        if len(log.actions) > 1 and not np.ptp(log.actions):
            warn_of_data("The log always played one action, so it says nothing of better ones.")
        return self

    def evaluate(self, contexts: Any, actions: Any, losses: Any, densities: Any = None) -> Estimate:
        with self._lock:
            grown = self._contexts.copy()  # the log's model of the loss may use keys that the policy does not know
            log = self._log(grown, contexts, actions, losses, densities)
            greedy = self._player.greedy(log.contexts)
        is_label = np.array(grown.columns.is_label or [0] * log.contexts.shape[1], np.int64)
        return evaluation.evaluate(log, greedy, self._player.actions, is_label)

    def checked_log(self, contexts: Any, actions: Any, losses: Any, densities: Any) -> Log:
        return self._log(self._contexts.copy(), contexts, actions, losses, densities)

    def _log(self, reader: Contexts, contexts: Any, actions: Any, losses: Any, densities: Any) -> Log:
        low, high = self._player.actions.range
        played, told = _column(actions, "actions"), _column(losses, "losses")
        chances = None if densities is None else _column(densities, "densities")
        rows = reader.many(np.empty((len(played), 0)) if contexts is None else contexts, True)
        lengths = {len(own) for own in (rows, played, told, chances) if own is not None}
        if len(lengths) > 1 or not len(rows):
            counts = f"{len(rows):,} contexts, {len(played):,} actions and {len(told):,} losses"
            more = "" if chances is None else f", and {len(chances):,} densities"
            raise InputError(f"A log needs rounds, and as many of each part. This one has {counts}{more}.")
        _require(played, (low <= played) & (played <= high), "action", f"in the learner's range, [{low:g}, {high:g}]")
        _require(told, np.abs(told) <= LARGEST_LOSS, "loss", "finite. Leave out rounds whose loss never came")
        if chances is not None:
            _require(chances, ~(chances <= 0) & (chances != np.inf), "density", "above 0, or None")
            chances = None if np.isnan(chances).all() else chances
        log, limit = Log(rows, played, told, chances), self._player.settings.failure_loss
        if limit is not None and told.min() >= limit:
            raise InputError(f"Every loss in the log is at least failure_loss={limit:g}.")
        return log if limit is None else log.take(told < limit)

    @property
    def weights(self) -> Floats:
        raise AttributeError("auto's policy is not linear, so it has no weights. Use predict().")

    @property
    def intercept(self) -> float:
        raise AttributeError("auto's policy is not linear, so it has no intercept. Use predict().")

    @property
    def action_range(self) -> tuple[float, float]:
        return self._player.actions.range

    def _to_bytes(self) -> bytes:
        with self._lock:
            return serialise(self._player, self._contexts)

    def _schema(self) -> Any:
        return self._contexts.schema

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self._to_bytes(), "The copied learner")

    def __repr__(self) -> str:
        return f"<Learner auto, {self._player.count} decisions>"


def _is_memo(memo: Any) -> bool:
    try:
        drawn, mirror, deviation = memo
        return bool(0 <= drawn <= 1 and 0 <= mirror <= 1 and 0 < deviation < np.inf)
    except (TypeError, ValueError):
        return False


def _column(values: Any, name: str) -> Floats:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} should be numbers: {error}.") from None
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(f"The {name} should be one number for each round, and have shape {array.shape}.")
    return array.ravel()


def _require(values: Floats, is_good: np.ndarray, name: str, wanted: str) -> None:
    for row in np.flatnonzero(~is_good)[:1]:
        raise InputError(f"Row {row} of the log has the {name} {values[row]}: it should be {wanted}.")


def serialise(player: Player, contexts: Contexts) -> bytes:
    settings = {**player.settings._asdict(), "parts": player.settings.parts._asdict()}
    reading = {
        "d": contexts.d,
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
        saved.require_whole(player.model, contexts.d or len(contexts.columns.is_label))
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{what} is not a learner that can be loaded: {error}") from None
    if seed is not None:
        player.rng, player.open, player.owner = Key(seed, player.count).stream("copy"), set(), ""
    return AutoLearner(player, contexts)
