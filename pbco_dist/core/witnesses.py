"""A search for settings that keep some rules, and that reach as far in each knob as the rules allow.

Random settings alone would not do: one in 40,000 has eight knobs in order, and hardly any of those starts high.
"""

from collections.abc import Callable

import numpy as np

from pbco_dist.core.jit import Floats

Breaches = Callable[[Floats], np.ndarray]  # how many conditions each setting breaks

_RANDOM, _BETWEEN = 20_000, 32  # settings: at random, and on the line from the lowest to the highest
_MOVES, _MOST_STEPS, _PATIENCE = 64, 400, 12  # a climb tries so many moves in a step, and ends after so many idle steps
_NOTABLE = 1e-4  # of a range


def candidates(breaches: Breaches, given: Floats) -> tuple[Floats, Floats]:
    """The settings that were searched for, and random ones. All are by setting and knob, in the unit range.

    Most rules are easiest to keep at the ends of ranges, so the first half of the random ones lie there. The search
    may also start from `given` ones.
    """
    rng, knobs = np.random.default_rng(0), given.shape[1]
    units = rng.random((_RANDOM, knobs))
    units = np.where(rng.random(units.shape) < np.linspace(2, -2, _RANDOM)[:, None], units.round(), units)
    units[0], units[1], units[2 : 2 + len(given)] = 0, 1, given
    rising = np.vstack([np.full(knobs, 1 / knobs), np.eye(knobs)])
    goals = np.vstack([rising, -rising])
    scores = goals @ units.T - 2 * breaches(units)  # a breach outweighs any distance
    extremes = _climbed(breaches, units[scores.argmax(axis=1)], scores.max(axis=1), goals, rng)
    # A context often caps the knobs, and then needs settings at every height.
    return np.vstack([extremes, np.linspace(extremes[0], extremes[len(rising)], _BETWEEN)]), units


def _climbed(breaches: Breaches, units: Floats, scores: Floats, goals: Floats, rng: np.random.Generator) -> Floats:
    """Each setting first mends its breaches, and then goes as far as it can in the direction of its goal."""
    idle, best_possible = np.zeros(len(goals), int), goals.clip(0).sum(axis=1)
    for _ in range(_MOST_STEPS):
        is_open = ((idle < _PATIENCE) | (scores < best_possible - 1)) & (scores < best_possible - _NOTABLE)
        if not len(rows := np.flatnonzero(is_open)):
            break
        moved = _moves(units[rows], units, rng)
        found = (moved * goals[rows, None]).sum(axis=2) - 2 * breaches(np.vstack([*moved])).reshape(len(rows), -1)
        best = np.arange(len(rows)), found.argmax(axis=1)
        gains = found[best] - scores[rows]
        is_taken = gains >= 0  # a level move can make room for the next
        units[rows[is_taken]], scores[rows[is_taken]] = moved[best][is_taken], found[best][is_taken]
        idle[rows] = (idle[rows] + 1) * (gains < _NOTABLE)
    return units


def _moves(units: Floats, others: Floats, rng: np.random.Generator) -> Floats:
    """By setting and move. Some or all knobs go part of the way to another setting, or to a common point."""
    count, knobs = units.shape
    share, kind, point, pace = rng.random((4, count, _MOVES, 1))
    is_moved = rng.random((count, _MOVES, knobs)) < np.maximum(3 * share - 1.5, 1.5 / knobs)
    common = (3 * point - 1).clip(0, 1)
    targets = np.where(kind < 0.7, common, others[rng.integers(len(others), size=(count, _MOVES))])
    return units[:, None] + is_moved * pace**2 * (targets - units[:, None])
