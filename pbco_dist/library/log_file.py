"""From a log in a file to a fitted learner, and an estimate of its loss on the rounds that it has not seen."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError, redact
from pbco_dist.base.jit import Floats, Ints
from pbco_dist.base.streams import Key
from pbco_dist.learners.auto import Auto, logs
from pbco_dist.learners.auto.player import Player
from pbco_dist.library import log_input
from pbco_dist.library.auto_learner import AutoLearner
from pbco_dist.library.contexts import Contexts
from pbco_dist.logs.estimate import Estimate
from pbco_dist.logs.evaluation import evaluate, require_exploration
from pbco_dist.logs.log import Log
from pbco_dist.logs.review import review
from pbco_dist.problem.actions import Range
from pbco_dist.problem.knobs import specify
from pbco_dist.tables.dataset import Dataset, prepare
from pbco_dist.tables.raw import Request, find, find_all
from pbco_dist.tables.reader import UNREADABLE, read_table
from pbco_dist.tables.values import fold

_REWARD_NAME = re.compile(
    r"(?!.*(loss|lost|cost|neg|miss)).*(revenue|reward|profit|sales|income|conversion|throughput|accuracy)"
)


@dataclass(frozen=True)
class Lesson:
    learner: AutoLearner
    fitted: int  # rounds
    held_out: int
    estimate: Estimate | None
    doubt: str  # why there is no estimate
    notes: list[str]


@contextmanager
def _as_flags(path: str, target_flag: str) -> Iterator[None]:
    """The reader's messages name config keys, and this command has flags."""
    try:
        yield
    except InputError as error:
        names = {"path": "LOG", "target": target_flag}
        flag = re.sub(r"adversary\.(\w+)", lambda key: names.get(key[1], f"--{key[1].replace('_', '-')}"), str(error))
        raise InputError(flag) from None
    except UNREADABLE as error:
        raise InputError(redact(f"Cannot read {path}: {' '.join(str(error).split())[:300]}")) from None


def read_log(
    path: str, request: Request, action: str | list[str], density: str | None, is_reward: bool, **roles: str | None
) -> tuple[Dataset, Log]:
    """`request.target` is the column of the costs or rewards. `roles` may name a `time` and a `group`.

    The log's actions have a column for each name in `action`, with codes where it holds labels.
    """
    names = [action] if isinstance(action, str) else action
    with _as_flags(path, "--reward" if is_reward else "--loss"):
        table = read_table(path, request)
        beside = [find(table.names, name, "action") for name in names]
        beside += [find(table.names, density, "density")] if density else []
        places = {key: find(table.names, name, key) for key, name in roles.items() if name}
        used = {*beside, *places.values(), find(table.names, request.target, "target")}
        if len(used - find_all(table.names, request.drop)) <= len(beside) + len({*places.values()}):
            raise InputError("The action, loss, density, time and group should be different columns, and none dropped.")
        dataset = prepare(table, request, beside, **places)
    (contexts, told), actions, densities = dataset.arrays, dataset.beside[: len(names)], dataset.beside[len(names) :]
    if density and dataset.labels[-1]:
        raise InputError(f"--density: {density!r} should hold numbers.")
    for values, name in (*zip(actions, names, strict=True), (dataset.times, roles.get("time"))):
        if missing := values is not None and np.count_nonzero(np.isnan(values)):
            raise InputError(f"{missing:,} row(s) have a loss and no {name!r}. Remove them, or fill them in.")
    notes = [note.replace("adversary.", "--").replace("Playing", "Using") for note in dataset.notes]
    if blank := np.count_nonzero(np.isnan(told)):
        notes.append(f"{blank:,} round(s) have no {request.target!r}. They are left out, if they were lost by chance.")
    if not is_reward and _REWARD_NAME.match(fold(request.target)) and np.nanmin(told) >= 0:
        notes.append(f"Warning: {request.target!r} sounds like a reward. If higher is better, pass it as --reward.")
    log = Log(
        contexts,
        np.column_stack(actions),
        -told if is_reward else told,
        densities[0] if densities else None,
        dataset.groups,
    )
    return replace(dataset, notes=tuple(notes)), log


def learn(dataset: Dataset, log: Log, player: Player, share: float, seed: int) -> Lesson:
    """A random `share` of the rounds, or of their groups, is held out."""
    contexts, notes = Contexts(log.contexts.shape[1], dataset.encoder), []
    log = log_input.checked(log, player.knobs, player.settings.failure_loss)
    rows: Any = slice(None) if dataset.times is None else np.argsort(dataset.times, kind="stable")
    if dataset.times is None and contexts.is_newest_first(log.contexts):
        rows, notes = slice(None, None, -1), ["The log has its newest row first, so it is read from its end."]
    features = contexts.features(log.contexts, {name: own[rows] for name, own in dataset.lumped.items()})
    found = review(log.take(rows), player.knobs.ordered, features)
    if "missing" in found.concerns:
        raise InputError(found.concerns["missing"])
    require_exploration(found)
    units, rng = found.log.units, Key(seed, 0).stream("split")
    is_held_out = (rng.random(len(units)) if found.log.groups is None else _by_group(units, rng)) < share
    fitted, learner = int(np.count_nonzero(~is_held_out)), AutoLearner(player, contexts)
    if fitted in (0, len(units)):
        raise InputError(f"The log has {units.max() + 1} group(s): too few to hold out a share of {share:g}.")
    learner.learn_from(found.take(~is_held_out))
    if fitted > (most := logs.most_rounds(log.contexts.shape[1])):
        fitted = most
        notes.append(f"auto learns from the latest {most:,} rounds of a log, and leaves out the others.")
    for knob, dial, view in zip(player.knobs.ordered, player.dials, found.knobs, strict=True):
        what = f"values of {knob.name!r}" if knob.name else "actions"
        if dial.levels and knob.actions.levels is None:
            notes.append(f"The log has only {len(dial.levels)} {what}, so the learner's best ones are among those.")
        if view.is_blind:
            notes.append(f"Warning: the log shows no exploration of {knob.name!r}, so it says little of better values.")
    held_out = found.take(is_held_out)
    try:
        estimate, doubt = evaluate(held_out, player.greedy(held_out.log.contexts)), ""
    except InputError as error:
        estimate, doubt = None, str(error)
    return Lesson(learner, fitted, len(held_out.log.losses), estimate, doubt, notes)


def one_knob(log: Log, algorithm: Auto, action_range: Range | None, seed: int) -> Player:
    if not np.ptp(log.actions):
        raise InputError(f"The log has no exploration: it always played {log.actions[0, 0]:.6g}.")
    played = np.append(log.actions, algorithm.choices or ())
    algorithm.check(action_range := action_range or (float(played.min()), float(played.max())), None)
    return algorithm.player(action_range, Key(seed, 0))


def named_knobs(dataset: Dataset, log: Log, algorithm: Auto, given: dict[str, Any], seed: int) -> tuple[Player, Log]:
    """`given` has each action column's specification, or None for what the log shows. The log gets the knobs' order."""
    specifications, columns = {}, {}
    for (name, own), values, labels in zip(given.items(), log.actions.T, dataset.labels, strict=False):
        if own is None and not np.ptp(values):
            raise InputError(f"The log has no exploration of {name!r}: it has one value. Take it out of --action.")
        shown = {"range": (values.min(), values.max()), "integer": not (values % 1).any()}
        specifications[name] = own if own is not None else {"choices": labels} if labels else shown
        choices = own.get("choices") or () if isinstance(own, dict) else ()
        spelt = {fold(str(choice)): choice for choice in choices} | {None: None, "": None} if labels and choices else {}
        labels = [label if label in choices else spelt.get(label and fold(str(label)), label) for label in labels]
        columns[name] = [labels[int(code)] for code in values] if labels else values
    player = algorithm.player((0.0, 1.0), Key(seed, 0), knobs=specify(specifications))
    return player, log._replace(actions=log_input.played(columns, player.knobs))


def _by_group(units: Ints, rng: np.random.Generator) -> Floats:
    """A uniform number for each round's group. They are evenly spaced, so that few groups are split as asked."""
    return ((rng.permutation(units.max() + 1) + 0.5) / (units.max() + 1))[units]
