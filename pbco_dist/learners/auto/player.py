"""auto in play: it draws actions from its model, keeps the losses, and refits when enough new ones have come."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats, entry
from pbco_dist.base.threads import one_quiet_thread
from pbco_dist.learners.auto import SHORT_GAME, belief, change, ideal, kernels, method, process, saved
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.belief import BINS, Belief
from pbco_dist.learners.auto.history import CONTEXT, DELAY, History, Rounds
from pbco_dist.learners.auto.lottery import Lottery, within
from pbco_dist.learners.auto.method import Limits, Parts
from pbco_dist.learners.auto.process import Process
from pbco_dist.learners.decision import Decision
from pbco_dist.problem.actions import Actions, Range
from pbco_dist.regression import plain, trees
from pbco_dist.regression.additive import EVIDENCE
from pbco_dist.regression.design import Design

# Deviations of the exploration, as shares of the action range.
WIDEST, NARROWEST = 0.3, 1e-6
_NEAR_INITIAL, _GENTLE_ROUNDS = 0.01, 10  # from `initial`, the deviation grows at most as √(1 + losses / the second)
_STEP_DEVIATION = 0.22  # the least, in steps: a neighbour is then tried at least once in 50 rounds
# Few losses can look more certain than they are, so after n the deviation is at least _AT_FIRST / n^_HASTE.
_AT_FIRST, _HASTE = 2.3, 1.3
_LEEWAY = 20.0  # for freak losses in a short game, whose extremes are what it has explored for

FIRST_REFIT, _OWN_EVIDENCE = 8, 200  # losses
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


@functools.cache
def _compiled_survey() -> Any:
    first, matrix, vector = belief.start(0.0, 1.0), np.empty((2, 3)), np.empty(1)
    return entry(kernels.survey, first.policy, first.doubts, matrix, vector, matrix, vector)


class Player:
    """It checks nothing. Contexts are vectors, with NaN for a missing value and a code for a label."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.settings, self.rng = settings, rng
        self.actions = Actions(
            settings.action_range, settings.is_log, settings.is_integer, settings.step, settings.choices
        )
        first = (0.5, 0.22) if settings.initial is None else (self.actions.to_unit(settings.initial), _NEAR_INITIAL)
        self.model: Belief | Process = belief.start(*first)
        self.history = History(np.empty((0, CONTEXT)))
        self.is_label: list[int] = []
        self.open: set[int] = set()
        self.count = self.observed = self.logged = 0
        self.owner = ""
        self.sharing = 1.0  # how many decisions in a row get the same loss
        self.levels: list[float] = []  # all that its logs played, if those were few
        self.refit_at, self.watched, self.level, self.unease = FIRST_REFIT, 0, math.nan, 0.0
        self._prepare()

    def _prepare(self) -> None:
        self._widest, self._batch = min(self._care(), WIDEST), min(max(BLOCK, self.history.size // BLOCK), 8 * BLOCK)
        self._coming: tuple[tuple[int, ...], Belief | Process] | None = None
        width = len(self.model.policy.ideal) if isinstance(self.model, Belief) else 0
        self._scratch = np.empty(width + 1), np.empty((1, 5)), np.empty(BINS)
        self._survey, self._spreads = _compiled_survey(), self.is_short() and self.settings.initial is None
        if self.settings.parts.trees:
            trees.lightgbm()  # now, and not as a pause in the middle of play

    def draw_from(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def is_short(self, more: int = 0) -> bool:
        """Whether the game is one for the Gaussian process, also after so many more losses."""
        return max(self.settings.horizon or math.inf, self.observed + more) <= SHORT_GAME

    def act(self, x: Floats, allowed: Range | None = None) -> Decision:
        if self.observed >= self.watched + self._batch:
            self._watch()
        if self.observed >= self.refit_at:
            self.adopt(self.latest())
        actions, allowed = self.actions, allowed or self.actions.range
        low, high = (0.0, 1.0) if allowed is actions.range else map(actions.to_unit, allowed)
        model = self.model
        lottery = self._near(model, x, low, high) if isinstance(model, Belief) else self._anywhere(model, x, low, high)
        drawn, mirror, deviation = lottery.draw(self.rng.random())
        # It learns from the draw before rounding: whole numbers alone would not show which way the next one lies.
        memo = within(drawn, low, high), within(mirror, low, high), deviation
        action = actions.nearest(drawn, allowed)
        self.count += 1
        self.open.add(self.count)
        density, probability = actions.chance(action, lottery, allowed)
        return Decision(action, x, memo, density, probability, self.count, self.owner, action)

    def _near(self, model: Belief, x: Floats, low: float, high: float) -> Lottery:
        if self._spreads:  # golden steps cover the range evenly
            return Lottery(low + (high - low) * ((0.5 + self.count * (5**0.5 - 1) / 2) % 1), _NEAR_INITIAL, [0.0], 0.0)
        inputs, out, chances = self._scratch
        self._survey(model.policy, model.doubts, x[None], inputs, out, chances)
        ((centre, _, width, doubt, share),) = out.tolist()
        usual = model.shape.unit * width
        deviation = within(usual if usual > doubt else doubt, 0.0, self._widest)
        centre = within(centre + model.lean * (deviation - usual), low, high)
        if self.actions.is_stepped:
            deviation = max(deviation, _STEP_DEVIATION * self.actions.step(centre))
        return Lottery(centre, deviation, chances.tolist(), share)

    def _anywhere(self, model: Process, x: Floats, low: float, high: float) -> Lottery:
        with one_quiet_thread():
            if (reach := 2 * self._care()) < 1:
                centre = within(float(model.greedy(x[None])[0]), low, high)
                low, high = max(low, centre - reach), min(high, centre + reach)
            return model.lottery(x, low, high, self.actions.rounded)

    def observe(self, decision: Decision, loss: float) -> None:
        self.record(decision, decision.context, decision.action, loss)

    def record(self, decision: Decision, x: Floats, played: float, loss: float) -> None:
        self.open.discard(decision.number)
        if self.settings.failure_loss is not None and loss >= self.settings.failure_loss:
            return
        action, mirror, deviation = decision.memo
        if played != decision.chosen:  # the draw is still random, so the pair moves as one
            action, drawn = self.actions.to_unit(played), action
            mirror = within(mirror + action - drawn, 0.0, 1.0)
        row = self.history.next_row(len(x))
        row[:CONTEXT] = decision.number, action, mirror, deviation, loss, self.count - decision.number
        row[CONTEXT : CONTEXT + len(x)] = x
        self.observed += 1

    def latest(self) -> Belief | Process:
        """The model that the next action will come from."""
        if self.observed < self.refit_at:
            return self.model
        state = (self.observed, len(self.open), len(self.is_label))
        if not self._coming or self._coming[0] != state:
            rounds = Rounds.of(self._settled())
            self._coming = state, self._process(rounds) if self.is_short() else self.refitted(self.belief(), rounds)
        return self._coming[1]

    def _process(self, rounds: Rounds) -> Belief | Process:
        losses = method.capped(rounds.losses, _LEEWAY) if len(rounds.losses) else rounds.losses
        if len(np.unique(losses)) < 2:
            return self.model if isinstance(self.model, Process) else self.refitted(self.model, rounds)
        old, actions = self.model if isinstance(self.model, Process) else None, self.actions.rounded(rounds.actions)
        with one_quiet_thread():
            return process.refit(old, rounds.contexts, actions, losses, self.label_flags(rounds.contexts))

    def belief(self) -> Belief:
        """The model of a long game. After a short one, it starts from the Gaussian process's policy."""
        if isinstance(self.model, Belief):
            return self.model
        self.history.widen(len(self.is_label))
        rounds = Rounds.of(self.history.in_order())
        with one_quiet_thread():
            best = self.model.greedy(rounds.contexts)
            design = Design(rounds.contexts, self.label_flags(rounds.contexts))
            found = plain.additive_fit(design, best)
        deviation = np.median(np.abs(rounds.actions - found.fitted)).clip(1 / len(best), self._widest)
        return belief.following(design.knots, found.table, found.intercept, float(deviation))

    def refitted(self, old: Belief, rounds: Rounds, parts: Parts | None = None, widest: float = WIDEST) -> Belief:
        if len(rounds.losses) < FIRST_REFIT:
            return old
        if self.sharing > 1 and self.settings.initial is not None and not ideal.shows_a_slope(rounds):
            return belief.start(self.actions.to_unit(self.settings.initial), self._care())._replace(
                rows=len(rounds.losses)
            )
        narrowest = max(NARROWEST, _AT_FIRST / len(rounds.losses) ** _HASTE)
        if self.actions.is_stepped:
            narrowest = max(narrowest, _STEP_DEVIATION * self.actions.step(float(np.median(rounds.actions))))
        widest = min(widest, self._care())
        limits = Limits(min(narrowest, widest), widest, EVIDENCE * self._care())
        with one_quiet_thread():
            return method.refit(old, rounds, self.label_flags(rounds.contexts), parts or self.settings.parts, limits)

    def _care(self) -> float:
        """The largest deviation that `initial` allows."""
        if self.settings.initial is None:
            return math.inf
        return _NEAR_INITIAL * math.sqrt(1 + self.observed / self.sharing**2 / _GENTLE_ROUNDS)

    def label_flags(self, contexts: Floats) -> np.ndarray:
        return np.array(self.is_label or [0] * contexts.shape[1], np.int64)

    def greedy(self, contexts: Floats, allowed: Range | None = None) -> Floats:
        """Until it has rounds of its own between a log's levels, it has evidence only for those."""
        actions, allowed = self.actions, allowed or self.actions.range
        if self.levels and self.observed - self.logged < _OWN_EVIDENCE:
            levels = [own for own in self.levels if allowed[0] <= own == actions.snapped(own) <= allowed[1]]
            actions = actions.on(np.array(levels)) if levels else actions
        return actions.all_nearest(self.latest().greedy(contexts), allowed)

    def adopt(self, new: Belief | Process) -> None:
        self.sharing = self.history.sharing()
        self.model, self.level, self.unease, self.watched = new, math.nan, 0.0, self.observed
        self.refit_at = self.observed + 1
        if isinstance(new, Belief) and not self.is_short():
            self.history.forget_before(new.first_number)
            size = min(self.history.size, max(new.rows, self.history.size // 4))
            size = min(size, max(self.observed - self.logged, size // 16))  # its own rounds may say more than a log's
            lasts = _PACE * size**_SLOWING / (4 if new.has_leapt else 1)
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
        if not (self.settings.parts.forgetting and isinstance(old, Belief) and old.rows >= 6 * BLOCK and old.loss_unit):
            return
        batch = Rounds.of(self._settled(self._batch))
        if len(batch.numbers) < BLOCK or batch.numbers[0] <= old.last_number:
            return
        means, deviations = old.expect(batch.contexts, batch.actions)
        surprises = batch.losses - means
        if change.has_jumped(surprises, deviations, 0.0 if math.isnan(self.level) else self.level):
            self.adopt(self.restarted(old))
        else:
            self.level = float(np.sort(surprises)[len(surprises) // 2])
            self.unease = change.unease(self.unease, surprises, deviations)
            if self.unease > 1 and self.count - old.last_number > old.rows / BLOCK:
                self.refit_at = min(self.refit_at, self.observed)

    def restarted(self, old: Belief) -> Belief:
        """After a jump, it keeps only its policy."""
        wider = old.shape.moved(0.0, min(WIDEST / EVIDENCE, self._widest))
        return old._replace(shape=wider, rows=0, loss_unit=0.0, first_number=self.count + 1.0)

    def snapshot(self) -> dict[str, Any]:
        plain = ("is_label", "count", "observed", "logged", "owner", "refit_at", "watched", "level", "unease")
        state = {
            **saved.as_data(self.model),
            "history": self.history.rows,
            "levels": self.levels,
            "sharing": self.sharing,
            "open": sorted(self.open),
        }
        return {**{name: getattr(self, name) for name in plain}, **state, "rng": self.rng.bit_generator.state}

    def restore(self, state: dict[str, Any]) -> None:
        self.rng.bit_generator.state = state["rng"]
        self.model, self.history = saved.from_data(state), History(np.array(state["history"], np.float64))
        self.open, self.is_label = set(state["open"]), list(state["is_label"])
        self.levels = list(state.get("levels", ()))
        self.sharing = state.get("sharing", 1.0)
        for name in ("count", "observed", "logged", "owner", "refit_at", "watched", "level", "unease"):
            setattr(self, name, state[name])
        self._prepare()

    def __getstate__(self) -> tuple[Settings, dict[str, Any]]:
        return self.settings, self.snapshot()

    def __setstate__(self, state: tuple[Settings, dict[str, Any]]) -> None:
        Player.__init__(self, state[0], np.random.default_rng())
        self.restore(state[1])
