"""What `fit` and `evaluate` do: from what they are given to a reviewed log, and on to a policy or an estimate."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from pbco_dist.core.choices import is_sequence
from pbco_dist.core.errors import InputError, warn_of_data
from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.protocol import LARGEST_LOSS
from pbco_dist.core.space import ActionSpace
from pbco_dist.core.values import as_column
from pbco_dist.features.frames import as_dict, codes_of, is_frame, is_row, named_columns, rows_of
from pbco_dist.learners.auto import logs
from pbco_dist.learners.auto.playing import AutoPlayer
from pbco_dist.offpolicy import evaluation, seen
from pbco_dist.offpolicy.estimate import Estimate
from pbco_dist.offpolicy.log import Log
from pbco_dist.offpolicy.review import Review, review
from pbco_dist.serving.contexts import Contexts


def reviewed(player: AutoPlayer, reader: Contexts, contexts: Any, *rounds: Any) -> Review:
    """Of the arguments of `fit`. A log that is already reviewed, as the `learn` command's is, stays as it is."""
    if isinstance(contexts, Review):
        return contexts
    actions, losses, densities, groups = rounds
    played, told = played_numbers(actions, player.space), as_column(losses, "losses")
    contexts = reader.or_blank(contexts, len(played))
    chances = None if densities is None else as_column(densities, "densities")
    log = Log(reader.many(contexts, True), played, told, chances, None if groups is None else _groups(groups))
    if len({len(part) for part in log if part is not None}) > 1 or not len(played):
        counts = [f"{len(part):,} {name}" for name, part in log._asdict().items() if part is not None]
        listed = f"{', '.join(counts[:-1])} and {counts[-1]}"
        raise InputError(f"A log needs rounds, and as many of each part. This one has {listed}.")
    _require(told, told == told, "loss", _FINITE)
    return in_review(player, reader, log, reader.lumped(contexts))


_FINITE = "finite. For a round that failed, give what that cost. Leave it out only if its loss was lost by chance"


def in_review(
    player: AutoPlayer, reader: Contexts, log: Log, lumped: dict[str, Ints], times: np.ndarray | None = None
) -> Review:
    """A loss of NaN, or one that reports a failure, counts as missing. Without `times`, the rows are in order."""
    if (chances := log.densities) is not None:
        _require(chances, ~(chances <= 0) & (chances != np.inf), "density", "above 0, or None")
        log = log._replace(densities=None if np.isnan(chances).all() else chances)
    if (limit := player.failure_loss) is not None:
        if not (log.losses < limit).any():
            raise InputError(f"Every loss in the log is at least failure_loss={limit:g}.")
        log = log._replace(losses=np.where(log.losses < limit, log.losses, np.nan))
    _require(log.losses, ~(np.abs(log.losses) > LARGEST_LOSS), "loss", _FINITE)
    if times is None:
        times = np.arange(len(log.losses)) * (-1 if reader.is_newest_first(log.contexts) else 1)
    log = log.take(rows := np.argsort(times, kind="stable"))
    features = reader.features(log.contexts, {name: labels[rows] for name, labels in lumped.items()})
    return review(log, rows, player.space.knobs, features, logs.guesses(player, log))


def warn_of(found: Review) -> None:
    for text in found.concerns.values():
        warn_of_data(text)
    for view in found.knobs:
        if len(view.log.actions) > 1 and not np.ptp(view.log.actions):
            what = f"value{view.knob.of_name}" if view.knob.name else "action"
            warn_of_data(f"The log always played one {what}, so it says nothing of better ones.")


def estimate(found: Review, played: Floats, fitted: Ints | None) -> Estimate:
    """`fitted` is the policy's sample of the rows that it has learnt from, if it has one."""
    result = evaluation.evaluate(found, played, fitted is not None and seen.has_seen(fitted, found.log))
    for text in result.warnings:
        warn_of_data(text)
    return result


def played_numbers(actions: Any, space: ActionSpace, what: str = "actions") -> Floats:
    """By round and knob. Named knobs come as a table, a dict of columns or a list of dicts."""
    if space.names and is_frame(actions):
        actions = {name: column for name, column in named_columns(actions).items() if name in space.names}
    if space.names and not isinstance(actions, Mapping):
        if isinstance(actions, str | bytes) or not hasattr(actions, "__len__") or not all(map(is_row, actions)):
            raise InputError(f"The {what} should be a table or a list of dicts, with the knobs {space.names}.")
        rows, names = [row if type(row) is dict else as_dict(row) for row in actions], set(space.names)
        for place, row in ((place, row) for place, row in enumerate(rows) if row.keys() != names):
            space.require_names(row, f"row {place} of the {what}")
        actions = {name: [row[name] for row in rows] for name in names if all(name in row for row in rows)}
    return space.columns(actions, what)


def policy_numbers(policy: Any, contexts: Any, count: int, space: ActionSpace) -> Floats:
    """By round and knob. A policy is one action, a function of a context as it was given, or each round's action."""
    if callable(policy):
        policy = [policy(row) for row in ([None] * count if contexts is None else rows_of(contexts))]
    else:
        values = policy.values() if space.names and isinstance(policy, Mapping) else [policy]
        try:
            return np.tile(space.numbers(policy), (count, 1))
        except InputError as error:  # only now, as a choice may be a list
            if not all(is_sequence(value) or hasattr(value, "to_pylist") for value in values):
                raise InputError(str(error).replace("The ", "The policy's ", 1)) from None
    if len(found := played_numbers(policy, space, "policy's actions")) != count:
        raise InputError(f"The policy has {len(found):,} actions, and the log {count:,} rounds.")
    return found


def _groups(values: Any) -> Ints:
    with contextlib.suppress(TypeError):
        if not isinstance(values, str | bytes):
            return codes_of(values.to_pylist() if hasattr(values, "to_pylist") else values)
    raise InputError(f"The groups should be a label for each round, such as its day, and not {values!r:.60}.")


def _require(values: Floats, is_good: np.ndarray, name: str, wanted: str) -> None:
    for row in np.flatnonzero(~is_good)[:1]:
        raise InputError(f"Row {row} of the log has the {name} {values[row]}: it should be {wanted}.")
