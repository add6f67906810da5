"""A conformance check that every learner should pass, ours and yours."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from pbco_dist.core.action_sets import Ball, sample_ball
from pbco_dist.core.errors import InputError
from pbco_dist.core.losses import Absolute
from pbco_dist.core.models import Linear
from pbco_dist.core.protocol import Feedback, Player
from pbco_dist.core.scales import Range
from pbco_dist.core.setting import Setting
from pbco_dist.core.spec import choose
from pbco_dist.core.streams import Key
from pbco_dist.lab.baselines import LEARNERS
from pbco_dist.lab.custom.learner import CustomLearner
from pbco_dist.lab.custom.player import as_player
from pbco_dist.learners.algorithm import Algorithm
from pbco_dist.learners.engine import Engine

_ROUNDS, _SEVERAL = 120, 4


def check_learner(learner: type | str, **options: Any) -> None:
    """Raise AssertionError, naming the rule, if a learner would misbehave in a sweep.

    Args:
        learner: A class that is made as `learner(setting, rng, **options)`, batched or not, or the name of one of ours.
        **options: Its keys. A learner that plays several actions a round is checked with those too. To insist on
            that, pass their number as `m`.

    Examples:
        >>> check_learner("ogd", eta_scale=10)
    """
    is_own_key = not isinstance(learner, str) and "m" in inspect.signature(learner).parameters
    wanted = None if is_own_key else options.pop("m", None)
    if isinstance(learner, str):
        game = _Game(choose("learner", LEARNERS, {**options, "name": learner}))
    else:
        game = _Game(CustomLearner.model_construct(label=learner.__name__, target=learner, options=options, source=""))
    if isinstance(game.algorithm, CustomLearner) and game.algorithm.is_batched:
        warning = game.algorithm.why_not_batched(game.setting)
        game = replace(game, games=None if warning else range(1))
        _warn([warning] * bool(warning))
    sizes = [m for m in (1, _SEVERAL) if replace(game, m=m).can_begin()] or [1]
    for m in [wanted] if wanted else sizes:
        for rule, check in _rules(replace(game, m=m)).items():
            try:
                check()
            except Exception as error:
                raise AssertionError(
                    f"The learner breaks the rule '{rule}'{f' with m={m}' * (m > 1)}: {error!r}"
                ) from error


@dataclass(frozen=True)
class _Game:
    algorithm: Algorithm
    d: int = 3
    m: int = 1
    horizon: int = _ROUNDS
    action_range: Range = (-1.0, 1.0)
    games: range | None = None  # of a batched learner
    offset: float = 0.0  # of every loss
    lateness: int = 1  # losses come in groups of so many, the latest first
    has_zeros: bool = False  # whether every third context is all zeros

    @property
    def setting(self) -> Setting:
        region = Ball().region(self.m * self.d, 1.0)
        return Setting.derive(
            self.d, self.horizon, region, Linear(), Absolute(), action_range=self.action_range, m=self.m
        )

    def player(self) -> Player:
        algorithm, setting = self.algorithm, self.setting
        if self.m > 1 and not algorithm.takes_vectors:
            raise InputError(f"{algorithm.name} takes one action a round.")
        if isinstance(algorithm, CustomLearner) and self.games:
            return algorithm.build_batch(setting, [Key(0, game) for game in self.games])
        is_compiled = algorithm.plan(setting).start
        return (
            Engine(algorithm, setting, Key(0, 0))
            if is_compiled
            else as_player(algorithm.build(setting, Key(0, 0)), setting)
        )

    def can_begin(self) -> bool:
        """Whether its first round has m actions. Their range is a rule of its own."""
        try:
            self.play(rounds=1, is_strict=False)
        except Exception:
            return False
        return True

    def play(self, player: Player | None = None, rounds: int | None = None, is_strict: bool = True) -> list[Any]:
        player, count = player or self.player(), len(self.games) if self.games else None
        space = replace(self, action_range=self.action_range if is_strict else (-1e50, 1e50)).setting.space(count)
        by_game = [
            sample_ball(np.random.default_rng(game), rounds or self.horizon, self.d) for game in self.games or [0]
        ]
        actions, waiting = [], []
        for t, x in enumerate(np.stack(by_game, axis=1) if count else by_game[0], 1):
            x = x * (t % 3 != 1) if self.has_zeros else x
            action = space.refereed((decision := player.act(x.copy())).action)
            actions.append(np.array(action).tolist())
            errors = np.abs(np.transpose(action) - np.mean(self.action_range) - 0.5 * x.T[0])
            loss = (errors.mean(axis=0) if self.m > 1 else errors) + self.offset
            waiting.append((decision, Feedback(loss if count else float(loss))))
            while t % self.lateness == 0 and waiting:
                player.learn(*waiting.pop())
        player.metrics()
        _warn(player.warnings())
        return actions


def _rules(game: _Game) -> dict[str, Callable[[], Any]]:
    rules: dict[str, Callable[[], Any]] = {
        "plays finite numbers within the action range": game.play,
        "respects an action range that is not ±1": replace(game, action_range=(10.0, 50.0)).play,
        "takes d = 1": replace(game, d=1).play,
        "takes a horizon of 1": replace(game, horizon=1).play,
        "takes a context of zeros": replace(game, has_zeros=True).play,
        "takes negative losses": replace(game, offset=-2.0).play,
        "takes late feedback, out of order": replace(game, lateness=7).play,
        "draws only from its own rng": lambda: _require_same(game.play(), game.play()),
        "continues exactly from a pickled copy": lambda: _check_copy(game),
    }
    return rules | ({"plays each game as it would alone": lambda: _check_apart(game)} if game.games else {})


def _warn(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, stacklevel=1)


def _check_apart(game: _Game) -> None:
    """Over few rounds, as rounding differs with the number of games, and learning can amplify that."""
    alone = np.hstack([replace(game, games=range(own, own + 1)).play(rounds=30) for own in range(5)])
    if not np.allclose(replace(game, games=range(5)).play(rounds=30), alone, atol=1e-6):
        raise ValueError("a game's actions depend on the other games, as through a mean or a norm over all of them")


def _require_same(first: list[Any], second: list[Any]) -> None:
    if first != second:
        raise ValueError("two runs played different actions")


def _check_copy(game: _Game) -> None:
    game.play(player := game.player(), _ROUNDS // 2)
    if isinstance(player, Engine):  # a checkpoint holds its state, and no pickle
        (copy := game.player()).restore(cloudpickle.loads(cloudpickle.dumps(player.snapshot())))  # type: ignore[attr-defined]
    else:
        copy = cloudpickle.loads(cloudpickle.dumps(player))
    _require_same(game.play(player, _ROUNDS // 2), game.play(copy, _ROUNDS // 2))
