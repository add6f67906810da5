"""How alike the losses of two cells are, and the search for the parameters of that."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto.joint.cells import Cells
from pbco_dist.learners.auto.joint.grid import Grid, distinct

_EVALUATIONS = 12  # in one search, which starts where the last one ended
_MOST_FREEDOM = 10  # many repeats would settle the noise far more firmly than the rest, and so slow the search


class Parameters(NamedTuple):
    """All but the rates are variances."""

    rates: Floats
    levels: Floats  # of each feature's part in the level
    effects: Floats  # and of the settings' effects that it multiplies
    roughness: float  # the share of an effect that a setting has in common with no other
    own_level: float  # what a context adds beyond its features
    misfit: float  # what a cell adds
    noise: float


class Prior:
    """The parameters are log-normal. The more knobs or columns there are, the less each should matter."""

    def __init__(self, grid: Grid, groups: Ints, width: int) -> None:
        """`groups` has each feature's column, of `width`, or `width` itself for a frequent context."""
        self.grid, self.groups, self.count = grid, groups, width + 1
        share = -1 - math.log(max(width, 1))
        parts = (
            (np.log(0.5 * grid.shares / len(grid.sizes)), 1.25),
            (np.full(self.count, share), 2.0),
            (np.append(np.full(width, share), -2.0), 1.25),  # relative to the constant's effects, which come next
            ([0.0, -4.0], [2.0, 1.0]),
            ([-2.0, -4.0, -3.0], [2.5, 2.5, 3.0]),
        )
        self.centres, self.deviations = np.hstack([np.broadcast_arrays(*part) for part in parts])

    def at(self, scores: Floats) -> Parameters:
        """`scores` are in deviations of the prior."""
        values = np.exp(self.centres + self.deviations * scores)
        rates, levels, effects, rest = np.split(values, np.cumsum([len(self.grid.distances), self.count, self.count]))
        return Parameters(
            rates, np.append(1.0, levels[self.groups]), rest[0] * np.append(1.0, effects[self.groups]), *rest[1:]
        )


def similarity(grid: Grid, rates: Floats, roughness: float, first: Ints, second: Ints) -> Floats:
    found = grid.correlations(rates, first, second)
    return found + roughness * (found == 1)


class Terms(NamedTuple):
    """By cell and cell."""

    alike: Floats  # their settings
    effects: Floats
    same: Any  # their contexts, as a sparse array
    factor: Floats  # Cholesky's, of the whole covariance

    @classmethod
    def of(cls, grid: Grid, found: Parameters, cells: Cells) -> "Terms":
        firsts, codes = distinct(cells.settings)
        alike = similarity(grid, found.rates, found.roughness, *[cells.settings[firsts]] * 2)[codes][:, codes]
        effects = alike * ((cells.features * found.effects) @ cells.features.T)
        total, same = (
            effects + (cells.features * found.levels) @ cells.features.T,
            (cells.contexts @ cells.contexts.T).tocoo(),
        )
        total[same.row, same.col] += found.own_level * same.data
        total[np.diag_indices(len(total))] += found.misfit + found.noise / cells.counts + 1e-9 * total.diagonal()
        return cls(alike, effects, same, linalg.cholesky(total.T, lower=True, check_finite=False, overwrite_a=True))


def surprise(scores: Floats, prior: Prior, cells: Cells) -> tuple[float, Floats]:
    """Minus the log posterior density of the parameters, and its gradient."""
    found, grid = prior.at(scores), prior.grid
    alike, effects, same, factor = Terms.of(grid, found, cells)
    inverse = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    weights = inverse @ cells.means
    pulls, indicators = (inverse - np.outer(weights, weights)) / 2, grid.indicators(cells.settings)
    by_effects, unexplained = pulls * effects, cells.squares / found.noise
    by_levels = indicators.T @ by_effects @ indicators
    gradient = [
        -found.rates * [np.vdot(by_levels[place, place], apart) for place, apart in grid.distances],
        *(
            np.bincount(prior.groups, (sizes * ((pull @ cells.features) * cells.features).sum(axis=0))[1:], prior.count)
            for pull, sizes in ((pulls, found.levels), (pulls * alike, found.effects))
        ),
        by_effects.sum(),
        by_effects[alike > 1].sum() * found.roughness / (1 + found.roughness),
        found.own_level * pulls[same.row, same.col] @ same.data,
        found.misfit * np.trace(pulls),
        found.noise * (pulls.diagonal() / cells.counts).sum() + (cells.freedom - unexplained) / 2,
    ]
    value = cells.means @ weights + unexplained + cells.freedom * math.log(found.noise) + scores @ scores
    return value / 2 + np.log(factor.diagonal()).sum(), np.hstack(gradient) * prior.deviations + scores


def tuned(prior: Prior, cells: Cells, start: Floats) -> Floats:
    kept = min(cells.freedom, _MOST_FREEDOM)
    cells = cells._replace(squares=cells.squares * kept / max(cells.freedom, 1), freedom=kept)
    options: Any = {"jac": True, "bounds": [(-4, 4)] * len(start), "options": {"maxfun": _EVALUATIONS}}
    return optimize.minimize(surprise, start, (prior, cells), **options).x
