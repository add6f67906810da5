"""auto with its guards. Without any, it plays exactly as `AutoPlayer` does, and keeps a record of its rounds."""

import math
import re
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.knobs import excluded
from pbco_dist.core.protocol import LARGEST_LOSS, Feedback
from pbco_dist.core.rulebook import Known, RuleBook
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto import draws
from pbco_dist.learners.auto.guarded import failures, prices
from pbco_dist.learners.auto.guarded.control import FIRST_SHARE, Control, Gain
from pbco_dist.learners.auto.guarded.prices import Prices
from pbco_dist.learners.auto.guarded.record import DEFAULT, LEARNER, LOG, SOURCE, Record
from pbco_dist.learners.auto.guarded.typical import Typical
from pbco_dist.learners.auto.history import LOSS
from pbco_dist.learners.auto.playing import AutoPlayer
from pbco_dist.learners.auto.state import Options
from pbco_dist.offpolicy.log import Log
from pbco_dist.regression.design import SAMPLE
from pbco_dist.regression.kernels import Knots

_RUN = re.compile("[0-9a-f]{0,13}")
_COUNTS = "rounds", "failed", "lost", "worst", "failure_cost", "typical_until"


class GuardedPlayer(AutoPlayer):
    """A decision's memo goes on with the default's share, whether the default was played, and each knob's number.

    With a default or limits it ends with the experience and the prices that it was made under, as its loss may be late.
    """

    def __init__(self, options: Options, rng: np.random.Generator) -> None:
        self.control: Control | None = None
        super().__init__(options, rng)
        default, least, limits, rules = options.guards
        self.limits = limits or {}
        self.default = None if default is None else self.space.numbers(default)
        self.book = RuleBook(self.space, rules, self.default) if rules else None
        self.control, self.gain = Control(least, max(least, FIRST_SHARE)) if least else None, Gain()
        self.prices = Prices.of(np.array([*self.limits.values()], float))
        self.record = Record(len(self.policies), len(self.limits))
        self.typical: Typical | None = None
        self.rounds = self.failed = self.lost = self.typical_until = 0
        self.worst, self.failure_cost = -math.inf, 0.0  # the largest loss so far; what the models are told of a failure

    def is_priced(self) -> bool:
        return bool(self.prices.prices.any())

    def experience(self) -> float:
        return (self.control.experience + self.logged) / self.sharing**2 if self.control else super().experience()

    def act(self, x: Floats, allowed: Sequence[Range] | None = None, known: Known = ()) -> Decision:
        if self.book and self.book.keys and not known:  # as in the lab
            known = self.book.known({"x": x})
        model, default = self._playing(), self.default
        share = self.control.share if self.control and self._allows_default(allowed, known) else 0.0
        if is_default := bool(share and self.rng.random() < share):
            assert default
            chance = draws.draw(self, model, x, allowed, self.book, known, default).propensity
            drawn = draws.Draw(default, (0.0,) * 3 * len(default), share + (1 - share) * chance, False)
        else:
            drawn = draws.draw(self, model, x, allowed, self.book, known)
            if share:
                is_same = not drawn.is_dense and np.array_equal(drawn.numbers, default or (), equal_nan=True)
                drawn = drawn._replace(propensity=(1 - share) * drawn.propensity + share * is_same)
        decision = self._decision(x, drawn)
        decision.memo += share, is_default, *drawn.numbers
        if self.control or self.limits:
            decision.memo += self.control.experience if self.control else 0.0, self.prices.changed_at
        if is_default:
            self.pending.pop(decision.number, None)
        return decision

    def load_code(self, features: int) -> None:
        """Loads or compiles the code that the model acts by, so that no request has to."""
        draws.draw(self, self.model, np.zeros(features), None)
        self.greedy(np.zeros((1, features)))

    def _allows_default(self, allowed: Sequence[Range] | None, known: Known) -> bool:
        assert self.default
        pairs = zip(self.default, allowed or (), strict=False)
        is_outside = any(number < ends[0] or number > ends[1] or number in excluded(ends) for number, ends in pairs)
        return not is_outside and (not (self.book and known) or bool(self.book.allows(self.default, known)))

    def greedy(self, contexts: Floats, allowed: Sequence[Range] | None = None, known: Sequence[Known] = ()) -> Floats:
        """`known` is by context. Without it, rules that name the context are left out."""
        found = super().greedy(contexts, allowed)
        rows = known or [()] * len(contexts)
        if self.control and self.control.has_fallen_back:
            can_play = {own: self._allows_default(allowed, own) for own in set(rows)}
            default = self.space.filled(self.default)
            found[:, [can_play[own] for own in rows]] = default[:, None]
        if self.book and (known or not self.book.keys):
            columns = tuple(np.fromiter(column, object) for column in zip(*rows, strict=True))
            for row in np.flatnonzero(~np.broadcast_to(self.book.allows(found, columns), len(contexts))).tolist():
                found[:, row] = self.book.nearest(found[:, row].tolist(), rows[row], allowed or self.space.ranges)
        return found

    def take(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        if decision.owner == self.owner:
            return self.learn(decision, feedback, x)
        self.require_memo(decision)
        self.count += 1  # it counts as made just now
        self._learn(self.count, decision, feedback, x)

    def learn(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        self.require_memo(decision)
        self._learn(decision.number, decision, feedback, x)

    def require_memo(self, decision: Decision) -> None:
        """That of an earlier release's decision has only the draws."""
        memo, knobs = decision.memo, len(self.policies)
        is_whole = self._is_memo(memo) and len(memo) in (3 * knobs, 4 * knobs + 2, 4 * knobs + 4)
        if not (is_whole and (len(memo) == 3 * knobs or 0 <= memo[3 * knobs] < 1) and _RUN.fullmatch(decision.run)):
            raise InputError("The decision's memo was changed after act().")

    def _learn(self, number: int, decision: Decision, feedback: Feedback, x: Floats | None) -> None:
        x, loss, size = decision.context if x is None else x, feedback.loss, 3 * len(self.policies)
        if self.failure_loss is not None and loss >= self.failure_loss:
            return self.discard(replace(decision, number=number))
        end = size + 2 + len(self.policies)
        memo, (share, is_default, *played) = decision.memo[:size], [*decision.memo[size:end]] or (0.0, False)
        experience, priced_at = [*decision.memo[end:]] or (math.inf, math.inf)
        if feedback.played is not None:
            memo, played = self._moved(memo, feedback.played), [*feedback.played]
        self._close(number)
        told = (loss, *feedback.outcomes) if loss == loss else (loss,) * (1 + len(self.limits))
        source = DEFAULT if is_default else LEARNER
        self.record.add(number, source, decision, told, played or self.space.numbers(decision.action), x)
        self.rounds, self.failed = self.rounds + 1, self.failed + (loss != loss)
        self.worst = loss if loss > self.worst else self.worst
        if loss == loss and self.limits:
            loss = float(self.prices.priced(np.array(told)))
            self.prices.add(told[1:], priced_at, bool(is_default))
        if not is_default:
            self._add(number, memo, loss if loss == loss else self.failure_cost, x)
        if share:
            self._compare(np.array(told), x, bool(is_default), float(share), float(experience))
        if (self.control or self.limits) and self.rounds >= self.typical_until:
            self._fit_typical()

    def _compare(self, told: Floats, x: Floats, is_default: bool, share: float, experience: float) -> None:
        """A failure counts as the largest loss so far."""
        if not (self.control and self.typical):
            return
        typical = self.typical.at(x[None])[0]
        if told[0] != told[0]:
            told = np.append(self.worst, typical[1:])
        size, excess = max(abs(float(typical[0])), float(self.typical.knees[0]), 1 / LARGEST_LOSS), told - typical
        relative = float(excess[0]) / size, float(self.prices.priced(excess)) / size
        residual = size * self.control.add(*relative, is_default, share, experience)
        self.gain.add(float(told[0]), residual, is_default, share)

    def latest_rounds(self, count: int = SAMPLE) -> Floats:
        """Of the record, without failures."""
        self.record.widen(len(self.is_label))
        rows = self.record.rows[-count:]
        return rows[~np.isnan(rows[:, self.record.told.start])]

    def _fit_typical(self) -> None:
        if len(rows := self.latest_rounds()):
            contexts = rows[:, self.record.context]
            self.typical = Typical.of(contexts, self.label_flags(contexts), rows[:, self.record.told])
            self.typical_until = self.rounds + min(max(self.rounds // 2, 4), SAMPLE // 2)

    def discard(self, decision: Decision) -> None:
        self.lost += 1
        super().discard(decision)

    def keep_up(self) -> None:
        if self.limits and self.follow_limits(1.0):
            self.refit_at = min(self.refit_at, self.observed)
        super().keep_up()

    def follow_limits(self, patience: float) -> bool:
        """True if a price has changed. It waits for that share of the usual number of new rounds."""
        wanted = patience * max(prices.PACE * self.history.size, prices.FEWEST_ROUNDS)
        if self.prices.are_overdue(wanted):
            wanted = prices.FEWEST_ROUNDS
        if self.observed - self.prices.observed < wanted or not self.typical:
            return False
        rows = self.latest_rounds(max(SAMPLE, new := self.rounds - self.prices.rounds))
        self.prices.observed, self.prices.rounds = self.observed, self.rounds
        is_new, is_own = np.arange(len(rows)) >= len(rows) - new, rows[:, SOURCE] != DEFAULT
        if not (is_new & is_own).any():
            return False
        typical = self.typical.at(rows[:, self.record.context])
        return self.prices.follow(rows[:, self.record.told], typical, is_new, is_own, self.history.size / 2 + 1)

    def refit(self) -> None:
        if self.limits:
            self.follow_limits(0.5)
        self.reprice()
        super().refit()

    def reprice(self) -> None:
        """The models' history gets the losses that follow from today's prices and failures."""
        if not (self.record.size and (self.failed or self.limits)):
            return
        rows, is_kept = self.record.of_rounds(self.history.rows[:, 0])
        losses = self.prices.priced(rows[:, self.record.told])
        self.failure_cost, has_failed = failures.cost(losses[is_kept]), np.isnan(losses)
        self.history.rows[:, LOSS], self._coming = np.where(has_failed, self.failure_cost, losses), None
        own = self.record.rows[self.record.rows[:, SOURCE] != DEFAULT]
        if self.failed and failures.are_by_chance(own[:, self.record.played], np.isnan(own[:, self.record.told.start])):
            is_kept &= ~has_failed
        self.history.forget(~is_kept)

    def note_log(self, log: Log, numbers: Floats) -> None:
        told = log.losses[:, None] if log.told is None else log.told
        self.record.add_many(numbers, LOG, told, self.space.blanked(log.actions.T).T, log.contexts)
        self.rounds, self.failed = self.rounds + len(told), self.failed + int(np.isnan(told[:, 0]).sum())
        self.worst = float(np.fmax.reduce(told[:, 0], initial=self.worst))
        if self.control or self.limits:
            self._fit_typical()

    def metrics(self) -> dict[str, Floats]:
        found = {f"price.{name}": price for name, price in zip(self.limits, self.prices.prices, strict=True)}
        found |= {"default_share": self.control.share} if self.control else {}
        return {name: np.array([value]) for name, value in found.items()}

    def snapshot(self) -> dict[str, Any]:
        parts = {"prices": self.prices, "control": self.control, "gain": self.gain}
        guards: dict[str, Any] = {name: part and astuple(part) for name, part in parts.items()}
        guards |= {
            "record": self.record.rows,
            "typical": self.typical,
            **{name: getattr(self, name) for name in _COUNTS},
        }
        return super().snapshot() | {"guards": guards}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if not (guards := state.get("guards")):  # saved by a player without a record
            plays = self.plays(self.history.rows)
            played = np.array(
                [knob.all_nearest(own) for knob, own in zip(self.space.knobs, plays.actions, strict=True)]
            )
            self.record.add_many(plays.numbers, LEARNER, plays.losses[:, None], played.T, plays.contexts)
            self.rounds, self.worst = self.observed, float(plays.losses.max(initial=-math.inf))
            return
        vars(self).update({name: guards[name] for name in _COUNTS})
        self.prices, self.gain = Prices(*guards["prices"]), Gain(*guards["gain"])
        self.control = guards["control"] and Control(*guards["control"])
        self.record = Record(len(self.policies), len(self.limits), np.array(guards["record"], float))
        self.typical = guards["typical"] and Typical(Knots(*guards["typical"][0]), *guards["typical"][1:])
