"""Rounds that some policy played, oldest first."""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints

FEWEST_ROWS = 100  # for an estimate, and for the checks of its assumptions
CERTAIN = 4.5  # standard errors. Each log gets many checks, and a clean one should pass them all.


class Log(NamedTuple):
    contexts: Floats
    actions: Floats  # by round and knob, or by round in one knob's view of the log
    losses: Floats  # NaN where none came
    densities: Floats | None = None  # NaN where an action has none
    groups: Ints | None = None  # rounds with the same number may depend on each other
    told: Floats | None = None  # with limits or failures, by round: the loss, or NaN for a failure, and each outcome

    def take(self, rows: np.ndarray | slice) -> "Log":
        return Log(*(None if own is None else np.ascontiguousarray(own[rows]) for own in self))  # type: ignore[arg-type]

    def of_knob(self, place: int) -> "Log":
        """The earlier knobs' values count as context, after its own columns."""
        contexts = np.column_stack([self.contexts, self.actions[:, :place]]) if place else self.contexts
        return self._replace(contexts=contexts, actions=np.ascontiguousarray(self.actions[:, place]))

    @property
    def units(self) -> Ints:
        """A number for each round, from 0 in the order of first appearance. Different ones are independent."""
        if self.groups is None:
            return np.arange(len(self.actions))
        _, firsts, codes = np.unique(self.groups, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[codes]


class Features(NamedTuple):
    """What the columns of the contexts are."""

    is_label: Ints
    places: dict[str, list[int]]  # by the name of the user's column
    lumped: dict[str, Ints]  # for a column with more labels than the contexts tell apart: each round's label
