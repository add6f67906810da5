"""What auto holds between rounds, and the views of it that its parts share."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.core.knob_keys import Description
from pbco_dist.core.protocol import Servable
from pbco_dist.core.space import ActionSpace, space_of
from pbco_dist.learners.auto import SHORT_GAME
from pbco_dist.learners.auto.alarms import Alarms
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.history import DELAY, LOSS, History, Plays, context_start
from pbco_dist.learners.auto.interface import Model
from pbco_dist.learners.auto.knob_policy import FIRST_REFIT, KnobPolicy
from pbco_dist.learners.auto.method import Parts
from pbco_dist.learners.auto.trial import Retired
from pbco_dist.regression.additive import EVIDENCE

_WAITED_FOR = 0.9  # of the losses, where it waits
_MOST_RESETS = 20


class Guards(NamedTuple):
    """What makes it safe to switch on, as the user gave it. The folder guarded/ has what they do."""

    default: Any = None  # an action
    control: float = 0.0
    limits: dict[str, float] | None = None
    rules: tuple[str, ...] = ()


class Options(NamedTuple):
    knobs: Description
    failure_loss: float | None
    parts: Parts
    horizon: int | None
    guards: Guards = Guards()


class AutoState(Servable):
    def __init__(self, options: Options, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.options, self.space, self.failure_loss = options, space_of(options.knobs), options.failure_loss
        self.policies = [
            KnobPolicy(knob, partial(_applies, self.space, knob.name) if knob.name in self.space.conditions else None)
            for knob in self.space.knobs
        ]
        for policy in self.policies:
            policy.has_dependants = any(policy.knob.name in dict(own) for own in self.space.conditions.values())
        self.model: Model = Chain(tuple(policy.start() for policy in self.policies))
        self.retired: Retired | None = None
        self.pending: dict[int, Floats] = {}  # of a short game's open decisions, by number: the action and the context
        self.history = History(np.empty((0, context_start(len(self.policies)))), len(self.policies))
        self.is_label: list[int] = []
        self.observed = self.logged = 0
        self.fitted = np.zeros(0, np.int64)  # a sample of its logs' rows
        self.alarms: Alarms | None = None
        self.sharing = 1.0  # how many decisions in a row get the same loss
        self.refit_at, self.watched, self.level, self.cusum = FIRST_REFIT, 0, 0.0, 0.0
        self.has_forgotten = False
        self.resets: list[tuple[int, str]] = []  # the latest times that it dropped rounds: at which decision, and why
        self.unit_ranges: list[Any] = [(0.0, 1.0)] * len(self.policies)
        self.spreads_out = False  # whether it covers the ranges evenly, as at the start of a short game
        self.batch = BLOCK  # of losses, between two looks for a jump

    def adopt(self, new: Model) -> None:
        """Play by this model from now on."""
        raise NotImplementedError

    def note_reset(self, cause: str) -> None:
        self.resets = [*self.resets[-_MOST_RESETS + 1 :], (self.count, cause)]

    def is_short(self, more: int = 0) -> bool:
        """Whether the game is one for the Gaussian process, also after so many more losses."""
        return max(self.options.horizon or math.inf, self.observed + more) <= SHORT_GAME

    def plays(self, rows: Floats) -> Plays:
        return Plays.of(rows, len(self.policies))

    def rounded(self, actions: Floats) -> Floats:
        """What was played for these draws, in the unit range."""
        return np.array([knob.rounded(units) for knob, units in zip(self.space.knobs, actions, strict=True)])

    def is_priced(self) -> bool:
        return False

    def experience(self) -> float:
        return self.observed / self.sharing**2

    def label_flags(self, contexts: Floats) -> np.ndarray:
        return np.array(self.is_label or [0] * contexts.shape[1], np.int64)

    def settled(self, latest: int | None = None) -> Floats:
        """The history in order. Where the time that a loss takes depends on it, only up to those still on their way."""
        self.history.widen(len(self.is_label))
        rows = self.history.rows
        if latest and not self.open and not rows[-latest:, DELAY].any():
            return rows[-latest:]
        numbers, first = np.ascontiguousarray(rows[:, 0]), self.model.first_number
        kept = np.flatnonzero((numbers >= first) & (numbers <= self.frontier()))
        return rows[kept[np.argsort(numbers[kept], kind="stable")][-(latest or 0) :]]

    def frontier(self) -> float:
        """The number of the last decision that `settled` includes."""
        if not (self.open and _is_late_by_loss(rows := self.history.rows[-4096:])):
            return math.inf
        return max(min(self.open), self.count - float(np.quantile(rows[:, DELAY], _WAITED_FOR)))


def _applies(space: ActionSpace, name: str, actions: Floats) -> Any:
    numbers = [knob.all_nearest(units) for knob, units in zip(space.knobs, actions, strict=True)]
    return np.broadcast_to(space.applies(name, numbers), actions.shape[1])


def _is_late_by_loss(rows: Floats) -> bool:
    """Whether, of two rounds in a row, the one with the higher loss clearly tends to take longer, or less long."""
    numbers, losses, delays = rows[:, [0, LOSS, DELAY]].T
    order = np.argsort(numbers)
    signs = np.sign(np.diff(losses[order])) * np.sign(np.diff(delays[order]))
    return bool(abs(signs.sum()) > EVIDENCE * np.linalg.norm(signs))
