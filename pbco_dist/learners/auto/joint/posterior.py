"""The joint model given its cells: mean effects, the settings worth playing, and draws of their effects' errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto.joint.cells import Cells, Warp, indicators
from pbco_dist.learners.auto.joint.covariance import Parameters, Terms, similarity
from pbco_dist.learners.auto.joint.grid import Grid, distinct

CANDIDATES, _DRAWS = 96, 24
_BROOD, _GENERATIONS, _OPTIMISM = 250, 3, 2.0  # of the search. The last is in standard deviations.


class Effects(NamedTuple):
    """What a setting adds to the warped loss, for each unit of each feature."""

    settings: Ints  # that were played
    rates: Floats
    roughness: float
    weights: Floats  # by those settings and by feature
    misfits: Floats  # the same, but of no use to any other setting

    def at(self, grid: Grid, settings: Ints) -> Floats:
        alike = similarity(grid, self.rates, self.roughness, settings, self.settings)
        return alike @ self.weights + (alike > 1) @ self.misfits


class Posterior:
    def __init__(self, grid: Grid, found: Parameters, cells: Cells, warp: Warp, frequent: int) -> None:
        """The last `frequent` features each stand for one context, whose cells' misfits are remembered."""
        self._grid, self._found, self._cells = grid, found, cells
        self._factor, (firsts, self._codes) = Terms.of(grid, found, cells).factor, distinct(cells.settings)
        self._is_own = np.arange(len(found.effects)) >= len(found.effects) - frequent
        # A setting's mean loss also counts the noise between its cells, where contexts do not repeat.
        noises, members = self._solve(cells.means) * found.noise / cells.counts, indicators(self._codes).T
        usual = (members @ (cells.counts * cells.means) / (members @ cells.counts))[self._codes]
        weights = self._solve(cells.means + warp.bias(self._codes, usual + noises, cells.counts)[self._codes])
        sums = members @ (cells.features * weights[:, None])
        parts = sums * found.effects, sums * found.misfit * self._is_own
        self.effects = Effects(cells.settings[firsts], found.rates, found.roughness, *parts)
        self.levels = (found.levels + found.own_level * self._is_own * bool(cells.contexts.nnz)) * sums.sum(axis=0)

    def _solve(self, values: Floats) -> Floats:
        return linalg.cho_solve((self._factor, True), values, check_finite=False)

    def _similarity(self, first: Ints, second: Ints) -> Floats:
        return similarity(self._grid, self._found.rates, self._found.roughness, first, second)

    def candidates(self, features: Floats, earlier: Ints, reach: float, rng: np.random.Generator) -> Ints:
        """Settings that are good in some of the contexts with these `features`, or that may be. They are bred."""
        grid, played, uncertainty = self._grid, self.effects.settings, self._uncertainty(features)
        means = self.effects.at(grid, played) @ features.T
        best, kept, means, deviations = played[means.argmin(axis=0)], played[:0], means[:0], np.zeros(0)
        is_small = grid.sizes.prod(dtype=float) <= _BROOD
        new = (
            np.array([*np.ndindex(*grid.sizes)])
            if is_small
            else np.vstack([played, earlier, grid.random(rng, _BROOD // 4)])
        )
        for _ in range(1 if is_small else 1 + _GENERATIONS):
            both = np.vstack([kept, grid.near(new, best, reach)])
            new = both[(firsts := distinct(both)[0])[firsts >= len(kept)]]
            kept, means = np.vstack([kept, new]), np.vstack([means, self.effects.at(grid, new) @ features.T])
            gaps, deviations = (means - means.min(axis=0)).min(axis=1), np.append(deviations, uncertainty(new))
            # Half of the places go by optimism, and a quarter each by the mean and by twice the optimism.
            ranks = [
                cost * np.argsort(np.argsort(gaps - k * _OPTIMISM * deviations)) for k, cost in enumerate((2, 1, 2))
            ]
            order = np.argsort(np.min(ranks, axis=0), kind="stable")[:CANDIDATES]
            kept, means, deviations = kept[order], means[order], deviations[order]
            new = grid.changed(rng, kept[(len(kept) * rng.random(_BROOD) ** 3).astype(int)])
        return kept

    def _uncertainty(self, features: Floats) -> Callable[[Ints], Floats]:
        """Rough deviations of settings' effects, as if all contexts were one."""
        found, played, size = self._found, self.effects.settings, float((features**2 @ self._found.effects).mean())
        errors = found.misfit + found.noise / self._cells.counts + size - found.effects[0]
        noise = np.diag(1e-8 + 1 / (size * np.bincount(self._codes, 1 / errors.clip(1e-12))))
        factor = linalg.cholesky(self._similarity(played, played) + noise, lower=True, check_finite=False)

        def uncertainty(settings: Ints) -> Floats:
            known = linalg.solve_triangular(factor, self._similarity(played, settings), lower=True, check_finite=False)
            return np.sqrt(size * np.maximum(1 + found.roughness - (known**2).sum(axis=0), 0))

        return uncertainty

    def errors(self, candidates: Ints, rng: np.random.Generator) -> np.ndarray:
        """By feature, candidate and draw: a draw from the prior, less what cells drawn with it would have taught."""
        found, cells, played = self._found, self._cells, self.effects.settings
        firsts, places = distinct(both := np.vstack([played, candidates]))
        root = np.linalg.cholesky(self._similarity(both[firsts], both[firsts]) + 1e-8 * np.eye(len(firsts)))
        count, width = cells.features.shape
        draws = (root.astype(np.float32) @ rng.standard_normal((len(root), width * _DRAWS), np.float32)).reshape(
            -1, width, _DRAWS
        )
        draws *= np.sqrt(found.effects, dtype=np.float32)[:, None]
        draws[:, self._is_own] += math.sqrt(found.misfit) * rng.standard_normal(
            draws[:, self._is_own].shape, np.float32
        )
        columns = (places[self._codes][:, None] * width + np.arange(width)).ravel()
        reading = sparse.csr_array(
            (cells.features.ravel(), columns, np.arange(count + 1) * width), (count, len(root) * width)
        )
        noise = found.misfit * (1 - cells.features**2 @ self._is_own).clip(0) + found.noise / cells.counts
        told = reading @ draws.reshape(-1, _DRAWS) + np.sqrt(noise)[:, None] * rng.standard_normal((count, _DRAWS))
        told += (cells.features * np.sqrt(found.levels)) @ rng.standard_normal((width, _DRAWS))
        told += math.sqrt(found.own_level) * (cells.contexts @ rng.standard_normal((cells.contexts.shape[1], _DRAWS)))
        sums = (reading.T @ self._solve(told)).reshape(len(root), -1)[places[: len(played)]]
        alike = self._similarity(candidates, played)
        taught = (alike @ sums).reshape(-1, width, _DRAWS) * found.effects[:, None]
        taught += ((alike > 1) @ sums).reshape(taught.shape) * (found.misfit * self._is_own)[:, None]
        return np.ascontiguousarray((draws[places[len(played) :]] - taught).swapaxes(0, 1), np.float32)
