"""How the adaptive adversary answers a learner, as steps that the compiled referee can take itself."""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints, jit
from pbco_dist.core.vector import add_scaled


class Reaction(NamedTuple):
    strength: float
    rate: float
    low: float
    high: float
    policy: Floats  # a least-mean-squares fit of the learner's actions
    stretches: Ints  # see `_stretches`
    sums: Floats


def start(d: int, strength: float, rate: float, actions: tuple[float, float]) -> Reaction:
    return Reaction(
        strength, rate, float(actions[0]), float(actions[1]), np.zeros(d), np.array(_stretches(0, d)), np.zeros(64)
    )


def _stretches(first: int, stop: int) -> list[list[int]]:
    """NumPy's pairwise order of addition, which published results have: a range, then how many sums to merge."""
    if stop - first <= 128:
        return [[first, stop, 0]]
    middle = first + (stop - first) // 16 * 8
    found = _stretches(first, middle) + _stretches(middle, stop)
    found[-1][2] += 1
    return found


@jit
def _lane(policy: Floats, x: Floats, first: int, stop: int) -> float:
    total = 0.0
    for i in range(first, stop, 8):
        total += policy[i] * x[i]
    return total


@jit
def _expected(reaction: Reaction, x: Floats) -> float:
    policy, sums, depth = reaction.policy, reaction.sums, 0
    for row in range(reaction.stretches.shape[0]):
        first, stop = reaction.stretches[row, 0], reaction.stretches[row, 1]
        rest = stop - (stop - first) % 8
        for k in range(4):
            sums[-1 - k] = _lane(policy, x, first + 2 * k, rest) + _lane(policy, x, first + 2 * k + 1, rest)
        sums[depth] = (sums[-1] + sums[-2]) + (sums[-3] + sums[-4])
        for i in range(rest, stop):
            sums[depth] += policy[i] * x[i]
        for _ in range(reaction.stretches[row, 2]):
            depth -= 1
            sums[depth] += sums[depth + 1]
        depth += 1
    return sums[0]


@jit
def answer(reaction: Reaction, x: Floats, target: float, action: float) -> float:
    """The round's target, moved away from the action that was expected. Then learn from the one played."""
    expected = _expected(reaction, x)
    add_scaled(reaction.policy, reaction.rate * (action - expected), x)
    return (1 - reaction.strength) * target - reaction.strength * min(max(expected, reaction.low), reaction.high)


@jit
def answer_all(reaction: Reaction, contexts: Floats, targets: Floats, actions: Floats) -> None:
    """Replace each target by the answer to its round."""
    for i in range(targets.size):
        targets[i] = answer(reaction, contexts[i], targets[i], actions[i])
