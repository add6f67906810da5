"""Any loss functions, one a round, as tables of their values. Between two knots a loss is taken as linear."""

import tempfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, entry, jit
from pbco_dist.core.losses import Range

LossFunction = Callable[[float], float]

GRID = 65
_ZOOMS = 14  # each halves the distance to the round's best action
_IN_MEMORY_BYTES = 1 << 26


class Curves(NamedTuple):
    """Each array is by round and then by knot, in rising order of action."""

    actions: Floats
    losses: Floats
    areas: Floats  # under the loss, from the first knot


def scratch(rows: int, columns: int) -> Floats:
    """In a temporary file if it is large."""
    if 8 * rows * columns <= _IN_MEMORY_BYTES:
        return np.zeros((rows, columns))
    with tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, np.float64, "w+", shape=(rows, columns)))


class Tabulator:
    def __init__(self, rounds: int, actions: Range, spare: int) -> None:
        """`spare` knots a round can be added later."""
        self._range, self._grid = actions, np.linspace(*actions, GRID)
        self._grid_list: list[float] = self._grid.tolist()
        self._takes_arrays = True
        self.used = GRID + 2 * _ZOOMS
        self.curves = Curves(*(scratch(rounds, self.used + spare) for _ in range(3)))

    def survey(self, t: int, loss: LossFunction) -> None:
        """A grid, and then ever closer knots around its least value, which also finds a cliff's edge."""
        values, (low, high) = self._on_grid(loss), self._range
        index = int(values.argmin())
        best, least, step = self._grid_list[index], float(values[index]), (high - low) / (GRID - 1)
        knots, losses = [], []
        for _ in range(_ZOOMS):
            step /= 2
            for action in (max(best - step, low), min(best + step, high)):
                value = float(loss(action))
                knots.append(action)
                losses.append(value)
                if value < least:
                    best, least = action, value
        self.curves.actions[t, :GRID], self.curves.actions[t, GRID : self.used] = self._grid, knots
        self.curves.losses[t, :GRID], self.curves.losses[t, GRID : self.used] = values, losses

    def _on_grid(self, loss: LossFunction) -> Floats:
        """A loss written with NumPy takes the whole grid at once. Two values show that it did so rightly."""
        if self._takes_arrays:
            try:
                values = np.asarray(loss(self._grid.copy()), np.float64)  # type: ignore[arg-type]
                probes = (GRID // 5, GRID - 1)
                if values.shape == (GRID,) and all(values[k] == loss(self._grid_list[k]) for k in probes):
                    return values
            except Exception:  # a real fault comes again below
                pass
            self._takes_arrays = False
        return np.array([float(loss(action)) for action in self._grid_list])

    def settle(self, added: int = 0) -> None:
        """Sort the knots, of which `added` more are now filled in."""
        self.used += added
        entry(_settle, self.curves, 0)(self.curves, self.used)

    def smoothed(self, actions: Floats, width: float) -> tuple[Floats, Floats]:
        """Each round's mean loss within `width` of its action, and the slope of that mean."""
        values, slopes = np.empty((2, len(actions)))
        arguments = (self.curves, self.used, actions, float(width), values, slopes)
        entry(_smooth, *arguments)(*arguments)
        return values, slopes

    def floor(self, slopes: Floats) -> float:
        """A lower bound on Σ min over a of (loss − slope·a). NaN unless every table is convex."""
        return entry(_floor, self.curves, 0, slopes)(self.curves, self.used, slopes)


@jit
def _settle(curves: Curves, used: int) -> None:
    for t in range(curves.actions.shape[0]):
        actions, losses, areas = curves.actions[t], curves.losses[t], curves.areas[t]
        for k in range(1, used):
            action, loss, place = actions[k], losses[k], k
            while place > 0 and actions[place - 1] > action:
                actions[place], losses[place] = actions[place - 1], losses[place - 1]
                place -= 1
            actions[place], losses[place] = action, loss
        for k in range(1, used):
            areas[k] = areas[k - 1] + (actions[k] - actions[k - 1]) * (losses[k] + losses[k - 1]) / 2


@jit
def _look_up(curves: Curves, t: int, used: int, action: float) -> tuple[float, float]:
    """The loss, and the area up to `action`. Outside the range an action counts as the nearest end."""
    actions, losses = curves.actions[t], curves.losses[t]
    left, right = 0, used - 1
    if not actions[left] < action < actions[right]:
        end = left if action <= actions[left] else right
        return losses[end], curves.areas[t, end] + losses[end] * (action - actions[end])
    while right - left > 1:
        middle = (left + right) // 2
        if actions[middle] <= action:
            left = middle
        else:
            right = middle
    beyond = action - actions[left]
    loss = losses[left] + (losses[right] - losses[left]) * beyond / (actions[right] - actions[left])
    return loss, curves.areas[t, left] + beyond * (losses[left] + loss) / 2


@jit
def _smooth(curves: Curves, used: int, actions: Floats, width: float, values: Floats, slopes: Floats) -> None:
    for t in range(actions.size):
        left, before = _look_up(curves, t, used, actions[t] - width)
        right, upto = _look_up(curves, t, used, actions[t] + width)
        values[t], slopes[t] = (upto - before) / (2 * width), (right - left) / (2 * width)


@jit
def _floor(curves: Curves, used: int, slopes: Floats) -> float:
    total = 0.0
    for t in range(slopes.size):
        actions, losses = curves.actions[t], curves.losses[t]
        span = actions[used - 1] - actions[0]
        rounding = 1e-13 * (abs(losses[0]) + abs(losses[used - 1]) + abs(losses[used // 2]))
        # A convex loss lies above each chord's extension, so the chords beside an interval bound it there.
        least, last, before, width_before, pending = np.inf, 0, np.nan, 1.0, np.inf
        for k in range(1, used):
            width = actions[k] - actions[last]
            if width < 1e-9 * span:
                continue
            chord = (losses[k] - losses[last]) / width - slopes[t]
            if chord < before - rounding * (1 / width + 1 / width_before):
                return np.nan
            here = losses[last] - slopes[t] * actions[last]
            if last:
                least = min(least, max(pending, here - max(chord, 0.0) * width_before))
            pending = here + min(before, 0.0) * width if last else -np.inf
            last, before, width_before = k, chord, width
        total += min(least, pending)
    return total
