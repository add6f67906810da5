"""Where losses are distances: the two targets that each round allows, and a step of expectation maximisation.

A round's target lies its distance below the action or above it. The density of targets around the ideal gives the
chance of each side, and those chances give a new ideal, spread and density.
"""

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import additive
from pbco_dist.learners.auto.additive import Additive
from pbco_dist.learners.auto.distance import FIRST_DENSITY, GRID, GRID_STEP, SLOPE_ERROR, Law
from pbco_dist.learners.auto.draft import Draft
from pbco_dist.learners.auto.ideal import INERTIA, Steps
from pbco_dist.learners.auto.noise_scale import LARGEST_SIZE

_LARGEST_LOG_WIDTH, _WIDTH_EVIDENCE = 3.0, 3.0  # the second in standard errors
_SMOOTHING, _SMOOTHED_ROWS = 0.3, 3000  # of the density, along the grid. With fewer rounds it is smoothed more.
_PRIOR_ROWS, _SYMMETRY = 0.2, 0.1  # pulls on the density: toward the first one, and toward its own mirror image
_BENDS = {1: 1.0, 2: 4.0}  # by power, in spreads: a target further away pulls no harder
_HASTE = 1.35  # the method's own steps fall short, and at twice their length it would swing
_STAKES = 0.5  # the power of the width by which an error in a wide context counts more than its precision says
_EXPLORATION, _AT_ROWS = 0.42, 1000  # the deviation in spreads, at so many rounds
_FALL = 0.2  # the power of the rounds by which both the deviation and the smoothing fall


class Targets:
    """The policy lies `shift` widths from the centre of the targets."""

    def __init__(self, draft: Draft, law: Law, shift: float) -> None:
        self._draft, self.law, self.shift, self._shifts = draft, law, shift, shift * draft.widths
        distances = law.distances(draft.rounds.losses)
        self._offsets = draft.rounds.actions - draft.ideals + self._shifts
        self._gaps = np.stack([self._offsets - distances, self._offsets + distances])
        chances = np.interp(np.arcsinh(self._gaps / self._spreads()), GRID, law.density)
        self._chances = chances / chances.sum(axis=0)

    def _spreads(self) -> Floats:
        return np.sqrt((self.law.spread * self._draft.widths) ** 2 + (SLOPE_ERROR * self._offsets) ** 2)

    def fit_spread(self, is_varying: bool) -> Additive:
        """Returns the model of the scale's logarithm."""
        draft, power = self._draft, self.law.power
        sizes = (self._chances * np.abs(self._gaps)).sum(axis=0) / self._spreads()
        current, mean, found = np.log(draft.widths), float(sizes.mean()) + 1e-9, additive.zero(draft.design)
        if is_varying:
            aims, ones = current + np.minimum(sizes / mean, LARGEST_SIZE) - 1, np.ones(draft.count)
            found = additive.fit(draft.design, aims, ones, current, curves=draft.has_curves, evidence=_WIDTH_EVIDENCE)
        middle = float(found.fitted.mean())
        logs = (found.fitted - middle).clip(-_LARGEST_LOG_WIDTH, _LARGEST_LOG_WIDTH)
        draft.widths, draft.scales, draft.stretch = np.exp(logs), np.exp(power * logs), 1 / power
        self.law = self.law._replace(spread=max(self.law.spread * mean * float(np.exp(middle)), 1e-9))
        return found._replace(
            table=power * found.table, intercept=power * (found.intercept - middle), fitted=power * logs
        )

    def fit_density(self) -> None:
        """Around the median or the mean of the targets, whichever the loss asks for."""
        count, gaps = self._draft.count, self._gaps / self._spreads()
        bins = ((np.arcsinh(gaps).clip(GRID[0], GRID[-1]) - GRID[0]) / GRID_STEP + 0.5).astype(np.int64)
        mass = np.bincount(bins.ravel(), self._chances.ravel(), len(GRID))
        median = np.sinh(np.interp(count / 2, np.cumsum(mass) - mass / 2, GRID))
        places = np.sinh(GRID) + (median if self.law.power == 1 else (self._chances * gaps).sum() / count)
        width = _SMOOTHING * max(1, (_SMOOTHED_ROWS / count) ** _FALL)
        window = np.exp(-(((np.arcsinh(places)[:, None] - GRID) / width) ** 2) / 2)
        density = window @ mass / window.sum(axis=1) / np.hypot(1, places) + _PRIOR_ROWS * FIRST_DENSITY
        self.law = self.law._replace(density=density ** (1 - _SYMMETRY) * density[::-1] ** _SYMMETRY)

    def steps(self) -> Steps:
        """Toward the centre of the targets, by Huber's regression."""
        spreads, chances = self._spreads(), self._chances
        gaps = self._gaps / spreads
        stiffness = 1 / np.sqrt(gaps**2 + _BENDS[self.law.power] ** 2)
        pulls = stiffness * gaps
        pull, weights = (chances * pulls).sum(axis=0), (chances * stiffness).sum(axis=0)
        # An action near the ideal hardly tells the side. With its full weight it would only hold the policy still.
        nearness = (3 * np.arcsinh(2 * np.abs(self._offsets) / spreads)).astype(np.int64)
        known, whole = (np.bincount(nearness, own) + 1 for own in (pull**2, (chances * pulls**2).sum(axis=0)))
        weights *= ((known / whole)[nearness] * (1 - INERTIA) + INERTIA) / _HASTE
        return Steps(spreads * pull / weights - self._shifts, weights * self._draft.widths**_STAKES / spreads**2)

    def deviation(self) -> float:
        return _EXPLORATION * (_AT_ROWS / self._draft.count) ** _FALL * self.law.spread
