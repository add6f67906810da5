"""auto in play: it draws actions from its model, keeps the losses, and refits when enough new ones have come."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pbco_dist import compat
from pbco_dist.core.choices import as_literal, from_literal
from pbco_dist.core.decision import Decision
from pbco_dist.core.jit import Floats
from pbco_dist.core.protocol import Feedback
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto import (
    draws,
    jumps,
    refitting,
    saved,
)
from pbco_dist.learners.auto.alarms import Alarms
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.distributions import within
from pbco_dist.learners.auto.history import History
from pbco_dist.learners.auto.interface import Model
from pbco_dist.learners.auto.joint.model import Joint
from pbco_dist.learners.auto.knob_policy import FIRST_REFIT
from pbco_dist.learners.auto.method import Parts
from pbco_dist.learners.auto.process import Process
from pbco_dist.learners.auto.state import AutoState, Guards, Options
from pbco_dist.learners.auto.trial import Retired
from pbco_dist.offpolicy.log import Log
from pbco_dist.regression import trees

_MOST_PENDING = 64  # open decisions that a short game's next one knows of

_OWN_EVIDENCE = 200  # losses

_SAVED = (
    "is_label",
    "observed",
    "logged",
    "fitted",
    "sharing",
    "refit_at",
    "watched",
    "level",
    "cusum",
    "has_forgotten",
)


class AutoPlayer(AutoState):
    name = "auto"

    def __init__(self, options: Options, rng: np.random.Generator) -> None:
        super().__init__(options, rng)
        self.model = refitting.first_model(self)
        self._prepare()

    def serve(self, is_label: list[int]) -> None:
        self.is_label, self.alarms = is_label, Alarms(self.observed, [knob.name for knob in self.space.knobs])

    def _prepare(self) -> None:
        self.batch = min(max(BLOCK, self.history.size // BLOCK), 8 * BLOCK)
        self._is_short = self.is_short()
        self._coming: tuple[Model, int, tuple[int, ...]] | None = None
        unsettled = int(np.count_nonzero(self.history.rows[:, 0] > self.frontier()))
        self.prepared = self.experience(), self._thrift(unsettled)
        self.current = None
        if self.options.parts.trees:
            trees.lightgbm()  # now, and not as a pause in the middle of play

    def _thrift(self, unsettled: int) -> float:
        """The deviation that n losses call for goes as n^-¼, and those that are still to be used count too."""
        return max((1 + (len(self.open) + unsettled) / (self.observed - unsettled + FIRST_REFIT)) ** -0.25, 0.5)

    def keep_up(self) -> None:
        """With the losses that have come."""
        if self.retired and self.observed > self.retired.seen:
            jumps.try_retired(self, self.retired)
        if self.observed >= self.watched + self.batch or self.observed >= self.refit_at:
            jumps.watch(self)
        if self.observed >= self.refit_at:
            self.refit()

    def copy(self) -> tuple[Model, Any, bool]:
        """A model is never changed, so clients share it."""
        self.keep_up()
        return self.model, self.prepared, self._is_short

    @property
    def current(self) -> Any:
        return self._copy

    @current.setter
    def current(self, copy: Any) -> None:
        self._copy = copy
        model, prepared, is_short = copy or (self.model, self.prepared, self._is_short)
        self.spreads_out = is_short and isinstance(model, Chain)  # until there is a Gaussian process
        for policy in self.policies:
            policy.prepare(*prepared)

    def take(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        if decision.owner != self.owner and self._is_memo(decision.memo):  # it counts as made just now
            self.count += 1
            self.open.add(self.count)
            decision = replace(decision, number=self.count)
        self.learn(decision, feedback, x)

    def act(self, x: Floats, allowed: Sequence[Range] | None = None) -> Decision:
        return self._decision(x, draws.draw(self, self._playing(), x, allowed))

    def _playing(self) -> Model:
        if self._copy is None:
            self.keep_up()
            model = self.retired.model if self.retired and self.retired.plays(self.count + 1) else self.model
        else:
            model = self._copy[0]
        if self.pending and isinstance(model, Process):
            model = model.awaiting([*self.pending.values()])
        # Many decisions before the first fit. Without a horizon this may be a copy that never learns.
        if len(self.open) > 4 * BLOCK and self.options.horizon and isinstance(model, Chain) and not model.rows:
            for policy in self.policies:
                policy.thrift = self._thrift(0)
        return model

    def _decision(self, x: Floats, drawn: draws.Draw) -> Decision:
        numbers, memo, propensity, is_dense = drawn
        self.count += 1
        self.open.add(self.count)
        if self._is_short and not isinstance(self.model, Joint):
            self.pending[self.count] = np.append(self.rounded(np.array(memo[: 3 * len(numbers) : 3])), x)
            self.pending.pop(self.count - _MOST_PENDING, None)
        action = self.space.action(numbers)
        density, probability = (propensity, None) if is_dense else (None, propensity)
        chosen = dict(action) if self.space.names else action
        return Decision(action, x, memo, density, probability, self.count, self.owner, chosen, self.run)

    def learn(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        if self.failure_loss is not None and feedback.loss >= self.failure_loss:
            return self.discard(decision)
        memo = decision.memo if feedback.played is None else self._moved(decision.memo, feedback.played)
        self._close(decision.number)
        self._add(decision.number, memo, feedback.loss, decision.context if x is None else x)

    def _close(self, number: int) -> None:
        self.open.discard(number)
        self.pending.pop(number, None)

    def _add(self, number: int, memo: Sequence[float], loss: float, x: Floats) -> None:
        self.history.add(number, memo, loss, self.count - number, x)
        self.observed += 1
        if self.sharing > 1 and self.alarms:
            self.alarms.shared(self.sharing)

    def discard(self, decision: Decision) -> None:
        self._close(decision.number)
        if self.alarms and self._is_memo(decision.memo):
            self.alarms.lost(decision.memo[: 3 * len(self.policies)], self.observed)

    def _is_memo(self, memo: Any) -> bool:
        try:
            for first in range(0, 3 * len(self.policies), 3):
                if not (0 <= memo[first] <= 1 and 0 <= memo[first + 1] <= 1 and 0 <= memo[first + 2] < math.inf):
                    return False
            return True
        except (TypeError, ValueError, LookupError):
            return False

    def _moved(self, drawn: Sequence[float], played: Sequence[float]) -> list[float]:
        """A draw is still random if another value was played, so it and its antithetic draw move as one."""
        memo = list(drawn)
        for first, knob, number in zip(range(0, len(memo), 3), self.space.knobs, played, strict=True):
            if number == number and number != knob.nearest(memo[first], knob.range):
                action = knob.scale.to_unit(number)
                memo[first : first + 2] = action, within(memo[first + 1] + action - memo[first], 0.0, 1.0)
        return memo

    def note_log(self, log: Log, numbers: Floats) -> None:
        """These rounds of a log, with these numbers, are about to be learnt from."""

    def refit(self) -> None:
        self.adopt(self._coming[0] if self._coming and self._coming[2] == self._stamp() else refitting.next_model(self))

    def latest(self) -> Model:
        """The model that the next action will come from."""
        if self.observed < self.refit_at:
            return self.model
        # Late losses come in floods. A refit for `predict` serves for as long as one for `act` would.
        if not self._coming or self.observed >= self._coming[1]:
            new = refitting.next_model(self)
            self._coming = new, self.observed + refitting.lifetime(self, new), self._stamp()
        return self._coming[0]

    def _stamp(self) -> tuple[int, ...]:
        return self.observed, len(self.open), len(self.is_label)

    def greedy(self, contexts: Floats, allowed: Sequence[Range] | None = None) -> Floats:
        """By knob and context. Until it has own rounds between a log's levels, it has evidence only for those."""
        model, keeps_levels = self.latest(), self.observed - self.logged < _OWN_EVIDENCE

        def choose(place: int, ideals: Floats) -> Floats:
            return self.policies[place].greedy(ideals, (allowed or self.space.ranges)[place], keeps_levels)

        return model.greedy(self.policies, contexts, draws.bounds_of(self, allowed), choose)

    def adopt(self, new: Model) -> None:
        self.sharing = self.history.sharing([knob.rounded for knob in self.space.knobs])
        self.model, self.level, self.cusum, self.watched = new, 0.0, 0.0, self.observed
        if not self.retired:
            self.history.forget(is_outdated := self.history.rows[:, 0] < new.first_number)
            if (count := np.count_nonzero(is_outdated)) >= BLOCK:
                self.has_forgotten = True
                self.note_reset(f"the {count:,} oldest rounds no longer fitted the latest ones, so they were dropped")
        self.refit_at = self.observed + refitting.lifetime(self, new)
        self._prepare()
        # The level may drift. The latest batch is left out of it, as a jump there has not been looked at yet.
        if jumps.is_watched(new) and len(rows := self.settled(self.batch + BLOCK)[:BLOCK]):
            self.level = float(np.median(new.surprises(self.policies, self.plays(rows))[0]))

    def recipe(self) -> dict[str, Any]:
        knobs, parts = as_literal(self.options.knobs), self.options.parts._asdict()
        data = {"knobs": knobs, "parts": parts, "guards": as_literal(self.options.guards._asdict())}
        return {"kind": "auto learner", "options": self.options._asdict() | data}

    @classmethod
    def of(cls, tree: dict[str, Any], width: int) -> Self:
        """`width` is that of the contexts."""
        given = tree["options"]
        guards = Guards(**from_literal(given.get("guards", "[{}]")))
        options = Options(
            **given | {"knobs": from_literal(given["knobs"]), "parts": Parts(**given["parts"]), "guards": guards}
        )
        player = cls(options, np.random.default_rng())
        player.restore(tree["state"])
        for model in (player.model, *([player.retired.model] if player.retired else ())):
            saved.require_whole(model, width, [policy.size for policy in player.policies])
        return player

    def snapshot(self) -> dict[str, Any]:
        retired = self.retired and {**vars(self.retired), "model": self.retired.model.as_data()}
        state = {
            "prepared": (self.prepared, self.batch, self._is_short),
            "history": self.history.rows,
            "retired": retired,
            "pending": [*self.pending.items()],
            "resets": self.resets,
            "added_at": [policy.added_at for policy in self.policies],
            "logged_levels": [policy.levels for policy in self.policies],
        }
        return {**super().snapshot(), **{name: getattr(self, name) for name in _SAVED}, **self.model.as_data(), **state}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state := compat.auto_state(state))
        vars(self).update({name: state[name] for name in _SAVED})
        self.fitted = np.array(self.fitted, np.int64)
        self.model, self.history = (
            saved.from_data(state, self.space.knobs),
            History(np.array(state["history"], float), len(self.policies)),
        )
        self.pending, self.resets = dict(state["pending"]), [(count, cause) for count, cause in state.get("resets", ())]
        for policy, experience in zip(self.policies, state.get("added_at", ()), strict=False):
            policy.added_at = experience
        if retired := state["retired"]:
            self.retired = Retired(**retired | {"model": saved.from_data(retired["model"], self.space.knobs)})
        for policy, levels in zip(self.policies, state["logged_levels"], strict=True):
            policy.levels = list(levels)
        self._prepare()
        if "prepared" in state:
            self.prepared, self.batch, self._is_short = state["prepared"]
        self.current = None

    def __getstate__(self) -> tuple[Options, dict[str, Any]]:
        return self.options, self.snapshot()

    def __setstate__(self, state: tuple[Options, dict[str, Any]]) -> None:
        type(self).__init__(self, state[0], np.random.default_rng())
        self.restore(state[1])
