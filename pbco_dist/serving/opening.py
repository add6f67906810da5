"""Making or opening the file of a shared learner."""

import os
from pathlib import Path
from typing import Any

from pbco_dist.core.errors import InputError
from pbco_dist.core.protocol import LARGEST_LOSS, Feedback
from pbco_dist.core.spec import Positive, Spec
from pbco_dist.serving import trainer
from pbco_dist.serving.journal import Journal
from pbco_dist.serving.learner import Learner, opened, parts_of
from pbco_dist.serving.making import make_learner
from pbco_dist.serving.shared import SharedLearner, started

_OF_KNOBS = {"actions", "action_range", "choices"}


class _Expiry(Spec):
    expire_after: Positive | None
    expired_loss: float | None


def open_learner(
    path: str | os.PathLike[str],
    *,
    start: Learner | None = None,
    expire_after: float | None = None,
    expired_loss: float | None = None,
    **options: Any,
) -> SharedLearner:
    """An auto learner in a file, which any process on this machine may use at the same time. It is made if it is new.

    Any process may act, and any may observe a decision by its `id`, once. Refits run in a thread of one of them.

    Args:
        path: The file, on a local disk.
        start: For a new file, a learner to go on from, such as one that was fitted to a log.
        expire_after: The seconds after which a decision without a loss is closed. The file keeps it: 3,600 at first.
        expired_loss: The loss that such a decision gets. The file keeps it. Without one, the decision is discarded.
        **options: Those of `make_learner` for auto. If the file exists, any that are given must agree with it.
    """
    expiry = _Expiry.parse({"expire_after": expire_after, "expired_loss": expired_loss})
    if start is not None and options:
        raise InputError(f"`start` has its own options: leave out {next(iter(options))}.")
    if abs(expiry.expired_loss or 0) > LARGEST_LOSS:
        raise InputError(f"expired_loss should be within ±{LARGEST_LOSS}.")
    options.pop("background", None)
    if (file := Path(path).resolve()).is_dir() or not file.parent.is_dir():
        raise InputError(f"{file} should be a file in a folder that exists.")
    journal = Journal(file)
    try:
        if not (file.exists() and journal.is_made()):
            if start is None and not options:
                raise InputError(f"{file} holds no learner. To make one, call open_learner with actions=...")
            started(journal, start or make_learner("auto", **options))
        learner = SharedLearner(journal)
    except BaseException:
        journal.close()
        raise
    try:
        _require_same(learner, start, options, file)
        if expiry.expire_after is not None:
            journal.set("expire_after", expiry.expire_after)
        if expiry.expired_loss is not None:  # its outcomes are unknown, so they count as just at their limits
            limits = [*parts_of(learner)[0].limits.values()]
            journal.set("expired", trainer.as_text(Feedback(expiry.expired_loss, None, limits)))
    except BaseException:
        learner.close()
        raise
    return learner


def _require_same(learner: SharedLearner, start: Learner | None, options: dict[str, Any], file: Path) -> None:
    """Only what was given is compared. A knob's `initial` does not matter once it has started."""
    stored = _settings(parts_of(learner)[0])
    if start is not None:
        with opened(start, "be shared") as (player, _):
            given = _settings(player)
    elif options.keys() & _OF_KNOBS:
        with_default = {"default": stored["default"]} if options.get("control") else {}
        given = _settings(parts_of(make_learner("auto", **with_default | options))[0])
        given = {key: value for key, value in given.items() if key in options or key == "knobs"}
    else:
        given = {
            key: tuple(value or ()) if key == "rules" else value for key, value in options.items() if key in stored
        }
    for key in (key for key, value in given.items() if value != stored[key]):
        raise InputError(
            f"{file} was made for other {key if key.endswith('s') else f'values of {key}'}: {stored[key]!r:.300}. "
            "It was left as it is. To change them, open it without options, and pass start=learner.with_actions(...) "
            "with a new path."
        )


def _settings(player: Any) -> dict[str, Any]:
    knobs = {name: {key: own for key, own in keys.items() if key != "initial"} for name, keys in player.options.knobs}
    return {"knobs": knobs, "failure_loss": player.failure_loss, **player.options.guards._asdict()}
