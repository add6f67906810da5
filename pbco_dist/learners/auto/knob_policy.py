"""One knob in play: how far it may explore, the distribution of its values, and the limits of its refit."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pbco_dist.core.jit import Floats, Ints, entry
from pbco_dist.core.knobs import Knob, excluded
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto import belief, categorical, compiled, ideal, method
from pbco_dist.learners.auto.belief import BINS, Belief
from pbco_dist.learners.auto.categorical import CategoricalModel
from pbco_dist.learners.auto.distributions import ActionDistribution, within
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.method import Limits, Parts, Setup
from pbco_dist.regression.additive import EVIDENCE

ConditionalModel = Belief | CategoricalModel  # a knob's part of the model

# Deviations of the exploration, as shares of the action range.
WIDEST, NARROWEST = 0.3, 1e-6
NEAR_INITIAL, _GENTLE_ROUNDS = 0.01, 10  # from `initial`, the deviation grows at most as √(1 + losses / the second)
_STEP_DEVIATION = 0.22  # the least, in steps: a neighbour is then tried at least once in 50 rounds
# Few losses can look more certain than they are, so with n per knob the deviation is at least _AT_FIRST / n^_HASTE.
_AT_FIRST, _HASTE = 2.3, 1.3
FIRST_REFIT = 8  # losses


@functools.cache
def _compiled_survey() -> Any:
    first, matrix, vector = belief.start(0.0, 1.0), np.empty((2, 3)), np.empty(1)
    return entry(compiled.survey, first.policy, first.uncertainty, matrix, vector, matrix, vector)


@functools.cache
def _compiled_rate() -> Any:
    return entry(compiled.rate, categorical.start(2).effects, np.empty((2, 3)), np.empty(1), np.empty((2, 3)))


class KnobPolicy:
    def __init__(self, knob: Knob, applies: Callable[[Floats], Any] | None = None) -> None:
        """For a knob with `when`, `applies` tells in which rounds it does, from all the knobs' actions."""
        self.knob, self.initial, self.applies = knob, knob.initial, applies
        self.size = len(knob.labels)  # 0 for a number
        self.levels: list[float] = []  # all that its logs played, if those were few
        self.has_dependants = False  # knobs that apply to only some of its choices
        self.added_at = 0.0  # the learner's experience when it got this knob
        self._out, self._probabilities = np.empty((1, self.size or 5)), np.empty(BINS)

    @property
    def is_in_every_round(self) -> bool:
        return not (self.applies or self.added_at)

    def start(self, deviation: float = NEAR_INITIAL) -> ConditionalModel:
        if self.size:
            return categorical.start(self.size, int(self.initial or 0))
        return (
            belief.start(0.5, 0.22)
            if self.initial is None
            else belief.start(self.knob.scale.to_unit(self.initial), deviation)
        )

    def exploration_cap(self, experience: float) -> float:
        """The largest deviation that `initial` allows after so many losses. For labels, the chance of another one."""
        if self.initial is None:
            return math.inf
        return NEAR_INITIAL * math.sqrt(1 + max(experience - self.added_at, 0) / _GENTLE_ROUNDS)

    def prepare(self, experience: float, thrift: float) -> None:
        """Whenever the model is new. `thrift` narrows the exploration while many losses are on their way."""
        self.thrift = thrift
        # A choice looks worse than it is until its own knobs are tuned, and they are tuned only while it is played.
        self._fewest = self.has_dependants / max(self.size, 1) / math.sqrt(1 + experience / _GENTLE_ROUNDS)
        self.cap, self.widest = self.exploration_cap(experience), min(self.exploration_cap(experience), WIDEST)

    def distribution(self, conditional: ConditionalModel, x: Floats, bounds: Range) -> tuple[ActionDistribution, float]:
        """Also gives the ideal."""
        inputs, (low, high) = np.empty(len(x) + 1), bounds
        if isinstance(conditional, CategoricalModel):
            _compiled_rate()(conditional.effects, x[None], inputs, self._out)
            ratings, most = self._out[0].tolist(), EVIDENCE * self.cap
            return categorical.distribution(ratings, conditional.temperature, most, excluded(bounds), self._fewest), 0.0
        out, probabilities = self._out, self._probabilities
        _compiled_survey()(conditional.policy, conditional.uncertainty, x[None], inputs, out, probabilities)
        ((ideal, _, width, unsure, share),) = out.tolist()
        usual = conditional.shape.unit * width
        deviation = within(usual if usual > unsure else unsure, 0.0, self.widest) * self.thrift
        centre = within(ideal + conditional.lean * (deviation - usual), low, high)
        if self.knob.is_stepped:
            deviation = max(deviation, _STEP_DEVIATION * self.knob.gap(centre))
        return ActionDistribution(centre, deviation, probabilities.tolist(), share), ideal

    def conditioning(self, actions: Floats, ideals: Floats) -> Floats:
        """What the later knobs are told of this one: its label, or how far from its ideal it was played."""
        if self.size:
            return self.knob.all_nearest(actions)
        return self.knob.rounded(actions) - ideals.clip(0, 1)

    def conditioning_of_one(self, value: float, ideal: float) -> float:
        """`conditioning` for one value, in the knob's own unit."""
        return value if self.size else self.knob.scale.to_unit(value) - within(ideal, 0.0, 1.0)

    def greedy(self, ideals: Floats, allowed: Range, keeps_levels: bool) -> Floats:
        """In the knob's own unit."""
        levels = [own for own in self.levels if allowed[0] <= own == self.knob.snapped(own) <= allowed[1]]
        return (self.knob.on(np.array(levels)) if levels and keeps_levels else self.knob).all_nearest(ideals, allowed)

    def refit(
        self, old: ConditionalModel, rounds: Rounds, is_label: Ints, parts: Parts, setup: Setup
    ) -> ConditionalModel:
        count, exploration_cap = len(rounds.losses), self.exploration_cap(setup.experience)
        if count < FIRST_REFIT:
            return old
        if isinstance(old, CategoricalModel):
            return categorical.refit(old, rounds, is_label, parts, setup)
        if setup.is_shared and self.initial is not None and not ideal.shows_a_slope(rounds):
            return self.start(exploration_cap)._replace(rows=count)
        narrowest, widest = (
            max(NARROWEST, _AT_FIRST / (count / setup.knobs) ** _HASTE),
            min(setup.widest, exploration_cap),
        )
        if self.knob.is_stepped:
            narrowest = max(narrowest, _STEP_DEVIATION * self.knob.gap(float(np.median(rounds.actions))))
        return method.refit(
            old, rounds, is_label, parts, Limits(min(narrowest, widest), widest, EVIDENCE * exploration_cap), setup
        )
