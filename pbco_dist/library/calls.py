"""Checks of what a caller passes to any learner."""

from typing import Any

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.learners.decision import Decision
from pbco_dist.tables.frames import is_frame, is_row

LARGEST_LOSS = 1e100  # far beyond any real one, and small enough that squares do not overflow


def require_open(decision: Decision, book: Any) -> None:
    """`book` has the learner's `owner`, its `count` of decisions, and the numbers of the `open` ones."""
    if not isinstance(decision, Decision):
        raise InputError(f"Expected the Decision that act() returned, not a {type(decision).__name__}.")
    if decision.owner != book.owner and not decision.number <= book.inherited.get(decision.owner, -1):
        raise InputError("This decision was made by another learner.")
    if decision.number not in book.open:
        if decision.number > book.count:
            raise InputError(f"Decision {decision.number} was made after this learner was saved.")
        raise InputError(f"Decision {decision.number} was already observed or discarded.")


def as_number(value: Any, what: str) -> float:
    try:
        if not isinstance(value, str | bytes) and np.ndim(value) == 0:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"The {what} should be one number, not {value!r}.")


def checked_loss(loss: Any) -> float:
    number = as_number(loss, "loss")
    if not abs(number) <= LARGEST_LOSS:
        raise InputError(f"The loss is {number}: it should be finite, and within ±{LARGEST_LOSS}.")
    return number


def is_table(x: Any) -> bool:
    """Many contexts, and not one."""
    if isinstance(x, list | tuple):
        return bool(x) and (is_row(x[0]) or isinstance(x[0], list | tuple | np.ndarray))
    return is_frame(x) or (isinstance(x, np.ndarray) and x.ndim == (1 if x.dtype.names else 2))
