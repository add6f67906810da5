"""The policy that played a log, as estimated from it: a centre and a spread for each round, and one law around them.

The centre follows the context, and also the time, if neighbouring rounds show that. Where most rounds follow a fixed
rule, the spread and the law are those of the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.offpolicy import dependence
from pbco_dist.regression import plain
from pbco_dist.regression.design import Design

_LEAST_SPREAD = 0.25  # of the mean one
_AS_GOOD = 1.5  # times the squared error of the fitted centres, for a guess to count as right
_STEPS, _REACH, _BLUR = 801, 10.0, 0.25  # the law's density is kept on a grid, in spreads, and smoothed over this
# A rule is sought if the median miss is below the first share of the deviation, and found if it falls below the second.
_PEAKED, _EXACT = 0.4, 0.04
_CLIPPED = 0.12  # if more rounds than this explore, a rule at an end of the range is taken for a cap on the draws


@dataclass(frozen=True)
class Behaviour:
    actions: Floats  # in the unit range
    centres: Floats
    spreads: Floats  # mean distances from the centre
    drift: Floats  # the part of the centres that follows the time
    explores: np.ndarray  # False for a round that followed the rule
    is_guessed: bool

    def take(self, rows: np.ndarray | slice) -> "Behaviour":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROUND})

    @property
    def misses(self) -> Floats:
        return self.actions - self.centres

    @cached_property
    def deviation(self) -> float:
        return float(np.sqrt(np.mean(self.misses[self.explores] ** 2))) if self.explores.any() else 0.0

    @cached_property
    def _draws(self) -> Floats:
        return np.sort((self.misses / self.spreads)[self.explores])

    def bound(self, share: float) -> Floats:
        """The action that so many of the exploring ones lie below, for each round."""
        return self.centres + self.spreads * np.quantile(self._draws, share)

    def chances(self, low: Floats, high: Floats) -> Floats:
        """Of an action between these, if the round explores."""
        first, last = (np.searchsorted(self._draws, (end - self.centres) / self.spreads) for end in (low, high))
        return (last - first) / len(self._draws)

    def heights(self, actions: Floats, rows: slice) -> Floats:
        """How many draws lie near each action. Within a round, that is in proportion to the density."""
        grid = np.linspace(-_REACH, _REACH, _STEPS)
        counts = np.diff(np.searchsorted(self._draws, grid[:, None] + [-_BLUR, _BLUR]))[:, 0]
        return np.interp((actions - self.centres[rows]) / self.spreads[rows], grid, counts)

    def densities(self) -> Floats:
        return (self.heights(self.actions, slice(None)) + 0.5) / (2 * _BLUR * self.spreads * len(self.actions))


_BY_ROUND = "actions", "centres", "spreads", "drift", "explores"


def estimate(design: Design, actions: Floats, units: Ints, guess: Floats | None, is_stepped: bool) -> Behaviour:
    """`guess` may be the centres, as when copies of a learner played the log."""
    explores, centres = np.ones(len(actions), bool), plain.additive_fit(design, actions).fitted
    is_guessed = guess is not None and bool(np.mean((actions - guess) ** 2) < _AS_GOOD * np.var(actions - centres))
    if guess is not None and is_guessed:
        centres = guess + plain.additive_fit(design, actions - guess).fitted
    else:
        centres = _with_trees(design, actions, centres, units)
        if not is_stepped and (found := _off_the_rule(design, actions, centres, units)) is not None:
            explores, centres = found, plain.additive_fit(design, actions, found).fitted
    drift, rows = np.zeros(len(actions)), np.flatnonzero(explores)
    drift[rows] = dependence.by_time((actions - centres)[rows], units[rows])
    sizes = np.abs(actions - centres - drift)
    spreads = np.maximum(plain.additive_fit(design, sizes, explores).fitted, _LEAST_SPREAD * sizes[rows].mean() + 1e-12)
    return Behaviour(actions, centres + drift, spreads, drift, explores, is_guessed)


def _with_trees(
    design: Design, actions: Floats, centres: Floats, units: Ints, used: np.ndarray | None = None
) -> Floats:
    inputs = np.column_stack([design.places, centres])
    return centres + plain.cross_fit(inputs, actions - centres, units, weights=used)[0]


def _off_the_rule(design: Design, actions: Floats, centres: Floats, units: Ints) -> np.ndarray | None:
    """The rounds that explore, if the others follow a rule exactly."""
    sizes = np.abs(actions - centres - np.median(actions - centres))
    if not np.median(sizes) < _PEAKED * (deviation := np.sqrt(np.mean(sizes**2))):
        return None
    for _ in range(3):
        follows = sizes <= 5 * np.median(sizes)
        sizes = np.abs(
            actions - _with_trees(design, actions, plain.additive_fit(design, actions, follows).fitted, units, follows)
        )
    explores = sizes > max(8 * np.median(sizes), _EXACT * deviation)
    if np.median(sizes) > _EXACT * deviation or not explores.any():
        return None
    if explores.mean() > _CLIPPED and np.isin(actions[~explores], (actions.min(), actions.max())).mean() > 0.9:
        return None
    # Misses that the context foretells are faults of this fit, and no exploration.
    flags = explores.astype(float)
    foretold = _with_trees(design, flags, plain.additive_fit(design, flags).fitted, units)
    return explores if np.var(flags - foretold) > 0.85 * flags.var() else None
