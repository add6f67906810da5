"""Resampling, and Metropolis moves that leave p_t invariant.

A proposal is autoregressive around a Gaussian that is fitted to the points. In that Gaussian's standard coordinates it
is v′ = √(1 − step²)·v + step·z, which is reversible for the Gaussian, so only p_t's departure from it is rejected.
Where the points are too few to fit one, a Gaussian prior stands in for it.
"""

import math
from typing import NamedTuple

import numpy as np

from pbco_dist.core.action_sets import Region
from pbco_dist.core.jit import Floats, Ints, Singles, jit
from pbco_dist.core.vector import add_scaled, dot, fill, set_scaled
from pbco_dist.learners.kexp.particles.cloud import History, Points, fill_rows, log_densities
from pbco_dist.learners.kexp.particles.tiles import TILE

WANTED_ACCEPTANCE = 0.3
_POINTS_PER_FITTED_COORDINATE = 16
_ADAPTATION = 2.0  # how strongly the step follows the acceptance rate
STEP, PROPOSED, ACCEPTED, RESAMPLINGS, LEAST_SAMPLE_SIZE, TALLIES = range(6)


class Mover(NamedTuple):
    region: Region
    width: float  # of a Gaussian prior; 0 for the uniform one
    is_fitted: bool
    seed: np.ndarray  # splitmix64's state: kernels cannot call NumPy's generators
    tallies: Floats
    covariance: Floats
    # The rest is scratch. Matrices are by coordinate, and then by point.
    mean: Floats
    root: Floats  # the covariance's Cholesky factor
    positions: Floats
    standard: Floats
    proposed_positions: Floats
    proposed_standard: Floats
    thresholds: Floats  # what a proposal's log density must exceed
    lengths: Floats
    densities: Floats
    owners: Ints
    proposals: Points


def new_mover(region: Region, seed: int, count: int, proposals: Points, width: float) -> Mover:
    size, tallies = region.size, np.zeros(TALLIES)
    tallies[STEP], tallies[LEAST_SAMPLE_SIZE] = 0.5, count
    is_fitted = not width or count >= _POINTS_PER_FITTED_COORDINATE * size
    prior = (region._replace(is_box=False, inradius=math.inf) if width else region, width, is_fitted)
    fitted = ((width**2 or region.variance) * np.eye(size), np.zeros(size), width * np.eye(size))
    scratch = (*np.zeros((4, size, count)), *np.zeros((3, count)), np.zeros(count, np.int64), proposals)
    return Mover(*prior, np.array([seed], np.uint64), tallies, *fitted, *scratch)  # type: ignore[call-arg, arg-type]


@jit
def _uniform(seed: np.ndarray) -> float:
    """In (0, 1)."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (seed[0] ^ (seed[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@jit
def _normals(seed: np.ndarray, out: Floats) -> None:
    """By Box and Muller's method, two from each pair of uniforms."""
    for j in range(0, out.size, 2):
        radius = math.sqrt(-2 * math.log(_uniform(seed)))
        angle = np.float32(2 * math.pi * _uniform(seed))
        out[j] = radius * math.cos(angle)
        if j + 1 < out.size:
            out[j + 1] = radius * math.sin(angle)


@jit
def resample(mover: Mover, points: Points, weights: Singles, mass: float, log_density: Floats) -> None:
    """Systematic resampling, into the mover's positions."""
    count, offset, parent, passed = weights.size, _uniform(mover.seed), 0, np.float64(weights[0])
    for j in range(count):
        while passed < (j + offset) / count * mass and parent < count - 1:
            parent += 1
            passed += weights[parent]
        mover.densities[j] = log_density[parent]
        for k in range(mover.mean.size):
            mover.positions[k, j] = points.tiles[parent // TILE, k, parent % TILE]
    set_scaled(log_density, 1.0, mover.densities)


@jit
def fit(mover: Mover, sample_size: float) -> None:
    """The last covariance counts as one point for each coordinate, which keeps the new one of full rank."""
    size, count = mover.positions.shape
    standard, root, trust = mover.standard, mover.root, sample_size / (sample_size + size)
    if not mover.is_fitted:
        for k in range(size):
            set_scaled(standard[k], 1 / mover.width, mover.positions[k])
        return
    fill(mover.lengths, 1 / count)
    for k in range(size):
        mover.mean[k] = dot(mover.positions[k], mover.lengths)
        for j in range(count):
            standard[k, j] = mover.positions[k, j] - mover.mean[k]
        for i in range(k + 1):
            mover.covariance[k, i] += trust * (dot(standard[k], standard[i]) / count - mover.covariance[k, i])
    for k in range(size):
        for i in range(k):
            root[k, i] = (mover.covariance[k, i] - dot(root[k, :i], root[i, :i])) / root[i, i]
            add_scaled(standard[k], -root[k, i], standard[i])
        left, least = mover.covariance[k, k] - dot(root[k, :k], root[k, :k]), 1e-14 * mover.region.radius**2
        root[k, k] = math.sqrt(left if left > least else least)
        set_scaled(standard[k], 1 / root[k, k], standard[k])


@jit
def move(mover: Mover, history: History, log_density: Floats) -> None:
    """One Metropolis step for every point."""
    size, count = mover.positions.shape
    step, region = mover.tallies[STEP], mover.region
    for j in range(count):
        mover.thresholds[j], mover.lengths[j] = log_density[j] + math.log(_uniform(mover.seed)), 0.0
    for k in range(size):
        old, new, position = mover.standard[k], mover.proposed_standard[k], mover.proposed_positions[k]
        _normals(mover.seed, new)
        set_scaled(new, step, new)
        add_scaled(new, math.sqrt(1 - step * step), old)
        fill(position, mover.mean[k])
        for i in range(0 if mover.is_fitted else k, k + 1):
            add_scaled(position, mover.root[k, i], mover.proposed_standard[i])
        for j in range(count):
            mover.thresholds[j] += (old[j] * old[j] - new[j] * new[j]) / 2
            square = position[j] * position[j]
            mover.lengths[j] += (square if square > region.inradius**2 else 0.0) if region.is_box else square
        for j in range(count if mover.width else 0):  # `log_density` leaves the prior out
            mover.thresholds[j] += (position[j] ** 2 - mover.positions[k, j] ** 2) / (2 * mover.width**2)
    inside = 0  # only these proposals are worth a pass over the history
    for j in range(count):
        if mover.lengths[j] <= region.inradius**2:
            mover.owners[inside] = j
            for k in range(size):
                mover.proposals.tiles[inside // TILE, k, inside % TILE] = mover.proposed_positions[k, j]
            inside += 1
    log_densities(mover.proposals, history, mover.densities[:inside])
    accepted = 0
    for place in range(inside):
        j = mover.owners[place]
        if mover.densities[place] > mover.thresholds[j]:
            accepted, log_density[j] = accepted + 1, mover.densities[place]
            for k in range(size):
                mover.positions[k, j], mover.standard[k, j] = (
                    mover.proposed_positions[k, j],
                    mover.proposed_standard[k, j],
                )
    mover.tallies[PROPOSED] += count
    mover.tallies[ACCEPTED] += accepted
    step *= math.exp(_ADAPTATION * (accepted / count - WANTED_ACCEPTANCE))
    mover.tallies[STEP] = 1.0 if step > 1 else step if step > 1e-3 else 1e-3


@jit
def settle(mover: Mover, points: Points) -> None:
    for k in range(mover.positions.shape[0]):
        for j in range(mover.positions.shape[1]):
            points.tiles[j // TILE, k, j % TILE] = mover.positions[k, j]
    fill_rows(points)
