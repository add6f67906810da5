"""Limits, by Lagrange's method. Each outcome gets a price, and the models see the loss plus the priced outcomes.

A price is 0 until its limit is broken. It rises while the outcome's mean is above the limit, and else falls.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbco_dist.core.jit import Floats

PACE, FEWEST_ROUNDS = 0.06, 12  # a price moves after this share of the rounds that the learner holds
# Prices in their natural unit, the loss's spread over the outcome's: the first one, and the range.
_FIRST, _LOWEST, _HIGHEST = 0.3, 1e-3, 1e3
_DOMINANT = 30.0  # from which the loss hardly counts
# The logarithm of a price moves by a gain times the excess, in units of the recent excesses. The gain grows while the
# price moves one way, and shrinks when it turns.
_GAINS, _GROWTH, _SHRINKAGE, _RECENT = (0.1, 0.7), 1.3, 0.5, 0.2
_GLARING = 3.0  # times the recent excesses


@dataclass
class Prices:
    limits: Floats
    prices: Floats
    gains: Floats
    moves: Floats  # the last ones
    units: Floats
    sizes: Floats  # of the recent excesses
    debts: Floats  # by how much the outcomes have lately exceeded their limits in all
    spent: Floats  # the same, since the prices last moved
    observed: int = 0  # when they last moved: the learner's own rounds, and all
    rounds: int = 0
    changed_at: int = 0  # in rounds

    @classmethod
    def of(cls, limits: Floats) -> "Prices":
        prices, moves, sizes, debts, spent = np.zeros((5, len(limits)))
        return cls(limits, prices, np.ones(len(limits)), moves, np.ones(len(limits)), sizes, debts, spent)

    def priced(self, told: Floats) -> Floats:
        """Its last axis has the loss and the outcomes."""
        return told[..., 0] + told[..., 1:] @ self.prices

    def add(self, outcomes: Sequence[float], priced_at: float, is_default: bool) -> None:
        """A round that was played under earlier prices says nothing of these, so their next move still waits."""
        if priced_at < self.changed_at:
            self.observed, self.rounds = self.observed + (not is_default), self.rounds + 1
        else:
            self.spent += np.subtract(outcomes, self.limits)

    @property
    def are_dominant(self) -> np.ndarray:
        return self.prices >= _DOMINANT * self.units

    def raised(self, which: np.ndarray, factor: float) -> Floats:
        return np.where(which, np.where(self.prices > 0, factor * self.prices, _FIRST * self.units), self.prices)

    def are_overdue(self, rounds: float) -> bool:
        """Whether a limit is broken by far more than chance gives in so many rounds."""
        return bool((self.spent > _GLARING * self.sizes * rounds).any())

    def follow(self, told: Floats, typical: Floats, is_new: np.ndarray, is_own: np.ndarray, span: float) -> bool:
        """From the latest rounds, in which not only the learner played. True if a price has changed.

        The limit is to hold for its own rounds, and for all together. An excess is made up for over `span` rounds.
        """
        luck = typical - typical.mean(axis=0)
        slopes = (luck * (told - told.mean(axis=0))).sum(axis=0) / ((luck**2).sum(axis=0) + 1e-300)
        even = told - luck * slopes.clip(0, 2)  # about 1, unless the contexts differ only by rounding
        spreads = _spreads(even)
        self.units, excess = spreads[0] / spreads[1:], even[:, 1:] - self.limits
        errors = np.maximum(excess[is_new].mean(axis=0), excess[is_new & is_own].mean(axis=0))
        count, self.spent = np.count_nonzero(is_new), np.zeros(len(errors))
        owed = self.debts * np.exp(-count / span) + count * errors
        self.debts = np.maximum(owed, -count * self.sizes) * (self.prices > 0)
        errors += self.debts / max(span, count)
        errors += (self.prices > 0) * 2 * spreads[1:] / np.sqrt(len(told))  # it aims two standard errors below
        self.sizes += (np.abs(errors) - self.sizes) * np.where(self.prices > 0, _RECENT, 1)
        self.gains = (self.gains * np.where(errors * self.moves < 0, _SHRINKAGE, _GROWTH)).clip(*_GAINS)
        self.gains[self.prices == 0] = _GAINS[1]
        self.moves = (self.gains * errors / (self.sizes + 1e-300)).clip(-1, 1)
        before, moved = self.prices, np.minimum(self.prices * np.exp(self.moves), _HIGHEST * self.units)
        self.prices = np.where(moved < _LOWEST * self.units, _FIRST * self.units * (errors > 0), moved)
        if has_changed := bool((before != self.prices).any()):
            self.changed_at = self.rounds
        return has_changed

    def solve(self, told: Floats, found: Floats) -> None:
        """For another policy's log. `found` is what some settings would be told: by context, setting and outcome."""
        spreads = _spreads(told)
        self.units = spreads[0] / spreads[1:]
        self.prices = _FIRST * self.units
        for step in range(200):
            best = found[np.arange(len(found)), self.priced(found).argmin(axis=1)]
            moves = np.sign(best[:, 1:].mean(axis=0) - self.limits) * 0.97**step
            self.prices = (self.prices * np.exp(moves)).clip(_LOWEST / 2 * self.units, _HIGHEST * self.units)
        self.prices *= self.prices >= _LOWEST * self.units


def _spreads(told: Floats) -> Floats:
    """Never 0."""
    spreads, sizes = np.abs(told - told.mean(axis=0)).mean(axis=0), np.abs(told).mean(axis=0)
    return np.where(spreads > 1e-9 * sizes, spreads, np.where(sizes > 0, sizes, 1.0))
