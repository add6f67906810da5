"""A compiled algorithm in play: its state, its random draws and its open decisions.

`Learner` is the checked, public face of an engine. The compiled referee and saving use the engine itself.
"""

import uuid
from typing import Any

import numpy as np

from pbco_dist.base.jit import Floats, entry
from pbco_dist.base.streams import Key
from pbco_dist.learners.algorithm import STEPS, Algorithm
from pbco_dist.problem.setting import Setting

_DRAWN_AHEAD = 128


class Engine:
    def __init__(self, algorithm: Algorithm, setting: Setting, key: Key, remote_state: Any = None) -> None:
        self.algorithm, self.setting, self.key = algorithm, setting, key
        self.plan = plan = algorithm.plan(setting)
        assert plan.start is not None
        self.is_remote = remote_state is not None
        self.state = remote_state if self.is_remote else plan.start(key)
        self.rng = key.stream("learner")
        self.ahead, self.row = np.empty((0, plan.draws)), 0  # draws made in advance, and the next one to use
        self.open: set[int] = set()
        self.count, self.owner = 0, uuid.uuid4().hex
        self.encoder: Any = None

    def entry(self, kernel: Any, *like: Any) -> Any:
        """`kernel`, ready to be called with the state and arguments like these."""
        return kernel.py_func if self.is_remote else entry(kernel, self.state, *like)

    def draw(self, rounds: int) -> Floats:
        shape = (rounds, self.plan.draws)
        return self.rng.standard_normal(shape) if self.plan.normal else self.rng.random(shape)

    def draw_ahead(self) -> None:
        """For the next calls of `act`. A learner may outlive its horizon, so its state may need room too."""
        self.ahead, self.row = self.draw(_DRAWN_AHEAD), 0
        self._make_room(self.count + _DRAWN_AHEAD)

    def _make_room(self, rounds: int) -> None:
        self.state = STEPS[type(self.state)].with_room(self.state, rounds)

    def take_draws(self, rounds: int) -> Floats:
        """The draws that `rounds` calls of `act` would use."""
        spare = self.ahead[self.row : self.row + rounds]
        self.row += len(spare)
        return np.concatenate([spare, self.draw(rounds - len(spare))]) if len(spare) else self.draw(rounds)

    def branch(self, seed: int) -> None:
        """Become a learner of its own, with other draws and no open decisions."""
        self.draw_from(Key(seed, self.count).stream("copy"))
        self.open, self.owner = set(), uuid.uuid4().hex

    def draw_from(self, rng: np.random.Generator) -> None:
        self.rng, self.ahead, self.row = rng, self.ahead[:0], 0

    def health(self) -> dict[str, float]:
        return STEPS[type(self.state)].health(self.state)

    def snapshot(self) -> dict[str, Any]:
        return {
            "arrays": STEPS[type(self.state)].arrays(self.state),
            "rng": self.rng.bit_generator.state,
            "ahead": self.ahead[self.row :],
            "open": sorted(self.open),
            "count": self.count,
            "owner": self.owner,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._make_room(saved["count"] + len(saved["ahead"]))
        arrays = STEPS[type(self.state)].arrays
        for name in arrays(self.state):
            array = arrays(self.state)[name]  # its length may follow from one that was just restored
            array[...] = saved["arrays"][name].reshape(array.shape)
        self.rng.bit_generator.state, ahead = saved["rng"], saved["ahead"]
        self.ahead, self.row = np.array(ahead, np.float64).reshape(len(ahead), self.plan.draws), 0
        self.open, self.count, self.owner = set(saved["open"]), saved["count"], saved["owner"]
