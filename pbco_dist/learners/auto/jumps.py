"""Between refits, auto watches for a jump in the losses. trial.py says what becomes of the old model."""

from typing import TypeGuard

import numpy as np

from pbco_dist.learners.auto import change, trial
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.interface import Model, Watched
from pbco_dist.learners.auto.joint.model import Joint
from pbco_dist.learners.auto.state import AutoState
from pbco_dist.learners.auto.trial import Retired


def is_watched(model: Model) -> TypeGuard[Watched]:
    return isinstance(model, Chain | Joint) and model.rows >= 6 * BLOCK and model.is_fitted


def watch(player: AutoState) -> None:
    """It looks at the losses that have come since it last did, and at a block before them."""
    count, player.watched, old = player.observed - player.watched, player.observed, player.model
    if not (player.options.parts.forgetting and is_watched(old)):
        return
    latest = player.plays(player.settled(max(count, player.batch) + BLOCK))
    if len((latest := latest.take(latest.numbers > old.last_number)).numbers) < BLOCK:
        return
    surprises, deviations, _ = old.surprises(player.policies, latest)
    is_far, batch = surprises - player.level > change.CERTAIN * deviations, slice(-player.batch, None)
    if np.count_nonzero(is_far) > BLOCK / 2:
        longer = player.plays(player.settled(max(count, player.batch) + player.batch + 2 * BLOCK))
        if not change.is_abrupt(*old.surprises(player.policies, longer)[:2]):
            player.level = float(np.median(surprises[batch]))
            is_far[:] = False
    is_outage = change.outage(is_far)
    if is_outage.any() and change.are_usual(latest.contexts[is_outage], player.plays(player.history.rows).contexts):
        player.history.forget(np.isin(player.history.rows[:, 0], latest.numbers[is_outage]))
        has_jumped = is_far[-BLOCK // 4 :].mean() > 0.5  # else it is over
        if not has_jumped:
            player.note_reset("the losses were far too high for a while, as in an outage, so those rounds were dropped")
        surprises, deviations = surprises[~is_outage], deviations[~is_outage]
    else:
        has_jumped = len(surprises) >= player.batch and change.has_jumped(
            surprises[batch], deviations[batch], player.level
        )
    if has_jumped:
        player.note_reset("the losses jumped, so it started afresh")
        player.retired = player.retired or Retired(old, player.count, player.observed)
        player.adopt(old.restarted(player.policies, player.count + 1.0))
    elif len(surprises) >= BLOCK:
        player.level = float(np.median(surprises[batch]))
        player.cusum = change.cusum(player.cusum, surprises[batch], deviations[batch])
        if player.cusum > 1 and player.count - old.last_number > old.rows / BLOCK:
            player.refit_at = min(player.refit_at, player.observed)


def try_retired(player: AutoState, retired: Retired) -> None:
    """Whether the model from before the jump should come back."""
    player.history.widen(len(player.is_label))
    numbers, new = player.history.rows[:, 0], player.plays(player.history.rows[retired.seen - player.observed :])
    (surprises, deviations, _), retired.seen = retired.model.surprises(player.policies, new), player.observed
    if retired.see(new.numbers, surprises / deviations, player.count):
        player.history.forget((numbers > retired.since) & (numbers < retired.playing_from))
        player.note_reset("the jump was an outage, so the earlier model came back")
        player.retired = None
        return player.adopt(retired.model)
    if (count := int(np.count_nonzero(numbers > retired.since))) >= retired.level_test_at:
        since, retired.level_test_at = player.plays(player.history.rows[numbers > retired.since]), 2 * count
        if trial.is_only_the_level(*(found := retired.model.surprises(player.policies, since))):
            player.note_reset("only the level of the losses had jumped, so the earlier model came back")
            player.retired = None
            player.adopt(retired.model)
            player.level = float(np.median(found[0]))
    if player.count > retired.since + trial.LONGEST:
        player.retired = None
