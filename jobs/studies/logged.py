"""Simulated logs, whose truth is known: five problems, and three policies that could have played them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr

Array = np.ndarray
RANGE = (0.0, 100.0)


class Problem(NamedTuple):
    mean: Callable[[Array, Array], Array]  # the mean loss, by context and action
    outcome: Callable[[Array, Array, np.random.Generator], Array]
    default: float


def _ideal(x: Array) -> Array:
    return 25 + x[..., :3] @ np.array([30, 20, -10])


def _noisy(mean: Callable[[Array, Array], Array], noise: float, default: float) -> Problem:
    return Problem(mean, lambda x, a, rng: mean(x, a) + noise * rng.standard_normal(np.shape(a)), default)


def _sells(x: Array, price: Array) -> Array:
    return expit((_ideal(x) - price) / 5)


def _fails(x: Array, timeout: Array) -> Array:
    return ndtr((_ideal(x) - timeout) / 3)


PROBLEMS = {
    "distance": _noisy(lambda x, a: np.abs(a - _ideal(x)), 3, 45),
    "parabola on a slope": _noisy(lambda x, a: (a - _ideal(x)) ** 2 / 20 + 100 * x[..., 3], 5, 45),
    "curve": _noisy(lambda x, a: np.abs(a - 40 - 15 * np.sin(5 * x[..., 0]) - 20 * x[..., 1] * x[..., 2]), 3, 45),
    "price": Problem(
        lambda x, a: -a * _sells(x, a), lambda x, a, rng: -a * (rng.random(np.shape(a)) < _sells(x, a)), 35
    ),
    "timeout": Problem(
        lambda x, a: a + 100 * _fails(x, a), lambda x, a, rng: a + 100 * (rng.random(np.shape(a)) < _fails(x, a)), 60
    ),
}


def contexts(rng: np.random.Generator, count: int) -> Array:
    return rng.random((count, 4))


def _around(centres: Array, deviation: float, rng: np.random.Generator) -> tuple[Array, Array]:
    law = stats.truncnorm((RANGE[0] - centres) / deviation, (RANGE[1] - centres) / deviation, centres, deviation)
    actions = law.ppf(rng.random(len(centres)))
    return actions, law.pdf(actions)


POLICIES: dict[str, Callable[[Problem, Array, np.random.Generator], tuple[Array, Array]]] = {
    "uniform": lambda problem, x, rng: (rng.uniform(*RANGE, len(x)), np.full(len(x), 0.01)),
    "noisy default": lambda problem, x, rng: _around(np.full(len(x), problem.default), 12, rng),
    "noisy rule": lambda problem, x, rng: _around(problem.default - 12 + 24 * x[:, 0], 10, rng),
}


def log(problem: Problem, policy: str, rng: np.random.Generator, count: int) -> tuple[Array, Array, Array, Array]:
    x = contexts(rng, count)
    actions, densities = POLICIES[policy](problem, x, rng)
    return x, actions, problem.outcome(x, actions, rng), densities
