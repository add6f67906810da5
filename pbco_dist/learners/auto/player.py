"""auto in play: it draws actions from its model, keeps the losses, and refits when enough new ones have come."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats, entry
from pbco_dist.learners.auto import change, fitting, kernels, model, plateau, trees
from pbco_dist.learners.auto.actions import Actions, Range
from pbco_dist.learners.auto.history import CONTEXT, DELAY, NUMBER, History, Rounds
from pbco_dist.learners.auto.ideal import GOLDEN
from pbco_dist.learners.auto.model import Model
from pbco_dist.learners.decision import Decision

# Deviations of the exploration, as shares of the action range.
FIRST_DEVIATION, WIDEST, NARROWEST = 0.22, 0.3, 1e-6
_NEAR_INITIAL = 0.01
_GENTLE_ROUNDS = 10  # from `initial`, the deviation grows at most as √(1 + losses / this)
_INTEGER_DEVIATION = 0.22  # the least, in steps: a neighbour is then tried at least once in 50 rounds

# Where a refit has moved the policy by more than a share of the usual deviation, exploration is this many times as
# wide as the excess. Distances show the way from afar, and need less.
_PER_MOVE, _PER_MOVE_BY_DISTANCES, _USUAL_MOVE = 3.0, 0.5, 0.75
# Few losses can look more certain than they are. So from the first of these counts the deviation falls at most as 1/n,
# and from the second as 1/n².
_WIDE_ROWS, _HASTY_ROWS = 14, 100
_AFTER_JUMP = 0.1  # the deviation with which it starts again

_FIRST_REFIT = 8  # losses
_GROWTH = (0.12, 0.28)  # of the history between refits: while it is short, and once it is long
_SOONEST = 0.04  # and if losses are above the expected
_LONG_HISTORY = 2000
_AFTER_LOG = 16  # refits come up to this much sooner: its own rounds may say more than the log's
_BATCHES = 32  # that the history should hold before they grow
_DRAWN_AHEAD = 256
# A loss counts as on its way for as long as any has taken. A young learner may not have seen a slow one yet, so if
# more than a few are overdue, it waits for this many decisions.
_PATIENCE, _YOUNG, _FEW_OPEN = 1000, 4000, 0.1


class Settings(NamedTuple):
    action_range: Range
    initial: float | None
    is_log: bool
    is_integer: bool
    failure_loss: float | None
    parts: fitting.Parts


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_quiet_thread() -> Iterator[None]:
    """Small matrices gain nothing from threads, whose number could change the last bits. NumPy's warnings are off."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


@functools.cache
def _compiled_aim() -> Any:
    policy, matrix = model.start(0.0, 1.0).policy, np.empty((2, 4))
    return entry(kernels.aim_both, policy, policy, matrix, np.empty(1), matrix)


class Player:
    """It checks nothing. Contexts are vectors, with NaN for a missing value and a code for a label."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.settings, self.rng = settings, rng
        self.actions = Actions(settings.action_range, settings.is_log, settings.is_integer)
        is_free = settings.initial is None
        centre = 0.5 if settings.initial is None else self.actions.to_unit(settings.initial)
        self.model = model.start(centre, FIRST_DEVIATION if is_free else _NEAR_INITIAL)
        self.history = History(np.empty((0, CONTEXT)))
        self.is_label: list[int] = []
        self.open: set[int] = set()
        self.draws: list[float] = []
        self.count = self.observed = self.logged = 0
        self.owner = ""
        self.refit_at, self.watched, self.level, self.unease = _FIRST_REFIT, 0, math.nan, 0.0
        self._prepare()

    def _prepare(self) -> None:
        self._widest, self._per_move = self.widest(), _PER_MOVE_BY_DISTANCES if self.model.law else _PER_MOVE
        self._batch = min(max(change.BATCH, self.model.rows // _BATCHES), change.LONGEST_BATCH)
        self._coming: tuple[tuple[int, ...], Model] | None = None
        self._out, self._inputs = np.empty((2, 4)), np.empty(len(self.model.policy.ideal) + 1)
        self._aim = _compiled_aim()
        if self.settings.parts.trees:
            trees.lightgbm()  # now, and not as a pause in the middle of play

    def act(self, x: Floats, allowed: Range | None = None) -> Decision:
        if self.observed >= self.watched + self._batch:
            self._watch()
        if self.observed >= self.refit_at:
            self.adopt(self.latest())
        actions, allowed = self.actions, allowed or self.actions.range
        self._aim(self.model.policy, self.model.earlier, x[None], self._inputs, self._out)
        (centre, _, width, doubt), (earlier, _, _, _) = self._out.tolist()
        if doubt == plateau.SEARCHING and self.count * GOLDEN % 1 >= plateau.search_share(self.model.rows):
            doubt = 0.0
        usual, moved = self.model.shape.unit * width, abs(centre - earlier - self.model.common_move)
        deviation = min(max(usual, self._per_move * (moved - _USUAL_MOVE * usual), doubt), self._widest)
        low, high = (0.0, 1.0) if allowed is actions.range else map(actions.to_unit, allowed)
        centre = min(max(centre, low), high)
        if actions.is_integer:
            deviation = max(deviation, _INTEGER_DEVIATION * actions.step(centre))
        if not self.draws:
            self.draws = self.rng.standard_normal(_DRAWN_AHEAD).tolist()
        away = deviation * self.draws.pop()
        # It learns from the draw before rounding: whole numbers alone would not show which way the next one lies.
        memo = min(max(centre + away, low), high), min(max(centre - away, low), high), deviation
        action = actions.nearest(centre + away, allowed)
        self.count += 1
        self.open.add(self.count)
        density, probability = actions.chance(action, centre, deviation, allowed)
        return Decision(action, x, memo, density, probability, self.count, self.owner, action)

    def observe(self, decision: Decision, loss: float) -> None:
        self.record(decision, decision.context, decision.action, loss)

    def record(self, decision: Decision, x: Floats, played: float, loss: float) -> None:
        self.open.discard(decision.number)
        if self.settings.failure_loss is not None and loss >= self.settings.failure_loss:
            return
        action, mirror, deviation = decision.memo
        if played != decision.chosen:  # the draw is still random, so the pair moves as one
            action, drawn = self.actions.to_unit(played), action
            mirror = min(max(mirror + action - drawn, 0.0), 1.0)
        row = self.history.next_row(len(x))
        row[:CONTEXT] = decision.number, action, mirror, deviation, loss, self.count - decision.number
        row[CONTEXT : CONTEXT + len(x)] = x
        self.observed += 1

    def latest(self) -> Model:
        """The model that the next action will come from."""
        if self.observed < self.refit_at:
            return self.model
        state = (self.observed, len(self.open), len(self.is_label))
        if not self._coming or self._coming[0] != state:
            self._coming = state, self.refitted(self.model, Rounds.of(self._settled()))
        return self._coming[1]

    def refitted(self, old: Model, rounds: Rounds, parts: fitting.Parts | None = None, widest: float = WIDEST) -> Model:
        if len(rounds.losses) < _FIRST_REFIT:
            return old
        narrowest = max(
            NARROWEST, FIRST_DEVIATION * _WIDE_ROWS / len(rounds.losses) * min(_HASTY_ROWS / len(rounds.losses), 1)
        )
        if self.actions.is_integer:
            narrowest = max(narrowest, _INTEGER_DEVIATION * self.actions.step(float(np.median(rounds.actions))))
        widest = min(widest, self.widest())
        is_label = self.label_flags(rounds.contexts)
        with one_quiet_thread():
            return fitting.refit(old, rounds, is_label, parts or self.settings.parts, min(narrowest, widest), widest)

    def widest(self) -> float:
        if self.settings.initial is None:
            return WIDEST
        return min(_NEAR_INITIAL * math.sqrt(1 + self.observed / _GENTLE_ROUNDS), WIDEST)

    def label_flags(self, contexts: Floats) -> np.ndarray:
        return np.array(self.is_label or [0] * contexts.shape[1], np.int64)

    def greedy(self, contexts: Floats, allowed: Range | None = None) -> Floats:
        return self.actions.all_nearest(self.latest().aim(contexts)[0], allowed or self.actions.range)

    def adopt(self, new: Model) -> None:
        self.model, self.level, self.unease, self.watched = new, math.nan, 0.0, self.observed
        self.history.forget_before(new.first_number)
        size = min(self.history.size, max(new.rows, self.history.size // 4))
        size = min(size, max(self.observed - self.logged, size // _AFTER_LOG))
        self.refit_at = self.observed + max(int(size * _GROWTH[size > _LONG_HISTORY]), _FIRST_REFIT // 2)
        self._prepare()

    def _settled(self, latest: int | None = None) -> Floats:
        """The history in order, up to where losses are still on their way: those that came first may be biased."""
        self.history.widen(len(self.is_label))
        rows = self.history.rows
        if latest and not self.open and not rows[-latest:, DELAY].any():
            return rows[-latest:]
        numbers = np.ascontiguousarray(rows[:, NUMBER])
        frontier = self._frontier(numbers, rows[:, DELAY]) if self.open and len(rows) else math.inf
        kept = np.flatnonzero((numbers >= self.model.first_number) & (numbers <= frontier))
        return rows[kept[np.argsort(numbers[kept], kind="stable")][-(latest or 0) :]]

    def _frontier(self, numbers: Floats, delays: Floats) -> float:
        wait = min(delays.max(), max((self.count - numbers.min()) / 2, _PATIENCE))
        if self.count < _YOUNG and sum(number <= self.count - wait for number in self.open) > _FEW_OPEN * self.count:
            wait = max(wait, _PATIENCE)
        return max(min(self.open), self.count - wait)

    def _watch(self) -> None:
        self.watched, old = self.observed, self.model
        if not (self.settings.parts.forgetting and old.rows >= 4 * change.BATCH and old.loss_unit):
            return
        batch = Rounds.of(self._settled(self._batch))
        if len(batch.numbers) < change.BATCH or batch.numbers[0] <= old.last_number:
            return
        means, deviations = old.expect(batch.contexts, batch.actions)
        surprises = batch.losses - means
        if change.has_jumped(surprises, deviations, 0.0 if math.isnan(self.level) else self.level):
            wider = old.shape.moved(0.0, min(_AFTER_JUMP, self.widest()))
            self.adopt(old._replace(shape=wider, rows=0, loss_unit=0.0, first_number=self.count + 1.0))
        else:
            self.level = float(np.sort(surprises)[len(surprises) // 2])
            self.unease = change.unease(self.unease, surprises, deviations)
            if self.unease > 1 and self.count - old.last_number > _SOONEST * old.rows:
                self.refit_at = min(self.refit_at, self.observed)

    def snapshot(self) -> dict[str, Any]:
        plain = ("is_label", "draws", "count", "observed", "logged", "owner", "refit_at", "watched", "level", "unease")
        state = {"model": self.model, "history": self.history.rows, "open": sorted(self.open)}
        return {**{name: getattr(self, name) for name in plain}, **state, "rng": self.rng.bit_generator.state}

    def restore(self, saved: dict[str, Any]) -> None:
        self.rng.bit_generator.state = saved["rng"]
        self.model, self.history = Model.from_data(saved["model"]), History(np.array(saved["history"], np.float64))
        self.open, self.is_label, self.draws = set(saved["open"]), list(saved["is_label"]), list(saved["draws"])
        self.count, self.observed, self.logged, self.owner = (
            saved[key] for key in ("count", "observed", "logged", "owner")
        )
        self.refit_at, self.watched, self.level = saved["refit_at"], saved["watched"], saved["level"]
        self.unease = saved["unease"]
        self._prepare()

    def __getstate__(self) -> tuple[Settings, dict[str, Any]]:
        return self.settings, self.snapshot()

    def __setstate__(self, state: tuple[Settings, dict[str, Any]]) -> None:
        Player.__init__(self, state[0], np.random.default_rng())
        self.restore(state[1])
