"""The one public face of all our learners. It checks what callers pass, and lets threads share a learner."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pbco_dist.core import archive
from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError, naming_what_to_install
from pbco_dist.core.jit import Floats
from pbco_dist.core.protocol import LARGEST_LOSS, Feedback, Servable
from pbco_dist.core.spec import Spec, Whole
from pbco_dist.features.frames import is_row, rows_of
from pbco_dist.offpolicy.estimate import Estimate
from pbco_dist.serving import forks
from pbco_dist.serving.contexts import Contexts, is_table, named
from pbco_dist.serving.saving import deserialise, serialise

if TYPE_CHECKING:
    import pyarrow as pa

    from pbco_dist.learners.auto.guarded.player import GuardedPlayer
    from pbco_dist.serving.status import Status


class _Seed(Spec):
    seed: Whole


class Learner:
    """A learner in your own program. Get one from `make_learner` or `load_learner`. Threads may share it."""

    def __init__(self, player: Servable, contexts: Contexts) -> None:
        self._player, self._contexts, self._lock = player, contexts, threading.RLock()
        player.serve(contexts.columns.is_label)
        forks.follow(player, self._lock)

    def act(self, x: Any = None, action_range: Any = None) -> Decision:
        """Choose an action. The answer's `action` is what to play, and `observe` later takes the whole answer.

        Args:
            x: The context, as a vector of d numbers. auto also takes a dict, a pandas row, or no context. A learner
                that was trained on a table takes one of its rows.
            action_range: For auto, a narrower `(low, high)` for this call. With named knobs it is a dict, in which a
                knob has such a pair or, if its choices have no order, the one or the list that it may play.
        """
        with self._lock:
            allowed = None if action_range is None else self._player.space.narrowed(action_range)
            known = (book.known(named(x)),) if (book := self._player.book) else ()
            kept, vector = self._contexts.one(x, True)
            decision = self._player.act(vector, allowed, *known)
        decision.context = kept
        return decision

    def observe(
        self, decision: Decision | str, loss: float, action: Any = None, outcomes: Mapping[str, float] | None = None
    ) -> None:
        """Learn from the loss of a decision: at any later time, in any order, and once.

        Args:
            decision: What `act` returned, here or in a `copy`. A learner from `open_learner` also takes its `id`.
            loss: A finite number, where lower is better. With `failure_loss`, infinity reports a failure.
            action: What was played, if that was not the decision's action. auto learns from it, and the other
                learners refuse it.
            outcomes: A number for each of the `limits`, by name. Other names are ignored.
        """
        player = self._player
        if type(loss) is not float or not abs(loss) <= LARGEST_LOSS:
            loss = _checked_number(loss, "The loss", player.failure_loss)
        feedback = Feedback(loss)
        if player.limits and not (player.failure_loss is not None and loss >= player.failure_loss):
            feedback.outcomes = _checked_outcomes(outcomes, player.limits)
        self._tell(decision, feedback, action)

    def fail(self, decision: Decision | str) -> None:
        """Report that a decision's action crashed or timed out, so that it has no loss. auto learns to keep away.

        Args:
            decision: As for `observe`.
        """
        if self._player.has_weights:
            raise self._player.only_auto("learn from a failure")
        self._tell(decision, Feedback(math.nan), None)

    def _tell(self, decision: Any, feedback: Feedback, action: Any) -> None:
        player = self._player
        with self._lock:
            player.require_open(decision)
            played = decision.action if action is None else action
            if played is not decision.chosen and not is_same(played, decision.chosen):
                feedback.played = player.space.numbers(played)
            if decision.owner == player.owner or not player.is_of_a_copy(decision):
                return player.learn(decision, feedback, self._contexts.again(decision.context))
            player.take(decision, feedback, self._contexts.one(decision.context, True)[1])
            player.note_taken(decision)

    def discard(self, decision: Decision | str) -> None:
        """Give up on a decision whose loss will never come. An open one holds about 60 bytes.

        Args:
            decision: As for `observe`.
        """
        with self._lock:
            self._player.require_open(decision)
            assert isinstance(decision, Decision)
            (self._player.note_taken if self._player.is_of_a_copy(decision) else self._player.discard)(decision)

    def status(self) -> "Status":
        """How auto is doing: its gain over the default, its limits, its failures, and when it dropped rounds."""
        from pbco_dist.serving.status import status_of

        with opened(self, "give a status") as (player, _):
            return status_of(player)

    def history(self) -> "pa.Table":
        """auto's latest rounds, oldest first, as an Arrow table. It keeps up to 131,072, and fewer of wide contexts.

        The columns are `id`, `played_by` (`learner`, `default` or `log`), `loss`, `failed`, `density`, `probability`,
        and then the knobs, the outcomes and the context's keys. A name that is taken gets its kind in front, as in
        `context.id`.
        """
        with naming_what_to_install():
            from pbco_dist.serving.exporting import history_of

        with opened(self, "give its history") as (player, reader):
            return history_of(player, reader)

    def with_actions(self, actions: Any, **guards: Any) -> "Learner":
        """A new auto with other knobs, which keeps what still applies. This one is unchanged, and takes its own losses.

        Args:
            actions: All the knobs, as for `make_learner`. One that is added counts as having had its `initial` value.
            **guards: Another `default`, `control`, `limits` or `rules`. Those that are left out stay, and an added
                knob's default is its `initial`.
        """
        from pbco_dist.learners.auto.guarded.transfer import with_knobs

        with opened(self, "take other knobs") as (player, reader):
            return Learner(with_knobs(player, actions, guards), reader.copy())

    def copy(self, seed: int) -> "Learner":
        """A copy that explores on its own. This learner can observe the copy's decisions, as a server does a client's.

        Args:
            seed: Of the copy's random draws. Give each copy another one.
        """
        return from_bytes(self._to_bytes(), "The copied learner", _Seed.parse({"seed": seed}).seed)

    def predict(self, x: Any = None, action_range: Any = None) -> Any:
        """The greedy action, which is the best one known. It has no exploration, and no effect on the learner.

        Args:
            x: A context, as for `act`, or a table of them. A table gives an array, or with named knobs a list of
                dicts.
            action_range: As for `act`.
        """
        with self._lock:
            space, book, is_many = self._player.space, self._player.book, is_table(x)
            allowed = None if action_range is None else space.narrowed(action_range)
            contexts = self._contexts.many(x, False) if is_many else self._contexts.one(x, False)[1][None]
            known = (
                ([book.known(named(row)) for row in (rows_of(x) if is_many else [x])],) if book and book.keys else ()
            )
            found = self._player.greedy(contexts, allowed, *known)
        return space.actions(found) if is_many else space.action(found[:, 0].tolist())

    def fit(
        self,
        contexts: Any,
        actions: Any,
        losses: Any,
        densities: Any = None,
        groups: Any = None,
        *,
        outcomes: Any = None,
        failed: Any = None,
    ) -> "Learner":
        """Learn from a log of any policy's rounds, oldest first. Only auto can.

        Args:
            contexts: A pandas, polars or Arrow table, an array, a list of dicts, or None.
            actions: What was played in each round. With named knobs, a table or a list of dicts.
            losses: Each round's loss.
            densities: Each action's density or probability, if it was logged.
            groups: A label for each round, such as its day. Rounds with one label may share an action or a shock.
            outcomes: With `limits`, a table or a dict with a column for each.
            failed: True for each round whose action crashed or timed out. Its loss and outcomes may be missing.
        """
        from pbco_dist.learners.auto.logs import learn
        from pbco_dist.serving import logs

        with opened(self, "learn from a log") as (player, reader):
            reader = reader.copy()  # so that a refused log changes nothing
            logs.warn_of(
                found := logs.reviewed(player, reader, contexts, actions, losses, densities, groups, outcomes, failed)
            )
            self._contexts, player.is_label = reader, reader.columns.is_label
            learn(player, found)
        return self

    def evaluate(
        self,
        contexts: Any,
        actions: Any,
        losses: Any,
        densities: Any = None,
        groups: Any = None,
        policy: Any = None,
        *,
        outcomes: Any = None,
        failed: Any = None,
    ) -> Estimate:
        """Estimate the greedy policy's mean loss from a log that it was not fitted to. Only auto can.

        Its gain is on the default, if there is one, and otherwise on what the log played.

        Args:
            contexts: As for `fit`.
            actions: As for `fit`.
            losses: As for `fit`.
            densities: As for `fit`.
            groups: As for `fit`.
            policy: Another policy to judge: one action, a function from a context to its action, or an action for
                each round.
            outcomes: As for `fit`.
            failed: As for `fit`. A failure counts as the log's largest loss.
        """
        from pbco_dist.serving import logs

        with opened(self, "be judged on a log") as (player, reader):
            # On a copy: the log's model of the loss may use keys that the policy does not know.
            reader = reader.copy()
            found = logs.reviewed(player, reader, contexts, actions, losses, densities, groups, outcomes, failed)
            greedy, fitted = (logs.greedy(player, reader, found), player.fitted) if policy is None else (None, None)
        if greedy is None:
            greedy = logs.policy_numbers(policy, contexts, len(losses), player.space)[found.rows].T
        return logs.estimate(player, found, greedy, fitted)

    @property
    def weights(self) -> Floats:
        """The current parameters. See `intercept` for how they make an action. They cannot be changed."""
        with self._lock:
            weights = self._player.parameters()[:-1]
        weights.flags.writeable = False
        return weights

    @property
    def intercept(self) -> float:
        """With a linear model the greedy action is middle + half_width · (weights @ x + intercept)."""
        with self._lock:
            return float(self._player.parameters()[-1])

    @property
    def action_range(self) -> Any:
        """The lowest and the highest action, or its choices if they have no order. With named knobs, a dict."""
        return self._player.space.extent

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the learner, open decisions included, so that `load_learner` continues it exactly.

        Args:
            path: The file. It is replaced in one step, so a reader never finds half of it.
        """
        if archive.is_database(Path(path)):
            raise InputError(f"{path} is a database, as open_learner keeps. Saving would destroy it: use another path.")
        archive.write_tidily(Path(path), self._to_bytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self._to_bytes(), "The copied learner")

    def __repr__(self) -> str:
        size = f", d={self._contexts.d}" * self._player.has_weights
        return f"<Learner {self._player.name}{size}, {self._player.count} decisions>"

    @contextlib.contextmanager
    def _whole(self) -> Iterator["Learner"]:
        """The learner with all that has been observed, which no other thread uses meanwhile."""
        with self._lock:
            yield self

    def _to_bytes(self) -> bytes:
        with self._whole() as whole:
            return serialise(whole._player, whole._contexts)


def from_bytes(content: bytes, what: str, seed: int | None = None) -> Learner:
    """Pickles of a learner name this function."""
    player, contexts = deserialise(content, what)
    if seed is not None:
        player.branch(seed)
    return Learner(player, contexts)


@contextlib.contextmanager
def opened(learner: Learner, purpose: str) -> Iterator[tuple["GuardedPlayer", Contexts]]:
    """The parts of an auto learner, which no other thread uses meanwhile."""
    from pbco_dist.learners.auto.guarded.player import GuardedPlayer

    if not isinstance(learner, Learner):
        raise InputError(f"Expected what make_learner or load_learner gave, not a {type(learner).__name__}.")
    with learner._whole() as whole:
        if not isinstance(whole._player, GuardedPlayer):
            raise whole._player.only_auto(purpose)
        yield whole._player, whole._contexts


def parts_of(learner: Learner) -> tuple[Any, Contexts]:
    """Those that it acts by. Unlike `opened`, this takes no lock."""
    return learner._player, learner._contexts


def context_keys(learner: Learner) -> list[str]:
    """Of a learner that takes contexts by name."""
    keys, book = [column.key for column in learner._contexts.schema.columns], learner._player.book
    return [*dict.fromkeys(keys + book.keys)] if book and (keys or not learner._contexts.d) else keys


def is_same(played: Any, chosen: Any) -> bool:
    try:
        return type(played) is type(chosen) and bool(played == chosen)
    except ValueError:  # a knob's value is an array
        return False


def _checked_number(value: Any, what: str, failure_loss: float | None = None) -> float:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        value = float(value) if not isinstance(value, str | bytes) and np.ndim(value) == 0 else value
    if type(value) is not float:
        raise InputError(f"{what} should be one number, not {value!r:.60}.")
    if not (abs(value) <= LARGEST_LOSS or (failure_loss is not None and value >= failure_loss)):
        raise InputError(f"{what} is {value}: it should be finite, and within ±{LARGEST_LOSS}.")
    return value


def _checked_outcomes(outcomes: Any, limits: Mapping[str, float]) -> list[float]:
    for name in (name for name in limits if not is_row(outcomes) or name not in outcomes):
        raise InputError(f"The outcome {name!r} is missing. It has a limit, so pass outcomes={{{name!r}: ...}}.")
    return [_checked_number(outcomes[name], f"The outcome {name!r}") for name in limits]
