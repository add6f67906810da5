"""Refuses combinations of channel, clients and clock that have no meaning, before any work."""

from dataclasses import replace
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError, describe_with_place
from pbco_dist.core.protocol import Player
from pbco_dist.core.setting import Setting
from pbco_dist.core.streams import Key
from pbco_dist.lab.custom.base import Custom
from pbco_dist.lab.custom.learner import CustomLearner
from pbco_dist.lab.custom.player import PlainPlayer, as_player
from pbco_dist.lab.games.cell import Cell, Problem
from pbco_dist.lab.games.channels import CustomChannel
from pbco_dist.learners.algorithm import STEPS, Algorithm

_NO_AVERAGE = (
    "merge=average needs a learner whose parameters are all that it has learnt. {} Use merge=server, or one of ogd, "
    "flaxman, newton, residual and bandit_newton."
)


def checked(problem: Problem) -> Problem:
    crowd = problem.crowd
    if isinstance(problem.channel, CustomChannel):
        problem.channel.require_fit(problem.setting.horizon)
    if crowd.client_skew and problem.stage.gives != "targets":
        raise InputError("client_skew needs the contexts in advance, and this adversary gives one round at a time.")
    if not problem.is_real:
        return problem
    if crowd.merge == "average":
        raise InputError(
            "merge=average makes clients wait for each other, and on clock=real none waits. Use merge=server."
        )
    if not crowd.take_turns:
        raise InputError(
            "With clock=real each client has its own pace: leave out client_rates, client_skew and client_dropout."
        )
    if problem.holdout or problem.setting.limits or isinstance(problem.stage.rules.model, Custom):
        raise InputError("clock=real takes no limits, and neither holdout nor a model of your own.")
    # A regret would need every round's loss function again, from one process, which is what the real clock avoids.
    is_replayed = problem.stage.gives == "losses"
    return replace(problem, stage=replace(problem.stage, gives="measurements")) if is_replayed else problem


def require_fit_learner(cell: Cell) -> None:
    problem, learner, plan, key = cell.problem, cell.learner, cell.plan(), Key(0, 0)
    if not (problem.crowd.has_copies or problem.is_real):
        return
    name = learner.label if isinstance(learner, Custom) else learner.name
    if (plan.shards or 1) > 1 or not learner.is_resumable:
        raise InputError(f"Each client needs a copy of the learner, and this {name} cannot be copied.")
    if problem.is_real and getattr(learner, "default", None) is not None:
        raise InputError("clock=real takes no learner.default.")
    if problem.is_real and learner.is_batched:
        raise InputError(f"clock=real plays one game at a time, and {name} is batched.")
    if plan.start:
        if problem.crowd.period and (plan.net or not STEPS[type(plan.start(key))].assign):
            raise InputError(_NO_AVERAGE.format(f"{name} keeps a distribution or its past rounds."))
    elif isinstance(learner, CustomLearner) or problem.crowd.period:
        try:
            player = _spare_player(learner, problem.setting)
        except Exception as error:
            raise InputError(f"learner={name}: {describe_with_place(error)}") from None
        player.copy()
        if problem.crowd.period and not _takes_weights(player):
            raise InputError(_NO_AVERAGE.format(f"{name} has no `weights` that can be set."))


def _spare_player(learner: Algorithm, setting: Setting) -> Player:
    if isinstance(learner, CustomLearner) and learner.is_batched and not learner.why_not_batched(setting):
        return learner.build_batch(setting, [Key(0, 0)])
    return as_player(learner.build(setting, Key(0, 0)), setting)


def _takes_weights(player: Any) -> bool:
    if not (isinstance(player, PlainPlayer) and player.has_weights):
        return False
    wanted = player.parameters() + 0.25
    wanted[:, np.size(player.current.weights) :] -= 0.25
    try:
        player.assign(wanted)
    except (AttributeError, TypeError):
        return False
    return bool(np.allclose(player.parameters(), wanted))


def require_fit_options(cell: Cell, options: Any) -> None:
    if not cell.problem.is_real:
        return
    if options.workers == 0 and not options.replay:
        raise InputError("clock=real needs Ray, so leave workers=0 out. Only replay=OUTPUT plays without it.")
    if options.trace or options.keep_learners or cell.tuning:
        raise InputError(
            "trace, keep_learners and tune play games again, and on clock=real those would be other games."
        )
