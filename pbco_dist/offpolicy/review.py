"""A log is reviewed once, before it is learnt from or judged on: who played it, and which assumptions it breaks.

Where a remedy exists it is applied, such as groups for rounds that depend on each other. Each concern says what to do.
Each knob is reviewed in turn, with the earlier ones as context.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.knobs import Knob
from pbco_dist.core.scales import spans_factors_of_ten
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.offpolicy import behaviour, checks, dependence, leaks
from pbco_dist.offpolicy.behaviour import Behaviour
from pbco_dist.offpolicy.log import FEWEST_ROWS, Features, Log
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
    "scale": "The log's actions span several factors of ten, and the learner's scale is linear. So it cannot tell the "
    "small ones apart, and an estimate may be far too hopeful. Give it scale='log', and a range above 0.",
    "sign": "The loss is highest at the log's middle actions and lower on both sides, as a reward would be. If higher "
    "is better, pass it with a minus sign, or as --reward.",
}


@dataclass(frozen=True)
class Reviewed:
    """One knob's view of a log."""

    log: Log  # of the rounds with a loss, with the groups that were found, and without densities that cannot be right
    behaviour: Behaviour
    knob: Knob  # with the log's own steps or levels, if any
    is_label: np.ndarray
    is_blind: bool = False  # whether it shows no exploration

    def take(self, rows: np.ndarray | slice) -> "Reviewed":
        return replace(self, log=self.log.take(rows), behaviour=self.behaviour.take(rows))


@dataclass(frozen=True)
class Review:
    log: Log
    rows: Ints  # each round's place among those that were given
    knobs: list[Reviewed]
    concerns: dict[str, str]  # by cause
    defaults: Log | None = None  # rounds that played the default and not a draw, which are kept apart

    def take(self, rows: np.ndarray | slice) -> "Review":
        return replace(
            self, log=self.log.take(rows), rows=self.rows[rows], knobs=[own.take(rows) for own in self.knobs]
        )

    def with_losses(self, losses: Floats) -> "Review":
        knobs = [replace(own, log=own.log._replace(losses=losses)) for own in self.knobs]
        return replace(self, log=self.log._replace(losses=losses), knobs=knobs)


class _Concerns:
    def __init__(self) -> None:
        self._found: dict[tuple[str, str], list[str]] = {}

    def note(self, cause: str, *details: object, knob: str = "") -> None:
        self._found.setdefault((cause, _CONCERNS[cause].format(*details)), []).extend([repr(knob)] * bool(knob))

    def by_cause(self) -> dict[str, str]:
        texts: dict[str, list[str]] = {}
        for (cause, text), knobs in self._found.items():
            texts.setdefault(cause, []).append(f"{text} This concerns {', '.join(knobs)}." if knobs else text)
        return {cause: " ".join(own) for cause, own in texts.items()}


@one_quiet_thread()
def review(log: Log, rows: Ints, knobs: Sequence[Knob], features: Features, guesses: Sequence[Floats | None]) -> Review:
    """`guesses` has, by knob, the policy whose copies may have played the log, in the unit range."""
    concerns, is_known, views, designs, residuals = _Concerns(), log.losses == log.losses, [], [], []
    is_checked = np.count_nonzero(is_known) >= FEWEST_ROWS and bool(np.ptp(log.actions, axis=0).any())
    losses = np.where(is_known, log.losses, np.nanmean(log.losses))
    is_label = np.append(features.is_label, [bool(knob.labels) for knob in knobs]).astype(np.int64)
    for place in range(len(knobs)):
        designs.append(Design(contexts := log.of_knob(place).contexts, is_label[: contexts.shape[1]]))
        residuals.append(losses - plain.additive_fit(designs[-1], losses).fitted if is_checked else losses)
    if is_checked and log.groups is None:
        log = log._replace(groups=_groups(log, knobs, residuals, concerns))
    units = log.units
    for place, (knob, guess) in enumerate(zip(knobs, guesses, strict=True)):
        own = log.of_knob(place)
        knob = knob if knob.labels else _as_logged(own, knob, units.max() + 1)
        found = behaviour.estimate(designs[place], knob.scale.all_to_unit(own.actions), units, guess, knob.is_stepped)
        views.append(Reviewed(own, found, knob, designs[place].knots.is_label))
    views = [replace(own, is_blind=checks.is_blind(own.log, own.behaviour, own.knob)) for own in _shared_out(views)]
    if is_checked:
        explored = [own for own in views if not own.is_blind]
        if not all(checks.are_densities_plausible(own.log, own.behaviour, own.knob) for own in explored):
            views = [replace(own, log=own.log._replace(densities=None)) for own in views]
            concerns.note("densities")
        for view, design, rest in zip(views, designs, residuals, strict=True):
            if np.ptp(view.log.actions):
                _check(view, design, rest, features, concerns)
    whole = Review(log, rows, views, concerns.by_cause())
    return whole if is_known.all() else whole.take(is_known)


def _groups(log: Log, knobs: Sequence[Knob], residuals: list[Floats], concerns: _Concerns) -> np.ndarray | None:
    if (groups := dependence.copies(log)) is not None:
        concerns.note("duplicates", len(np.unique(groups)), len(groups))
        return groups
    for knob, actions, rest in zip(knobs, log.actions.T, residuals, strict=True):
        if (groups := dependence.sharing_an_action(actions, rest, not knob.labels)) is not None:
            concerns.note("groups", groups.max() + 1, knob=knob.name)
            return groups
    return None


def _shared_out(views: list[Reviewed]) -> list[Reviewed]:
    """A density of all knobs together becomes one for each: its estimated one, times an even share of the rest."""
    if len(views) == 1 or (joint := views[0].log.densities) is None:
        return views
    varied = [own for own in views if np.ptp(own.log.actions)]
    estimates = {id(own): checks.estimated_densities(own.log, own.behaviour, own.knob) for own in varied}
    smooth = [own for own in varied if not own.knob.is_stepped]
    rest = (joint / np.prod([*estimates.values()], axis=0)) ** (1 / max(len(smooth or varied), 1))
    for own in smooth:
        rest[checks.is_clipped(own.log.actions)] = np.nan
    estimates |= {id(own): estimates[id(own)] * rest for own in smooth or varied}
    return [replace(own, log=own.log._replace(densities=estimates.get(id(own)))) for own in views]


def _check(view: Reviewed, design: Design, residuals: Floats, features: Features, concerns: _Concerns) -> None:
    log, found, units, note = view.log, view.behaviour, view.log.units, partial(concerns.note, knob=view.knob.name)
    is_known, is_vouched = log.losses == log.losses, found.is_guessed or log.densities is not None
    if found.drift.any() and not is_vouched and dependence.by_time(residuals, units).any():
        note("time")
    if cause := checks.cause_of_missing(is_known, found, design):
        note(cause, 1 - is_known.mean())
    for name in (name for name, own in features.lumped.items() if dependence.is_explained_by(own, found.misses)):
        note("labels", name)
    known = view if is_known.all() else view.take(is_known)
    for name in () if found.is_guessed else leaks.suspects(known.log, known.behaviour.actions, features, is_vouched):
        note("leak", name)
    if view.knob.levels is None and not view.knob.scale.is_log and spans_factors_of_ten(log.actions):
        note("scale")
    has_middle = not view.knob.labels and (view.knob.levels is None or len(view.knob.levels) > 3)
    if has_middle and checks.peaks_inside(known.behaviour, residuals[is_known], (units.max() + 1) / len(units)):
        note("sign")


def _as_logged(log: Log, knob: Knob, units: int) -> Knob:
    levels = np.unique(log.actions)
    if 1 < len(levels) <= min(_MOST_LEVELS, units / _FEWEST_REPEATS):
        return knob.on(levels)
    return knob if np.allclose(knob.snapped(levels), levels, rtol=1e-9, atol=0) else knob.on(None)
