"""The Python object around an algorithm's compiled steps."""

import math
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pbco_dist import _archive
from pbco_dist._errors import InputError
from pbco_dist._jit import Floats, entry, jit
from pbco_dist._streams import Key
from pbco_dist.learners import algorithm as steps
from pbco_dist.learners.algorithm import DENSITY, PROBABILITY, STEPS, Algorithm, decide
from pbco_dist.learners.decision import Decision
from pbco_dist.problem import callback
from pbco_dist.problem.setting import Frame, Setting

# Far beyond any real value, and small enough that squares do not overflow.
LARGEST_FEATURE, LARGEST_LOSS = 1e30, 1e100
_DRAWN_AHEAD = 128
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

    def __init__(self, algorithm: Algorithm, setting: Setting, key: Key, remote_state: Any = None) -> None:
        self._algorithm, self._setting, self._key = algorithm, setting, key
        self._plan = plan = algorithm.plan(setting)
        assert plan.start is not None
        self._is_remote = remote_state is not None
        self._state = remote_state if self._is_remote else plan.start(key)
        self._frame, self._shape = setting.frame, (setting.d,)
        self._rng = key.stream("learner")
        self._ahead, self._row = np.empty((0, plan.draws)), 0
        self._open: set[int] = set()
        self._count, self._owner = 0, uuid.uuid4().hex
        self._encoder: Any = None
        self._act: Any = None
        self._observe: Any = None

    def act(self, x: Any) -> Decision:
        """Choose an action for a context of d numbers, or for a raw row if trained on a table."""
        x = self._context(x)
        if self._row == len(self._ahead):
            self._ahead, self._row = self._draw(_DRAWN_AHEAD), 0
        memo = np.zeros(self._plan.memo)
        if self._act is None:
            self._compile()
        action = self._act(self._state, self._frame, x, self._ahead, self._row, memo)
        if action != action:
            callback.raise_pending()
            _require_usable(x)
        self._row += 1
        self._count = number = self._count + 1
        self._open.add(number)
        density, probability = memo.item(DENSITY), memo.item(PROBABILITY)
        return Decision(
            action,
            x,
            memo,
            density / self._frame.scale if density == density else None,
            probability if probability == probability else None,
            number,
            self._owner,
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
        whole = _is_vector(x, self._shape) and _is_vector(memo, (self._plan.memo,))
        if not (whole and self._observe(self._state, x, memo, loss)):
            raise InputError("The decision's context or memo was changed after act().")
        self._open.remove(decision.number)

    def discard(self, decision: Decision) -> None:
        """Give up on a decision whose loss will never come. An open one holds about 60 bytes."""
        self._require_open(decision)
        self._open.remove(decision.number)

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
        from pbco_dist.learners.library import serialise

        _archive.write_atomically(Path(path), serialise(self))

    def __reduce__(self) -> tuple[Any, ...]:
        from pbco_dist.learners.library import deserialise, serialise

        return deserialise, (serialise(self), "The copied learner")

    def __repr__(self) -> str:
        return f"<Learner {self._algorithm.name}, d={self._setting.d}, {self._count} decisions>"

    def _context(self, x: Any) -> Floats:
        if self._encoder is not None and (isinstance(x, Mapping) or hasattr(x, "keys")):
            return self._encoder.encode_row(x)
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
        if decision.owner != self._owner:
            raise InputError("This decision was made by another learner.")
        if decision.number not in self._open:
            if decision.number > self._count:
                raise InputError(f"Decision {decision.number} was made after this learner was saved.")
            raise InputError(f"Decision {decision.number} was already observed or discarded.")

    def _entry(self, kernel: Any, *like: Any) -> Any:
        return kernel.py_func if self._is_remote else entry(kernel, self._state, *like)

    def _compile(self) -> None:
        vector = np.empty(1)
        self._act = self._entry(_checked_act, self._frame, vector, self._ahead, 0, vector)
        self._observe = self._entry(_checked_observe, vector, vector, 0.0)

    def _parameters(self) -> Floats:
        out = np.zeros(self._setting.size + 1)
        if "_read_parameters" not in self.__dict__:
            self._read_parameters = self._entry(_parameters, out)
        self._read_parameters(self._state, out)
        return out

    def _draw(self, rounds: int) -> Floats:
        shape = (rounds, self._plan.draws)
        return self._rng.standard_normal(shape) if self._plan.normal else self._rng.random(shape)

    def _take_draws(self, rounds: int) -> Floats:
        """The draws that `rounds` calls of `act` would use."""
        spare = self._ahead[self._row : self._row + rounds]
        self._row += len(spare)
        return np.concatenate([spare, self._draw(rounds - len(spare))]) if len(spare) else self._draw(rounds)

    def _snapshot(self) -> dict[str, Any]:
        return {
            "arrays": STEPS[type(self._state)].arrays(self._state),
            "rng": self._rng.bit_generator.state,
            "ahead": self._ahead[self._row :],
            "open": sorted(self._open),
            "count": self._count,
            "owner": self._owner,
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        for name, array in STEPS[type(self._state)].arrays(self._state).items():
            array[...] = saved["arrays"][name].reshape(array.shape)
        self._rng.bit_generator.state, ahead = saved["rng"], saved["ahead"]
        self._ahead, self._row = np.array(ahead, _FLOAT64).reshape(len(ahead), self._plan.draws), 0
        self._open, self._count, self._owner = set(saved["open"]), saved["count"], saved["owner"]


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
