"""The knobs as a grid. Each has a few *levels*, which are parts of its unit range. A *setting* has a level of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.knobs import Knob

MOST_LEVELS = 24  # a knob with more numbers has them in so many groups


def has_few_values(knob: Knob) -> bool:
    return knob.count <= MOST_LEVELS or bool(knob.labels)


class Axis(NamedTuple):
    edges: Floats
    centres: Floats
    is_ordered: bool
    is_exact: bool  # whether a level is one value

    @classmethod
    def of(cls, knob: Knob) -> "Axis":
        is_exact = has_few_values(knob)
        numbers = (
            knob.numbers_in_order() if is_exact else np.unique(knob.all_nearest(np.arange(MOST_LEVELS) / MOST_LEVELS))
        )
        edges = np.append(knob.cells(numbers)[0], 1.0)
        centres = knob.scale.all_to_unit(numbers) if is_exact else (edges[1:] + edges[:-1]) / 2
        return cls(edges, centres, not knob.labels, is_exact)

    def levels(self, units: Floats | float) -> Ints:
        return self.edges[1:-1].searchsorted(units, "right")


class Grid:
    """Settings are rows, with a column for each knob."""

    def __init__(self, knobs: Sequence[Knob]) -> None:
        self.axes = [Axis.of(knob) for knob in knobs]
        self.sizes = np.array([len(axis.centres) for axis in self.axes])
        self.is_ordered = np.array([axis.is_ordered for axis in self.axes])
        initials = (None if knob.initial is None else knob.scale.to_unit(knob.initial) for knob in knobs)
        self.initials = np.array(
            [-1 if unit is None else axis.levels(unit) for axis, unit in zip(self.axes, initials, strict=True)]
        )
        self._starts = np.cumsum(self.sizes) - self.sizes
        # Two levels of a knob may differ at all, or by their distance, or by its square, as in a smooth function.
        self.distances: list[tuple[slice, Floats]] = []
        self.shares = np.empty(0)  # of its knob, for each of the distances
        for axis, start in zip(self.axes, self._starts, strict=True):
            apart = np.abs(axis.centres[:, None] - axis.centres)
            kinds = [apart > 0, apart, apart**2] if axis.is_ordered and len(apart) > 2 else [apart > 0]
            self.distances += [(slice(start, start + len(apart)), kind / kind.mean()) for kind in kinds]
            self.shares = np.append(self.shares, [1 / len(kinds)] * len(kinds))

    def settings(self, actions: Floats) -> Ints:
        """Of actions in the unit range, by knob and round."""
        return np.column_stack([axis.levels(units) for axis, units in zip(self.axes, actions, strict=True)])

    def actions(self, settings: Ints) -> Floats:
        return np.array([axis.centres[levels] for axis, levels in zip(self.axes, settings.T, strict=True)])

    def indicators(self, settings: Ints) -> Floats:
        found = np.zeros((len(settings), self.sizes.sum()))
        np.put_along_axis(found, settings + self._starts, 1.0, axis=1)
        return found

    def correlations(self, rates: Floats, first: Ints, second: Ints) -> Floats:
        """They fall with each of the `distances`, at its rate. They are exactly 1 only for the same setting."""
        table = np.zeros((self.sizes.sum(),) * 2)
        for (place, apart), rate in zip(self.distances, rates, strict=True):
            table[place, place] -= rate * apart
        return np.exp(self.indicators(first) @ table @ self.indicators(second).T)

    def random(self, rng: np.random.Generator, count: int) -> Ints:
        return rng.integers(self.sizes, size=(count, len(self.sizes)))

    def changed(self, rng: np.random.Generator, settings: Ints) -> Ints:
        """Each with a knob or a few at another level, which for numbers is often the next one."""
        count, knobs = settings.shape
        is_changed = rng.random(settings.shape) < 0.7 / knobs
        is_changed[np.arange(count), rng.integers(knobs, size=count)] = True
        far = (settings + rng.integers(1, self.sizes, size=settings.shape)) % self.sizes
        near = (settings + rng.choice([-1, 1], settings.shape)).clip(0, self.sizes - 1)
        is_near = (rng.random(settings.shape) < 0.5) & self.is_ordered & (near != settings)
        return np.where(is_changed, np.where(is_near, near, far), settings)

    def near(self, settings: Ints, best: Ints, reach: float) -> Ints:
        """Numbers with an initial value stay within a level of the `best` settings, or that share of their range."""
        steps = np.where((self.initials >= 0) & self.is_ordered, np.maximum(min(reach, 1) * self.sizes, 1), self.sizes)
        return settings.clip(best.min(axis=0) - steps.astype(int), best.max(axis=0) + steps.astype(int))


def distinct(rows: np.ndarray) -> tuple[Ints, Ints]:
    """The first row of each kind, and each row's kind."""
    if not rows.shape[1]:
        return np.zeros(1, np.int64), np.zeros(len(rows), np.int64)
    packed = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    return np.unique(packed, return_index=True, return_inverse=True)[1:]
