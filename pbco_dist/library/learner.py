"""The Python object around an algorithm's compiled steps."""

import math
import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pbco_dist.base import archive
from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import LARGEST_FEATURE, Floats, jit
from pbco_dist.learners import algorithm as steps
from pbco_dist.learners.algorithm import DENSITY, PROBABILITY, decide
from pbco_dist.learners.decision import Decision
from pbco_dist.library import forks
from pbco_dist.library.calls import LARGEST_LOSS, checked_loss, is_table, require_open
from pbco_dist.library.engine import Engine
from pbco_dist.library.saving import deserialise, serialise
from pbco_dist.problem import callback
from pbco_dist.problem.setting import Frame
from pbco_dist.tables.frames import is_frame, is_row

if TYPE_CHECKING:
    from pbco_dist.library.explanation import KnobStory
    from pbco_dist.logs.estimate import Estimate

_FLOAT64 = np.dtype(np.float64)


@jit
def _usable(x: Floats) -> bool:
    for value in x:  # noqa: SIM110 (numba has no generators here)
        if not abs(value) <= LARGEST_FEATURE:
            return False
    return True


@jit
def _checked_act(state: Any, frame: Frame, x: Floats, draws: Floats, row: int, memo: Floats) -> float:
    return decide(state, frame, x, draws[row], memo) if _usable(x) else math.nan


@jit
def _checked_observe(state: Any, x: Floats, memo: Floats, loss: float) -> bool:
    for value in memo[PROBABILITY + 1 :]:
        if not math.isfinite(value):
            return False
    if not _usable(x):
        return False
    steps.observe(state, x, memo, loss)
    return True


@jit
def _parameters(state: Any, out: Floats) -> None:
    steps.parameters(state, out)


class Learner:
    """A learner in your own program. Get one from `make_learner` or `load_learner`. Threads may share it."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._setting, self._lock = engine, engine.setting, threading.RLock()
        self._book: Any = engine
        self._frame, self._shape, self._memo_size = engine.setting.frame, (engine.setting.d,), engine.plan.memo
        self._act: Any = None
        self._observe: Any = None
        forks.follow(engine, self._lock)

    def act(self, x: Any, action_range: Any = None) -> Decision:
        """Choose an action. The answer's `action` is what to play, and `observe` later takes the whole answer.

        Args:
            x: The context, as a vector of d numbers. auto also takes a dict, a pandas row, or no context. A learner
                that was trained on a table takes one of its rows.
            action_range: For auto, a narrower `(low, high)` for this call. With named knobs it is a dict, in which a
                knob has such a pair or, if its choices have no order, the one choice to play.
        """
        if action_range is not None:
            raise self._only_auto("take a range for one call")
        x, engine, memo = self._context(x, True), self._engine, np.zeros(self._memo_size)
        with self._lock:
            if engine.row == len(engine.ahead):
                engine.draw_ahead()
            if self._act is None:
                self._compile()
            action = self._act(engine.state, self._frame, x, engine.ahead, engine.row, memo)
            if action != action:
                callback.raise_pending()
                _require_usable(x)
            engine.row += 1
            engine.count = number = engine.count + 1
            engine.open.add(number)
        density, probability = memo.item(DENSITY), memo.item(PROBABILITY)
        return Decision(
            action,
            x,
            memo,
            density / self._frame.scale if density == density else None,
            probability if probability == probability else None,
            number,
            engine.owner,
            action,
        )

    def observe(self, decision: Decision, loss: float, action: Any = None) -> None:
        """Learn from the loss of a decision: at any later time, in any order, and once.

        Args:
            decision: What `act` returned.
            loss: A finite number, where lower is better.
            action: What was played, if that was not the decision's action. auto learns from it, and the other
                learners refuse it.
        """
        with self._lock:
            require_open(decision, self._engine)
            if type(loss) is not float or not abs(loss) <= LARGEST_LOSS:
                loss = checked_loss(loss)
            if decision.action != decision.chosen or action is not None:
                self._require_own_action(decision, action)
            if self._observe is None:
                self._compile()
            x, memo = decision.context, decision.memo
            whole = _is_vector(x, self._shape) and _is_vector(memo, (self._memo_size,))
            if not (whole and self._observe(self._engine.state, x, memo, loss)):
                raise InputError("The decision's context or memo was changed after act().")
            self._engine.open.remove(decision.number)

    def discard(self, decision: Decision) -> None:
        """Give up on a decision whose loss will never come. An open one holds about 60 bytes.

        Args:
            decision: What `act` returned.
        """
        with self._lock:
            require_open(decision, self._book)
            self._book.open.remove(decision.number)

    def predict(self, x: Any) -> Any:
        """The greedy action, which is the best one known. It has no exploration, and no effect on the learner.

        Args:
            x: A context, as for `act`, or a table of them. A table gives an array, or with named knobs a list of
                dicts. auto also takes an `action_range`, as in `act`.
        """
        if is_table(x) and self._engine.encoder is not None and (is_frame(x) or (len(x) and is_row(x[0]))):
            with self._lock:
                contexts = self._engine.encoder.encode_table(x)
        elif is_table(x):
            rows = np.asarray(x) if is_frame(x) else x
            contexts = np.array([self._context(row) for row in rows]).reshape(-1, self._setting.d)
        else:
            contexts = self._context(x)[None]
        for row in contexts[~(np.abs(contexts) <= LARGEST_FEATURE).all(axis=1)]:
            _require_usable(row)
        parameters, frame = self._parameters(), self._frame
        actions = self._setting.predict_all(parameters[:-1], contexts) + frame.scale * parameters[-1]
        return actions.clip(frame.low, frame.high) if is_table(x) else min(max(actions.item(), frame.low), frame.high)

    def fit(self, contexts: Any, actions: Any, losses: Any, densities: Any = None, groups: Any = None) -> "Learner":
        """Learn from a log of any policy's rounds, oldest first. Only auto can.

        Args:
            contexts: A pandas, polars or Arrow table, an array, a list of dicts, or None.
            actions: What was played in each round. With named knobs, a table or a list of dicts.
            losses: Each round's loss.
            densities: Each action's density or probability, if it was logged.
            groups: A label for each round, such as its day. Rounds with one label may share an action or a shock.
        """
        raise self._only_auto("learn from a log")

    def evaluate(
        self, contexts: Any, actions: Any, losses: Any, densities: Any = None, groups: Any = None, policy: Any = None
    ) -> "Estimate":
        """Estimate the greedy policy's mean loss from a log that it was not fitted to. Only auto can.

        Args:
            contexts: As for `fit`.
            actions: As for `fit`.
            losses: As for `fit`.
            densities: As for `fit`.
            groups: As for `fit`.
            policy: Another policy to judge: one action, a function from a context to its action, or an action for
                each round.
        """
        raise self._only_auto("be judged on a log")

    @property
    def weights(self) -> Floats:
        """The current parameters. See `intercept` for how they make an action."""
        return self._parameters()[:-1]

    @property
    def intercept(self) -> float:
        """With a linear model the greedy action is middle + half_width · (weights @ x + intercept)."""
        return float(self._parameters()[-1])

    @property
    def action_range(self) -> Any:
        """The lowest and the highest action. With named knobs, a dict of each one's range or choices."""
        return self._setting.action_range

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the learner, open decisions included, so that `load_learner` continues it exactly.

        Args:
            path: The file. It is replaced in one step, so a reader never finds half of it.
        """
        archive.write_atomically(Path(path), self._to_bytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self._to_bytes(), "The copied learner")

    def __repr__(self) -> str:
        return f"<Learner {self._engine.algorithm.name}, d={self._setting.d}, {self._engine.count} decisions>"

    def _to_bytes(self) -> bytes:
        with self._lock:
            return serialise(self._engine)

    def _schema(self) -> Any:
        return self._engine.encoder

    def _stories(self) -> "list[KnobStory]":
        raise self._only_auto("be explained")

    def _only_auto(self, what: str) -> InputError:
        return InputError(f"{self._engine.algorithm.name} cannot {what}. Use make_learner('auto', ...), which can.")

    def _require_own_action(self, decision: Decision, action: float | None) -> None:
        chosen = decision.action if decision.chosen is None else decision.chosen  # version 1 did not record it
        if (played := decision.action if action is None else action) != chosen:
            raise InputError(
                f"{self._engine.algorithm.name} chose {chosen}, and cannot learn from the loss of {played}. "
                "Discard the decision, or use auto, which can."
            )

    def _context(self, x: Any, learns: bool = False) -> Floats:
        if self._engine.encoder is not None and is_row(x):
            with self._lock:
                return self._engine.encoder.encode_row(x, learns)
        try:
            context = np.array(x, _FLOAT64)
        except (TypeError, ValueError) as error:
            raise InputError(f"The context should be {self._setting.d} numbers: {error}.") from None
        if context.shape != self._shape:
            raise InputError(f"The context has shape {context.shape}, and should have {self._shape}.")
        return context

    def _compile(self) -> None:
        vector = np.empty(1)
        self._act = self._engine.entry(_checked_act, self._frame, vector, self._engine.ahead, 0, vector)
        self._observe = self._engine.entry(_checked_observe, vector, vector, 0.0)

    def _parameters(self) -> Floats:
        out = np.zeros(self._setting.size + 1)
        with self._lock:
            if "_read_parameters" not in self.__dict__:
                self._read_parameters = self._engine.entry(_parameters, out)
            self._read_parameters(self._engine.state, out)
        return out


def context_keys(learner: Learner) -> list[str]:
    """Of a learner that takes contexts by name."""
    schema = learner._schema()
    return [column.key for column in schema.columns] if schema else []


def knob_stories(learner: Learner) -> "list[KnobStory]":
    if not isinstance(learner, Learner):
        raise InputError(f"Expected what make_learner or load_learner gave, not a {type(learner).__name__}.")
    return learner._stories()


def from_bytes(content: bytes, what: str, seed: int | None = None) -> Learner:
    """Pickles of a learner name this function."""
    engine = deserialise(content, what)
    if seed is not None:
        engine.branch(seed)
    return Learner(engine)


def _is_vector(value: Any, shape: tuple[int]) -> bool:
    return type(value) is np.ndarray and value.shape == shape and value.dtype == _FLOAT64 and value.strides == (8,)


def _require_usable(x: Floats) -> None:
    for i in np.flatnonzero(~(np.abs(x) <= LARGEST_FEATURE)):
        raise InputError(f"The context has {x[i]} at index {i}: it should be finite, and within ±1e30.")
