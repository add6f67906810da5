"""A table of measured losses, by context and setting. A *setting* is one value of each knob."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.knobs import Knob

_MOST_PAIRS = 50_000_000  # of a context and a setting
_RANDOM_SETTINGS = 20_000  # from which the loss of random play is estimated


class Measurements(NamedTuple):
    """A *cell* holds the repeats of one setting in one context."""

    contexts: Floats
    settings: KDTree  # those that were measured, as `points`
    cells: Ints  # by context and setting. Where that pair was not measured, the cell of the nearest setting that was.
    starts: Ints  # of each cell's losses, and their end
    losses: Floats
    means: Floats  # by cell
    outcomes: Floats  # beside each of the losses, for each limit

    @classmethod
    def of(
        cls, contexts: Floats, knobs: Sequence[Knob], numbers: Floats, losses: Floats, outcomes: Floats
    ) -> "Measurements":
        """The arrays are by row."""
        contexts, in_context = np.unique(contexts, axis=0, return_inverse=True)
        settings, in_setting = np.unique(numbers, axis=0, return_inverse=True)
        pairs, in_cell = np.unique(in_context * len(settings) + in_setting, return_inverse=True)
        if len(pairs) < 2 * len(contexts) or len(contexts) * len(settings) > _MOST_PAIRS:
            raise InputError(
                f"adversary.context: the table has {len(contexts):,} contexts and {len(settings):,} settings, and only "
                f"{len(pairs):,} pairs of them. Each context needs many of the settings. Name fewer context columns, "
                "or use `python -m pbco_dist.learn` if the table is a log."
            )
        # A tiny fixed shift breaks ties, so that they favour no side.
        places = points(knobs, settings)
        places += 1e-6 * np.random.default_rng(0).random(places.shape)
        cells = np.full((len(contexts), len(settings)), -1)
        cells.flat[pairs] = np.arange(len(pairs))
        for row in cells:
            if (is_missing := row < 0).any():
                row[is_missing] = row[~is_missing][KDTree(places[~is_missing]).query(places[is_missing], p=1)[1]]
        counts, in_order = np.bincount(in_cell), np.argsort(in_cell, kind="stable")
        starts, means = np.append(0, counts.cumsum()), np.bincount(in_cell, losses) / counts
        return cls(contexts, KDTree(places), cells, starts, losses[in_order], means, outcomes[in_order])

    def nearest(self, knobs: Sequence[Knob], numbers: Floats) -> Ints:
        """The measured setting that stands for each row of the knobs' numbers."""
        return self.settings.query(points(knobs, numbers), p=1)[1]

    def repeat(self, cell: int, luck: float) -> int:
        """The place of one of a cell's losses, by a uniform number."""
        start, end = self.starts[cell : cell + 2]
        return start + int(luck * (end - start))

    def references(self) -> tuple[Floats, Floats]:
        """By context: the loss of the best setting for all contexts, and that of its own best."""
        means = self.means[self.cells]
        return means[:, means.mean(axis=0).argmin()], means.min(axis=1)

    def least_outcomes(self) -> list[float]:
        """The least mean of each, with the best setting for it in each context."""
        means = np.add.reduceat(self.outcomes, self.starts[:-1]) / np.diff(self.starts)[:, None]
        return means[self.cells].min(axis=1).mean(axis=0).tolist()

    def random_loss(self, knobs: Sequence[Knob]) -> float:
        """The mean loss if each knob takes a random value."""
        rng = np.random.default_rng(0)
        numbers = np.column_stack([rng.choice(knob.numbers_in_order(), _RANDOM_SETTINGS) for knob in knobs])
        return float(self.means[self.cells].mean(axis=0)[self.nearest(knobs, numbers)].mean())


def points(knobs: Sequence[Knob], numbers: Floats) -> Floats:
    """The ends of a knob's range lie 1 apart, with its values at equal steps. So do any two labels."""
    parts = (
        np.eye(len(knob.labels))[values.astype(int)] / 2 if knob.labels else knob.scale.all_to_unit(values)
        for knob, values in zip(knobs, numbers.T, strict=True)
    )
    return np.column_stack([*parts])
