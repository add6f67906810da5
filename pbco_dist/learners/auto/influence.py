"""What each knob is worth by auto's own model, in the contexts of its latest rounds."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from pbco_dist.core.jit import Floats
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.playing import AutoPlayer
from pbco_dist.regression.design import sampled

_ROUNDS, _SAMPLE, _VALUES = 20_000, 300, 15  # for the evidence; and contexts and values of a knob, for the rises
_CERTAIN = 5.0  # standard errors: more than usual, as the model was fitted to the rounds that test it
_NOTABLE = 0.05  # of the largest effect. A smaller one may be the error of that knob's model.


class Influence(NamedTuple):
    """By how much the mean loss would rise if this knob alone were changed."""

    is_clear: bool  # whether the losses show that it matters at all
    if_random: float  # to any of the values that were tried
    if_fixed: float  # to the best one value for all contexts


def sample(player: AutoPlayer) -> Floats:
    """Of contexts. A short game's model is slow to ask, so it gets fewer."""
    contexts = player.plays(player.history.rows).contexts
    return np.ascontiguousarray(contexts[sampled(len(contexts), _SAMPLE // 10 if player.is_short() else _SAMPLE)])


@one_quiet_thread()
def influences(player: AutoPlayer) -> list[Influence]:
    plays, contexts, found = (
        player.plays(player.history.rows[sampled(player.history.size, _ROUNDS)]),
        sample(player),
        [],
    )
    best = _greedy(player, contexts)
    errors = player.latest().errors(player.dials, plays, player.label_flags(plays.contexts))
    least, usual = _excess(player, plays, contexts, best).mean(), _greedy(player, plays.contexts)
    whole = _excess(player, plays, plays.contexts, plays.actions)
    for place, dial in enumerate(player.dials):

        def rises(values: Floats, place: int = place) -> list[float]:
            return [_excess(player, plays, contexts, _with(best, place, own)).mean() - least for own in values]

        span = plays.actions[place].min(), plays.actions[place].max()
        tried = np.unique(dial.knob.rounded(np.linspace(span[0], span[1], dial.size or _VALUES)))
        fixed = np.unique(np.quantile(best[place], np.linspace(0, 1, _VALUES), method="nearest"))
        # The knob's part in each round's loss should go with what the other knobs leave unexplained.
        part = whole - _excess(player, plays, plays.contexts, _with(plays.actions, place, usual[place]))
        is_clear = _goes_with(part, part + errors)
        found.append(Influence(is_clear, max(float(np.mean(rises(tried))), 0.0), max(float(min(rises(fixed))), 0.0)))
    least = _NOTABLE * max(own.if_random for own in found)
    return [own._replace(is_clear=own.is_clear and own.if_random >= least) for own in found]


def _goes_with(part: Floats, losses: Floats) -> bool:
    """Ranks and a clip keep a few freak rounds from deciding."""
    if not np.ptp(part := part.clip(*np.quantile(part, [0.005, 0.995]))):
        return False
    return bool(np.corrcoef(part, stats.rankdata(losses))[0, 1] * len(part) ** 0.5 > _CERTAIN)


def _with(actions: Floats, place: int, values: Floats | float) -> Floats:
    changed = actions.copy()
    changed[place] = values
    return changed


def _greedy(player: AutoPlayer, contexts: Floats) -> Floats:
    return np.array(
        [dial.knob.scale.all_to_unit(own) for dial, own in zip(player.dials, player.greedy(contexts), strict=True)]
    )


def _excess(player: AutoPlayer, plays: Plays, contexts: Floats, actions: Floats) -> Floats:
    return player.latest().excess(player.dials, plays, contexts, actions)
