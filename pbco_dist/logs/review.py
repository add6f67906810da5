"""A log is reviewed once, before it is learnt from or judged on: who played it, and which assumptions it breaks.

Where a remedy exists it is applied, such as groups for rounds that depend on each other. Each concern says what to do.
"""

from dataclasses import dataclass, replace

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.base.threads import one_quiet_thread
from pbco_dist.logs import behaviour, checks, dependence, leaks
from pbco_dist.logs.behaviour import Behaviour
from pbco_dist.logs.log import FEWEST_ROWS, Features, Log
from pbco_dist.problem.actions import Actions
from pbco_dist.regression import plain
from pbco_dist.regression.design import Design

_MOST_LEVELS, _FEWEST_REPEATS = 32, 5  # for a log's actions to count as a list; the second in independent rounds
_CONCERNS = {
    "duplicates": "The log has duplicates: only {:,} of its {:,} rows differ. Copies count as one round. Remove them.",
    "groups": "The rounds are not independent: they fall into {:,} groups that share an action, as days or hosts do. "
    "Each group counts as one draw. Name them with groups= or --group, and hold out whole ones.",
    "densities": "The densities do not fit how the log's actions are spread, so they are estimated instead. Each "
    "should be the density of the logged action, per unit of the action.",
    "time": "The actions and the losses both move with row order, or time, so the one can pass for the cause of the "
    "other. Only rounds of about the same time are compared. Draw the actions at random within each period.",
    "missing": "{:.0%} of the rounds have a missing loss, and that depends on the action, so the others flatter some "
    "actions. Give each round its real loss: 0 revenue if nothing was sold, or what a failure costs.",
    "uneven": "{:.0%} of the rounds have a missing loss, in some contexts far more often than in others. The estimate "
    "is only for rounds that have one. Fill in the others.",
    "labels": "The column {!r} has more labels than the learner tells apart, and the log's actions differ by label. "
    "What looks like exploration then compares different things. Add each label's usual action as a column, or give "
    "the action as a ratio to it.",
    "leak": "The column {!r} goes with the action as if it were known only afterwards. If so, the policy and its "
    "estimate are wrong: drop the column.",
    "sign": "The loss is highest at the log's middle actions and lower on both sides, as a reward would be. If higher "
    "is better, pass it with a minus sign, or as --reward.",
}


@dataclass(frozen=True)
class Reviewed:
    log: Log  # of the rounds with a loss, with the groups that were found, and without densities that cannot be right
    behaviour: Behaviour
    actions: Actions  # with the log's own steps or levels, if any
    is_label: np.ndarray
    concerns: dict[str, str]  # by cause
    is_blind: bool  # whether it shows no exploration

    def take(self, rows: np.ndarray | slice) -> "Reviewed":
        return replace(self, log=self.log.take(rows), behaviour=self.behaviour.take(rows))


@one_quiet_thread()
def review(log: Log, actions: Actions, features: Features, guess: Floats | None = None) -> Reviewed:
    """`guess` is the policy whose copies may have played the log, in the unit range."""
    concerns: dict[str, str] = {}

    def note(cause: str, *details: object) -> None:
        concerns[cause] = " ".join([*concerns.get(cause, "").splitlines(), _CONCERNS[cause].format(*details)])

    is_known, played = log.losses == log.losses, actions.all_to_unit(log.actions)
    is_checked = np.count_nonzero(is_known) >= FEWEST_ROWS and bool(np.ptp(played))
    design, losses = Design(log.contexts, features.is_label), np.where(is_known, log.losses, np.nanmean(log.losses))
    residuals = losses - plain.additive_fit(design, losses).fitted if is_checked else losses
    if is_checked and log.groups is None:
        if (groups := dependence.copies(log)) is not None:
            note("duplicates", len(np.unique(groups)), len(groups))
        elif (groups := dependence.sharing_an_action(log.actions, residuals)) is not None:
            note("groups", groups.max() + 1)
        log = log._replace(groups=groups)
    units = log.units
    actions = _own_actions(log, actions, units.max() + 1)
    found = behaviour.estimate(design, played, units, guess, actions.is_stepped)
    is_blind = checks.is_blind(log, found, actions)
    if is_checked:
        if not (is_blind or checks.are_densities_plausible(log, found, actions)):
            log = log._replace(densities=None)
            note("densities")
        is_vouched = found.is_guessed or log.densities is not None
        if found.drift.any() and not is_vouched and dependence.by_time(residuals, units).any():
            note("time")
        if cause := checks.cause_of_missing(is_known, found, design):
            note(cause, 1 - is_known.mean())
        for name in (name for name, own in features.lumped.items() if dependence.is_explained_by(own, found.misses)):
            note("labels", name)
    whole = Reviewed(log, found, actions, features.is_label, concerns, is_blind)
    known = whole if is_known.all() else whole.take(is_known)
    if is_checked:
        played = known.behaviour.actions
        for name in () if found.is_guessed else leaks.suspects(known.log, played, features, is_vouched):
            note("leak", name)
        has_middle = actions.levels is None or len(actions.levels) > 3
        if has_middle and checks.peaks_inside(known.behaviour, residuals[is_known], (units.max() + 1) / len(units)):
            note("sign")
    return known


def _own_actions(log: Log, actions: Actions, units: int) -> Actions:
    levels = np.unique(log.actions)
    if 1 < len(levels) <= min(_MOST_LEVELS, units / _FEWEST_REPEATS):
        return actions.on(levels)
    return actions if np.allclose(actions.snapped(levels), levels, rtol=1e-9, atol=0) else actions.on(None)
