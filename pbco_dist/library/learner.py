"""The Python object around an algorithm's compiled steps."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pbco_dist.base import archive
from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats, jit
from pbco_dist.learners import algorithm as steps
from pbco_dist.learners.algorithm import DENSITY, PROBABILITY, decide
from pbco_dist.learners.decision import Decision
from pbco_dist.library.engine import Engine
from pbco_dist.library.saving import deserialise, serialise
from pbco_dist.problem import callback
from pbco_dist.problem.setting import Frame

# Far beyond any real value, and small enough that squares do not overflow.
LARGEST_FEATURE, LARGEST_LOSS = 1e30, 1e100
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
    """A learner in your own program. Get one from `make_learner` or `load_learner`.

    Calls on one learner must not overlap: guard it with a lock if threads share it.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._setting = engine, engine.setting
        self._frame, self._shape, self._memo_size = engine.setting.frame, (engine.setting.d,), engine.plan.memo
        self._act: Any = None
        self._observe: Any = None

    def act(self, x: Any) -> Decision:
        """Choose an action for a context of d numbers, or for a raw row if trained on a table."""
        x, engine = self._context(x), self._engine
        if engine.row == len(engine.ahead):
            engine.draw_ahead()
        memo = np.zeros(self._memo_size)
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
        )

    def observe(self, decision: Decision, loss: float) -> None:
        """Learn from the loss of a decision: at any later time, in any order, and once."""
        self._require_open(decision)
        if type(loss) is not float:
            loss = _as_number(loss)
        if not abs(loss) <= LARGEST_LOSS:
            raise InputError(f"The loss is {loss}: it should be finite, and within ±{LARGEST_LOSS}.")
        if self._observe is None:
            self._compile()
        x, memo = decision.context, decision.memo
        whole = _is_vector(x, self._shape) and _is_vector(memo, (self._memo_size,))
        if not (whole and self._observe(self._engine.state, x, memo, loss)):
            raise InputError("The decision's context or memo was changed after act().")
        self._engine.open.remove(decision.number)

    def discard(self, decision: Decision) -> None:
        """Give up on a decision whose loss will never come. An open one holds about 60 bytes."""
        self._require_open(decision)
        self._engine.open.remove(decision.number)

    def predict(self, x: Any) -> float:
        """The greedy action: no exploration, and no effect on the learner."""
        x = self._context(x)
        _require_usable(x)
        action = self._setting.predict(self.weights, x) + self._frame.scale * self._parameters()[-1]
        return float(min(max(action, self._frame.low), self._frame.high))

    @property
    def weights(self) -> Floats:
        """The current parameters. See `intercept` for how they make an action."""
        return self._parameters()[:-1]

    @property
    def intercept(self) -> float:
        """With a linear model the greedy action is middle + half_width · (weights @ x + intercept)."""
        return float(self._parameters()[-1])

    @property
    def action_range(self) -> tuple[float, float]:
        return self._setting.action_range

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the learner, open decisions included, so that `load_learner` continues it exactly."""
        archive.write_atomically(Path(path), serialise(self._engine))

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (serialise(self._engine), "The copied learner")

    def __repr__(self) -> str:
        return f"<Learner {self._engine.algorithm.name}, d={self._setting.d}, {self._engine.count} decisions>"

    def _context(self, x: Any) -> Floats:
        if self._engine.encoder is not None and (isinstance(x, Mapping) or hasattr(x, "keys")):
            return self._engine.encoder.encode_row(x)
        try:
            context = np.array(x, _FLOAT64)
        except (TypeError, ValueError) as error:
            raise InputError(f"The context should be {self._setting.d} numbers: {error}.") from None
        if context.shape != self._shape:
            raise InputError(f"The context has shape {context.shape}, and should have {self._shape}.")
        return context

    def _require_open(self, decision: Decision) -> None:
        if not isinstance(decision, Decision):
            raise InputError(f"Expected the Decision that act() returned, not a {type(decision).__name__}.")
        if decision.owner != self._engine.owner:
            raise InputError("This decision was made by another learner.")
        if decision.number not in self._engine.open:
            if decision.number > self._engine.count:
                raise InputError(f"Decision {decision.number} was made after this learner was saved.")
            raise InputError(f"Decision {decision.number} was already observed or discarded.")

    def _compile(self) -> None:
        vector = np.empty(1)
        self._act = self._engine.entry(_checked_act, self._frame, vector, self._engine.ahead, 0, vector)
        self._observe = self._engine.entry(_checked_observe, vector, vector, 0.0)

    def _parameters(self) -> Floats:
        out = np.zeros(self._setting.size + 1)
        if "_read_parameters" not in self.__dict__:
            self._read_parameters = self._engine.entry(_parameters, out)
        self._read_parameters(self._engine.state, out)
        return out


def from_bytes(content: bytes, what: str) -> Learner:
    """Pickles of a learner name this function."""
    return Learner(deserialise(content, what))


def _is_vector(value: Any, shape: tuple[int]) -> bool:
    return type(value) is np.ndarray and value.shape == shape and value.dtype == _FLOAT64 and value.strides == (8,)


def _require_usable(x: Floats) -> None:
    for i in np.flatnonzero(~(np.abs(x) <= LARGEST_FEATURE)):
        raise InputError(f"The context has {x[i]} at index {i}: it should be finite, and within ±1e30.")


def _as_number(loss: Any) -> float:
    try:
        if not isinstance(loss, str | bytes) and np.ndim(loss) == 0:
            return float(loss)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"The loss should be one number, not {loss!r}.")
