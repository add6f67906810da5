"""One auto learner for many processes: a `Learner` whose decisions and losses go through a journal.

Each process acts on a *front*, a copy without the history. In one of them a thread feeds the journal's rounds to the
whole learner, refits it and stores it. In all of them another thread picks the new front up.
"""

import atexit
import contextlib
import datetime as dt
import json
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError, describe, warn_of_data
from pbco_dist.core.protocol import Feedback
from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.serving import forks, trainer
from pbco_dist.serving.journal import Journal, JournalError
from pbco_dist.serving.learner import Learner, from_bytes, is_same, opened
from pbco_dist.serving.trainer import Trainer

_TICK, _FLUSH = 0.02, 1.0  # seconds between two looks at the journal, and between two writes to the disk
_PATIENCE, _PAUSE = 0.5, 2.0  # for which `act` waits for the journal, and then does without it
_MOST_UNWRITTEN = 100_000
_open: "weakref.WeakSet[SharedLearner]" = weakref.WeakSet()
_held: list[tuple["SharedLearner", contextlib.ExitStack]] = []


class NotOpenError(InputError):
    """A decision was already observed, has expired, or was never made."""


class SharedLearner(Learner):
    """What `open_learner` gives: a `Learner` with three more methods. It is also a context manager that closes it."""

    _player: GuardedPlayer

    def __init__(self, journal: Journal) -> None:
        self._journal, self._trainer = journal, Trainer(journal)
        self._training, self._following = threading.RLock(), threading.RLock()
        self._version, self._flushed, self._paused_until, self._pid = 0, 0.0, 0.0, 0
        self._unwritten: dict[str, str] = {}  # decisions that the journal could not take
        self._closed, self._lock = threading.Event(), threading.RLock()
        self._troubles: dict[str, str] = {}  # by the step that failed, until it works again
        stored = journal.models()[-1]
        if (
            journal.last_round() - stored.last_round > stored.rounds / 4
        ):  # its last process ended far ahead of the refits
            with contextlib.suppress(JournalError):
                self._train()
        self._follow()
        _open.add(self)
        self._start()

    def _start(self) -> None:
        """Threads do not survive a fork."""
        if self._closed.is_set():
            raise InputError("This learner was closed.")
        if self._pid != os.getpid():
            self._pid = os.getpid()
            for step in (SharedLearner._follow, SharedLearner._train):
                threading.Thread(target=_repeat, args=(weakref.ref(self), step, self._closed), daemon=True).start()

    @property
    def trouble(self) -> str | None:
        """Why the file cannot be used now, if it cannot."""
        return next(iter([*self._troubles.values()]), None)

    def _follow(self) -> bool:
        with self._following:
            if self._closed.is_set():
                return False
            self._journal.require_in_place()
            if self._unwritten and time.monotonic() > self._paused_until:
                self._write_late([*self._unwritten])
            if self._journal.models()[-1].version != self._version:
                model, parts = trainer.load(self._journal, "front")
                (player, contexts), version = trainer.as_front(parts), model.version
                player.serve(contexts.columns.is_label)
                player.load_code(contexts.d or len(player.is_label))
                with self._lock:
                    self._player, self._contexts, self._version = player, contexts, version
                forks.follow(player, self._lock)
            if control := self._player.control:
                version, *safety = json.loads(self._journal.settings().get("safety", "[0]"))
                control.safety = safety if version == self._version else control.safety
            if time.monotonic() > self._flushed + _FLUSH or self._journal.has_written_much():
                self._journal.flush()
                self._flushed = time.monotonic()
        return False

    def _train(self) -> bool:
        with self._training:
            try:
                return not self._closed.is_set() and self._journal.leads() and self._trainer.step()
            except Exception:
                self._trainer.stored = None  # it starts again from the file
                raise

    def act(self, x: Any = None, action_range: Any = None) -> Decision:
        self._start()
        with self._lock:
            decision = super().act(x, action_range)
            self._player.open.clear()
        text = trainer.as_json(decision.to_dict())
        trouble = None
        if time.monotonic() > self._paused_until:
            try:
                self._journal.add(decision.id, text, _PATIENCE)
                return decision
            except InputError as error:
                self._paused_until, trouble = time.monotonic() + _PAUSE, str(error)
        if len(self._unwritten) < _MOST_UNWRITTEN:
            self._unwritten[decision.id] = text
        if trouble:
            self._report("act", f"{trouble} Meanwhile it acts by its last model, and keeps the decisions in memory.")
        return decision

    def _report(self, step: str, trouble: str) -> None:
        if trouble != self._troubles.get(step):
            self._troubles[step] = trouble
            warn_of_data(trouble)

    def _write_late(self, ids: list[str]) -> None:
        for id in ids:
            with self._journal.mutex:
                if id in self._unwritten:
                    self._journal.add(id, self._unwritten[id], _PATIENCE / 10)
                    del self._unwritten[id]
        self._troubles.pop("act", None)

    def _tell(self, decision: Any, feedback: Feedback, action: Any) -> None:
        if action is None and isinstance(decision, Decision) and not is_same(decision.action, decision.chosen):
            action = decision.action
        if action is not None:
            feedback.played = self._player.space.numbers(action)
        self._answer(decision, trainer.as_text(feedback))

    def discard(self, decision: Decision | str) -> None:
        self._answer(decision, trainer.DISCARDED)

    def _answer(self, decision: Any, feedback: str) -> None:
        self._start()
        if not isinstance(id := decision.id if isinstance(decision, Decision) else decision, str):
            raise InputError(f"Expected the Decision that act() returned, or its id, not a {type(id).__name__}.")
        self._journal.require_in_place()
        if id in self._unwritten:
            self._write_late([id])
        if not (id.isascii() and self._journal.answer(id, feedback)):
            raise NotOpenError(f"The decision {id!r:.60} was already observed, has expired, or is not this learner's.")

    def predict(self, x: Any = None, action_range: Any = None) -> Any:
        self._start()
        return super().predict(x, action_range)

    @contextlib.contextmanager
    def _whole(self) -> Iterator[Learner]:
        self._start()
        with self._training:
            self._trainer.catch_up()
            yield self._trainer.learner

    def fit(self, *log: Any, **more: Any) -> Self:
        while True:
            with self._whole() as whole:
                whole.fit(*log, **more)
                if self._trainer.publish():
                    break
        self._follow()
        return self

    def models(self) -> list[dict[str, Any]]:
        """The models that the file keeps, oldest first: each one's `version`, its `rounds`, and when it was `made`."""
        return [
            {"version": own.version, "rounds": own.rounds, "made": dt.datetime.fromtimestamp(own.made, dt.UTC)}
            for own in self._journal.models()
        ]

    def restore(self, version: int) -> None:
        """Go back to an earlier model, in all processes. The rounds that were observed since then are dropped.

        Args:
            version: One of those in `models()`.
        """
        if version not in (kept := {own.version: own for own in self._journal.models()}):
            raise InputError(f"There is no model {version!r:.60}. These are kept: {[*kept]}.")
        with self._training:
            while not self._trainer.restore(kept[version]):
                pass
        self._follow()

    def close(self) -> None:
        """Let another process refit, and close the file. Nothing is lost if this is never called."""
        self._closed.set()
        with self._at_rest():
            self._journal.flush()
            self._journal.close()

    def _at_rest(self) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for lock in (self._training, self._following, self._journal.mutex):
            stack.enter_context(lock)
        return stack

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return (_reopened, (self._journal.path,)) if self._journal.path else (_unpickled, (self._to_bytes(),))


def _repeat(weak: "weakref.ref[SharedLearner]", step: Callable[[SharedLearner], bool], closed: threading.Event) -> None:
    """It ends when the learner is closed, or no longer used."""
    pause = _TICK
    while not closed.wait(pause) and (learner := weak()):
        try:
            pause = _TICK / 4 if step(learner) else _TICK
            learner._troubles.pop(step.__name__, None)
        except Exception as error:
            pause = _PAUSE
            with contextlib.suppress(Warning):
                learner._report(step.__name__, f"The learner cannot take in new losses for now. {describe(error)}")
        del learner


def started(journal: Journal, first: Learner) -> None:
    with opened(first, "be shared, or refit in the background") as (player, contexts):
        journal.make(player.rounds, **trainer.contents(player, contexts))


def in_memory(first: Learner) -> SharedLearner:
    started(journal := Journal(None), first)
    return SharedLearner(journal)


def _reopened(path: Path) -> SharedLearner:
    if not (journal := Journal(path)).is_made():
        raise JournalError(f"{path} no longer holds a learner.")
    return SharedLearner(journal)


def _unpickled(content: bytes) -> SharedLearner:
    return in_memory(from_bytes(content, "The copied learner"))


def _before_fork() -> None:
    """A child that inherited a connection would believe that it holds the parent's locks."""
    for learner in list(_open):
        _held.append((learner, learner._at_rest()))
        learner._journal.close()


def _after_fork(is_child: bool) -> None:
    while _held:
        learner, locks = _held.pop()
        if is_child:
            learner._unwritten, is_closed, learner._closed = {}, learner._closed.is_set(), threading.Event()
            learner._closed.set() if is_closed else None
        locks.close()


@atexit.register
def _close_all() -> None:
    """Else Python could end in the middle of a refit's compiled code."""
    for learner in list(_open):
        learner.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=lambda: _after_fork(False), after_in_child=lambda: _after_fork(True)
    )
