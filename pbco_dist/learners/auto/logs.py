"""Learning from a log: rounds that some other policy played.

The log is thinned at random until it looks like auto's own play: symmetric around the current policy, and near it.
After each refit it is thinned anew, around the better policy.
"""

from typing import NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.base.threads import one_quiet_thread
from pbco_dist.learners.auto import belief
from pbco_dist.learners.auto.belief import Belief
from pbco_dist.learners.auto.design import Design
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.logger import Logger
from pbco_dist.learners.auto.player import FIRST_REFIT, NARROWEST, WIDEST, Player

# Rows, and refits on them. The parts settle on a sample, and the last refits see the most.
_STAGES = ((6_000, 14), (40_000, 3), (500_000, 2))
_MOST_VALUES = 1 << 23
_FURTHEST = 2.0  # spreads from the log's own centre, beyond which it has too few rounds to be centred on
_OF_OWN, _OF_LOG = 4.0, 0.55  # "near" is the larger of these multiples of auto's own deviation and of the log's
_WIDENING = 1.5  # play goes on at most this much wider than the log's
_LEAST_DEVIATION = 0.005  # of the action range, after a log that hardly explored


class Log(NamedTuple):
    contexts: Floats
    actions: Floats
    losses: Floats
    densities: Floats | None  # NaN where an action has none

    def take(self, rows: np.ndarray | slice) -> "Log":
        contexts, actions, losses = (np.ascontiguousarray(own[rows]) for own in self[:3])  # type: ignore[index]
        return Log(contexts, actions, losses, None if self.densities is None else self.densities[rows])


class _Thinner:
    def __init__(self, player: Player, old: Belief, log: Log) -> None:
        self._log, self._actions = log, player.actions.all_to_unit(log.actions)
        if player.actions.is_integer:  # any draw that rounds to the action could have played it
            drawn = (log.actions + player.rng.uniform(-0.5, 0.5, len(log.actions))).clip(*player.actions.range)
            self._actions = player.actions.all_to_unit(drawn)
        self._numbers, self._luck = player.count + 1.0 + np.arange(len(log.losses)), player.rng.random(len(log.losses))
        guess = old.greedy(log.contexts).clip(0, 1) if old.loss_unit else None
        with one_quiet_thread():
            self.design = Design(log.contexts, player.label_flags(log.contexts))
            self.logger = Logger(self.design, self._actions, guess)

    def rows(self, around: Belief, most: int) -> Floats:
        """For the history, from a sample of at most so many rounds."""
        rows, logger = slice(None, None, -(-len(self._actions) // most)), self.logger
        contexts, actions = np.ascontiguousarray(self._log.contexts[rows]), self._actions[rows]
        (ideals, _, widths), reach = around.aim(contexts), _FURTHEST * logger.spreads[rows]
        centres = ideals.clip(logger.centres[rows] - reach, logger.centres[rows] + reach)
        near = np.maximum(_OF_OWN * around.shape.unit * widths, _OF_LOG * logger.deviation)
        mirrors = 2 * centres - actions
        symmetry = np.minimum((logger.heights(mirrors, rows) + 1) / (logger.heights(actions, rows) + 1), 1)
        is_kept = self._luck[rows] < symmetry * np.exp(-(((actions - centres) / near) ** 2) / 2)
        deviations = np.maximum(np.minimum(near, logger.deviation), NARROWEST)
        columns = (self._numbers[rows], actions, mirrors.clip(0, 1), deviations, self._log.losses[rows], 0 * actions)
        return np.column_stack([*(own[is_kept] for own in columns), contexts[is_kept]])


def _add_whole(player: Player, log: Log) -> None:
    """A short game's model takes any rounds as they are."""
    count, actions = len(log.losses), player.actions.all_to_unit(log.actions)
    numbers, spreads = player.count + 1.0 + np.arange(count), np.full(count, max(actions.std(), NARROWEST))
    player.history.extend(np.column_stack([numbers, actions, actions, spreads, log.losses, 0 * actions, log.contexts]))
    player.count, player.observed = player.count + count, player.observed + count
    player.adopt(player.latest())


def most_rounds(width: int) -> int:
    return min(_STAGES[-1][0], _MOST_VALUES // max(width, 1))


def learn(player: Player, log: Log) -> None:
    count = len(log.losses)
    if player.is_short(count):
        _add_whole(player, log)
        return
    found, is_new = player.belief(), isinstance(player.model, Belief) and not player.model.loss_unit
    log = log.take(slice(-most_rounds(log.contexts.shape[1]), None))
    thinner = _Thinner(player, found, log)
    deviation = min(max(thinner.logger.deviation, _LEAST_DEVIATION), WIDEST)
    if is_new and len(log.losses) >= FIRST_REFIT:
        centre = thinner.logger.additive
        found = belief.following(thinner.design.knots, centre.table, centre.intercept, deviation)
    player.history.widen(log.contexts.shape[1])
    player.count, player.observed = player.count + count, player.observed + count
    own, widest = player.history.in_order(), min(max(_WIDENING * deviation, found.shape.unit), WIDEST)
    # Rounds that its own copies played need no more than a refit.
    is_replay = thinner.logger.is_guessed
    for size, refits in ((_STAGES[-1][0], 1),) if is_replay else _STAGES:
        parts = player.settings.parts
        if not is_replay:  # while the policy is far off, its errors would pass for noise, drift and interactions
            late = {} if size == _STAGES[-1][0] else {"trees": False, "noise_scale": False}
            parts = parts._replace(forgetting=False, **late)
        for _ in range(refits):
            rows = thinner.rows(found, size)
            rounds = Rounds.of(np.vstack([own[:: 1 + len(own) // size], rows]))
            found = player.refitted(found if is_replay else found._replace(rows_at_trees=0), rounds, parts, widest)
    player.logged = player.logged if is_replay else player.observed
    player.history.extend(rows)
    player.adopt(found)
