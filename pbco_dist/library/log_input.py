"""What `fit` and `evaluate` are given, checked and made into a log."""

from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats, Ints
from pbco_dist.library.calls import LARGEST_LOSS, as_number
from pbco_dist.logs.log import Log
from pbco_dist.problem.losses import Range
from pbco_dist.tables.frames import codes_of, rows_of


def as_log(rows: Floats, actions: Any, losses: Any, densities: Any, groups: Any) -> Log:
    played, told = column(actions, "actions"), column(losses, "losses")
    chances = None if densities is None else column(densities, "densities")
    log = Log(rows, played, told, chances, None if groups is None else _groups(groups))
    if len({len(own) for own in log if own is not None}) > 1 or not len(rows):
        counts = f"{len(rows):,} contexts, {len(played):,} actions and {len(told):,} losses"
        more = "".join(
            f", and {len(own):,} {name}" for name, own in zip(log._fields[3:], log[3:], strict=True) if own is not None
        )
        raise InputError(f"A log needs rounds, and as many of each part. This one has {counts}{more}.")
    advice = "finite. For a round that failed, give what that cost. Leave it out only if its loss was lost by chance"
    _require(told, np.abs(told) <= LARGEST_LOSS, "loss", advice)
    return log


def checked(log: Log, action_range: Range, failure_loss: float | None) -> Log:
    """A failure's loss counts as missing."""
    _require_within(log.actions, action_range, "action")
    if (chances := log.densities) is not None:
        _require(chances, ~(chances <= 0) & (chances != np.inf), "density", "above 0, or None")
        log = log._replace(densities=None if np.isnan(chances).all() else chances)
    if failure_loss is not None and not (log.losses < failure_loss).any():
        raise InputError(f"Every loss in the log is at least failure_loss={failure_loss:g}.")
    return log if failure_loss is None else log._replace(losses=np.where(log.losses < failure_loss, log.losses, np.nan))


def actions_of(policy: Any, contexts: Any, count: int, action_range: Range) -> Floats:
    """Of a number, a function of one context as it was given, or an action for each round."""
    if callable(policy):
        rows = [None] * count if contexts is None else rows_of(contexts)
        found = np.array([as_number(policy(row), "policy's action") for row in rows])
    else:
        found = column(policy, "policy's actions") if np.ndim(policy) else np.full(count, as_number(policy, "policy"))
    if len(found) != count:
        raise InputError(f"The policy has {len(found):,} actions, and the log {count:,} rounds.")
    _require_within(found, action_range, "policy's action")
    return found


def column(values: Any, name: str) -> Floats:
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} should be numbers: {error}.") from None
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(f"The {name} should be one number for each round, and have shape {array.shape}.")
    return array.ravel()


def _groups(values: Any) -> Ints:
    try:
        if not isinstance(values, str | bytes):
            return codes_of(values.to_pylist() if hasattr(values, "to_pylist") else values)
    except TypeError:
        pass
    raise InputError(f"The groups should be a label for each round, such as its day, and not {values!r:.60}.")


def _require_within(actions: Floats, action_range: Range, name: str) -> None:
    low, high = action_range
    _require(actions, (low <= actions) & (actions <= high), name, f"in the learner's range, [{low:g}, {high:g}]")


def _require(values: Floats, is_good: np.ndarray, name: str, wanted: str) -> None:
    for row in np.flatnonzero(~is_good)[:1]:
        raise InputError(f"Row {row} of the log has the {name} {values[row]}: it should be {wanted}.")
