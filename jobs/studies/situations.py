"""Small simulations with a known mean loss, for the studies of auto. Actions and features lie from 0 to 1.

A learner is told one random outcome, and is scored on the mean loss of what it played.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from pbco_dist import make_learner

# Of the features, the action and the share of the game that has passed. Features are rows, so that x[0] is one.
Loss = Callable[[Any, Any, Any], Any]


@dataclass(frozen=True)
class Situation:
    features: int
    mean: Loss
    noise: float = 0.0  # the deviation of Gaussian noise
    outcome: Callable[[Any, Any, Any, float], Any] | None = None  # in place of the mean, given a uniform draw too
    options: dict[str, Any] = field(default_factory=dict)


def _dip(action: Any, centre: Any, width: float) -> Any:
    return np.exp(-(((action - centre) / width) ** 2))


def _ideal(x: Any) -> Any:
    return 0.3 + 0.35 * x[0] - 0.15 * x[1] + 0.1 * x[2]


def _tracking(ideal: Callable[[Any, Any], Any], features: int = 3) -> Situation:
    return Situation(features, lambda x, a, t: abs(a - ideal(x, t)), 0.02)


def _with_event(usual: Loss, chance: Loss, size: Loss) -> Situation:
    """The loss is `usual`, and `size` more if an event happens."""
    return Situation(
        3,
        lambda x, a, t: usual(x, a, t) + size(x, a, t) * chance(x, a, t),
        outcome=lambda x, a, t, luck: usual(x, a, t) + size(x, a, t) * (luck < chance(x, a, t)),
    )


def _selling(worth: Callable[[Any, Any], Any], interested: float = 1.0) -> Situation:
    return _with_event(
        lambda x, a, t: 0.0, lambda x, a, t: interested * expit((worth(x, t) - a) / 0.04), lambda x, a, t: -a
    )


def _distorted(change: Callable[[Any, Any, Any, float], Any]) -> Situation:
    """The distance to the ideal is told as change(x, distance, time, luck)."""
    return Situation(
        3, lambda x, a, t: abs(a - _ideal(x)), 0.02, lambda x, a, t, luck: change(x, abs(a - _ideal(x)), t, luck)
    )


LONG = {
    "line": _tracking(lambda x, t: _ideal(x)),
    "wave": _tracking(lambda x, t: 0.5 + 0.25 * np.sin(8 * x[0])),
    "interaction": _tracking(lambda x, t: 0.5 + 1.5 * (x[0] - 0.5) * (x[1] - 0.5)),
    "40 features": _tracking(lambda x, t: 0.5 + np.cos(np.arange(40)) @ (x - 0.5) / 12, 40),
    "drift": _tracking(lambda x, t: _ideal(x) + 0.3 * t * (1 - x[0])),
    "jump": _tracking(lambda x, t: np.where(t < 0.4, _ideal(x), 1 - _ideal(x))),
    "sales": _selling(lambda x, t: _ideal(x) + 0.1),
    "rare sales": _selling(lambda x, t: _ideal(x) + 0.1, 0.1),
    "sales that jump": _selling(lambda x, t: _ideal(x) + 0.3 * (t > 0.5)),
    "a poor group": _selling(lambda x, t: np.where(x[0] < 0.25, 0.3, 0.8)),
    "cliff": _with_event(lambda x, a, t: a, lambda x, a, t: ndtr((_ideal(x) - a) / 0.02), lambda x, a, t: 8.0),
    "acceptance": Situation(2, lambda x, a, t: 1.0 * (abs(a - np.where(x[0] < 0.5, 0.25, 0.7)) > 0.06)),
    "level by context": _distorted(lambda x, loss, t, luck: loss + 8 * x[1] ** 2),
    "level by time": _distorted(lambda x, loss, t, luck: loss + 0.1 * np.sin(50 * t)),
    "noise by context": _distorted(lambda x, loss, t, luck: loss + 0.01 * 100 ** x[1] * (luck - 0.5)),
    "far dip": Situation(0, lambda x, a, t: 1 - 0.6 * _dip(a, 0.58, 0.14) - _dip(a, 0.1, 0.05), 0.05),
    "dips by context": Situation(
        2, lambda x, a, t: 1 - (0.4 + 0.6 * x[1]) * _dip(a, 0.2, 0.09) - (1 - 0.6 * x[1]) * _dip(a, 0.7, 0.12), 0.05
    ),
    "dips that move": Situation(
        1, lambda x, a, t: 1 - 0.5 * _dip(a, 0.35 + 0.1 * x[0], 0.12) - _dip(a, 0.8 + 0.1 * x[0], 0.07), 0.05
    ),
}

# These informed the design of auto's model for short games.
SHORT_FOR_DESIGN = {
    "three dips": Situation(
        0, lambda x, a, t: -0.6 * _dip(a, 0.5, 0.1) - 0.7 * _dip(a, 0.8, 0.08) - _dip(a, 0.13, 0.06), 0.05
    ),
    "noisy bowl": Situation(0, lambda x, a, t: 3 * (a - 0.35) ** 2, 0.3),
    "best at the end": Situation(1, lambda x, a, t: (1 - a) * (0.5 + x[0]), 0.05),
    "soft cliff": Situation(1, lambda x, a, t: a + 2 * expit((0.3 + 0.3 * x[0] - a) / 0.03), 0.05),
    "revenue": Situation(2, lambda x, a, t: -a * expit((0.4 + 0.3 * x[0] - a) / 0.07), 0.03),
    "idle features": Situation(6, lambda x, a, t: 4 * (a - 0.3 - 0.4 * x[2]) ** 2, 0.05),
    "curved ideal": Situation(1, lambda x, a, t: abs(a - 0.5 - 0.3 * np.sin(6 * x[0])), 0.03),
    "ripples": Situation(0, lambda x, a, t: 2 * (a - 0.6) ** 2 + 0.15 * np.sin(25 * a), 0.05),
}

# These were first played after the design was fixed.
SHORT = {
    "threads": Situation(0, lambda x, a, t: 1 / (1 + 15 * a) + 0.6 * a**2, 0.02),
    "learning rate": Situation(0, lambda x, a, t: np.exp(-5 * a) + 2 * expit((a - 0.8) / 0.04), 0.05),
    "buffer by load": Situation(1, lambda x, a, t: 0.5 * a + np.exp(-6 * a / (0.5 + x[0])), 0.03),
    "two regimes": Situation(2, lambda x, a, t: 4 * (a - np.where(x[1] < 0.5, 0.3, 0.7)) ** 2, 0.1),
    "narrow dip on a slope": Situation(0, lambda x, a, t: 0.4 * a - 0.8 * _dip(a, 0.62, 0.05), 0.04),
    "dip that follows": Situation(2, lambda x, a, t: x[1] - _dip(a, 0.25 + 0.5 * x[0], 0.15), 0.05),
    "uneven distance": Situation(
        4, lambda x, a, t: np.maximum(3 * (0.3 + 0.4 * x[3] * x[0] - a), a - 0.3 - 0.4 * x[3] * x[0]), 0.05
    ),
    "margin": Situation(1, lambda x, a, t: (0.2 * x[0] - a) * np.exp(-4 * a), 0.01),
}


def play(situation: Situation, rounds: int, seed: int, make: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Rows of mean losses by round: of what was played, of the best fixed action, and of the best one for the round."""
    rng, times = np.random.default_rng(seed), np.arange(rounds) / rounds
    contexts, actions = rng.random((rounds, situation.features)), np.empty(rounds)
    luck, noise = rng.random(rounds), situation.noise * rng.standard_normal(rounds)
    learner = (make or _auto)(horizon=rounds, seed=seed, action_range=(0, 1), **situation.options, **options)
    for t, (x, time) in enumerate(zip(contexts, times, strict=True)):
        decision = learner.act(x)
        actions[t] = action = decision.action
        outcome = situation.outcome
        loss = outcome(x, action, time, luck[t]) if outcome else situation.mean(x, action, time)
        learner.observe(decision, float(loss + noise[t]))
    table = np.array([situation.mean(contexts.T, np.full(rounds, own), times) for own in np.linspace(0, 1, 401)])
    return np.array([situation.mean(contexts.T, actions, times), table[table.sum(axis=1).argmin()], table.min(axis=0)])


def _auto(**options: Any) -> Any:
    return make_learner("auto", **options)
