"""A compiled algorithm in play: its state and its random draws."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pbco_dist.core import callback
from pbco_dist.core.action_sets import Region
from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError, format_bytes
from pbco_dist.core.jit import LARGEST_FEATURE, Floats, entry, jit
from pbco_dist.core.models import MODELS
from pbco_dist.core.protocol import Feedback, Servable
from pbco_dist.core.scales import Range
from pbco_dist.core.setting import Frame, Setting
from pbco_dist.core.spec import choose
from pbco_dist.core.streams import Key
from pbco_dist.learners import algorithm as steps
from pbco_dist.learners.algorithm import DENSITY, PROBABILITY, STEPS, Algorithm, decide, decide_all
from pbco_dist.learners.catalogue import ALGORITHMS

KIND = "learner"
_DRAWN_AHEAD = 128
_FLOAT64, _VECTOR = np.dtype(np.float64), np.empty(1)
_ARRAY, _zeros = np.ndarray, np.zeros  # NumPy's attributes are slow to look up, which shows in a round of 3 µs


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
def _act_on_all(state: Any, frame: Frame, x: Floats, draws: Floats, memo: Floats, actions: Floats) -> None:
    decide_all(state, frame, x, draws, memo, actions)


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
def _rehearse(state: Any, x: Floats, spare: Floats, memo: int) -> None:
    steps.rehearse(state, x, spare, memo)


@jit
def _parameters(state: Any, out: Floats) -> None:
    steps.parameters(state, out)


class Engine(Servable):
    has_weights = True

    def __init__(self, algorithm: Algorithm, setting: Setting, key: Key, remote_state: Any = None) -> None:
        super().__init__(key.stream("learner"))
        self.algorithm, self.setting, self.key, self.name = algorithm, setting, key, algorithm.name
        self.plan = plan = algorithm.plan(setting)
        assert plan.start is not None
        self.is_remote = remote_state is not None
        self.state = remote_state if self.is_remote else plan.start(key)
        self.ahead, self.row = np.empty((0, plan.draws)), 0  # draws made in advance, and the next one to use
        self._frame, self._d, self._m, self._memo_size = setting.frame, setting.d, setting.m, plan.memo
        self._act: Any = None  # these are compiled on first use
        self._observe: Any = None
        self._parameters: Any = None
        self._rehearse: Any = None

    @classmethod
    def here(cls, algorithm: Algorithm, setting: Setting, key: Key) -> "Engine":
        """Outside a sweep, which would find it a place."""
        import psutil

        plan, available = algorithm.plan(setting), psutil.virtual_memory().available
        if (plan.shards or 1) > 1:
            raise InputError("shards need Ray, and so a sweep: leave the option out.")
        if plan.bytes > available:
            sizes = f"needs {format_bytes(plan.bytes)}, and {format_bytes(available)} is available"
            raise InputError(f"This {algorithm.name} {sizes}.")
        return cls(algorithm, setting, key)

    @cached_property
    def space(self) -> Any:  # type: ignore[override]
        return self.setting.space()

    def act(self, x: Floats, allowed: Sequence[Range] | None = None) -> Decision:
        if allowed is not None:
            raise self.only_auto("take a range for one call")
        if self.row == len(self.ahead) or self._act is None:
            self._prepare()
        memo, frame = _zeros(self._memo_size), self._frame
        if self._m > 1:
            self._act(self.state, frame, x, self.ahead[self.row], memo, action := np.empty(self._m))
        elif (action := self._act(self.state, frame, x, self.ahead, self.row, memo)) != action:
            callback.raise_pending()
            _require_usable(x)
        self.row += 1
        self.count = number = self.count + 1
        self.open.add(number)
        density, probability = memo.item(DENSITY) / frame.scale, memo.item(PROBABILITY)
        return Decision(
            action,
            x,
            memo,
            density if density == density else None,
            probability if probability == probability else None,
            number,
            self.owner,
            action if self._m == 1 else None,
            self.run,
        )

    def _prepare(self) -> None:
        if self.row == len(self.ahead):  # it may outlive its horizon, so its state may need room too
            self.ahead, self.row = self._draw(_DRAWN_AHEAD), 0
            self._make_room(self.count + _DRAWN_AHEAD)
        if self._act is None and self._m > 1:
            self._act = self._entry(_act_on_all, self._frame, *[_VECTOR] * 4)
        elif self._act is None:
            self._act = self._entry(_checked_act, self._frame, _VECTOR, self.ahead, 0, _VECTOR)

    def learn(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        if feedback.played is not None:
            chosen = decision.action if decision.chosen is None else decision.chosen
            if feedback.played[0] != chosen:
                raise InputError(
                    f"{self.name} chose {chosen}, and cannot learn from the loss of {feedback.played[0]}. "
                    "Discard the decision, or use auto, which can."
                )
        x, memo = decision.context, decision.memo
        if self._observe is None:
            self._observe = self._entry(_checked_observe, _VECTOR, _VECTOR, 0.0)
        if not (
            type(x) is type(memo) is _ARRAY  # compiled code checks no type and no index
            and x.strides == memo.strides == (8,)
            and len(x) == self._d
            and len(memo) == self._memo_size
            and (x.dtype is memo.dtype is _FLOAT64 or x.dtype == memo.dtype == _FLOAT64)
            and self._observe(self.state, x, memo, feedback.loss)
        ):
            raise InputError("The decision's context or memo was changed after act().")
        self.open.discard(decision.number)

    def take(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        x, memo = (np.ascontiguousarray(own, np.float64) for own in (decision.context, decision.memo))
        is_whole = x.shape == (self._d,) and memo.shape == (self._memo_size,) and np.isfinite(memo[2:]).all()
        if feedback.played is None and is_whole and _usable(x):  # else `learn` refuses it
            if decision.owner != self.owner:
                self.count += 1
                self._make_room(self.count + _DRAWN_AHEAD)
                decision = replace(decision, number=self.count)
            self._rehearse = self._rehearse or self._entry(_rehearse, _VECTOR, _VECTOR, 0)
            self._rehearse(self.state, x, np.empty(self._memo_size + self.plan.draws), self._memo_size)
        self.learn(decision, feedback)

    @property
    def current(self) -> Any:
        return self.state

    @current.setter
    def current(self, state: Any) -> None:
        self.state = state

    def copy(self) -> Any:
        return copy.deepcopy(self.state)

    def copied_arrays(self) -> dict[str, Any]:
        return {name: array.copy() for name, array in STEPS[type(self.state)].arrays(self.state).items()}

    def fill(self, arrays: dict[str, Any]) -> None:
        self._make_room(self.count + len(self.ahead) - self.row)
        found = STEPS[type(self.state)].arrays
        for name in found(self.state):
            array = found(self.state)[name]  # its length may follow from one that was just filled
            array[...] = arrays[name].reshape(array.shape)

    def assign(self, parameters: Floats) -> None:
        assign = STEPS[type(self.state)].assign
        assert assign
        assign(self.state, parameters)

    def greedy(self, contexts: Floats, allowed: Sequence[Range] | None = None) -> Floats:
        if allowed is not None:
            raise self.only_auto("take a range for one call")
        for row in contexts[~(np.abs(contexts) <= LARGEST_FEATURE).all(axis=1)]:
            _require_usable(row)
        parameters, frame = self.parameters(), self.setting.frame
        actions = self.setting.predict_all(parameters[:-1], contexts) + frame.scale * parameters[-1]
        return np.minimum(np.maximum(actions, frame.low), frame.high)[None]

    def parameters(self) -> Floats:
        self._parameters = self._parameters or self._entry(_parameters, _VECTOR)
        self._parameters(self.state, out := np.zeros(self.setting.size + self.setting.m))
        return out

    def health(self) -> dict[str, float]:
        return STEPS[type(self.state)].health(self.state)

    def _entry(self, kernel: Any, *like: Any) -> Any:
        """`kernel`, ready to be called with the state and arguments like these."""
        return kernel.py_func if self.is_remote else entry(kernel, self.state, *like)

    def _draw(self, rounds: int) -> Floats:
        shape = (rounds, self.plan.draws)
        return self.rng.standard_normal(shape) if self.plan.normal else self.rng.random(shape)

    def _make_room(self, rounds: int) -> None:
        self.state = STEPS[type(self.state)].with_room(self.state, rounds)

    def take_draws(self, rounds: int) -> Floats:
        """The draws that `rounds` calls of `act` would use."""
        spare = self.ahead[self.row : self.row + rounds]
        self.row += len(spare)
        return np.concatenate([spare, self._draw(rounds - len(spare))]) if len(spare) else self._draw(rounds)

    def draw_from(self, rng: np.random.Generator) -> None:
        self.rng, self.ahead, self.row = rng, self.ahead[:0], 0

    def recipe(self) -> dict[str, Any]:
        setting = {**vars(self.setting), "model": self.setting.model.config()}
        return {"kind": KIND, "algorithm": self.algorithm.config(), "setting": setting, "key": self.key}

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Engine":
        fields = saved["setting"]
        parts = {"region": Region(*fields["region"]), "frame": Frame(*fields["frame"])}
        setting = Setting(**{**fields, **parts, "model": choose("model", MODELS, fields["model"])})
        if setting.size != setting.model.size(setting.d):
            raise ValueError("its sizes disagree")
        engine = cls.here(choose("learner", ALGORITHMS, saved["algorithm"]), setting, Key(*saved["key"]))
        engine.restore(saved["state"])
        return engine

    def snapshot(self) -> dict[str, Any]:
        arrays = STEPS[type(self.state)].arrays(self.state)
        return {**super().snapshot(), "arrays": arrays, "ahead": self.ahead[self.row :]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.ahead, self.row = np.array(state["ahead"], np.float64).reshape(len(state["ahead"]), self.plan.draws), 0
        self.fill(state["arrays"])


def _require_usable(x: Floats) -> None:
    for i in np.flatnonzero(~(np.abs(x) <= LARGEST_FEATURE)):
        raise InputError(f"The context has {x[i]} at index {i}: it should be finite, and within ±1e30.")
