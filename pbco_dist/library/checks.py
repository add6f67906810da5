"""A conformance check that every learner should pass, ours and yours."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pbco_dist.base.spec import choose
from pbco_dist.base.streams import Key
from pbco_dist.learners.catalogue import ALGORITHMS, PEERS
from pbco_dist.library.making import build_learner
from pbco_dist.problem.action_sets import Ball, sample_ball
from pbco_dist.problem.losses import Absolute
from pbco_dist.problem.models import Linear
from pbco_dist.problem.setting import Setting

_ROUNDS = 120


def check_learner(learner: type | str, **options: Any) -> None:
    """Raise AssertionError, naming the rule, if a learner would misbehave in a sweep.

    `learner` is a class that is made as `learner(setting, rng, **options)`, or the name of one of ours.

    >>> check_learner("ogd", eta_scale=10)
    """

    def make(d: int = 3, horizon: int = _ROUNDS, action_range: tuple[float, float] = (-1.0, 1.0)) -> Any:
        setting = Setting.derive(d, horizon, Ball().region(d, 1.0), Linear(), Absolute(), action_range=action_range)
        if isinstance(learner, str):
            return build_learner(
                choose("learner", ALGORITHMS | PEERS, {**options, "name": learner}), setting, Key(0, 0)
            )
        return learner(setting, Key(0, 0).stream("learner"), **options)

    contexts = sample_ball(np.random.default_rng(0), _ROUNDS, 3)
    rules: dict[str, Callable[[], Any]] = {
        "plays finite numbers within the action range": lambda: _play(make(), contexts),
        "respects an action range that is not ±1": lambda: _play(make(action_range=(10.0, 50.0)), contexts, (10, 50)),
        "takes d = 1": lambda: _play(make(d=1), contexts[:, :1]),
        "takes a horizon of 1": lambda: _play(make(horizon=1), contexts[:1]),
        "takes a context of zeros": lambda: _play(make(), contexts * (np.arange(_ROUNDS) % 3 > 0)[:, None]),
        "takes negative losses": lambda: _play(make(), contexts, offset=-2.0),
        "takes late feedback, out of order": lambda: _play(make(), contexts, batch=7),
        "draws only from its own rng": lambda: _require_same(_play(make(), contexts), _play(make(), contexts)),
        "continues exactly from a pickled copy": lambda: _check_copy(make(), contexts),
    }
    for rule, check in rules.items():
        try:
            check()
        except Exception as error:
            raise AssertionError(f"The learner breaks the rule '{rule}': {error!r}") from error


def _play(
    learner: Any,
    contexts: np.ndarray,
    bounds: tuple[float, float] = (-1, 1),
    offset: float = 0.0,
    batch: int = 1,
) -> list[float]:
    actions, waiting = [], []
    for x in contexts:
        decision = learner.act(x.copy())
        action = float(decision.action)
        if not bounds[0] <= action <= bounds[1]:
            raise ValueError(f"it played {action}, outside {bounds}")
        actions.append(action)
        waiting.append((decision, abs(action - sum(bounds) / 2 - 0.5 * x[0]) + offset))
        while len(actions) % batch == 0 and waiting:
            learner.observe(*waiting.pop())
    return actions


def _require_same(first: list[float], second: list[float]) -> None:
    if first != second:
        raise ValueError("two runs played different actions")


def _check_copy(learner: Any, contexts: np.ndarray) -> None:
    import cloudpickle

    _play(learner, contexts)
    copy = cloudpickle.loads(cloudpickle.dumps(learner))
    _require_same(_play(learner, contexts), _play(copy, contexts))
