"""What an adversary provides: the stage on which it plays, and a stream of rounds for each instance."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from pbco_dist.core.action_sets import Ball
from pbco_dist.core.jit import Floats
from pbco_dist.core.losses import Loss
from pbco_dist.core.models import Model
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import NonNegative, Spec
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.reaction import Reaction

OUTCOME = "outcome."  # begins the name of the metric with an outcome's mean so far


@dataclass(frozen=True)
class Rules:
    """What the config asks for, beside the adversary and the learner."""

    d: int
    horizon: int
    loss: Loss
    model: Model
    action_set: Ball
    m: int = 1

    def setting(self, noise: float, default_radius: float = 1.0, **ranges: Any) -> Setting:
        region = self.action_set.region(self.m * self.model.size(self.d), default_radius)
        return Setting.derive(self.d, self.horizon, region, self.model, self.loss, noise=noise, m=self.m, **ranges)


@dataclass(frozen=True)
class Stage:
    """The rules as this adversary plays them."""

    rules: Rules
    setting: Setting
    best_loss: float | None = None  # of each round under the best w, where that is known by construction
    derived: dict[str, Any] = field(default_factory=dict)
    data_digest: str | None = None
    encoder: Any = None  # turns a table's raw row into a context
    notes: tuple[str, ...] = ()  # for the person at the terminal
    # What a round holds: a target for the config's loss, a loss function, or only a way to measure the played action.
    gives: Literal["targets", "losses", "measurements"] = "targets"
    has_intercept: bool = False  # whether the comparator has one, where rounds are loss functions


class Stream:
    """One instance's rounds. They must not depend on how many are drawn at a time."""

    optimum: Floats | None = None  # a good start for the comparator
    reaction: Reaction | None = None  # turns the targets of `rounds` into the real ones, as actions are played
    outcomes: Sequence[float] = ()  # of the last round, for each of the setting's limits

    def __init__(self, stage: Stage, key: Key, role: str) -> None:
        self.setting, self.key, self.role = stage.setting, key, role
        self.t = 0
        self._generators: dict[str, np.random.Generator] = {}

    def rounds(self, count: int) -> tuple[Floats, Floats]:
        """Contexts and targets of rounds t to t + count."""
        raise NotImplementedError

    def draw(self, count: int) -> tuple[Floats, Floats]:
        drawn = self.rounds(count)
        self.t += count
        return drawn

    def metrics(self) -> dict[str, float]:
        """Quantities of the game so far, which are recorded beside the learner's."""
        return {}

    def react(self, action: float) -> None:
        """Tells an adaptive adversary what was played in the last round."""

    def random(self, purpose: str) -> np.random.Generator:
        """A generator for one kind of draw only: two kinds would interleave by block size."""
        if purpose not in self._generators:
            self._generators[purpose] = self.key.stream(f"{self.role}/{purpose}")
        return self._generators[purpose]

    def snapshot(self) -> dict[str, Any]:
        return {
            "t": self.t,
            "random": {name: rng.bit_generator.state for name, rng in self._generators.items()},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.t = saved["t"]
        for purpose, state in saved["random"].items():
            self.random(purpose).bit_generator.state = state


class Adversary(Spec):
    takes_vectors: ClassVar[bool] = False
    noise: NonNegative = 0.0  # the standard deviation of Gaussian noise on the feedback

    @property
    def is_adaptive(self) -> bool:
        return False

    @property
    def is_stationary(self) -> bool:
        """Whether rounds come from one distribution, so that fresh ones can be drawn."""
        return True

    def stage(self, rules: Rules) -> Stage:
        raise NotImplementedError

    def data(self) -> Any:
        """What a stream needs from the driver's files. Workers are sent it, and read no file."""
        return None

    def yardsticks(self, stage: Stage, data: Any, key: Key) -> tuple[Floats, Floats] | None:
        """Each round's loss at the best fixed action and at its own best, if only the adversary can find those."""
        return None

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        """`role` names the rounds' randomness; the instance itself, such as w*, depends on `key` alone."""
        raise NotImplementedError
