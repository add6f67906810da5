"""Learning from a log: rounds that some other policy played."""

from typing import NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import model, regression
from pbco_dist.learners.auto.design import Design
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.player import WIDEST, Player, one_thread

# Rows, and refits on them. The parts settle on a sample, and the last refits see the most.
_STAGES = ((4_000, 10), (30_000, 4), (500_000, 2))
_MOST_VALUES = 1 << 23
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


def learn(player: Player, log: Log) -> None:
    """The logging policy's centre is estimated, which gives each action a mirror. Then the log is history like any."""
    log = log.take(slice(-min(_STAGES[-1][0], _MOST_VALUES // max(log.contexts.shape[1], 1)), None))
    actions, count = player.actions.all_to_unit(log.actions), len(log.losses)
    with one_thread()(), np.errstate(all="ignore"):
        design = Design(log.contexts, player.label_flags(log.contexts))
        centre = regression.additive_fit(design, actions)
    deviation = min(max(float(np.std(actions - centre.fitted)), _LEAST_DEVIATION), WIDEST)
    numbers, mirrors = player.count + 1.0 + np.arange(count), (2 * centre.fitted - actions).clip(0, 1)
    rows = np.column_stack(
        [numbers, actions, mirrors, np.full(count, deviation), log.losses, np.zeros(count), log.contexts]
    )

    found = player.model
    if not found.loss_unit:
        found = model.following(design.knots, centre.table, centre.intercept, deviation)
    player.history.widen(log.contexts.shape[1])
    everything, widest = np.vstack([player.history.in_order(), rows]), max(_WIDENING * deviation, found.shape.unit)
    player.count, player.observed, player.logged = (
        player.count + count,
        player.observed + count,
        player.observed + count,
    )
    for size, refits in _STAGES if not player.model.loss_unit else _STAGES[-1:]:
        rounds = Rounds.of(everything[:: -(-len(everything) // size)])
        parts = player.settings.parts._replace(forgetting=False)
        parts = parts._replace(trees=parts.trees and size == _STAGES[-1][0])
        for _ in range(refits):
            found = player.refitted(found._replace(rows_at_trees=0), rounds, parts, min(widest, WIDEST))
    player.history.extend(rows)
    player.adopt(found)
