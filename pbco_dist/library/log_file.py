"""From a log in a file to a fitted learner, and an estimate of its loss on the rounds that it has not seen."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pbco_dist.base.errors import InputError, redact
from pbco_dist.base.streams import Key
from pbco_dist.learners.auto import Auto, logs
from pbco_dist.learners.auto.actions import Range
from pbco_dist.learners.auto.logs import Log
from pbco_dist.library.auto_learner import AutoLearner
from pbco_dist.library.contexts import Contexts
from pbco_dist.library.estimate import Estimate
from pbco_dist.library.evaluation import require_exploration
from pbco_dist.tables.dataset import Dataset, prepare
from pbco_dist.tables.raw import Request, find
from pbco_dist.tables.reader import UNREADABLE, read_table


@dataclass(frozen=True)
class Lesson:
    learner: AutoLearner
    fitted: int  # rounds
    held_out: Log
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


def read_log(path: str, request: Request, action: str, density: str | None, is_reward: bool) -> tuple[Dataset, Log]:
    """`request.target` is the column of the costs or rewards."""
    with _as_flags(path, "--reward" if is_reward else "--loss"):
        table = read_table(path, request)
        beside = [find(table.names, name, key) for key, name in (("action", action), ("density", density)) if name]
        if len({*beside, find(table.names, request.target, "target")} & table.columns.keys()) <= len(beside):
            raise InputError("The action, the loss and the density should be different columns, and none dropped.")
        dataset = prepare(table, request, beside)
    (contexts, told), (actions, *densities) = dataset.arrays, dataset.beside
    if missing := np.count_nonzero(np.isnan(actions)):
        raise InputError(f"{missing:,} row(s) have a loss and no {action!r}. Remove them, or fill them in.")
    chances = densities[0] if densities and not np.isnan(densities[0]).all() else None
    notes = (note.replace("adversary.", "--").replace("Playing", "Using") for note in dataset.notes)
    return replace(dataset, notes=tuple(notes)), Log(contexts, actions, -told if is_reward else told, chances)


def learn(dataset: Dataset, log: Log, algorithm: Auto, action_range: Range | None, share: float, seed: int) -> Lesson:
    """A random `share` of the rounds is held out."""
    if not np.ptp(log.actions):
        raise InputError(f"The log has no exploration: it always played {log.actions[0]:.6g}.")
    action_range = action_range or (float(log.actions.min()), float(log.actions.max()))
    algorithm.check(action_range, None)
    player = algorithm.player(action_range, Key(seed, 0))
    learner, notes = AutoLearner(player, contexts := Contexts(log.contexts.shape[1], dataset.encoder)), []
    log = learner.checked_log(*log)
    require_exploration(log.take(slice(-100_000, None)), player.actions, player.label_flags(log.contexts))
    if contexts.is_newest_first(log.contexts):
        log, notes = log.take(slice(None, None, -1)), ["The log has its newest row first, so it is read from its end."]
    is_held_out = Key(seed, 0).stream("split").random(len(log.losses)) < share
    learner.fit(*log.take(~is_held_out))
    fitted, held_out = int(np.count_nonzero(~is_held_out)), log.take(is_held_out)
    if fitted > (most := logs.most_rounds(log.contexts.shape[1])):
        notes, fitted = (
            [*notes, f"auto learns from the latest {most:,} rounds of a log, and leaves out the others."],
            most,
        )
    try:
        return Lesson(learner, fitted, held_out, learner.evaluate(*held_out), "", notes)
    except InputError as error:
        return Lesson(learner, fitted, held_out, None, str(error), notes)
