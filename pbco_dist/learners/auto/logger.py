"""The policy that played a log, as estimated from it: a centre and a spread by context, and one law around them."""

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import regression
from pbco_dist.learners.auto.design import Design

_LEAST_SPREAD = 0.25  # of the mean one
_AS_GOOD = 1.5  # times the squared error of the fitted centres, for a guess to count as right
_STEPS, _REACH, _BLUR = 801, 10.0, 0.25  # the law's density is kept on a grid, in spreads, and smoothed over this


class Logger:
    def __init__(self, design: Design, actions: Floats, guess: Floats | None = None, has_trees: bool = False) -> None:
        """`guess` may be the centres, as when copies of a learner played the log."""
        self.additive = regression.additive_fit(design, actions)
        self.centres = self.additive.fitted
        misfit = np.inf if guess is None else np.mean((actions - guess) ** 2)
        self.is_guessed = misfit < _AS_GOOD * np.var(actions - self.centres)
        if guess is not None and self.is_guessed:
            self.centres = guess + regression.additive_fit(design, actions - guess).fitted
        elif has_trees:
            inputs = np.column_stack([design.places, self.centres])
            self.centres = self.centres + regression.cross_fit(inputs, actions - self.centres)[0]
        sizes = np.abs(actions - self.centres)
        self.deviation = float(np.sqrt(np.mean(sizes**2)))
        self.spreads = np.maximum(regression.additive_fit(design, sizes).fitted, _LEAST_SPREAD * sizes.mean() + 1e-12)
        self._draws = np.sort((actions - self.centres) / self.spreads)
        self._grid = np.linspace(-_REACH, _REACH, _STEPS)
        self._heights = np.diff(np.searchsorted(self._draws, self._grid[:, None] + [-_BLUR, _BLUR]))[:, 0]

    def chances(self, low: Floats, high: Floats) -> Floats:
        """Of an action between these, in each context."""
        first, last = (np.searchsorted(self._draws, (end - self.centres) / self.spreads) for end in (low, high))
        return (last - first) / len(self._draws)

    def heights(self, actions: Floats, rows: slice) -> Floats:
        """In proportion to the density, within each of these contexts."""
        return np.interp((actions - self.centres[rows]) / self.spreads[rows], self._grid, self._heights)
