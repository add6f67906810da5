"""The work of the `learn` command: a learner is fitted to some rounds of a log, and judged on the others."""

import argparse
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pbco_dist.cli import knob_flags
from pbco_dist.cli.log_file import read_log, require_filled
from pbco_dist.core.choices import is_number, literal, values_of
from pbco_dist.core.errors import DataWarning, InputError
from pbco_dist.core.knob_keys import KEYS_OF_A_KNOB, Description, described, unnamed
from pbco_dist.core.streams import Key
from pbco_dist.learners.auto import Auto
from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.learners.auto.logs import most_rounds
from pbco_dist.offpolicy.estimate import Estimate
from pbco_dist.offpolicy.evaluation import require_exploration
from pbco_dist.offpolicy.review import Review
from pbco_dist.readers import vowpal_text
from pbco_dist.readers.raw import Request
from pbco_dist.serving.contexts import Contexts
from pbco_dist.serving.learner import Learner
from pbco_dist.serving.logs import in_review, with_outcomes


def read(given: argparse.Namespace) -> tuple[GuardedPlayer, Contexts, Review]:
    """A new learner's parts, and the log as it sees it."""
    names, auto = given.action or [vowpal_text.ACTION], Auto.parse({"failure_loss": given.failure_loss})
    knobs = knob_flags.given_knobs(given.knobs, names)
    one_knob = {key: value for key in KEYS_OF_A_KNOB if (value := getattr(given, key, None)) is not None}
    one_knob |= {"choices": [*map(literal, given.choices)]} if given.choices else {}
    described_by = {names[0]: one_knob, **knobs}
    worded = [name for name, keys in described_by.items() if not all(map(is_number, keys.get("choices", ())))]
    limits, default = knob_flags.given_limits(given.limit), knob_flags.parsed(given.default, "--default")
    request = Request(given.loss or given.reward or vowpal_text.COST)
    request = replace(request, **{field.name: getattr(given, field.name) for field in fields(Request)[1:]})
    try:
        dataset, log = read_log(
            given.log,
            replace(request, categories=(*request.categories, *worded)),
            names,
            given.density if given.action else vowpal_text.DENSITY,
            bool(given.reward),
            given.failure_loss is not None,
            [*limits],
            time=given.time,
            group=given.group,
        )
    except InputError as error:
        if vowpal_text.COST not in str(error) or given.action:
            raise
        raise InputError(f"{error} For a table, name its columns with --action, and --loss or --reward.") from None
    print(*dataset.notes, sep="\n", flush=True)

    columns: dict[str, Any] = {}
    for name, numbers, cells in zip(names, log.actions.T, dataset.labels, strict=False):
        values = cells if name in worded else values_of(cells, name in given.categories)
        columns[name] = [values[int(code)] if code == code else None for code in numbers] if cells else numbers
    whens = {
        name: when
        for name in names
        if "when" not in knobs.get(name, ()) and (when := knob_flags.when_of(name, columns, knobs))
    }
    for name, numbers in zip(names, log.actions.T, strict=True):
        require_filled(np.isnan(numbers) & (name not in whens and "when" not in knobs.get(name, ())), name)
    if len(log.actions) and not np.ptp(log.actions, axis=0).any():
        played = ", ".join(
            f"{column[0]:.6g}" if is_number(column[0]) else repr(column[0]) for column in columns.values()
        )
        raise InputError(f"The log has no exploration: it always played {played}.")
    description = _description(given, columns, knobs, one_knob, whens)
    player = auto.guarded(description, Key(given.seed, 0), default=default, limits=limits, rules=given.rule)
    actions = player.space.columns(columns if player.space.names else columns[names[0]], "actions", True)
    outcomes = dict(zip(limits, dataset.beside[len(names) :], strict=False))
    log = with_outcomes(log._replace(actions=actions), outcomes, np.zeros(len(actions), bool))
    contexts = Contexts(log.contexts.shape[1], dataset.encoder)
    if dataset.times is None and contexts.is_newest_first(log.contexts):
        print("The log has its newest row first, so it is read from its end.")
    found = in_review(player, contexts, log, dataset.lumped, dataset.times)
    if "missing" in found.concerns:
        raise InputError(found.concerns["missing"])
    require_exploration(found)
    return player, contexts, found


def _description(
    given: argparse.Namespace,
    columns: dict[str, Any],
    knobs: dict[str, Any],
    one_knob: dict[str, Any],
    whens: dict[str, Any],
) -> Description:
    first, *others = columns.values()
    if not (others or given.knobs or (isinstance(first, list) and not given.choices)):
        shown = None if given.choices else (first.min(), first.max())
        if not (given.choices or given.action_range or given.scale):
            one_knob = one_knob | knob_flags.scale_of(next(iter(columns)), first)
        return unnamed(given.action_range or shown, **one_knob)
    if given.action_range or one_knob.keys() - {"scale"} or given.scale == "log":
        raise InputError("With several knobs, or labels, give each knob's range, scale and steps in --knobs.")
    for name, column in columns.items():
        if name not in knobs and all(value == column[0] for value in column):
            print(f"The log has one value of {name!r}, so the learner keeps to it.")
    keys = {
        name: knobs.get(name) or knob_flags.shown_by(name, column, name in whens) for name, column in columns.items()
    }
    return described({name: own | ({"when": whens[name]} if name in whens else {}) for name, own in keys.items()})


def fit_and_judge(learner: Learner, player: GuardedPlayer, found: Review, share: float, seed: int) -> Estimate | str:
    """A random `share` of the rounds, or of their groups, is held out. Text says why there is no estimate."""
    units, rng = found.log.units, Key(seed, 0).stream("split")
    # Groups get evenly spaced numbers, so that few of them are split as asked.
    count = units.max() + 1
    is_held_out = (rng.random(count) if found.log.groups is None else (rng.permutation(count) + 0.5) / count)[
        units
    ] < share
    if is_held_out.all() or not is_held_out.any():
        raise InputError(f"The log has {count} group(s): too few to hold out a share of {share:g}.")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the estimate has them
        learner.fit(found.take(~is_held_out), None, None)
        fitted = np.count_nonzero(~is_held_out)
        if fitted > (most := most_rounds(found.log.contexts.shape[1])):
            print(f"auto learns from the latest {most:,} rounds of a log, and leaves out the others.")
        _print_limits(player, found)
        print(f"\nFitted to {min(fitted, most):,} rounds. On the other {np.count_nonzero(is_held_out):,}:")
        try:
            return learner.evaluate(found.take(is_held_out), None, None)
        except InputError as error:
            return str(error)


def _print_limits(player: GuardedPlayer, found: Review) -> None:
    for knob, policy, view in zip(player.space.knobs, player.policies, found.knobs, strict=True):
        what = f"values of {knob.name!r}" if knob.name else "actions"
        if policy.levels and knob.levels is None:
            print(f"The log has only {len(policy.levels)} {what}, so the learner's best ones are among those.")
        if view.is_blind:
            print(f"Warning: the log shows no exploration of {knob.name!r}, so it says little of better values.")
