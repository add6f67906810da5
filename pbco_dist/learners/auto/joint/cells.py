"""From rounds to *cells*: the mean losses of one setting in one context, or in similar ones if there are too many."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto.baseline import BLOCK
from pbco_dist.learners.auto.change import CERTAIN
from pbco_dist.learners.auto.joint.grid import distinct

MOST_CELLS = 1200  # a refit's time grows with their cube
_KNEE = 0.3  # losses count by their ratios from about this quantile of their sizes on


class Warp(NamedTuple):
    """Large losses count by their logarithm, so a context's scale becomes a level, and a crash spoils no other fit."""

    knee: float = 1.0
    origin: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, losses: Floats) -> "Warp":
        return cls(float(np.quantile(np.abs(losses[losses != 0]), _KNEE)) / 2)

    def __call__(self, losses: Floats) -> Floats:
        return (np.arcsinh(losses / self.knee) - self.origin) / self.unit

    def undone(self, values: Floats) -> Floats:
        return self.knee * np.sinh((self.origin + self.unit * values).clip(-500, 500))

    def bias(self, groups: Ints, values: Floats, weights: Floats) -> Floats:
        """By group: the warp of its mean loss, less the mean of its warped losses. Rare large losses count in full."""
        totals = np.bincount(groups, weights)
        return (
            self(np.bincount(groups, weights * self.undone(values)) / totals)
            - np.bincount(groups, weights * values) / totals
        )


class Cells(NamedTuple):
    settings: Ints
    features: Floats
    contexts: sparse.csr_array  # by cell and distinct context: its share of the rounds
    means: Floats
    counts: Floats
    squares: float  # the sum of what the means leave unexplained, in cells of one context
    freedom: int  # of that sum

    @classmethod
    def of(cls, places: Ints, settings: Ints, contexts: Ints, features: Floats, values: Floats, warp: Warp) -> "Cells":
        """All arguments are by round. `places` has its cell, and `contexts` its kind of context."""
        counts, firsts = np.bincount(places).astype(float), np.unique(places, return_index=True)[1]
        averaging = sparse.diags_array(1 / counts) @ indicators(places).T
        means, is_pure = averaging @ values, np.bincount(places, contexts != contexts[firsts][places]) == 0
        within = (values - means[places]) * is_pure[places]
        means += warp.bias(places, means[places] + within, np.ones(len(places)))
        shares = sparse.csr_array(averaging @ indicators(contexts) * bool(contexts.any()))
        shares.eliminate_zeros()
        return cls(
            settings[firsts], averaging @ features, shares, means, counts, within @ within, int((counts - 1) @ is_pure)
        )

    def sample(self, most: int, rng: np.random.Generator) -> "Cells":
        """Of many contexts it takes whole ones, as a setting shows best beside another in the same context."""
        count = self.contexts.shape[1]
        order = self.contexts @ rng.random(count) * (count > most / 10) + 1e-6 * rng.random(len(self.means))
        rows = np.argsort(order)[:most]
        parts = self.settings[rows], self.features[rows], self.contexts[rows], self.means[rows], self.counts[rows]
        return Cells(*parts, self.squares, self.freedom)


def indicators(codes: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def places_of_rounds(settings: Ints, contexts: Ints, features: Floats, rng: np.random.Generator) -> Ints:
    """Each round's cell. The model is linear in the features, so a cell of several contexts has their mean ones."""
    if (exact := distinct(np.column_stack([settings, contexts]))[1]).max() < MOST_CELLS:
        return exact
    places = settings
    for _ in range(30):
        along, counts = features @ rng.standard_normal(features.shape[1]), np.bincount(places)
        is_above = along > (np.bincount(places, along) / counts)[places] + 1e-9
        divisible = np.flatnonzero(np.bincount(places, is_above))
        if not len(largest := divisible[np.argsort(-counts[divisible])[: MOST_CELLS - len(counts)]]):
            break
        places = np.unique(2 * places + (is_above & np.isin(places, largest)), return_inverse=True)[1]
    return places


def by_time(groups: Ints, values: Floats) -> tuple[Floats, Floats]:
    """Each round's level, which is 0 in the latest ones, and its residual. Only rounds of one group are compared."""
    blocks, counts = np.arange(len(values))[::-1] // BLOCK, np.bincount(groups)
    weights, levels = 1 - 1 / counts[groups], np.zeros(blocks[0] + 1)
    sizes = np.bincount(blocks, weights) + 1e-9
    for step in range(20):
        residuals = (rest := values - levels[blocks]) - (np.bincount(groups, rest) / counts)[groups]
        found, variance = levels + np.bincount(blocks, residuals) / sizes, residuals @ residuals / sizes.sum()
        excess = found**2 @ sizes - len(sizes) * variance
        if not step and excess <= CERTAIN * np.sqrt(2 * len(sizes)) * variance + 1e-12:
            break
        levels = found / (1 + variance / (sizes * max(excess, 1e-12) / sizes.sum()))
    return (levels - levels[0])[blocks], residuals


def has_drifted(groups: Ints, residuals: Floats, is_late: np.ndarray, bar: float) -> bool:
    """Whether the groups compare otherwise in the late rounds than in the others. Ranks keep freaks from deciding."""
    if not np.abs(residuals).max() > 1e-9:
        return False
    residuals = residuals.clip(*np.quantile(residuals, [0.05, 0.95]))
    counts, sums, squares = (
        np.array([np.bincount(groups[rows], part[rows], groups.max() + 1) for rows in (~is_late, is_late)])
        for part in (np.ones(len(groups)), residuals, residuals**2)
    )
    if np.count_nonzero(is_known := counts.min(axis=0) >= CERTAIN) < 2:
        return False
    counts, sums, squares = counts[:, is_known], sums[:, is_known], squares[:, is_known]
    variances = np.maximum(squares.sum(axis=0) / counts.sum(axis=0), residuals.var() + 1e-18) * (1 / counts).sum(axis=0)
    changes = np.diff(sums / counts, axis=0)[0]
    scores = (changes - np.average(changes, weights=1 / variances)) ** 2 / variances
    return bool(scores.sum() > len(scores) + bar * CERTAIN * np.sqrt(2 * len(scores)) + (bar * CERTAIN) ** 2)
