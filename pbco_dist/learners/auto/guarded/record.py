"""The latest rounds as they happened. auto's `History` has them as its models see them, and may drop some."""

from collections.abc import Sequence

import numpy as np

from pbco_dist.core.decision import Decision
from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto.history import Rows

# A row goes on with the loss, each outcome, each knob's number, and the context.
NUMBER, SOURCE, DENSITY, PROBABILITY, RUN, OWN_NUMBER = _HEAD = range(6)
LEARNER, DEFAULT, LOG = range(3)  # who played


class Record(Rows):
    def __init__(self, knobs: int, limits: int, rows: Floats | None = None) -> None:
        self.told = slice(len(_HEAD), len(_HEAD) + 1 + limits)  # the loss, which is NaN for a failure, and the outcomes
        self.played = slice(self.told.stop, self.told.stop + knobs)
        self.context = slice(self.played.stop, None)
        super().__init__(np.empty((0, self.played.stop)) if rows is None else rows, self.played.stop)

    def add(
        self, number: int, source: int, made: Decision, told: Sequence[float], played: Sequence[float], x: Floats
    ) -> None:
        run = int(made.run, 16) if made.run else None
        self.append((number, source, made.density, made.probability, run, made.number, *told, *played), x)  # type: ignore[arg-type]

    def add_many(self, numbers: Floats, source: int, told: Floats, played: Floats, contexts: Floats) -> None:
        head = np.full((len(numbers), len(_HEAD)), np.nan)
        head[:, NUMBER], head[:, SOURCE] = numbers, source
        self.extend(np.hstack([head, told, played, contexts]))

    def of_rounds(self, numbers: Floats) -> tuple[Floats, np.ndarray]:
        """The rows with these numbers, and which of them it has."""
        order = np.argsort(own := self.rows[:, NUMBER])
        rows = order[np.searchsorted(own, numbers, sorter=order).clip(max=self.size - 1)]
        return self.rows[rows], own[rows] == numbers
