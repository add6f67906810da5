"""The limits' prices from a first log. Trees tell what the loss and the outcomes would be for any action."""

import copy
from collections.abc import Callable

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.offpolicy.log import Log
from pbco_dist.regression import plain
from pbco_dist.regression.design import Design, sampled

_CONTEXTS, _SETTINGS, _JUDGED = 100, 100, 2000  # from which the prices are found; and rounds for judging the policy
_RISES = 1.05, 1.15, 1.4, 2.0  # of a price, each time that the fitted policy still breaks its limit


@one_quiet_thread()
def learn_within_limits(player: GuardedPlayer, log: Log, learn: Callable[[], None]) -> None:
    """`learn` fits the player to the log, at its present prices."""
    assert log.told is not None
    ran = ~np.isnan(log.told[:, 0])
    contexts, played, told = log.contexts[ran], _as_inputs(player, log.actions[ran].T), log.told[ran]
    places = Design(contexts, player.label_flags(log.contexts)).places
    models = [plain.fitted_trees(np.hstack([places, played]), values) for values in told.T]

    some = places[sampled(len(told), _CONTEXTS)]
    settings = played[np.random.default_rng(0).integers(len(told), size=_SETTINGS)]
    pairs = np.hstack([np.repeat(some, _SETTINGS, axis=0), np.tile(settings, (len(some), 1))])
    player.prices.solve(told, np.stack([model(pairs).reshape(len(some), -1) for model in models], axis=-1))
    player.prices.observed = player.observed + len(ran)

    rows, before = sampled(len(told), _JUDGED), copy.deepcopy(player.snapshot())
    learn()
    for rise in _RISES:
        policy = np.hstack([places[rows], _as_inputs(player, player.greedy(np.ascontiguousarray(contexts[rows])))])
        is_broken = np.array([model(policy).mean() for model in models[1:]]) > player.prices.limits
        if not (is_raised := is_broken & ~player.prices.are_dominant).any():
            break
        raised = player.prices.raised(is_raised, rise)
        player.restore(copy.deepcopy(before) | {"is_label": player.is_label, "runs": player.runs})  # both live on
        player.prices.prices = raised
        learn()


def _as_inputs(player: GuardedPlayer, numbers: Floats) -> Floats:
    """From numbers by knob and round. A knob that does not apply counts as at its lowest."""
    return player.space.filled(player.space.blanked(numbers).T)
