"""What each knob is worth by auto's own model, in the contexts of its latest rounds."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from pbco_dist.core.jit import Floats
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.playing import AutoPlayer
from pbco_dist.learners.auto.process import Process
from pbco_dist.regression.design import sampled

_ROUNDS, _SAMPLE, _VALUES = 20_000, 300, 15  # for the evidence; and contexts and values of a knob, for the rises
_CERTAIN = 5.0  # standard errors: more than usual, as the model was fitted to the rounds that test it


class Rise(NamedTuple):
    """Of the mean loss, with a 95% interval."""

    value: float
    low: float
    high: float


class Influence(NamedTuple):
    """By how much the mean loss would rise if this knob alone were changed."""

    is_clear: bool  # whether the losses show that it matters at all
    if_random: Rise  # to any of the values that were tried
    if_fixed: Rise  # to the best one value for all contexts


def is_slow(player: AutoPlayer) -> bool:
    """Whether its model needs a search for each context's best action."""
    return isinstance(player.latest(), Process)


def sample(player: AutoPlayer) -> Floats:
    """Of contexts."""
    contexts = player.plays(player.history.rows).contexts
    return np.ascontiguousarray(contexts[sampled(len(contexts), _SAMPLE // 15 if is_slow(player) else _SAMPLE)])


@one_quiet_thread()
def influences(player: AutoPlayer) -> list[Influence]:
    model, contexts, found = player.latest(), sample(player), []
    plays = player.plays(player.history.in_order()[sampled(player.history.size, _ROUNDS)])
    excess = partial(model.excess, player.policies, plays)
    errors = _without_level(model.errors(player.policies, plays, player.label_flags(plays.contexts)))
    best, usual = _greedy(player, contexts), _greedy(player, plays.contexts)
    least, whole = excess(contexts, best), excess(plays.contexts, plays.actions)
    for place, policy in enumerate(player.policies):
        span = plays.actions[place].min(), plays.actions[place].max()
        tried = np.unique(policy.knob.rounded(np.linspace(span[0], span[1], policy.size or _VALUES)))
        fixed = np.unique(np.quantile(best[place], np.linspace(0, 1, _VALUES), method="nearest"))
        if_tried, if_fixed = (
            np.array([excess(contexts, _with(best, place, value)) - least for value in values])
            for values in (tried, fixed)
        )
        # The knob's part in each round's loss should go with what the other knobs leave unexplained.
        part = whole - excess(plays.contexts, _with(plays.actions, place, usual[place]))
        unsure, rises = _relative_error(part, errors), (if_tried.mean(axis=0), min(if_fixed, key=np.mean))
        found.append(Influence(_goes_with(part, part + errors), *(_rise(by_context, unsure) for by_context in rises)))
    return found


def _without_level(errors: Floats) -> Floats:
    """The level may drift, which says nothing of any knob."""
    return errors - ndimage.median_filter(errors, min(2 * BLOCK + 1, len(errors)), mode="reflect")


def _relative_error(part: Floats, errors: Floats) -> float:
    """By what share the losses allow a knob's part to be larger or smaller than the model says, as a deviation."""
    if not (size := (part := part - part.mean()) @ part) > 0:
        return 0.0
    noise = max(np.linalg.norm(part * errors), errors.std() * np.sqrt(size))
    return float(np.hypot(noise, part @ errors) / size)


def _rise(by_context: Floats, unsure: float) -> Rise:
    value = max(float(by_context.mean()), 0.0)
    margin = 2 * math.hypot(value * unsure, by_context.std() / math.sqrt(len(by_context)))
    return Rise(value, max(value - margin, 0.0), value + margin)


def _goes_with(part: Floats, losses: Floats) -> bool:
    """Ranks keep a few freak rounds from deciding."""
    return bool(np.ptp(part) and np.ptp(losses) and stats.spearmanr(part, losses)[0] * len(part) ** 0.5 > _CERTAIN)


def _with(actions: Floats, place: int, values: Floats | float) -> Floats:
    changed = actions.copy()
    changed[place] = values
    return changed


def _greedy(player: AutoPlayer, contexts: Floats) -> Floats:
    return np.array(
        [
            policy.knob.scale.all_to_unit(own)
            for policy, own in zip(player.policies, player.greedy(contexts), strict=True)
        ]
    )
