"""Learning from a log: rounds that some other policy played.

The log is thinned at random until it looks like auto's own play: symmetric around the current policy, and near it.
After each refit it is thinned anew, around the better policy.
"""

from dataclasses import replace

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.base.threads import one_quiet_thread
from pbco_dist.learners.auto import belief, change
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.belief import Belief
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.player import FIRST_REFIT, NARROWEST, WIDEST, Player
from pbco_dist.logs.behaviour import Behaviour
from pbco_dist.logs.log import Log
from pbco_dist.logs.review import Reviewed
from pbco_dist.regression import plain
from pbco_dist.regression.design import Design

# Rows, and refits on them. The parts settle on a sample, and the last refits see the most.
_STAGES = ((6_000, 14), (40_000, 3), (500_000, 2))
_MOST_VALUES = 1 << 23
_FURTHEST = 2.0  # spreads from the log's own centre, beyond which it has too few rounds to be centred on
_OF_OWN, _OF_LOG = 4.0, 0.55  # "near" is the larger of these multiples of auto's own deviation and of the log's
_WIDENING = 1.5  # play goes on at most this much wider than the log's
_LEAST_DEVIATION = 0.005  # of the action range, after a log that hardly explored
_FEW_LEVELS = 3
_JUMPED = 1 / 8  # twice the most of any losses that can lie four deviations from their mean, by Chebyshev
_REPLAYS = 3  # refits on rounds that its own copies played
_FAR = 6.0  # spreads, beyond which such a round was one of the search's
_EDGE, _MOST_BEYOND = 0.005, 0.05  # the log's support ends at these quantiles, and so many ideals may lie beyond it


class _Thinner:
    def __init__(self, player: Player, log: Log, played: Behaviour) -> None:
        self._log, self._played = log, played
        self._numbers, self._luck = player.count + 1.0 + np.arange(len(log.losses)), player.rng.random(len(log.losses))

    def rows(self, around: Belief, most: int) -> Floats:
        """For the history, from a sample of at most so many rounds."""
        rows, played = slice(None, None, -(-len(self._luck) // most)), self._played
        contexts, actions = np.ascontiguousarray(self._log.contexts[rows]), played.actions[rows]
        (ideals, _, widths), reach = around.aim(contexts), _FURTHEST * played.spreads[rows]
        centres = ideals.clip(played.centres[rows] - reach, played.centres[rows] + reach)
        own = played.deviation * played.spreads[rows] / played.spreads.mean() + NARROWEST
        near = np.maximum(_OF_OWN * around.shape.unit * widths, _OF_LOG * own)
        mirrors = 2 * centres - actions
        symmetry = np.minimum((played.heights(mirrors, rows) + 1) / (played.heights(actions, rows) + 1), 1)
        is_kept = self._luck[rows] < symmetry * np.exp(-(((actions - centres) / near) ** 2) / 2)
        return self._table(rows, mirrors, np.minimum(near, own))[is_kept]

    def replayed(self) -> Floats:
        """Rounds that its own copies played look like its own already."""
        played = self._played
        is_far = np.abs(played.misses) > _FAR * played.spreads
        mirrors = np.where(is_far, 1 - played.actions, played.centres - played.misses)
        return self._table(slice(None), mirrors, np.where(is_far, WIDEST, played.spreads * np.sqrt(np.pi / 2)))

    def _table(self, rows: slice, mirrors: Floats, deviations: Floats) -> Floats:
        drawn = self._played.actions[rows], mirrors.clip(0, 1), np.maximum(deviations, NARROWEST)
        told = self._log.losses[rows], 0 * mirrors, self._log.contexts[rows]
        return np.column_stack([self._numbers[rows], *drawn, *told])


def _add_whole(player: Player, log: Log) -> None:
    """A short game's model takes any rounds as they are."""
    count, actions = len(log.losses), player.actions.all_to_unit(log.actions)
    numbers, spreads = player.count + 1.0 + np.arange(count), np.full(count, max(actions.std(), NARROWEST))
    player.history.extend(np.column_stack([numbers, actions, actions, spreads, log.losses, 0 * actions, log.contexts]))
    player.count, player.observed = player.count + count, player.observed + count
    player.adopt(player.latest())


def most_rounds(width: int) -> int:
    return min(_STAGES[-1][0], _MOST_VALUES // max(width, 1))


def guess(player: Player, log: Log) -> Floats | None:
    """Where its own copies would have centred their actions, if the log's lie about as near to that as theirs would."""
    if not isinstance(model := player.model, Belief) or player.observed < FIRST_REFIT:
        return None
    (ideals, _, widths), played = model.aim(log.contexts), player.actions.all_to_unit(log.actions)
    is_near = np.median(np.abs(played - ideals.clip(0, 1)) / widths) < 2 * model.shape.unit
    return ideals.clip(0, 1) if is_near else None


@one_quiet_thread()
def learn(player: Player, reviewed: Reviewed) -> None:
    count, levels, is_first = len(reviewed.log.losses), reviewed.actions.levels, player.observed < FIRST_REFIT
    keeps_levels = is_first or player.levels
    player.levels = sorted({*player.levels, *levels.tolist()}) if levels is not None and keeps_levels else []
    if player.is_short(count):
        _add_whole(player, reviewed.log)
        player.logged = player.observed
        return
    explores = reviewed.behaviour.explores
    reviewed = reviewed.take(np.flatnonzero(explores | ~explores.any())[-most_rounds(reviewed.log.contexts.shape[1]) :])
    log, played, found = reviewed.log, reviewed.behaviour, player.belief()
    if reviewed.actions.is_stepped:  # any draw that rounds to the action could have played it
        played = replace(played, actions=player.rng.uniform(*reviewed.actions.cells(log.actions)))
    player.history.widen(log.contexts.shape[1])
    thinner = _Thinner(player, log, played)
    player.count, player.observed = player.count + count, player.observed + count
    if played.is_guessed and found.loss_unit:
        found, rows = _replay(player, found, thinner.replayed())
    elif 0 < len(player.levels) <= _FEW_LEVELS and len(log.losses) >= FIRST_REFIT:
        found = _best_levels(player, rows := thinner.replayed())
        player.logged = player.observed
    else:
        design = Design(log.contexts, player.label_flags(log.contexts))
        deviation, is_new = min(max(played.deviation, _LEAST_DEVIATION), WIDEST), not found.loss_unit
        if is_new and len(log.losses) >= FIRST_REFIT:
            centre = plain.additive_fit(design, played.centres)
            found = belief.following(design.knots, centre.table, centre.intercept, deviation)
        found, rows = _settle(player, found, thinner, min(max(_WIDENING * deviation, found.shape.unit), WIDEST))
        if is_first and len(log.losses) >= FIRST_REFIT and not reviewed.actions.is_stepped:
            found = _within_support(found, design, log, played)
        player.logged = player.observed
    player.history.extend(rows)
    player.adopt(found)


def _settle(player: Player, found: Belief, thinner: _Thinner, widest: float) -> tuple[Belief, Floats]:
    own = player.history.in_order()
    for size, refits in _STAGES:
        # While the policy is far off, its errors would pass for noise, drift and interactions.
        late = {} if size == _STAGES[-1][0] else {"trees": False, "noise_scale": False}
        parts = player.settings.parts._replace(forgetting=False, **late)
        for _ in range(refits):
            rows = thinner.rows(found, size)
            rounds = Rounds.of(np.vstack([own[:: 1 + len(own) // size], rows]))
            found = player.refitted(found._replace(rows_at_trees=0), rounds, parts, widest)
    return found, rows


def _best_levels(player: Player, rows: Floats) -> Belief:
    """So few levels show no shape, so each gets its own model of the loss."""
    rounds = Rounds.of(np.vstack([player.history.in_order(), rows]))
    actions, design = (
        player.actions.on(np.array(player.levels)),
        Design(rounds.contexts, player.label_flags(rounds.contexts)),
    )
    levels, played = np.unique(actions.rounded(rounds.actions), return_inverse=True)
    means = [plain.additive_fit(design, rounds.losses, played == own).fitted for own in range(len(levels))]
    best = plain.additive_fit(design, levels[np.argmin(means, axis=0)])
    return belief.following(design.knots, best.table, best.intercept, WIDEST * np.ptp(levels) / len(levels) + NARROWEST)


def _within_support(found: Belief, design: Design, log: Log, played: Behaviour) -> Belief:
    """A policy that leaves the log's actions behind in many contexts is drawn back to where the log did best."""
    ideals = found.greedy(log.contexts).clip(0, 1)
    beyond = np.abs(ideals - ideals.clip(played.bound(_EDGE), played.bound(1 - _EDGE))) if played.deviation else 0
    if np.mean(beyond > played.spreads / 2) <= _MOST_BEYOND:
        return found
    moves = ideals.clip(played.bound(4 * _EDGE), played.bound(1 - 4 * _EDGE)) - played.centres
    residuals = log.losses - plain.additive_fit(design, log.losses).fitted
    rarities = 1 / (played.heights(played.actions, slice(None)) + 1)

    def loss_near(share: float) -> float:
        nearness = np.exp(-2 * ((played.misses - share * moves) / played.spreads) ** 2)
        return float(np.average(residuals, weights=nearness * rarities + 1e-300))

    inside = plain.additive_fit(design, played.centres + min(np.linspace(0, 1, 5), key=loss_near) * moves)
    return belief.following(design.knots, inside.table, inside.intercept, found.shape.unit)


def _replay(player: Player, found: Belief, rows: Floats) -> tuple[Belief, Floats]:
    """As in live play, a jump of the losses ends the history, and the next rounds explore widely.

    Copies change their exploration only once a log, so here a jump in a small part of the contexts is enough.
    """
    late = Rounds.of(rows[-max(len(rows) // 4, BLOCK) :])
    (means, deviations), is_near = found.expect(late.contexts, late.actions), late.deviations < WIDEST
    if player.settings.parts.forgetting and (count := np.count_nonzero(is_near)) >= BLOCK:
        share = min(_JUMPED + 1 / np.sqrt(count), 0.5)
        if change.has_jumped((late.losses - means)[is_near], deviations[is_near], 0.0, share):
            return player.restarted(found), rows[:0]
    history, before = np.vstack([player.history.in_order(), rows]), found.last_number
    for _ in range(_REPLAYS):
        rounds = Rounds.of(history[history[:, 0] >= found.first_number])
        found = player.refitted(found._replace(last_number=before), rounds)
    return found, rows
