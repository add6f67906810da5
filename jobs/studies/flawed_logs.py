"""Logs that break an assumption, in the worlds of logged.py. Each kind gives a log and the truth for any policy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from logged import POLICIES, PROBLEMS, RANGE, Array, Problem, contexts, log

ROWS = 5000


class Flawed(NamedTuple):
    parts: list[Any]  # as `fit` takes them
    truth: Callable[[Any], float]  # the mean loss of a learner's greedy actions
    is_split: bool = True  # whether `evaluate` gets other rows than `fit`


def _truth(problem: Problem, rng: np.random.Generator, served: Callable[[Array], Any] = lambda x: x) -> Any:
    x = contexts(rng, 20_000)
    return lambda learner: float(problem.mean(x, learner.predict(served(x))).mean())


def _clean(problem: Problem, rng: np.random.Generator, rows: int = ROWS) -> tuple[Array, Array, Array, Array]:
    return log(problem, str(rng.choice([*POLICIES])), rng, rows)


def _by_time(course: Callable[[Array], Array]) -> Callable[[Problem, np.random.Generator], Flawed]:
    def flawed(problem: Problem, rng: np.random.Generator) -> Flawed:
        x, moves, sign = contexts(rng, ROWS), course(np.arange(ROWS) / ROWS), rng.choice([-1, 1])
        actions = rng.normal(problem.default + rng.uniform(4, 15) * moves, 8).clip(*RANGE)
        return Flawed([x, actions, problem.outcome(x, actions, rng) + 15 * sign * moves], _truth(problem, rng))

    return flawed


def days(problem: Problem, rng: np.random.Generator, is_shuffled: bool = False) -> Flawed:
    """Each day has one action and one shock. The last part names the days."""
    count = int(rng.choice([50, 100]))
    x, day = contexts(rng, ROWS), np.arange(ROWS) * count // ROWS
    day = rng.permutation(day) if is_shuffled else day
    actions = rng.normal(problem.default, 14, count).clip(*RANGE)[day]
    return Flawed(
        [x, actions, problem.outcome(x, actions, rng) + rng.normal(0, 8, count)[day], None, day], _truth(problem, rng)
    )


def _unnamed(found: Flawed) -> Flawed:
    return found._replace(parts=found.parts[:3])


def _duplicates(problem: Problem, rng: np.random.Generator) -> Flawed:
    rows = rng.integers(ROWS // 5, size=ROWS)
    return Flawed([own[rows] for own in _clean(problem, rng, ROWS // 5)[:3]], _truth(problem, rng))


def _same_rows(problem: Problem, rng: np.random.Generator) -> Flawed:
    return Flawed([*_clean(problem, rng, 1000)[:3]], _truth(problem, rng), is_split=False)


def _leak(
    column: Callable[[Array, Array, np.random.Generator], Array],
) -> Callable[[Problem, np.random.Generator], Flawed]:
    def flawed(problem: Problem, rng: np.random.Generator) -> Flawed:
        x, actions, losses, _ = _clean(problem, rng)
        served = _truth(problem, rng, lambda x: np.column_stack([x, np.full(len(x), np.nan)]))
        return Flawed([np.column_stack([x, column(actions, losses, rng)]), actions, losses], served)

    return flawed


def _failures(problem: Problem, rng: np.random.Generator) -> Flawed:
    """Rounds with a low action often report the code of a failure, which the learner is told is chance."""
    x, actions, losses, _ = _clean(problem, rng)
    fails = (actions < problem.default) & (losses >= np.median(losses)) & (rng.random(ROWS) < 0.8)
    return Flawed([x, actions, np.where(fails, 1e9, losses)], _truth(problem, rng))


def _levels(problem: Problem, rng: np.random.Generator) -> Flawed:
    """An action between two levels counts as the upper one, and costs more."""
    levels, x = np.linspace(20, 70, rng.choice([2, 3, 6])), contexts(rng, ROWS)
    actions, felt = (
        rng.choice(levels, ROWS),
        problem._replace(mean=lambda x, a: problem.mean(x, a) + 10 * ~np.isin(a, levels)),
    )
    return Flawed([x, actions, problem.outcome(x, actions, rng)], _truth(felt, rng))


def _rule(problem: Problem, rng: np.random.Generator) -> Flawed:
    x, rows = contexts(rng, 4 * ROWS), 4 * ROWS
    rule = problem.default + 10 * x[:, 0] + 8 * (x[:, 3] > 0.5)
    actions = np.where(rng.random(rows) < rng.uniform(0.03, 0.15), rng.uniform(*RANGE, rows), rule)
    return Flawed([x, actions, problem.outcome(x, actions, rng)], _truth(problem, rng))


def _labels(problem: Problem, rng: np.random.Generator) -> Flawed:
    """Only a label with 500 values tells the context, which the log's rule follows."""
    hidden, label = contexts(rng, 500), rng.integers(500, size=ROWS)
    rows, actions = [{"item": f"i{own}"} for own in range(500)], rng.normal(25 + 45 * hidden[label, 0], 4).clip(*RANGE)
    parts = [np.array(rows)[label], actions, problem.outcome(hidden[label], actions, rng)]
    return Flawed(parts, lambda learner: float(problem.mean(hidden, learner.predict(rows)).mean()))


def _densities(problem: Problem, rng: np.random.Generator) -> Flawed:
    x, actions, losses, densities = log(problem, "noisy rule", rng, ROWS)
    wrong = (100 * densities, np.ones(ROWS), 1 / densities, rng.permutation(densities))[rng.integers(4)]
    return Flawed([x, actions, losses, wrong], _truth(problem, rng))


KINDS: dict[str, Callable[[Problem, np.random.Generator], Flawed]] = {
    "a trend": _by_time(lambda t: 2 * t - 1),
    "seasons": _by_time(lambda t: np.sin(2 * np.pi * 25 * t)),
    "days": lambda problem, rng: _unnamed(days(problem, rng)),
    "hosts, in any order": lambda problem, rng: _unnamed(days(problem, rng, True)),
    "duplicates": _duplicates,
    "the rows of fit": _same_rows,
    "a column of the outcome": _leak(lambda actions, losses, rng: 1.0 * (losses >= np.quantile(losses, 0.7))),
    "a column of the action": _leak(lambda actions, losses, rng: actions - rng.normal(50, 5, len(actions))),
    "failures by action": _failures,
    "a few levels": _levels,
    "a rule": _rule,
    "many labels": _labels,
    "wrong densities": _densities,
}


def drawn(kind: Callable[[Problem, np.random.Generator], Flawed], seed: int) -> Flawed:
    return kind([*PROBLEMS.values()][seed % len(PROBLEMS)], np.random.default_rng(seed))
