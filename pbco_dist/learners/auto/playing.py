"""auto in play: it draws actions from its model, keeps the losses, and refits when enough new ones have come."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from pbco_dist import compat
from pbco_dist.core.choices import as_literal, from_literal
from pbco_dist.core.decision import Decision
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.knob_keys import Description
from pbco_dist.core.knobs import Knob
from pbco_dist.core.protocol import Feedback, Servable
from pbco_dist.core.scales import Range
from pbco_dist.core.space import space_of
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto import SHORT_GAME, belief, chain, change, crashes, method, process, saved, trial
from pbco_dist.learners.auto.alarms import Alarms
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.dial import FIRST_REFIT, NEAR_INITIAL, WIDEST, Dial, Link
from pbco_dist.learners.auto.history import DELAY, History, Plays, context_start
from pbco_dist.learners.auto.interface import Model, Watched
from pbco_dist.learners.auto.joint import fitting, handover
from pbco_dist.learners.auto.joint import model as joint
from pbco_dist.learners.auto.joint.grid import Grid, distinct, has_few_values
from pbco_dist.learners.auto.joint.model import Joint
from pbco_dist.learners.auto.lottery import Lottery, spread_out, within
from pbco_dist.learners.auto.method import Parts, Setup
from pbco_dist.learners.auto.process import Process
from pbco_dist.learners.auto.trial import Retired
from pbco_dist.regression import plain, trees
from pbco_dist.regression.additive import EVIDENCE
from pbco_dist.regression.design import Design

_MOST_PENDING = 64  # open decisions that a short game's next one knows of
_JOINT_PACE = 0.06
_OWN_EVIDENCE = 200  # losses
_PACE, _SLOWING = 0.02, 1.3  # a refit on n rounds lasts for _PACE · n^_SLOWING more
# A loss counts as on its way for as long as any has taken. A young learner may not have seen a slow one yet, so if
# more than a few are overdue, it waits for this many decisions.
_PATIENCE, _FEW_OPEN = 1000, 0.1
_SAVED = (
    "is_label",
    "observed",
    "logged",
    "fitted",
    "sharing",
    "refit_at",
    "watched",
    "level",
    "unease",
    "has_forgotten",
)


def _suits_a_grid(knobs: Sequence[Knob]) -> bool:
    return len(knobs) > 1 and sum(not has_few_values(knob) for knob in knobs) < len(knobs) / 4


def _is_watched(model: Model) -> TypeGuard[Watched]:
    return isinstance(model, Chain | Joint) and model.rows >= 6 * BLOCK and model.is_fitted


class Options(NamedTuple):
    knobs: Description
    failure_loss: float | None
    parts: Parts
    horizon: int | None


class AutoPlayer(Servable):
    name = "auto"

    def __init__(self, options: Options, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.options, self.space, self.failure_loss = options, space_of(options.knobs), options.failure_loss
        self.dials = [Dial(knob) for knob in self.space.knobs]
        self.model: Model = Chain(tuple(dial.start() for dial in self.dials))
        if _suits_a_grid(self.space.knobs):
            self.model = joint.start(Grid(self.space.knobs), int(rng.integers(1 << 62)))
        self.retired: Retired | None = None
        self.pending: dict[int, Floats] = {}  # of a short game's open decisions, by number: the action and the context
        self.history = History(np.empty((0, context_start(len(self.dials)))), len(self.dials))
        self.is_label: list[int] = []
        self.observed = self.logged = 0
        self.fitted = np.zeros(0, np.int64)  # a sample of its logs' rows
        self.alarms: Alarms | None = None
        self.sharing = 1.0  # how many decisions in a row get the same loss
        self.refit_at, self.watched, self.level, self.unease = FIRST_REFIT, 0, 0.0, 0.0
        self.has_forgotten = False
        self._unit_ranges: list[Any] = [(0.0, 1.0)] * len(self.dials)
        self._prepare()

    def serve(self, is_label: list[int]) -> None:
        self.is_label, self.alarms = is_label, Alarms(self.observed, [knob.name for knob in self.space.knobs])

    def _prepare(self) -> None:
        self._batch = min(max(BLOCK, self.history.size // BLOCK), 8 * BLOCK)
        self._is_short = self.is_short()
        self._spreads_out = self._is_short and isinstance(self.model, Chain)  # until there is a Gaussian process
        self._coming: tuple[Model, int, tuple[int, ...]] | None = None
        for dial in self.dials:
            dial.prepare(self._experience())
        if self.options.parts.trees:
            trees.lightgbm()  # now, and not as a pause in the middle of play

    def is_short(self, more: int = 0) -> bool:
        """Whether the game is one for the Gaussian process, also after so many more losses."""
        return max(self.options.horizon or math.inf, self.observed + more) <= SHORT_GAME

    def act(self, x: Floats, allowed: Sequence[Range] | None = None) -> Decision:
        """The knobs are drawn one after the other. The density is the product of their densities and probabilities."""
        if self.retired and self.observed > self.retired.seen:
            self._try(self.retired)
        if self.observed >= self.watched + self._batch or self.observed >= self.refit_at:
            self._watch()
        if self.observed >= self.refit_at:
            self.refit()
        model = self.retired.model if self.retired and self.retired.plays(self.count + 1) else self.model
        if self.pending and isinstance(model, Process):
            model = model.awaiting([*self.pending.values()])
        ranges, bounds = allowed or self.space.ranges, self._bounds(allowed)
        lotteries, numbers, propensity, is_dense = model.lotteries(self.dials, x, bounds), [], 1.0, False
        memo: tuple[float, ...] = ()
        number: Any = None
        for place, knob in enumerate(self.space.knobs):
            lottery, (low, high) = lotteries.send(number), bounds[place]
            if self._spreads_out and knob.initial is None and not knob.labels:
                centre = low + (high - low) * spread_out(self.count, place, len(bounds))
                lottery = Lottery(centre, NEAR_INITIAL, [0.0], 0.0)
            drawn, mirror, deviation = lottery.draw(self.rng.random())
            # It learns from the draw before rounding: whole numbers alone would not show which way the next one lies.
            memo += within(drawn, low, high), within(mirror, low, high), deviation
            numbers.append(number := knob.nearest(drawn, ranges[place]))
            factor, has_density = knob.propensity(number, lottery, ranges[place])
            propensity, is_dense = propensity * factor, is_dense or has_density
        self.count += 1
        self.open.add(self.count)
        if self._is_short and not isinstance(model, Joint):
            self.pending[self.count] = np.append(self._rounded(np.array(memo[::3])), x)
            self.pending.pop(self.count - _MOST_PENDING, None)
        action, (density, probability) = (
            self.space.action(numbers),
            (propensity, None) if is_dense else (None, propensity),
        )
        chosen = dict(action) if self.space.names else action
        return Decision(action, x, memo, density, probability, self.count, self.owner, chosen)

    def _bounds(self, allowed: Sequence[Range] | None) -> list[Any]:
        """In the unit range."""
        if not allowed:
            return self._unit_ranges
        return [tuple(map(knob.scale.to_unit, ends)) for knob, ends in zip(self.space.knobs, allowed, strict=True)]

    def learn(self, decision: Decision, feedback: Feedback, x: Floats | None = None) -> None:
        if self.alarms and not self._is_memo(decision.memo):
            raise InputError("The decision's memo was changed after act().")
        if self.failure_loss is not None and feedback.loss >= self.failure_loss:
            return self.discard(decision)
        memo = decision.memo if feedback.played is None else self._moved(decision.memo, feedback.played)
        self.open.discard(decision.number)
        self.pending.pop(decision.number, None)
        delay = self.count - decision.number
        self.history.add(decision.number, memo, feedback.loss, delay, decision.context if x is None else x)
        self.observed += 1
        if self.sharing > 1 and self.alarms:
            self.alarms.shared(self.sharing)

    def discard(self, decision: Decision) -> None:
        super().discard(decision)
        self.pending.pop(decision.number, None)
        if self.alarms and self._is_memo(decision.memo):
            self.alarms.lost(decision.memo, self.observed)

    def _is_memo(self, memo: Any) -> bool:
        try:
            for first in range(0, len(memo), 3):
                if not (0 <= memo[first] <= 1 and 0 <= memo[first + 1] <= 1 and 0 < memo[first + 2] < math.inf):
                    return False
            return len(memo) == 3 * len(self.dials)
        except (TypeError, ValueError, LookupError):
            return False

    def _moved(self, drawn: Sequence[float], played: Sequence[float]) -> list[float]:
        """A draw is still random if another value was played, so it and its mirror move as one."""
        memo = list(drawn)
        for first, knob, number in zip(range(0, len(memo), 3), self.space.knobs, played, strict=True):
            if number != knob.nearest(memo[first], knob.range):
                action = knob.scale.to_unit(number)
                memo[first : first + 2] = action, within(memo[first + 1] + action - memo[first], 0.0, 1.0)
        return memo

    def plays(self, rows: Floats) -> Plays:
        return Plays.of(rows, len(self.dials))

    def refit(self) -> None:
        self.adopt(self._coming[0] if self._coming and self._coming[2] == self._stamp() else self._refit())

    def latest(self) -> Model:
        """The model that the next action will come from."""
        if self.observed < self.refit_at:
            return self.model
        # Late losses come in floods. A refit for `predict` serves for as long as one for `act` would.
        if not self._coming or self.observed >= self._coming[1]:
            new = self._refit()
            self._coming = new, self.observed + self._lifetime(new), self._stamp()
        return self._coming[0]

    def _stamp(self) -> tuple[int, ...]:
        return self.observed, len(self.open), len(self.is_label)

    def _refit(self) -> Model:
        plays, old = self.plays(self._settled()), self.model
        if isinstance(old, Joint):
            if len(plays.losses) < FIRST_REFIT // 2:
                return old
            with one_quiet_thread():
                reach = EVIDENCE * min(dial.care(self._experience()) for dial in self.dials)
                is_label = self.label_flags(plays.contexts)
                new = fitting.refit(old, plays, is_label, self.options.parts, reach, self._bar())
                if not handover.is_due(new, self.dials, plays):
                    return new
        return self._process(plays) if self.is_short() else self.refitted(self.chain(), plays)

    def takes_whole(self, actions: Floats) -> bool:
        """Whether its model can take a log with these actions as it is. The chain needs a thinned one."""
        if not isinstance(self.model, Joint):
            return self.is_short(actions.shape[1])
        return len(distinct(self.model.grid.settings(actions))[0]) <= fitting.MOST_SETTINGS

    def _process(self, plays: Plays) -> Model:
        plays = crashes.scaled_down(plays, self._rounded(plays.actions))
        # The extremes of a short game are what it has explored for, so only far ones count as freaks.
        losses = method.capped(plays.losses, crashes.FAR) if len(plays.losses) else plays.losses
        if len(np.unique(losses)) < 2:
            return self.refitted(self.model, plays) if isinstance(self.model, Chain) else self.model
        old, sizes = self.model if isinstance(self.model, Process) else None, [dial.size for dial in self.dials]
        with one_quiet_thread():
            actions, is_label = self._rounded(plays.actions).T, self.label_flags(plays.contexts)
            return process.refit(old, plays.contexts, np.ascontiguousarray(actions), losses, is_label, sizes)

    def _rounded(self, actions: Floats) -> Floats:
        return np.array([knob.rounded(units) for knob, units in zip(self.space.knobs, actions, strict=True)])

    def chain(self) -> Chain:
        """The model of a long game. It takes over from another model with that one's policy."""
        if isinstance(self.model, Chain):
            return self.model
        self.history.widen(len(self.is_label))
        if not len((plays := self.plays(self.history.in_order())).losses):
            return Chain(tuple(dial.start() for dial in self.dials))

        def following(place: int, contexts: Floats, is_label: Ints) -> Link:
            if (dial := self.dials[place]).size:
                return dial.start()
            found = plain.additive_fit(design := Design(contexts, is_label), np.ascontiguousarray(best[:, place]))
            deviation = np.median(np.abs(plays.actions[place] - found.fitted)).clip(1 / len(best), dial.widest)
            return belief.following(design.knots, found.table, found.intercept, float(deviation))

        with one_quiet_thread():
            best = self.model.greedy(self.dials, plays.contexts, self._unit_ranges, lambda place, ideals: ideals).T
            return chain.built(self.dials, plays.contexts, self.label_flags(plays.contexts), plays.actions, following)

    def refitted(self, old: Chain, plays: Plays, parts: Parts | None = None, widest: Sequence[float] = ()) -> Chain:
        """`widest` bounds each knob's deviation."""
        if len(plays.losses) < FIRST_REFIT:
            return old
        setups = [
            Setup(self._experience(), self.sharing > 1, own, self._bar())
            for own in widest or [WIDEST] * len(self.dials)
        ]
        with one_quiet_thread():
            plays, is_label = crashes.scaled_down(plays, self._rounded(plays.actions)), self.label_flags(plays.contexts)
            return chain.refit(old, self.dials, plays, is_label, parts or self.options.parts, setups)

    def _bar(self) -> float:
        return 1.0 if self.has_forgotten else change.FIRST_TIME

    def _experience(self) -> float:
        return self.observed / self.sharing**2

    def label_flags(self, contexts: Floats) -> np.ndarray:
        return np.array(self.is_label or [0] * contexts.shape[1], np.int64)

    def greedy(self, contexts: Floats, allowed: Sequence[Range] | None = None) -> Floats:
        """By knob and context. Until it has own rounds between a log's levels, it has evidence only for those."""
        model, keeps_levels = self.latest(), self.observed - self.logged < _OWN_EVIDENCE

        def choose(place: int, ideals: Floats) -> Floats:
            return self.dials[place].greedy(ideals, (allowed or self.space.ranges)[place], keeps_levels)

        return model.greedy(self.dials, contexts, self._bounds(allowed), choose)

    def adopt(self, new: Model) -> None:
        self.sharing = self.history.sharing([knob.rounded for knob in self.space.knobs])
        self.model, self.level, self.unease, self.watched = new, 0.0, 0.0, self.observed
        if not self.retired:
            self.history.forget(is_outdated := self.history.rows[:, 0] < new.first_number)
            self.has_forgotten |= bool(np.count_nonzero(is_outdated) >= BLOCK)
        self.refit_at = self.observed + self._lifetime(new)
        self._prepare()
        # The level may drift. The latest batch is left out of it, as a jump there has not been looked at yet.
        if _is_watched(new) and len(rows := self._settled(self._batch + BLOCK)[:BLOCK]):
            self.level = float(np.median(new.surprises(self.dials, self.plays(rows))[0]))

    def _lifetime(self, new: Model) -> int:
        """In losses, until the next refit."""
        if self.is_short() or not isinstance(new, Chain | Joint):
            return 1
        kept = int(np.count_nonzero(self.history.rows[:, 0] >= new.first_number))
        size = min(kept, max(new.rows, kept // 4))
        size = min(size, max(self.observed - self.logged, size // 16))  # its own rounds may say more than a log's
        if isinstance(new, Joint):  # which learns much from each new setting, and so refits sooner at first
            return 1 + int(min(_PACE * size**_SLOWING, size * max(_JOINT_PACE, size / 1e5)))
        # A refit moves every knob, so it waits for new losses in proportion. Else it would follow the same noise again.
        haste = 4 if any(link.has_leapt for link in new.links) else 1
        return max(int(_PACE * size**_SLOWING / haste), FIRST_REFIT // 2, len(self.dials))

    def _settled(self, latest: int | None = None) -> Floats:
        """The history in order, up to where losses are still on their way: those that came first may be biased."""
        self.history.widen(len(self.is_label))
        rows = self.history.rows
        if latest and not self.open and not rows[-latest:, DELAY].any():
            return rows[-latest:]
        numbers, first = np.ascontiguousarray(rows[:, 0]), self.model.first_number
        frontier = self._frontier(numbers, rows[:, DELAY]) if self.open and len(rows) else math.inf
        kept = np.flatnonzero((numbers >= first) & (numbers <= frontier))
        return rows[kept[np.argsort(numbers[kept], kind="stable")][-(latest or 0) :]]

    def _frontier(self, numbers: Floats, delays: Floats) -> float:
        wait = min(delays.max(), max((self.count - numbers.min()) / 2, _PATIENCE))
        is_young = self.count < 4 * _PATIENCE
        if is_young and sum(number <= self.count - wait for number in self.open) > _FEW_OPEN * self.count:
            wait = max(wait, _PATIENCE)
        return max(min(self.open), self.count - wait)

    def _watch(self) -> None:
        """It looks at the losses that have come since it last did, and at a block before them."""
        count, self.watched, old = self.observed - self.watched, self.observed, self.model
        if not (self.options.parts.forgetting and _is_watched(old)):
            return
        latest = self.plays(self._settled(max(count, self._batch) + BLOCK))
        if len((latest := latest.take(latest.numbers > old.last_number)).numbers) < BLOCK:
            return
        surprises, deviations, _ = old.surprises(self.dials, latest)
        is_far, batch = surprises - self.level > change.CERTAIN * deviations, slice(-self._batch, None)
        is_outage = change.outage(is_far)
        if is_outage.any() and change.are_usual(latest.contexts[is_outage], self.plays(self.history.rows).contexts):
            self.history.forget(np.isin(self.history.rows[:, 0], latest.numbers[is_outage]))
            has_jumped = is_far[-BLOCK // 4 :].mean() > 0.5  # else it is over
            surprises, deviations = surprises[~is_outage], deviations[~is_outage]
        else:
            has_jumped = len(surprises) >= self._batch and change.has_jumped(
                surprises[batch], deviations[batch], self.level
            )
        if has_jumped:
            self.retired = self.retired or Retired(old, self.count, self.observed)
            self.adopt(old.restarted(self.dials, self.count + 1.0))
        elif len(surprises) >= BLOCK:
            self.level = float(np.median(surprises[batch]))
            self.unease = change.unease(self.unease, surprises[batch], deviations[batch])
            if self.unease > 1 and self.count - old.last_number > old.rows / BLOCK:
                self.refit_at = min(self.refit_at, self.observed)

    def _try(self, retired: Retired) -> None:
        """Whether the model from before the jump should come back."""
        self.history.widen(len(self.is_label))
        numbers, new = self.history.rows[:, 0], self.plays(self.history.rows[retired.seen - self.observed :])
        (surprises, deviations, _), retired.seen = retired.model.surprises(self.dials, new), self.observed
        if retired.see(new.numbers, surprises / deviations, self.count):
            self.history.forget((numbers > retired.since) & (numbers < retired.playing_from))
            self.retired = None
            return self.adopt(retired.model)
        if not retired.is_level_tested and np.count_nonzero(numbers > retired.since) >= 2 * BLOCK:
            since, retired.is_level_tested = self.plays(self.history.rows[numbers > retired.since]), True
            if trial.is_only_the_level(*retired.model.surprises(self.dials, since)):
                self.retired = None
                return self.adopt(retired.model)
        if self.count > retired.since + trial.LONGEST:
            self.retired = None

    def recipe(self) -> dict[str, Any]:
        knobs, parts = as_literal(self.options.knobs), self.options.parts._asdict()
        return {"kind": "auto learner", "options": self.options._replace(knobs=knobs, parts=parts)._asdict()}  # type: ignore[arg-type]

    @classmethod
    def of(cls, tree: dict[str, Any], width: int) -> "AutoPlayer":
        """`width` is that of the contexts."""
        given = tree["options"]
        options = Options(**given | {"knobs": from_literal(given["knobs"]), "parts": Parts(**given["parts"])})
        player = cls(options, np.random.default_rng())
        player.restore(tree["state"])
        for model in (player.model, *([player.retired.model] if player.retired else ())):
            saved.require_whole(model, width, [dial.size for dial in player.dials])
        return player

    def snapshot(self) -> dict[str, Any]:
        retired = self.retired and {**vars(self.retired), "model": self.retired.model.as_data()}
        state = {
            "history": self.history.rows,
            "retired": retired,
            "pending": [*self.pending.items()],
            "logged_levels": [dial.levels for dial in self.dials],
        }
        return {**super().snapshot(), **{name: getattr(self, name) for name in _SAVED}, **self.model.as_data(), **state}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state := compat.auto_state(state))
        vars(self).update({name: state[name] for name in _SAVED})
        self.fitted = np.array(self.fitted, np.int64)
        self.model, self.history = (
            saved.from_data(state, self.space.knobs),
            History(np.array(state["history"], float), len(self.dials)),
        )
        self.pending = dict(state["pending"])
        if retired := state["retired"]:
            self.retired = Retired(**retired | {"model": saved.from_data(retired["model"], self.space.knobs)})
        for dial, levels in zip(self.dials, state["logged_levels"], strict=True):
            dial.levels = list(levels)
        self._prepare()

    def __getstate__(self) -> tuple[Options, dict[str, Any]]:
        return self.options, self.snapshot()

    def __setstate__(self, state: tuple[Options, dict[str, Any]]) -> None:
        AutoPlayer.__init__(self, state[0], np.random.default_rng())
        self.restore(state[1])
