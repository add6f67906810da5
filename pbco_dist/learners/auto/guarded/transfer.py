"""What a learner has learnt, carried over to other knobs."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError, suggest
from pbco_dist.core.jit import Floats
from pbco_dist.core.knob_keys import described, unnamed
from pbco_dist.core.knobs import Knob
from pbco_dist.core.space import space_of
from pbco_dist.core.threads import one_quiet_thread
from pbco_dist.learners.auto import refitting
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.guarded.options import with_guards
from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.learners.auto.guarded.record import Record
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.joint import model as joint
from pbco_dist.learners.auto.joint.grid import Grid
from pbco_dist.learners.auto.joint.model import Joint
from pbco_dist.learners.auto.knob_policy import FIRST_REFIT, NARROWEST
from pbco_dist.learners.auto.process import Process

_REFITS = 6


def with_knobs(old: GuardedPlayer, actions: Any, changes: dict[str, Any]) -> GuardedPlayer:
    guards = old.options.guards._asdict()
    for key in changes.keys() - guards.keys():
        raise InputError(f"with_actions takes no {key}. {suggest(key, guards)}")
    knobs = described(actions) if old.space.names else unnamed(**{"action_range": None} | _keys(actions))
    if "default" not in changes and old.space.names and (former := guards["default"]):
        initials = {name: keys["initial"] for name, keys in knobs if "initial" in keys}
        varied = {knob.name for knob in space_of(knobs).knobs}
        for name, keys in knobs:
            if name in varied - (initials | former).keys() and not keys.get("when"):
                raise InputError(f"The default lacks the new knob {name!r}. Give it an `initial`, or pass default=...")
        guards["default"] = {name: value for name, value in (initials | former).items() if name in varied}
    if guards["default"] is None or changes.get("default", ()) is None:
        guards["control"] = None
    rng = np.random.default_rng(copy.deepcopy(old.rng).integers(1 << 62))
    new = GuardedPlayer(with_guards(old.options._replace(knobs=knobs), **guards | changes), rng)
    if new.book and "rules" not in changes:
        for name in old.space.by_name.keys() & new.book.keys:  # it would now be sought in the context
            raise InputError(
                f"A rule names the knob {name!r}, which is gone. Pass the rules that are left as rules=..."
            )
    _carry_over(old, new)
    return new


def _keys(action: Any) -> dict[str, Any]:
    """Of a knob without a name."""
    keys = dict(action) if isinstance(action, Mapping) else {"range": action}
    return {"action_range" if key == "range" else str(key): value for key, value in keys.items()}


def _carry_over(old: GuardedPlayer, new: GuardedPlayer) -> None:
    """Rounds that the new knobs cannot play are dropped. An added knob counts as having had its initial value."""
    for name in new.limits.keys() - old.limits.keys() if old.record.size else ():
        raise InputError(f"The learner has no outcomes for a limit on {name!r}. Make a new one, and fit it to a log.")
    old.record.widen(len(old.is_label))
    old.history.widen(len(old.is_label))
    new.count, new.observed, new.logged, new.is_label = old.count, old.observed, old.observed, list(old.is_label)
    new.rounds, new.failed, new.lost, new.worst = old.rounds, old.failed, old.lost, old.worst
    new.resets, new.fitted, new.has_forgotten = list(old.resets), old.fitted, old.has_forgotten
    _carry_guards(old, new)
    for policy in new.policies:
        place = old.space.places.get(policy.knob.name or "action")
        policy.added_at = new.experience() if place is None else old.policies[place].added_at
    plays = old.plays(old.history.in_order())
    if len(plays.losses) < FIRST_REFIT:
        new.observed = new.logged = 0
        return
    moved, is_kept = _moved_plays(old, new, plays)
    if not is_kept.all():
        new.note_reset(
            f"{np.count_nonzero(~is_kept):,} rounds lay outside the new knobs or rules, so they were dropped"
        )
    new.history.extend(moved.take(is_kept).as_rows())
    new.reprice()
    # The joint model needs rounds like its own, and it is too coarse for knobs that now have many values.
    if isinstance(old.model, Joint) and isinstance(new.model, Joint):
        new.adopt(joint.start(Grid(new.space.knobs), old.model.seed))
    else:
        new.adopt(Chain(tuple(policy.start() for policy in new.policies)))
    if isinstance(new.model, Chain) and not (isinstance(old.model, Process) and new.is_short()):
        new.adopt(_following(old, new, moved))
    else:
        for _ in range(2):  # the second searches on from the first's candidates
            new.refit()


def _following(old: GuardedPlayer, new: GuardedPlayer, moved: Plays) -> Chain:
    """It plays the old policy, and explores as widely as the latest rounds did."""
    with one_quiet_thread():
        best = old.latest().greedy(old.policies, moved.contexts, old.unit_ranges, lambda place, ideals: ideals)
    ideals = [_moved(old, knob, best.clip(0, 1)) for knob in new.space.knobs]
    # Most of the joint model's rounds play its best setting, and refits on those alone would move the numbers blindly.
    is_joint = isinstance(old.model, Joint)
    spreads = moved.deviations if is_joint else np.abs(moved.actions - moved.antithetics) / 1.35
    first = found = refitting.following(new, moved, ideals, [*np.median(spreads[:, -(FIRST_REFIT**2) :], axis=1)])
    parts, kept = new.options.parts._replace(forgetting=False), new.plays(new.history.rows)
    for _ in range(1 if is_joint else _REFITS):
        found = refitting.refitted_chain(new, found.with_numbers(rows_at_trees=0), kept, parts)
    each = zip(new.policies, first.conditionals, found.conditionals, strict=True)
    return Chain(tuple(start if is_joint and not policy.size else fitted for policy, start, fitted in each))


def _carry_guards(old: GuardedPlayer, new: GuardedPlayer) -> None:
    limits = [[*old.limits].index(name) for name in new.limits if name in old.limits]
    rows, record = old.record.rows, old.record
    played = [_numbers(old, knob, rows[:, record.played].T) for knob in new.space.knobs]
    told = rows[:, record.told][:, [0, *(1 + place for place in limits)]]
    if record.size:
        whole = np.column_stack([rows[:, : record.told.start], told, *played, rows[:, record.context]])
        new.record = Record(len(played), len(limits), whole[~np.isinf(played).any(axis=0)])
        new.prices.prices, new.prices.units = old.prices.prices[limits], old.prices.units[limits]
    new.prices.observed, new.prices.rounds = new.observed, new.rounds
    if old.control and new.control:
        before, now = old.options.guards.default, new.options.guards.default
        if all(now[name] == before[name] for name in now.keys() & before.keys()) if new.space.names else now == before:
            new.control, new.gain = copy.deepcopy(old.control), copy.deepcopy(old.gain)
            new.control.least = new.options.guards.control


def _numbers(old: GuardedPlayer, knob: Knob, numbers: Floats) -> Floats:
    """A new knob's numbers for the old knobs', which are by knob and round. Infinity where it has none."""
    if not (former := old.space.by_name.get(knob.name or "action")):
        return np.full(numbers.shape[1], math.nan if knob.initial is None else knob.initial)
    place = old.space.places.get(knob.name or "action")
    own = np.zeros(numbers.shape[1]) if place is None else numbers[place]
    found, applies = np.full(len(own), math.nan), own == own
    try:
        known = knob.numbers(former.values(own[applies]), "values", True)
    except InputError:  # labels, where it now takes numbers
        known = found[applies]
    found[applies] = np.where(
        known == knob.snapped(known) if knob.levels is not None else known == known, known, math.inf
    )
    return found


def _moved(old: GuardedPlayer, knob: Knob, units: Floats) -> Any:
    """Points of the old knobs' unit ranges in a new knob's, and perhaps beyond it. None for a knob that is new."""
    if (place := old.space.places.get(knob.name or "action")) is None:
        return None
    former = old.space.knobs[place]
    if not (knob.labels or former.labels):
        with np.errstate(all="ignore"):
            return np.nan_to_num(knob.scale.all_to_unit(former.scale.all_from_unit(units[place])), nan=-1, neginf=-1)
    numbers = np.zeros(units.shape)
    numbers[place] = former.all_nearest(units[place])
    return knob.scale.all_to_unit(np.nan_to_num(_numbers(old, knob, numbers), posinf=knob.range[0]))


def _moved_plays(old: GuardedPlayer, new: GuardedPlayer, plays: Plays) -> tuple[Plays, np.ndarray]:
    played = np.array([knob.all_nearest(own) for knob, own in zip(old.space.knobs, plays.actions, strict=True)])
    is_kept, parts = np.ones(len(plays.losses), bool), []
    if old.options.guards.rules != new.options.guards.rules:  # a draw that the old rules moved now means another action
        recorded = old.record.of_rounds(plays.numbers)[0][:, old.record.played].T
        is_kept = (np.isclose(recorded, played) | np.isnan(recorded)).all(axis=0)
    for knob in new.space.knobs:
        numbers, actions = _numbers(old, knob, played), _moved(old, knob, plays.actions)
        is_kept &= ~np.isinf(numbers)
        if actions is None:
            units = knob.scale.all_to_unit(np.nan_to_num(numbers, nan=knob.nearest(0.5, knob.range))).clip(0, 1)
            parts.append((units, units, np.zeros(len(units))))
            continue
        deviations = plays.deviations[old.space.places[knob.name or "action"]]
        if not knob.labels:
            ends = (_moved(old, knob, (plays.actions + side * plays.deviations).clip(0, 1)) for side in (1, -1))
            deviations = (np.abs(np.subtract(*ends)) / 2).clip(NARROWEST) * (deviations > 0)
        parts.append((actions.clip(0, 1), np.clip(_moved(old, knob, plays.antithetics), 0, 1), deviations))
    actions, antithetics, deviations = (np.array(own) for own in zip(*parts, strict=True))
    return plays._replace(actions=actions, antithetics=antithetics, deviations=deviations), is_kept
