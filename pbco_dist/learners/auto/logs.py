"""Learning from a log: rounds that some other policy played.

The log is thinned at random until it looks like auto's own play: symmetric around the current policy, and near it.
After each refit it is thinned anew, around the better policy. Each knob keeps its own rounds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto import belief, chain, change, refitting
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.belief import Belief
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.guarded import failures, first_prices
from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.knob_policy import FIRST_REFIT, NARROWEST, WIDEST, ConditionalModel
from pbco_dist.learners.auto.playing import AutoPlayer
from pbco_dist.offpolicy import seen
from pbco_dist.offpolicy.behaviour import Behaviour
from pbco_dist.offpolicy.log import Log
from pbco_dist.offpolicy.review import Review, Reviewed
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
    def __init__(self, player: AutoPlayer, log: Log, played: list[Behaviour]) -> None:
        self._log, self._played, self._dials = log, played, player.policies
        self.actions = np.array([own.actions for own in played])
        self._numbers, self._luck = (
            _numbers(player, len(log.losses)),
            player.rng.random(self.actions.shape),
        )

    def rows(self, around: Chain, most: int) -> Floats:
        """For the history, from a sample of at most so many rounds."""
        rows = slice(None, None, -(-len(self._numbers) // most))
        conditioned = around.conditioned(
            self._dials, np.ascontiguousarray(self._log.contexts[rows]), self.actions[:, rows]
        )
        found = [
            self._near(k, conditional, around.contexts_of(k, conditioned), rows)
            for k, conditional in enumerate(around.conditionals)
        ]
        antithetics, deviations, is_kept = (np.array(own) for own in zip(*found, strict=True))
        return self._table(rows, antithetics, np.maximum(deviations, NARROWEST) * is_kept)[is_kept.any(axis=0)]

    def _near(
        self, place: int, around: ConditionalModel, contexts: Floats, rows: slice
    ) -> tuple[Floats, Floats, np.ndarray]:
        """One knob's antithetics and deviations, and which rounds it keeps. Labels need no thinning."""
        played, actions = self._played[place], self.actions[place, rows]
        explores = played.explores[rows] | ~played.explores.any()
        if not isinstance(around, Belief):
            return actions, np.ones(len(actions)), explores
        (ideals, _, widths), reach = around.aim(contexts), _FURTHEST * played.spreads[rows]
        centres = ideals.clip(played.centres[rows] - reach, played.centres[rows] + reach)
        own = played.deviation * played.spreads[rows] / played.spreads.mean() + NARROWEST
        near = np.maximum(_OF_OWN * around.shape.unit * widths, _OF_LOG * own)
        antithetics = 2 * centres - actions
        symmetry = np.minimum((played.heights(antithetics, rows) + 1) / (played.heights(actions, rows) + 1), 1)
        is_kept = self._luck[place, rows] < symmetry * np.exp(-(((actions - centres) / near) ** 2) / 2)
        return antithetics, np.minimum(near, own), is_kept & explores

    def replayed(self) -> Floats:
        """Rounds that its own copies played look like its own already."""
        centres, spreads = (np.array([getattr(own, name) for own in self._played]) for name in ("centres", "spreads"))
        is_far = np.abs(self.actions - centres) > _FAR * spreads
        antithetics = np.where(is_far, 1 - self.actions, centres - (self.actions - centres))
        return self._table(
            slice(None), antithetics, np.where(is_far, WIDEST, spreads * np.sqrt(np.pi / 2)).clip(NARROWEST)
        )

    def _table(self, rows: slice, antithetics: Floats, deviations: Floats) -> Floats:
        told = self._log.losses[rows], self._log.contexts[rows]
        return Plays(self._numbers[rows], self.actions[:, rows], antithetics.clip(0, 1), deviations, *told).as_rows()


def _numbers(player: AutoPlayer, count: int) -> Floats:
    return np.arange(player.count + 1, player.count + 1 + count, dtype=np.float64)


def _in_unit_range(player: AutoPlayer, log: Log) -> Floats:
    return np.array(
        [policy.knob.scale.all_to_unit(own) for policy, own in zip(player.policies, log.actions.T, strict=True)]
    )


def _add_whole(player: AutoPlayer, log: Log) -> None:
    """A Gaussian process takes any rounds as they are."""
    count, actions = len(log.losses), _in_unit_range(player, log)
    numbers, spreads = _numbers(player, count), actions.std(axis=1).clip(NARROWEST)
    player.note_log(log, numbers)
    player.history.extend(
        Plays(numbers, actions, actions, np.outer(spreads, numbers**0), log.losses, log.contexts).as_rows()
    )
    player.count, player.observed, player.refit_at = player.count + count, player.observed + count, 0
    player.refit()


def most_rounds(width: int) -> int:
    return min(_STAGES[-1][0], _MOST_VALUES // max(width, 1))


def guesses(player: AutoPlayer, log: Log) -> list[Floats | None]:
    """By knob: where its own copies would have centred their values, if the log's lie about as near as theirs would."""
    found: list[Floats | None] = [None] * len(player.policies)
    if isinstance(model := player.model, Chain) and player.observed >= FIRST_REFIT:
        conditioned = model.conditioned(player.policies, log.contexts, played := _in_unit_range(player, log))
        for place, conditional in enumerate(model.conditionals):
            if isinstance(conditional, Belief):
                ideals, _, widths = conditional.aim(model.contexts_of(place, conditioned))
                if np.median(np.abs(played[place] - ideals.clip(0, 1)) / widths) < 2 * conditional.shape.unit:
                    found[place] = ideals.clip(0, 1)
    return found


def learn(player: GuardedPlayer, reviewed: Review) -> None:
    log, is_first = reviewed.log, player.observed < FIRST_REFIT
    if player.limits and is_first and log.told is not None and not np.isnan(log.told[:, 0]).all():
        first_prices.learn_within_limits(player, log, lambda: _learn(player, _priced(player, reviewed)))
    else:
        _learn(player, _priced(player, reviewed))
    if player.limits and is_first:
        player.prices.rounds = player.rounds
    elif player.limits and player.follow_limits(0.5):  # as after live play, which is what its copies' logs are
        player.refit()
    player.fitted = seen.remember(player.fitted, log)
    if player.alarms:
        player.alarms.start_at(player.observed)


def _priced(player: GuardedPlayer, reviewed: Review) -> Review:
    if reviewed.log.told is None:
        return reviewed
    losses = player.prices.priced(reviewed.log.told)
    return reviewed.with_losses(np.where(losses == losses, losses, failures.cost(losses)))


@one_quiet_thread()
def _learn(player: AutoPlayer, reviewed: Review) -> None:
    count, is_first = len(reviewed.log.losses), player.observed < FIRST_REFIT
    for policy, own in zip(player.policies, reviewed.knobs, strict=True):
        levels, keeps_levels = own.knob.levels, is_first or policy.levels
        policy.levels = sorted({*policy.levels, *levels.tolist()}) if levels is not None and keeps_levels else []
    if refitting.takes_whole(player, _in_unit_range(player, reviewed.log)):
        _add_whole(player, reviewed.log)
        player.logged = player.observed
        return
    explores = np.any([own.behaviour.explores for own in reviewed.knobs], axis=0)
    reviewed = reviewed.take(np.flatnonzero(explores | ~explores.any())[-most_rounds(reviewed.log.contexts.shape[1]) :])
    log, found, is_enough = reviewed.log, refitting.as_chain(player), len(reviewed.log.losses) >= FIRST_REFIT
    played = [  # any draw that rounds to the action could have played it
        replace(own.behaviour, actions=player.rng.uniform(*own.knob.cells(own.log.actions)))
        if own.knob.is_stepped
        else own.behaviour
        for own in reviewed.knobs
    ]
    player.history.widen(log.contexts.shape[1])
    thinner = _Thinner(player, log, played)
    player.note_log(log, _numbers(player, len(log.losses)))
    player.count, player.observed = player.count + count, player.observed + count
    if found.is_fitted and all(
        own.is_guessed or policy.size for policy, own in zip(player.policies, played, strict=True)
    ):
        found, rows = _replay(player, found, thinner.replayed())
    else:
        if len(played) == 1 and 0 < len(player.policies[0].levels) <= _FEW_LEVELS and is_enough:
            found = Chain((_best_levels(player, rows := thinner.replayed()),))
        else:
            deviations = [min(max(own.deviation, _LEAST_DEVIATION), WIDEST) for own in played]
            if is_enough and not any(conditional.loss_unit for conditional in found.conditionals):
                found = _following(player, found, log, thinner.actions, [own.centres for own in played], deviations)
            widest = np.maximum(_WIDENING * np.array(deviations), _deviations(found)).clip(0, WIDEST)
            found, rows = _settle(player, found, thinner, widest.tolist())
            if is_first and is_enough:
                found = _within_support(player, found, reviewed, thinner.actions)
        player.logged = player.observed
    player.history.extend(rows)
    player.adopt(found)


def _deviations(found: Chain) -> list[float]:
    return [conditional.shape.unit if isinstance(conditional, Belief) else 0.0 for conditional in found.conditionals]


def _following(
    player: AutoPlayer, old: Chain, log: Log, actions: Floats, centres: Sequence[Floats | None], deviations: list[float]
) -> Chain:
    """Each knob that is a number plays around its `centres`, if it has any, and knows nothing of the loss."""

    def make(place: int, contexts: Floats, is_label: Ints) -> ConditionalModel:
        if player.policies[place].size or (own := centres[place]) is None:
            return old.conditionals[place]
        found = plain.additive_fit(design := Design(contexts, is_label), own)
        return belief.following(design.knots, found.table, found.intercept, deviations[place])

    return chain.built(player.policies, log.contexts, player.label_flags(log.contexts), actions, make)


def _settle(player: AutoPlayer, found: Chain, thinner: _Thinner, widest: list[float]) -> tuple[Chain, Floats]:
    own = player.history.in_order()
    for size, refits in _STAGES:
        # While the policy is far off, its errors would pass for noise, drift and interactions.
        late = {} if size == _STAGES[-1][0] else {"trees": False, "noise_scale": False}
        parts = player.options.parts._replace(forgetting=False, **late)
        for _ in range(refits):
            rows = thinner.rows(found, size)
            plays = player.plays(np.vstack([own[:: 1 + len(own) // size], rows]))
            found = refitting.refitted_chain(player, found.with_numbers(rows_at_trees=0), plays, parts, widest)
    return found, rows


def _best_levels(player: AutoPlayer, rows: Floats) -> Belief:
    """So few levels show no shape, so each gets its own model of the loss."""
    rounds, (policy,) = player.plays(np.vstack([player.history.in_order(), rows])).knob(0), player.policies
    design = Design(rounds.contexts, player.label_flags(rounds.contexts))
    levels, played = np.unique(policy.knob.on(np.array(policy.levels)).rounded(rounds.actions), return_inverse=True)
    means = [plain.additive_fit(design, rounds.losses, played == own).fitted for own in range(len(levels))]
    best = plain.additive_fit(design, levels[np.argmin(means, axis=0)])
    return belief.following(design.knots, best.table, best.intercept, WIDEST * np.ptp(levels) / len(levels) + NARROWEST)


def _within_support(player: AutoPlayer, found: Chain, reviewed: Review, actions: Floats) -> Chain:
    """A policy that leaves the log's actions behind in many contexts is drawn back to where the log did best."""
    conditioned = found.conditioned(player.policies, reviewed.log.contexts, actions)
    centres: list[Floats | None] = []
    for place, (conditional, own) in enumerate(zip(found.conditionals, reviewed.knobs, strict=True)):
        ideals = conditional.greedy(found.contexts_of(place, conditioned)).clip(0, 1)
        inside = None if own.knob.is_stepped else _drawn_back(ideals, own)
        # Once a knob has moved, its conditioning features have, and so the later knobs are fitted to them anew.
        centres.append(ideals if inside is None and any(own is not None for own in centres) else inside)
    return _following(player, found, reviewed.log, actions, centres, _deviations(found))


def _drawn_back(ideals: Floats, view: Reviewed) -> Floats | None:
    log, played = view.log, view.behaviour
    beyond = np.abs(ideals - ideals.clip(played.bound(_EDGE), played.bound(1 - _EDGE))) if played.deviation else 0
    if np.mean(beyond > played.spreads / 2) <= _MOST_BEYOND:
        return None
    moves = ideals.clip(played.bound(4 * _EDGE), played.bound(1 - 4 * _EDGE)) - played.centres
    residuals = log.losses - plain.additive_fit(Design(log.contexts, view.is_label), log.losses).fitted
    rarities = 1 / (played.heights(played.actions, slice(None)) + 1)

    def loss_near(share: float) -> float:
        nearness = np.exp(-2 * ((played.misses - share * moves) / played.spreads) ** 2)
        return float(np.average(residuals, weights=nearness * rarities + 1e-300))

    return played.centres + min(np.linspace(0, 1, 5), key=loss_near) * moves


def _replay(player: AutoPlayer, found: Chain, rows: Floats) -> tuple[Chain, Floats]:
    """As in live play, a jump of the losses ends the history, and the next rounds explore widely.

    Copies change their exploration only once a log, so here a jump in a small part of the contexts is enough.
    """
    late = player.plays(rows[-max(len(rows) // 4, BLOCK) :])
    (surprises, deviations, _), is_near = (
        found.surprises(player.policies, late),
        (late.deviations != WIDEST).all(axis=0),
    )
    if player.options.parts.forgetting and (count := np.count_nonzero(is_near)) >= BLOCK:
        share = min(_JUMPED + 1 / np.sqrt(count), 0.5)
        if change.has_jumped(surprises[is_near], deviations[is_near], 0.0, share):
            return found.restarted(player.policies, player.count + 1.0), rows[:0]
    history, before = np.vstack([player.history.in_order(), rows]), found.last_number
    for _ in range(_REPLAYS):
        plays = player.plays(history[history[:, 0] >= found.first_number])
        found = refitting.refitted_chain(player, found.with_numbers(last_number=before), plays)
    return found, rows
