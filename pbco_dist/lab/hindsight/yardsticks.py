"""Two yardsticks: the best fixed action, and the best action for each round."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.core.losses import Absolute, LinearLoss, Loss, Pinball, Range, Squared

_GOLDEN, _GOLDEN_STEPS = (math.sqrt(5) - 1) / 2, 45
_CANDIDATES, _GENERATIONS = 30, 70


def best_fixed_action(loss: Loss, chunks: Callable[[], Iterable[Floats]], actions: Range) -> float:
    """Each call of `chunks` is one pass over the targets."""
    sums, counts = zip(*((targets.sum(), len(targets)) for targets in chunks()), strict=True)
    if isinstance(loss, Squared):
        return float(np.clip(sum(sums) / sum(counts), *actions))
    if isinstance(loss, LinearLoss):
        return actions[int(sum(sums) > 0)]
    if isinstance(loss, Absolute | Pinball) and len(counts) == 1:
        rank = math.ceil(counts[0] * getattr(loss, "tau", 0.5)) - 1
        return float(np.clip(np.partition(next(iter(chunks())), rank)[rank], *actions))
    from scipy.optimize import minimize_scalar

    def total(action: float) -> float:
        return sum(loss.values(np.full(len(targets), action), targets).sum() for targets in chunks())

    found = minimize_scalar(total, bounds=actions, options={"xatol": 1e-9 * (actions[1] - actions[0])})
    return float(min([found.x, *actions], key=total))


def search(losses: Callable[[Floats], Floats], problems: int, size: int) -> Floats:
    """For many problems at once, the point of the unit cube with the least loss that differential evolution finds.

    `losses` takes points by problem, candidate and coordinate.
    """
    rng, rows = np.random.default_rng(0), np.arange(problems)
    values = losses(points := rng.random((problems, _CANDIDATES, size)))
    for generation in range(_GENERATIONS):
        first, second, third = (points[:, rng.permutation(_CANDIDATES)] for _ in range(3))
        starts = first if generation < _GENERATIONS / 2 else points[rows, values.argmin(axis=1), None]
        moved = (starts + rng.uniform(0.3, 0.9) * (second - third)).clip(0, 1)
        tried = losses(moved := np.where(rng.random((_CANDIDATES, size)) < 0.8, moved, points))
        is_better = tried < values
        points[is_better], values[is_better] = moved[is_better], tried[is_better]
    return points[rows, values.argmin(axis=1)]


def least_losses(loss: Loss, targets: Floats, actions: Range) -> Floats:
    """For each target, the loss of the best action in the range."""
    if loss.is_distance:
        return loss.values(targets.clip(*actions), targets)
    low, high = (np.full(len(targets), end) for end in actions)
    at_ends = np.minimum(loss.values(low, targets), loss.values(high, targets))
    if isinstance(loss, LinearLoss):
        return at_ends
    for _ in range(_GOLDEN_STEPS):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        rises = loss.values(left, targets) <= loss.values(right, targets)
        low, high = np.where(rises, low, left), np.where(rises, right, high)
    return np.minimum(at_ends, loss.values((low + high) / 2, targets))
