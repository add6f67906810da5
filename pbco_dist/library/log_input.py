"""What `fit` and `evaluate` are given, checked and made into a log."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats, Ints
from pbco_dist.library.calls import LARGEST_LOSS, as_number
from pbco_dist.logs.log import Log
from pbco_dist.problem.knobs import Knob, Knobs
from pbco_dist.tables.frames import as_dict, codes_of, is_frame, is_row, named_columns, rows_of


def as_log(rows: Floats, played: Floats, losses: Any, densities: Any, groups: Any) -> Log:
    told = column(losses, "losses")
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


def checked(log: Log, knobs: Knobs, failure_loss: float | None) -> Log:
    """A failure's loss counts as missing."""
    _require_within(log.actions, knobs, "action")
    if (chances := log.densities) is not None:
        _require(chances, ~(chances <= 0) & (chances != np.inf), "density", "above 0, or None")
        log = log._replace(densities=None if np.isnan(chances).all() else chances)
    if failure_loss is not None and not (log.losses < failure_loss).any():
        raise InputError(f"Every loss in the log is at least failure_loss={failure_loss:g}.")
    return log if failure_loss is None else log._replace(losses=np.where(log.losses < failure_loss, log.losses, np.nan))


def played(actions: Any, knobs: Knobs, name: str = "actions") -> Floats:
    """By round and knob. Named knobs come as a table, a dict of columns or a list of dicts."""
    if not knobs.names:
        return column(actions, name)[:, None]
    if is_frame(actions):
        actions = {key: own for key, own in named_columns(actions).items() if key in knobs.names}
    if not isinstance(actions, Mapping):
        if isinstance(actions, str | bytes) or not hasattr(actions, "__len__") or not all(map(is_row, actions)):
            raise InputError(f"The {name} should be a table or a list of dicts, with the knobs {knobs.names}.")
        rows = [own if type(own) is dict else as_dict(own) for own in actions]
        for row, own in ((row, own) for row, own in enumerate(rows) if own.keys() != set(knobs.names)):
            knobs.require_names(own, f"row {row} of the {name}")
        actions = {key: [own[key] for own in rows] for key in knobs.names}
    knobs.require_names(actions, f"table of {name}")
    columns = [_numbers(knob, actions[knob.name], name) for knob in knobs.ordered]
    if len({*map(len, columns)}) > 1:
        raise InputError(f"The {name} should have as many values for each knob, and have {[*map(len, columns)]}.")
    return np.column_stack(columns)


def _numbers(knob: Knob, values: Any, name: str) -> Floats:
    if not knob.labels:
        return column(values, f"{name} of the knob {knob.name!r}")
    if isinstance(values, str | bytes) or not hasattr(values, "__len__"):
        raise InputError(f"The {name} of the knob {knob.name!r} should be one choice for each round.")
    labels = values.to_pylist() if hasattr(values, "to_pylist") else values
    return np.array([knob.number(None if own != own else own) for own in labels], float)  # pandas has NaN for None


def actions_of(policy: Any, contexts: Any, count: int, knobs: Knobs) -> Floats:
    """Of one action, a function of one context as it was given, or an action for each round."""
    if callable(policy):
        actions = [policy(row) for row in ([None] * count if contexts is None else rows_of(contexts))]
        policy = actions if knobs.names else [as_number(own, "policy's action") for own in actions]
    elif knobs.names and isinstance(policy, Mapping) and not any(map(np.ndim, policy.values())):
        policy = {name: [own] * count for name, own in policy.items()}
    elif not (knobs.names or np.ndim(policy)):
        policy = np.full(count, as_number(policy, "policy"))
    if len(found := played(policy, knobs, "policy's actions")) != count:
        raise InputError(f"The policy has {len(found):,} actions, and the log {count:,} rounds.")
    _require_within(found, knobs, "policy's action")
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


def _require_within(actions: Floats, knobs: Knobs, name: str) -> None:
    for knob, own, (low, high) in zip(knobs.ordered, actions.T, knobs.ranges, strict=True):
        whose = f"the range of the knob {knob.name!r}" if knob.name else "the learner's range"
        _require(own, (low <= own) & (own <= high), name, f"in {whose}, [{low:g}, {high:g}]")


def _require(values: Floats, is_good: np.ndarray, name: str, wanted: str) -> None:
    for row in np.flatnonzero(~is_good)[:1]:
        raise InputError(f"Row {row} of the log has the {name} {values[row]}: it should be {wanted}.")
