"""A conformance check that every learner should pass, ours and yours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pbco_dist.base.spec import choose
from pbco_dist.base.streams import Key
from pbco_dist.learners.batched import BatchRng, is_batched, read_metrics
from pbco_dist.learners.catalogue import ALGORITHMS, PEERS
from pbco_dist.library.making import build_learner
from pbco_dist.problem.action_sets import Ball, sample_ball
from pbco_dist.problem.losses import Absolute, Range
from pbco_dist.problem.models import Linear
from pbco_dist.problem.setting import Setting

_ROUNDS = 120


def check_learner(learner: type | str, **options: Any) -> None:
    """Raise AssertionError, naming the rule, if a learner would misbehave in a sweep.

    Args:
        learner: A class that is made as `learner(setting, rng, **options)`, batched or not, or the name of one of ours.
        **options: Its keys.

    Examples:
        >>> check_learner("ogd", eta_scale=10)
    """

    def make(d: int = 3, horizon: int = _ROUNDS, action_range: Range = (-1.0, 1.0), games: range = range(1)) -> Any:
        setting = Setting.derive(d, horizon, Ball().region(d, 1.0), Linear(), Absolute(), action_range=action_range)
        if isinstance(learner, str):
            return build_learner(
                choose("learner", ALGORITHMS | PEERS, {**options, "name": learner}), setting, Key(0, 0)
            )
        if is_batched(learner):
            rng = BatchRng([Key(0, game).stream("learner") for game in games])
            return learner(replace(setting, instances=len(games)), rng, **options)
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
    if not isinstance(learner, str) and is_batched(learner):
        rules["plays each game as it would alone"] = lambda: _check_apart(lambda games: make(games=games))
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
) -> list[Any]:
    """A batched learner's contexts are by round and game, or by round alone if it has one game."""
    actions, waiting = [], []
    if is_batched(type(learner)) and contexts.ndim == 2:
        contexts = contexts[:, None]
    for x in contexts:
        decision = learner.act(x.copy())
        action: Any = float(decision.action) if x.ndim == 1 else np.array(decision.action, float)
        if np.shape(action) != x.shape[:-1]:
            raise ValueError(f"its action has the shape {np.shape(action)}, and not {x.shape[:-1]}")
        if not bounds[0] <= np.min(action) <= np.max(action) <= bounds[1]:
            raise ValueError(f"it played {action}, outside {bounds}")
        actions.append(np.array(action).tolist())
        loss = abs(action - sum(bounds) / 2 - 0.5 * x.T[0]) + offset
        waiting.append((decision, loss))
        while len(actions) % batch == 0 and waiting:
            learner.observe(*waiting.pop())
    read_metrics(learner, len(contexts[0]) if contexts.ndim > 2 else 1)
    return actions


def _check_apart(make: Callable[[range], Any]) -> None:
    """Over few rounds, as rounding differs with the number of games, and learning can amplify that."""
    contexts = sample_ball(np.random.default_rng(1), 30 * 4, 3).reshape(30, 4, 3)
    alone = np.hstack([_play(make(range(game, game + 1)), contexts[:, game]) for game in range(4)])
    if not np.allclose(_play(make(range(4)), contexts), alone, atol=1e-6):
        raise ValueError("a game's actions depend on the other games, as through a mean or a norm over all of them")


def _require_same(first: list[float], second: list[float]) -> None:
    if first != second:
        raise ValueError("two runs played different actions")


def _check_copy(learner: Any, contexts: np.ndarray) -> None:
    import cloudpickle

    _play(learner, contexts)
    copy = cloudpickle.loads(cloudpickle.dumps(learner))
    _require_same(_play(learner, contexts), _play(copy, contexts))
