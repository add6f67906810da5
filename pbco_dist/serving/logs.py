"""What `fit` and `evaluate` do: from what they are given to a reviewed log, and on to a policy or an estimate."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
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
from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.learners.auto.joint.grid import has_few_values
from pbco_dist.offpolicy import comparison, evaluation, seen
from pbco_dist.offpolicy.estimate import Estimate
from pbco_dist.offpolicy.log import Log
from pbco_dist.offpolicy.review import Review, review
from pbco_dist.serving.contexts import Contexts

_FEWEST_DEFAULTS = 20  # rounds


def reviewed(player: GuardedPlayer, reader: Contexts, contexts: Any, *rounds: Any) -> Review:
    """Of the arguments of `fit`. A log that is already reviewed, as the `learn` command's is, stays as it is."""
    if isinstance(contexts, Review):
        return contexts
    actions, losses, densities, groups, outcomes, failed = rounds
    played, told = played_numbers(actions, player.space, may_lie_outside=True), as_column(losses, "losses")
    contexts = reader.or_blank(contexts, len(played))
    chances = None if densities is None else as_column(densities, "densities")
    log = Log(reader.many(contexts, True), played, told, chances, None if groups is None else _groups(groups))
    if len({len(part) for part in log if part is not None}) > 1 or not len(played):
        counts = [f"{len(part):,} {name}" for name, part in log._asdict().items() if part is not None]
        listed = f"{', '.join(counts[:-1])} and {counts[-1]}"
        raise InputError(f"A log needs rounds, and as many of each part. This one has {listed}.")
    has_failed = np.zeros(len(told), bool) if failed is None else _column(failed, "failures", len(told)) > 0
    _require(told, (told == told) | has_failed, "loss", _FINITE)
    if is_frame(outcomes):
        outcomes = named_columns(outcomes)
    elif isinstance(outcomes, list | tuple) and all(own is None or is_row(own) for own in outcomes):
        outcomes = {name: [None if own is None else own.get(name) for own in outcomes] for name in player.limits}
    for name in (name for name in player.limits if not isinstance(outcomes, Mapping) or name not in outcomes):
        raise InputError(f"The outcome {name!r} is missing. It has a limit, so pass outcomes={{{name!r}: column}}.")
    columns = {name: _column(outcomes[name], f"outcomes {name!r}", len(told)) for name in player.limits}
    return in_review(player, reader, with_outcomes(log, columns, has_failed), reader.lumped(contexts))


def _column(values: Any, what: str, count: int) -> Floats:
    if len(column := as_column(values, what)) != count:
        raise InputError(f"The log has {count:,} rounds, and {len(column):,} {what}.")
    return column


def with_outcomes(log: Log, outcomes: dict[str, Floats], has_failed: np.ndarray) -> Log:
    """A failure counts as the largest loss."""
    if not (outcomes or has_failed.any()):
        return log
    if has_failed.all():
        raise InputError("Every round of the log failed.")
    for name, values in outcomes.items():
        _require(
            values, has_failed | np.isnan(log.losses) | (np.abs(values) <= LARGEST_LOSS), f"outcome {name!r}", "finite"
        )
    told = np.where(has_failed[:, None], np.nan, np.column_stack([log.losses, *outcomes.values()]))
    return log._replace(losses=np.where(has_failed, np.nanmax(told[:, 0]), log.losses), told=told)


_FINITE = "finite. For a round that failed, give what that cost. Leave it out only if its loss was lost by chance"


def in_review(
    player: GuardedPlayer, reader: Contexts, log: Log, lumped: dict[str, Ints], times: np.ndarray | None = None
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
    rows, concerns = np.argsort(times, kind="stable"), {}
    if not (is_inside := ~np.isnan(log.actions.sum(axis=1))).all():
        names = [
            knob.of_name for knob, own in zip(player.space.knobs, log.actions.T, strict=True) if np.isnan(own).any()
        ]
        found = f"{np.count_nonzero(~is_inside):,} of the log's {len(rows):,} rounds have a value{' or'.join(names)} "
        found += "that lies outside the learner's range or choices"
        rows, log, concerns["outside"] = (
            rows[is_inside[rows]],
            log._replace(densities=None),
            f"{found}, and are left out.",
        )
    is_default = _are_of_the_default(player, log)[rows]
    defaults = log.take(rows[is_default & (log.losses == log.losses)[rows]]) if is_default.any() else None
    log = log.take(rows := rows[~is_default])
    features = reader.features(log.contexts, {name: labels[rows] for name, labels in lumped.items()})
    whole = review(log, rows, player.space.knobs, features, logs.guesses(player, log))
    return replace(whole, concerns=whole.concerns | concerns, defaults=defaults)


def _are_of_the_default(player: GuardedPlayer, log: Log) -> np.ndarray:
    """Rounds that no draw would have played, as a knob has too many values. None are, if they are few or all."""
    if not player.default or all(map(has_few_values, player.space.knobs)):
        return np.zeros(len(log.losses), bool)
    found: Any = (np.isclose(log.actions, player.default) | np.isnan(player.default)).all(axis=1)
    return found & (_FEWEST_DEFAULTS <= np.count_nonzero(found) < len(found))


def greedy(player: GuardedPlayer, reader: Contexts, found: Review) -> Floats:
    if not (player.book and player.book.keys):
        return player.greedy(found.log.contexts)
    columns = dict(reader.cells(found.log.contexts))
    rows = ({key: columns[key][row] for key in player.book.keys if key in columns} for row in range(len(found.rows)))
    return player.greedy(found.log.contexts, None, [*map(player.book.known, rows)])


def warn_of(found: Review) -> None:
    for text in found.concerns.values():
        warn_of_data(text)
    for view in found.knobs:
        if len(view.log.actions) > 1 and not np.ptp(view.log.actions):
            what = f"value{view.knob.of_name}" if view.knob.name else "action"
            warn_of_data(f"The log always played one {what}, so it says nothing of better ones.")


def estimate(player: GuardedPlayer, found: Review, played: Floats, fitted: Ints | None) -> Estimate:
    """`fitted` is the policy's sample of the rows that it has learnt from, if it has one."""
    played = np.where(played == played, played, found.log.actions.T)  # a knob that does not apply may have any value
    result = evaluation.evaluate(found, played, fitted is not None and seen.has_seen(fitted, found.log))
    if player.default:
        default = np.where(np.isnan(player.default), np.median(found.log.actions, axis=0), player.default)
        is_default = bool((np.isclose(played.T, player.default) | np.isnan(player.default)).all())
        result = comparison.with_default(result, found, default, is_default)
    if player.limits:
        result = comparison.with_limits(result, found, played, dict(player.limits))
    for text in result.warnings:
        warn_of_data(text)
    return result


def played_numbers(actions: Any, space: ActionSpace, what: str = "actions", may_lie_outside: bool = False) -> Floats:
    """By round and knob. Named knobs come as a table, a dict of columns or a list of dicts."""
    if space.names and is_frame(actions):
        actions = {name: column for name, column in named_columns(actions).items() if name in space.names}
    if space.names and not isinstance(actions, Mapping):
        if isinstance(actions, str | bytes) or not hasattr(actions, "__len__") or not all(map(is_row, actions)):
            raise InputError(f"The {what} should be a table or a list of dicts, with the knobs {space.names}.")
        rows, names = [row if type(row) is dict else as_dict(row) for row in actions], set(space.names)
        for place, row in ((place, row) for place, row in enumerate(rows) if row.keys() != names):
            space.require_names(row, f"row {place} of the {what}", optional=space.conditions)
        given = (name for name in names if name in space.conditions or all(name in row for row in rows))
        actions = {name: [row.get(name) for row in rows] for name in given}
    return space.columns(actions, what, may_lie_outside)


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
