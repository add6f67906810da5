"""The model for a knob whose choices have no order: loss = baseline(x) + level(time) + effect(choice, x) + noise.

A choice is tried in inverse proportion to how much worse it seems than the best (Foster and Rakhlin, 2020).
"""

import math
from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto import baseline, change, compiled
from pbco_dist.learners.auto.compiled import Effects
from pbco_dist.learners.auto.distributions import ActionDistribution
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.method import ROWS_FOR_TREES, Parts, Setup, capped
from pbco_dist.regression import plain, trees
from pbco_dist.regression.design import Design, places_of, table_sums
from pbco_dist.regression.kernels import Knots
from pbco_dist.regression.shape import Spots

_BUDGET = 0.2  # with p parameters, n losses and noise of variance v, all other choices cost this times √(K·p·v/n)


class CategoricalModel(NamedTuple):
    effects: Effects
    baseline: Floats  # a table
    intercept: float = 0.0
    noise: float = 1.0  # its deviation
    temperature: float = math.inf  # a choice that seems worse by this much is tried about half as often as a tied one
    loss_origin: float = 0.0
    loss_unit: float = 0.0  # 0 until losses have differed
    rows: int = 0
    first_number: float = 0.0
    last_number: float = 0.0
    has_leapt: bool = False

    def rated(self, contexts: Floats) -> Floats:
        """By context and choice."""
        out = np.empty((len(contexts), len(self.effects.intercepts)))
        compiled.rate(self.effects, contexts, np.empty(len(self.baseline) + 1), out)
        return out

    def codes(self, actions: Floats) -> Ints:
        return np.floor(actions * (len(self.effects.intercepts) - 1) + 0.5).astype(np.int64)

    def greedy(self, contexts: Floats, excluded: tuple[int, ...] = ()) -> Floats:
        (rated := self.rated(contexts))[:, excluded] = math.inf
        return rated.argmin(axis=1) / (len(self.effects.intercepts) - 1)

    def effect(self, contexts: Floats, actions: Floats) -> Floats:
        return self.loss_unit * self.rated(contexts)[np.arange(len(actions)), self.codes(actions)]

    def regrets(self, contexts: Floats, actions: Floats) -> Floats:
        rated = self.loss_unit * self.rated(contexts)
        return rated[np.arange(len(actions)), self.codes(actions)] - rated.min(axis=1)

    def expect(self, contexts: Floats, actions: Floats) -> tuple[Floats, Floats]:
        shared = table_sums(self.baseline, places_of(self.effects.knots, contexts)) + self.intercept
        means = self.loss_origin + self.loss_unit * shared + self.effect(contexts, actions)
        return means, np.full(len(actions), self.loss_unit * self.noise)

    def restarted(self, number: float, widest: float) -> "CategoricalModel":
        return self._replace(temperature=math.inf, rows=0, loss_unit=0.0, first_number=number)


def start(size: int, favourite: int = 0) -> CategoricalModel:
    table, none = np.zeros((0, 2)), np.zeros(0, np.int64)
    intercepts = 1e-9 * (np.arange(size) != favourite)
    return CategoricalModel(
        Effects(Knots(table, none, none), np.zeros((size, 0, 2)), intercepts, trees.NO_FOREST), table
    )


def distribution(
    ratings: list[float], temperature: float, most: float, excluded: tuple[int, ...] = (), fewest: float = 0.0
) -> ActionDistribution:
    """All but the best choice get at most the chance `most` together, and within that each at least `fewest`."""
    for code in excluded:
        ratings[code] = math.inf
    least, size = min(ratings), len(ratings)
    probabilities = [
        min(max(1 / (size + size * (own - least) / temperature), fewest), most / (size - 1)) for own in ratings
    ]
    for code in excluded:
        probabilities[code] = 0.0
    probabilities[ratings.index(least)] += 1 - sum(probabilities)
    half = 0.5 / (size - 1)
    return ActionDistribution(0.5, 1.0, probabilities, 1.0, -half, 1 + half)


def refit(old: CategoricalModel, rounds: Rounds, is_label: Ints, parts: Parts, setup: Setup) -> CategoricalModel:
    losses, count, size = capped(rounds.losses), len(rounds.losses), len(old.effects.intercepts)
    if not np.ptp(losses) > 1e-150:
        return old._replace(temperature=math.inf, rows=count)
    origin = float(losses.mean())
    unit = float(np.abs(losses - origin).mean())
    losses, codes, design = (losses - origin) / unit, old.codes(rounds.actions), Design(rounds.contexts, is_label)
    weights, effects = np.ones(count) * setup.trust, old.effect(setup.former, rounds.actions) / unit

    # The time comes first, as a drifting level would be noise to the context's fit. It compares rounds of one choice.
    levels = baseline.by_time(losses - effects, weights, Spots(codes, np.zeros(count))) if parts.baseline else 0.0
    shared = plain.additive_fit(design, losses - levels - effects, weights)
    rest = losses - levels - shared.fitted

    tables, intercepts, freedom = np.zeros((size, *shared.table.shape)), np.full(size, np.nan), 0.0
    played = {code: np.flatnonzero(codes == code) for code in np.unique(codes).tolist()}
    for code, rows in played.items():
        found = plain.additive_fit(design.take(rows), rest[rows], weights[rows])
        tables[code], intercepts[code], effects[rows] = found.table, found.intercept, found.fitted
        freedom += found.freedom
    # What was never tried counts as all but as good as the usual choice: it is tried often, and never the greedy one.
    usual, is_untried = np.bincount(codes).argmax(), np.isnan(intercepts)
    tables[is_untried], intercepts[is_untried] = tables[usual], intercepts[usual] + 1e-9
    forest = trees.NO_FOREST
    if parts.trees and count >= ROWS_FOR_TREES and design.places.size:
        forest = trees.grow(
            np.column_stack([design.places, codes]), rest - effects, weights, trees.held_out(rounds.numbers)
        )
    new = CategoricalModel(
        Effects(design.knots, tables, intercepts, forest), shared.table, shared.intercept, loss_unit=1.0
    )

    rated = new.rated(rounds.contexts)
    residuals = rest - rated[np.arange(count), codes]
    noise = math.sqrt(np.average(residuals**2, weights=weights) / max(1 - freedom / count, 0.1))
    # Without noise it still explores, by the size of the gaps: a choice may have changed since it was last tried.
    stake = math.hypot(noise, float((rated.mean(axis=1) - rated.min(axis=1)).mean()) / 2)
    temperature = _BUDGET * stake * math.sqrt(size * (freedom + len(forest.roots)) / count) + 1e-300
    has_changed = parts.forgetting and any(
        change.has_drifted(
            design.take(rows), residuals[rows], weights[rows], int(np.searchsorted(rows, count * 3 // 4)), setup.bar
        )
        for rows in played.values()
    )
    first = max(old.first_number, float(rounds.numbers[count // 2 * has_changed]))
    return new._replace(noise=noise, temperature=temperature, loss_origin=origin, loss_unit=unit, rows=count)._replace(
        first_number=first, last_number=float(rounds.numbers[-1]), has_leapt=has_changed
    )
