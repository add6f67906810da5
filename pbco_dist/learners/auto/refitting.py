"""Which of its three models auto uses, and when it fits the next one. interface.py says what each is for."""

from collections.abc import Sequence

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto import belief, chain, change, crashes, method, process
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.interface import Model
from pbco_dist.learners.auto.joint import fitting, handover
from pbco_dist.learners.auto.joint import model as joint
from pbco_dist.learners.auto.joint.grid import Grid, distinct, has_few_values
from pbco_dist.learners.auto.joint.model import Joint
from pbco_dist.learners.auto.knob_policy import FIRST_REFIT, WIDEST, ConditionalModel
from pbco_dist.learners.auto.method import Parts, Setup
from pbco_dist.learners.auto.process import Process
from pbco_dist.learners.auto.state import AutoState
from pbco_dist.regression import plain
from pbco_dist.regression.additive import EVIDENCE
from pbco_dist.regression.design import Design

_JOINT_PACE = 0.06  # the least share by which the rounds grow between two of its refits
_PACE, _SLOWING = 0.02, 1.3  # a refit on n rounds lasts for _PACE · n^_SLOWING more


def first_model(player: AutoState) -> Model:
    knobs = player.space.knobs
    if len(knobs) > 1 and sum(not has_few_values(knob) for knob in knobs) < len(knobs) / 4:
        return joint.start(Grid(knobs), int(player.rng.integers(1 << 62)))
    return Chain(tuple(policy.start() for policy in player.policies))


def next_model(player: AutoState) -> Model:
    plays, old = player.plays(player.settled()), player.model
    if isinstance(old, Joint):
        if len(plays.losses) < FIRST_REFIT // 2:
            return old
        with one_quiet_thread():
            reach = EVIDENCE * min(policy.exploration_cap(player.experience()) for policy in player.policies)
            is_label = player.label_flags(plays.contexts)
            new = fitting.refit(old, plays, is_label, player.options.parts, reach, _bar(player))
            if not handover.is_due(new, player.policies, plays):
                return new
    if player.is_short():
        return _process(player, plays)
    # A refit is one step. Losses that came in a flood get a step for each doubling of the history.
    found, count = as_chain(player), len(plays.losses)
    expected = max(count - max(player.observed - player.refit_at, 0), FIRST_REFIT)
    for _ in range(max(count // expected, 1).bit_length()):
        found = refitted_chain(player, found, plays)
    return found


def takes_whole(player: AutoState, actions: Floats) -> bool:
    """Whether its model can take a log with these actions as it is. The chain needs a thinned one."""
    if not isinstance(player.model, Joint):
        return player.is_short(actions.shape[1])
    return len(distinct(player.model.grid.settings(actions))[0]) <= fitting.MOST_SETTINGS


def _process(player: AutoState, plays: Plays) -> Model:
    plays = crashes.scaled_down(plays, player.rounded(plays.actions))
    # The extremes of a short game are what it has explored for, so only far ones count as freaks.
    losses = method.capped(plays.losses, crashes.FAR) if len(plays.losses) else plays.losses
    if len(np.unique(losses)) < 2:
        return refitted_chain(player, player.model, plays) if isinstance(player.model, Chain) else player.model
    old, sizes = (
        player.model if isinstance(player.model, Process) else None,
        [policy.size for policy in player.policies],
    )
    with one_quiet_thread():
        actions, is_label = player.rounded(plays.actions).T, player.label_flags(plays.contexts)
        return process.refit(old, plays.contexts, np.ascontiguousarray(actions), losses, is_label, sizes)


def as_chain(player: AutoState) -> Chain:
    """The model of a long game. It takes over from another model with that one's policy."""
    if isinstance(player.model, Chain):
        return player.model
    player.history.widen(len(player.is_label))
    if not len((plays := player.plays(player.history.in_order())).losses):
        return Chain(tuple(policy.start() for policy in player.policies))

    with one_quiet_thread():
        best = player.model.greedy(player.policies, plays.contexts, player.unit_ranges, lambda place, ideals: ideals)
    return following(player, plays, [*best])


def following(
    player: AutoState, plays: Plays, ideals: Sequence[Floats | None], deviations: Sequence[float] = ()
) -> Chain:
    """Each number plays around its `ideals` in these rounds, if it has any: by default, as widely as they did."""

    def make(place: int, contexts: Floats, is_label: Ints) -> ConditionalModel:
        if (policy := player.policies[place]).size or (best := ideals[place]) is None:
            return policy.start()
        found = plain.additive_fit(design := Design(contexts, is_label), np.ascontiguousarray(best))
        deviation = deviations[place] if deviations else np.median(np.abs(plays.actions[place] - found.fitted))
        deviation = float(np.clip(deviation, 1 / len(best), policy.widest))
        return belief.following(design.knots, found.table, found.intercept, deviation)

    with one_quiet_thread():
        return chain.built(player.policies, plays.contexts, player.label_flags(plays.contexts), plays.actions, make)


def refitted_chain(
    player: AutoState, old: Chain, plays: Plays, parts: Parts | None = None, widest: Sequence[float] = ()
) -> Chain:
    """`widest` bounds each knob's deviation."""
    if len(plays.losses) < FIRST_REFIT:
        return old
    setups = [
        Setup(player.experience(), player.sharing > 1, own, _bar(player), player.is_priced())
        for own in widest or [WIDEST] * len(player.policies)
    ]
    with one_quiet_thread():
        plays, is_label = crashes.scaled_down(plays, player.rounded(plays.actions)), player.label_flags(plays.contexts)
        return chain.refit(old, player.policies, plays, is_label, parts or player.options.parts, setups)


def _bar(player: AutoState) -> float:
    return 1.0 if player.has_forgotten else change.FIRST_TIME


def lifetime(player: AutoState, new: Model) -> int:
    """In losses, until the next refit."""
    if player.is_short() or not isinstance(new, Chain | Joint):
        return 1
    kept = int(np.count_nonzero(player.history.rows[:, 0] >= new.first_number))
    size = min(kept, max(new.rows, kept // 4))
    size = min(size, max(player.observed - player.logged, size // 16))  # its own rounds may say more than a log's
    if isinstance(new, Joint):  # which learns much from each new setting, and so refits sooner at first
        return 1 + int(min(_PACE * size**_SLOWING, size * max(_JOINT_PACE, size / 1e5)))
    # A refit moves every knob, so it waits for new losses in proportion. Else it would follow the same noise again.
    haste = 4 if any(conditional.has_leapt for conditional in new.conditionals) else 1
    return max(int(_PACE * size**_SLOWING / haste), FIRST_REFIT // 2, len(player.policies))
