"""auto in play: it draws actions from its model, keeps the losses, and refits when enough new ones have come."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats, Ints
from pbco_dist.base.threads import one_quiet_thread
from pbco_dist.learners.auto import SHORT_GAME, belief, chain, change, method, process, saved
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.dial import FIRST_REFIT, NEAR_INITIAL, WIDEST, Dial, Link
from pbco_dist.learners.auto.history import DELAY, History, Plays, context_start
from pbco_dist.learners.auto.lottery import Lottery, spread_out, within
from pbco_dist.learners.auto.method import Parts, Setup
from pbco_dist.learners.auto.process import Process
from pbco_dist.learners.decision import Decision
from pbco_dist.problem.actions import Actions, Range
from pbco_dist.problem.knobs import Knob, Knobs, Specification
from pbco_dist.regression import plain, trees
from pbco_dist.regression.additive import EVIDENCE
from pbco_dist.regression.design import Design

_LEEWAY = 20.0  # for freak losses in a short game, whose extremes are what it has explored for

_OWN_EVIDENCE = 200  # losses
_PACE, _SLOWING = 0.02, 1.3  # a refit on n rounds lasts for _PACE · n^_SLOWING more
# A loss counts as on its way for as long as any has taken. A young learner may not have seen a slow one yet, so if
# more than a few are overdue, it waits for this many decisions.
_PATIENCE, _FEW_OPEN = 1000, 0.1


class Settings(NamedTuple):
    action_range: Range
    initial: float | None
    is_log: bool
    is_integer: bool
    failure_loss: float | None
    parts: Parts
    horizon: int | None = None
    step: float | None = None
    choices: tuple[float, ...] | None = None
    specification: Specification | None = None  # named knobs, instead of the one that the other fields describe

    def knobs(self) -> Knobs:
        if self.specification:
            return Knobs.of(self.specification)
        actions = Actions(self.action_range, self.is_log, self.is_integer, self.step, self.choices)
        return Knobs([Knob(actions, self.initial)])


class Player:
    """It checks nothing. Contexts are vectors, with NaN for a missing value and a code for a label."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.settings, self.rng, self.knobs = settings, rng, settings.knobs()
        self.dials = [Dial(knob) for knob in self.knobs.ordered]
        self.model: Chain | Process = Chain(tuple(dial.start() for dial in self.dials))
        self.history = History(np.empty((0, context_start(len(self.dials)))), len(self.dials))
        self.is_label: list[int] = []
        self.open: set[int] = set()
        self.count = self.observed = self.logged = 0
        self.owner = ""
        self.sharing = 1.0  # how many decisions in a row get the same loss
        self.refit_at, self.watched, self.level, self.unease = FIRST_REFIT, 0, math.nan, 0.0
        self._prepare()

    def _prepare(self) -> None:
        self._batch, self._is_short = min(max(BLOCK, self.history.size // BLOCK), 8 * BLOCK), self.is_short()
        self._coming: tuple[tuple[int, ...], Chain | Process] | None = None
        for place, dial in enumerate(self.dials):
            dial.prepare(self.model.links[place] if isinstance(self.model, Chain) else dial.start(), self._experience())
        if self.settings.parts.trees:
            trees.lightgbm()  # now, and not as a pause in the middle of play

    def draw_from(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def is_short(self, more: int = 0) -> bool:
        """Whether the game is one for the Gaussian process, also after so many more losses."""
        return max(self.settings.horizon or math.inf, self.observed + more) <= SHORT_GAME

    def act(self, x: Floats, allowed: Sequence[Range] | None = None) -> Decision:
        """The knobs are drawn one after the other. The density is the product of their densities and probabilities."""
        if self.observed >= self.watched + self._batch:
            self._watch()
        if self.observed >= self.refit_at:
            self.adopt(self.latest())
        model, last, values, memo, chance, is_dense = self.model, len(self.dials) - 1, [], (), 1.0, False
        if isinstance(model, Process):
            told = self._first_guess(model, x)
        else:  # the hints are filled in from the context backwards
            told = np.concatenate([np.empty(last), x]) if last else x
        for place, dial in enumerate(self.dials):
            actions = dial.actions
            own = allowed[place] if allowed else actions.range
            low, high = (0.0, 1.0) if own is actions.range else map(actions.to_unit, own)
            if isinstance(model, Process):
                lottery = self._anywhere(model, x, told, place, low, high)
            else:
                lottery, ideal = dial.lottery(model.links[place], told[last - place :] if last else x, low, high)
                if self._is_short and dial.initial is None:
                    centre = low + (high - low) * spread_out(self.count, place, last + 1)
                    lottery = lottery if dial.size else Lottery(centre, NEAR_INITIAL, [0.0], 0.0)
            drawn, mirror, deviation = lottery.draw(self.rng.random())
            # It learns from the draw before rounding: whole numbers alone would not show which way the next one lies.
            memo += within(drawn, low, high), within(mirror, low, high), deviation  # type: ignore[assignment]
            values.append(value := actions.nearest(drawn, own))
            density, probability = actions.chance(value, lottery, own)
            chance, is_dense = chance * (probability if density is None else density), is_dense or probability is None  # type: ignore[operator]
            if place < last and isinstance(model, Process):
                told[place] = actions.to_unit(value)
            elif place < last:
                told[last - place - 1] = dial.hint(value, ideal)
        self.count += 1
        self.open.add(self.count)
        action, (density, probability) = self.knobs.action(values), (chance, None) if is_dense else (None, chance)
        chosen = dict(action) if self.knobs.names else action
        return Decision(action, x, memo, density, probability, self.count, self.owner, chosen)

    def _first_guess(self, model: Process, x: Floats) -> Floats:
        with one_quiet_thread():
            return model.greedy(x[None])[0] if self.dials[1:] or self.dials[0].initial is not None else np.zeros(1)

    def _anywhere(self, model: Process, x: Floats, action: Floats, place: int, low: float, high: float) -> Lottery:
        dial = self.dials[place]
        if (reach := 2 * dial.care(self._experience())) < 1 and not dial.size:
            centre = within(float(action[place]), low, high)
            low, high = max(low, centre - reach), min(high, centre + reach)
        with one_quiet_thread():
            return model.lottery(x, action, place, low, high, dial.actions.rounded)

    def observe(self, decision: Decision, loss: float) -> None:
        self.record(decision, decision.context, None, loss)

    def record(self, decision: Decision, x: Floats, played: Sequence[float] | None, loss: float) -> None:
        """`played` has the knobs' numbers, if they may differ from those that were chosen."""
        memo = decision.memo if played is None else self._moved(decision, played)
        self.open.discard(decision.number)
        if self.settings.failure_loss is not None and loss >= self.settings.failure_loss:
            return
        self.history.add(decision.number, memo, loss, self.count - decision.number, x)
        self.observed += 1

    def _moved(self, decision: Decision, played: Sequence[float]) -> list[float]:
        """A draw is still random if another value was played, so it and its mirror move as one."""
        memo = list(decision.memo)
        chosen = [None] if decision.chosen is None else self.knobs.numbers(decision.chosen)
        for first, dial, value, own in zip(range(0, len(memo), 3), self.dials, played, chosen, strict=True):
            if value != own:
                action = dial.actions.to_unit(value)
                memo[first : first + 2] = action, within(memo[first + 1] + action - memo[first], 0.0, 1.0)
        return memo

    def plays(self, rows: Floats) -> Plays:
        return Plays.of(rows, len(self.dials))

    def latest(self) -> Chain | Process:
        """The model that the next action will come from."""
        if self.observed < self.refit_at:
            return self.model
        state = (self.observed, len(self.open), len(self.is_label))
        if not self._coming or self._coming[0] != state:
            plays = self.plays(self._settled())
            self._coming = state, self._process(plays) if self.is_short() else self.refitted(self.chain(), plays)
        return self._coming[1]

    def _process(self, plays: Plays) -> Chain | Process:
        losses = method.capped(plays.losses, _LEEWAY) if len(plays.losses) else plays.losses
        if len(np.unique(losses)) < 2:
            return self.model if isinstance(self.model, Process) else self.refitted(self.model, plays)
        old, sizes = self.model if isinstance(self.model, Process) else None, [dial.size for dial in self.dials]
        actions = np.column_stack(
            [dial.actions.rounded(own) for dial, own in zip(self.dials, plays.actions, strict=True)]
        )
        with one_quiet_thread():
            return process.refit(old, plays.contexts, actions, losses, self.label_flags(plays.contexts), sizes)

    def chain(self) -> Chain:
        """The model of a long game. After a short one, it starts from the Gaussian process's policy."""
        if isinstance(self.model, Chain):
            return self.model
        self.history.widen(len(self.is_label))
        plays = self.plays(self.history.in_order())

        def following(place: int, contexts: Floats, is_label: Ints) -> Link:
            if (dial := self.dials[place]).size:
                return dial.start()
            found = plain.additive_fit(design := Design(contexts, is_label), np.ascontiguousarray(best[:, place]))
            deviation = np.median(np.abs(plays.actions[place] - found.fitted)).clip(1 / len(best), dial.widest)
            return belief.following(design.knots, found.table, found.intercept, float(deviation))

        with one_quiet_thread():
            best = self.model.greedy(plays.contexts)
            return chain.built(self.dials, plays.contexts, self.label_flags(plays.contexts), plays.actions, following)

    def refitted(self, old: Chain, plays: Plays, parts: Parts | None = None, widest: Sequence[float] = ()) -> Chain:
        """`widest` bounds each knob's deviation."""
        if len(plays.losses) < FIRST_REFIT:
            return old
        setups = [Setup(self._experience(), self.sharing > 1, own) for own in widest or [WIDEST] * len(self.dials)]
        with one_quiet_thread():
            is_label = self.label_flags(plays.contexts)
            return chain.refit(old, self.dials, plays, is_label, parts or self.settings.parts, setups)

    def _experience(self) -> float:
        return self.observed / self.sharing**2

    def label_flags(self, contexts: Floats) -> np.ndarray:
        return np.array(self.is_label or [0] * contexts.shape[1], np.int64)

    def greedy(self, contexts: Floats, allowed: Sequence[Range] | None = None) -> Floats:
        """By knob and context. Until it has own rounds between a log's levels, it has evidence only for those."""
        model, keeps_levels = self.latest(), self.observed - self.logged < _OWN_EVIDENCE

        def choose(place: int, ideals: Floats) -> Floats:
            return self.dials[place].greedy(ideals, (allowed or self.knobs.ranges)[place], keeps_levels)

        if isinstance(model, Chain):
            return model.greedy(self.dials, contexts, choose)
        return np.array([choose(place, own) for place, own in enumerate(model.greedy(contexts).T)])

    def adopt(self, new: Chain | Process) -> None:
        self.sharing = self.history.sharing()
        self.model, self.level, self.unease, self.watched = new, math.nan, 0.0, self.observed
        self.refit_at = self.observed + 1
        if isinstance(new, Chain) and not self.is_short():
            self.history.forget_before(new.first_number)
            size = min(self.history.size, max(new.rows, self.history.size // 4))
            size = min(size, max(self.observed - self.logged, size // 16))  # its own rounds may say more than a log's
            lasts = _PACE * size**_SLOWING / (4 if any(link.has_leapt for link in new.links) else 1)
            self.refit_at = self.observed + max(int(lasts), FIRST_REFIT // 2)
        self._prepare()

    def _settled(self, latest: int | None = None) -> Floats:
        """The history in order, up to where losses are still on their way: those that came first may be biased."""
        self.history.widen(len(self.is_label))
        rows = self.history.rows
        if latest and not self.open and not rows[-latest:, DELAY].any():
            return rows[-latest:]
        numbers, first = np.ascontiguousarray(rows[:, 0]), getattr(self.model, "first_number", 0)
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
        self.watched, old = self.observed, self.model
        if not (self.settings.parts.forgetting and isinstance(old, Chain) and old.rows >= 6 * BLOCK and old.is_fitted):
            return
        batch = self.plays(self._settled(self._batch))
        if len(batch.numbers) < BLOCK or batch.numbers[0] <= old.last_number:
            return
        means, deviations = old.expect(self.dials, batch)
        surprises = batch.losses - means
        if change.has_jumped(surprises, deviations, 0.0 if math.isnan(self.level) else self.level):
            self.adopt(self.restarted(old))
        else:
            self.level = float(np.sort(surprises)[len(surprises) // 2])
            self.unease = change.unease(self.unease, surprises, deviations)
            if self.unease > 1 and self.count - old.last_number > old.rows / BLOCK:
                self.refit_at = min(self.refit_at, self.observed)

    def restarted(self, old: Chain) -> Chain:
        links = zip(old.links, self.dials, strict=True)
        return Chain(
            tuple(link.restarted(self.count + 1.0, min(WIDEST / EVIDENCE, dial.widest)) for link, dial in links)
        )

    def snapshot(self) -> dict[str, Any]:
        plain = ("is_label", "count", "observed", "logged", "owner", "refit_at", "watched", "level", "unease")
        state = {
            **saved.as_data(self.model),
            "history": self.history.rows,
            "levels": self.dials[0].levels,
            "later_levels": [dial.levels for dial in self.dials[1:]],
            "sharing": self.sharing,
            "open": sorted(self.open),
        }
        return {**{name: getattr(self, name) for name in plain}, **state, "rng": self.rng.bit_generator.state}

    def restore(self, state: dict[str, Any]) -> None:
        self.rng.bit_generator.state = state["rng"]
        self.model, self.history = (
            saved.from_data(state),
            History(np.array(state["history"], np.float64), len(self.dials)),
        )
        self.open, self.is_label = set(state["open"]), list(state["is_label"])
        for dial, levels in zip(self.dials, [state.get("levels", ()), *state.get("later_levels", ())], strict=True):
            dial.levels = list(levels)
        self.sharing = state.get("sharing", 1.0)
        for name in ("count", "observed", "logged", "owner", "refit_at", "watched", "level", "unease"):
            setattr(self, name, state[name])
        self._prepare()

    def __getstate__(self) -> tuple[Settings, dict[str, Any]]:
        return self.settings, self.snapshot()

    def __setstate__(self, state: tuple[Settings, dict[str, Any]]) -> None:
        Player.__init__(self, state[0], np.random.default_rng())
        self.restore(state[1])
