"""One refit of the joint model."""

import math
from dataclasses import replace

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.joint import cells, covariance
from pbco_dist.learners.auto.joint.cells import Cells, Warp
from pbco_dist.learners.auto.joint.covariance import Prior
from pbco_dist.learners.auto.joint.features import Features
from pbco_dist.learners.auto.joint.grid import distinct
from pbco_dist.learners.auto.joint.model import Joint, start
from pbco_dist.learners.auto.joint.posterior import Posterior
from pbco_dist.learners.auto.method import Parts

MOST_SETTINGS = cells.MOST_CELLS // 2
_TUNED_CELLS, _RETUNING = 350, 1.3  # the rounds grow by the second between two searches for the parameters
_CONTEXTS = 48  # a sample, in which candidates are judged


def refit(old: Joint, plays: Plays, is_label: Ints, parts: Parts, reach: float, bar: float) -> Joint:
    """`reach` is how far knobs with an initial value may be tried, as a share of their range."""
    grid, rng = old.grid, np.random.default_rng([old.seed, int(plays.numbers[-1]), len(plays.numbers)])
    count, last = len(plays.losses), float(plays.numbers[-1])
    plays = plays.take(_of_latest_settings(grid.settings(plays.actions)))
    settings, warp = grid.settings(plays.actions), Warp.of(plays.losses if plays.losses.any() else np.ones(1))
    codes, kinds, values = distinct(settings)[1], distinct(plays.contexts)[1], warp(plays.losses)
    if not (codes.any() and np.ptp(values) > 1e-12):  # nothing to go by, so it looks elsewhere
        return replace(start(grid, int(rng.integers(1 << 62)), reach), first_number=old.first_number, rows=count)

    # 1. What the time adds, and whether the settings have lately changed places.
    features = Features.of(plays.contexts, is_label, values)
    table = features.at(plays.contexts)
    is_frequent = table[:, 1 + len(features.columns) :].any(axis=1)
    groups = distinct(np.column_stack([codes, np.where(is_frequent, kinds, -1)]))[1]
    levels, residuals = cells.by_time(groups, values - _by_context(table, values, groups) * ~is_frequent)
    values = values - levels * parts.baseline
    has_changed = parts.forgetting and cells.has_drifted(
        groups, residuals, plays.numbers > plays.numbers[len(codes) * 3 // 4], bar
    )

    # 2. The cells, and how alike they are.
    prior = Prior(grid, features.groups, plays.contexts.shape[1])
    is_tuned = len(old.scores) == len(prior.centres)
    scores, tuned_rows = (old.scores, min(old.tuned_rows, count)) if is_tuned else (np.zeros(len(prior.centres)), 0)
    places = cells.places_of_rounds(codes, kinds, table * np.sqrt(prior.at(scores).effects), rng)
    means = np.bincount(places, values) / np.bincount(places)
    warp = warp._replace(origin=float(means.mean()), unit=float(max(means.std(), 0.1 * values.std(), 1e-12)))
    found = Cells.of(places, settings, kinds, table, (values - warp.origin) / warp.unit, warp)
    if count >= _RETUNING * tuned_rows:
        scores, tuned_rows = covariance.tuned(prior, found.sample(_TUNED_CELLS, rng), scores), count

    # 3. The settings to choose among until the next refit, and how much there is to gain.
    parameters, some = prior.at(scores), table[rng.integers(len(table), size=_CONTEXTS if kinds.any() else 1)]
    posterior = Posterior(grid, parameters, found, warp, len(features.frequent))
    candidates = posterior.candidates(some, old.candidates, reach, rng)
    rated, usual = (posterior.effects.at(grid, own) @ some.T for own in (candidates, grid.random(rng, _CONTEXTS)))
    stake = max(float(usual.mean() - rated.min(axis=0).mean()), 0.3 * math.sqrt(parameters.effects[0]))
    return Joint(
        grid,
        old.seed,
        features,
        warp,
        posterior.levels,
        posterior.effects,
        candidates,
        posterior.errors(candidates, rng),
        stake,
        (parameters.noise, parameters.misfit + parameters.own_level),
        scores,
        tuned_rows,
        count,
        max(old.first_number, float(plays.numbers[len(codes) // 2]) * has_changed),
        last,
    )


def _of_latest_settings(settings: Ints) -> np.ndarray | slice:
    lasts, codes = distinct(settings[::-1])
    return (lasts <= np.sort(lasts)[:MOST_SETTINGS][-1])[codes[::-1]] if len(lasts) > MOST_SETTINGS else slice(None)


def _by_context(features: Floats, values: Floats, groups: Ints) -> Floats:
    """A quick regression within the groups."""
    members = cells.indicators(groups)
    within = features - members @ (members.T @ features / np.bincount(groups)[:, None])
    return features @ np.linalg.solve(within.T @ within + np.eye(within.shape[1]), within.T @ values)
