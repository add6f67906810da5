"""auto's method. It believes that

    loss = baseline(x) + level(time) + scale(x) · shape((action − ideal(x)) / width(x)) + noise

and `refit` improves each term in turn, given the others. Every step takes values and returns new ones.
"""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.learners.auto import baseline, change, exploration, ideal, noise_scale, search
from pbco_dist.learners.auto.belief import Aims, Baseline, Belief, even_uncertainty
from pbco_dist.learners.auto.compiled import MARGIN, Policy, Uncertainty
from pbco_dist.learners.auto.groups import Groups
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.ideal import Steps
from pbco_dist.regression import additive, shape, trees
from pbco_dist.regression.additive import Additive
from pbco_dist.regression.design import SAMPLE, Design, sampled
from pbco_dist.regression.kernels import Forest
from pbco_dist.regression.shape import Shape, Spots

_ROWS_FOR_CURVES, _ROWS_FOR_SCALE, ROWS_FOR_TREES = 100, 500, 1000
_CAPPED = 3  # so many of the largest losses, and of the smallest, count as the next one: they may be freaks
_TRUSTED = 0.5  # a round with less trust proves nothing of a far action
_NEARBY = 0.2  # of the action range


class Parts(NamedTuple):
    """Which parts are on."""

    curves: bool = True
    trees: bool = True
    baseline: bool = True
    noise_scale: bool = True
    forgetting: bool = True
    search: bool = True


class Limits(NamedTuple):
    """On exploration, as shares of the action range."""

    narrowest: float  # deviation
    widest: float
    reach: float  # of the search, from the policy


class Setup(NamedTuple):
    """The circumstances of a refit. The chain fills in those from `former` on."""

    experience: float  # how many losses it has had, less for losses that decisions share
    is_shared: bool
    widest: float
    bar: float  # see `change.review`
    is_priced: bool = False  # whether the losses include priced outcomes, and so may have changed since the last refit
    former: Floats = np.empty((0, 0))  # the rounds' contexts as the old model knows them
    trust: Floats | float = 1.0  # each round's weight
    others: Floats | float = 0.0  # the other knobs' regrets, which were taken off the losses
    conditioning: int = 0  # how many of the contexts' first columns are earlier knobs' distances from their ideals
    knobs: int = 1


class _Fit(NamedTuple):
    """The model's terms at each round of the history. Losses are standardised, so that their unit does not matter."""

    rounds: Rounds
    design: Design
    aims: Aims
    spots: Spots  # of the actions on the shape
    shape: Shape
    baselines: Floats
    levels: Floats
    relevance: Floats
    trust: Floats | float

    @property
    def heights(self) -> Floats:
        """What is left of the losses for the shape to explain."""
        return (self.rounds.losses - self.baselines - self.levels) / self.aims.scales

    @property
    def residuals(self) -> Floats:
        return self.heights - self.spots.read(self.shape.means)

    @property
    def variances(self) -> Floats:
        return self.spots.read(self.shape.variances) / self.relevance

    def aimed(self, aims: Aims) -> "_Fit":
        spots = aims.spots(self.shape, self.rounds.actions)
        return self._replace(aims=aims, spots=spots, relevance=self.trust * _relevance(self.rounds, aims.ideals))


def refit(old: Belief, rounds: Rounds, is_label: Ints, parts: Parts, limits: Limits, setup: Setup) -> Belief:
    losses, count = capped(rounds.losses), len(rounds.losses)
    if not np.ptp(losses) > 1e-150:  # nothing to go by, so it looks further
        far = even_uncertainty(old.policy.knots, float(parts.search and limits.reach >= 1))
        return old._replace(shape=shape.flat(min(2 * old.shape.unit, limits.widest)), uncertainty=far, rows=count)
    origin = float(losses.mean())
    unit = float(np.abs(losses - origin).mean())
    design, curves = Design(rounds.contexts, is_label), parts.curves and count >= _ROWS_FOR_CURVES
    fit = _carry_over(old, rounds._replace(losses=(losses - origin) / unit), design, origin, unit, setup)
    if setup.is_priced:  # else what a new price adds in each context would pass for noise
        fit = _fit_baseline(fit, parts.baseline, curves)[0]

    # 1. What the action does not explain: the time, the size of the noise, and the context. The noise that other
    # knobs' draws cause says nothing of this one's stakes, so their features are left out of the scale.
    fit = _fit_shape(_fit_levels(fit) if parts.baseline and old.loss_unit else fit)
    fit, log_scale, stretch = _fit_scale(
        fit, design.without(setup.conditioning), old.policy.stretch, parts.noise_scale, curves
    )
    fit, by_context = _fit_baseline(fit, parts.baseline, curves)
    fit = _fit_shape(fit)

    # 2. Which way each round says that its ideal lies, and whether the latest rounds disagree with the others.
    before, residuals = fit.aims.ideals, fit.residuals
    steps = ideal.steps(fit.rounds, fit.aims, fit.shape, fit.spots, residuals, fit.relevance)
    outdated, rise, harmless = 0, 0.0, old.harmless / unit
    if parts.forgetting:
        levels, new = fit.levels / fit.aims.scales, int(np.count_nonzero(rounds.numbers > old.last_number))
        outdated, rise = change.review(
            design,
            steps,
            residuals,
            fit.variances,
            levels,
            fit.relevance,
            new,
            setup.others / unit / fit.aims.scales,
            fit.shape.unit,
            setup.bar,
        )
        if outdated:
            harmless = 0.0
        elif rise > 2 * harmless and change.has_stayed(design, steps, fit.shape, fit.spots, residuals, new, rise):
            harmless = rise
        rise *= rise > 2 * harmless

    # 3. The new ideal: a step downhill, or a leap to a far action that has proved better.
    groups, downhill, gaps = Groups.of(design, setup.conditioning), ideal.damped(steps, fit.aims), None
    if parts.search:
        rows = np.flatnonzero(fit.trust > _TRUSTED) if np.ndim(fit.trust) else slice(None)
        told = before, rounds.actions, fit.heights, fit.baselines / fit.aims.scales, residuals
        gaps = search.compare(groups.take(rows), *(own[rows] for own in told))
    leap = search.redirected(downhill, gaps, groups, before) if gaps else None
    is_free, tried_at = bool(len(old.policy.forest.roots) or leap), min(old.rows_at_trees, count)
    # Trees that did not help are tried again when the history has doubled.
    tries_trees = parts.trees and (is_free or count >= max(2 * tried_at, ROWS_FOR_TREES))
    share = 1.0 if leap else ideal.believed(steps, design, fit.shape, setup.knobs)
    fit, found, forest = _fit_ideal(fit, leap or downhill, share, curves, tries_trees, is_free)
    fit = _fit_shape(fit)

    # 4. How to explore until the next refit: near the ideal, and far from it.
    freedom = max(found.freedom, 1.0 + int(design.lines.any(axis=2).sum())) + len(forest.roots)
    near = exploration.choose(fit.shape, min(freedom / count, 1.0), rise, limits.narrowest, limits.widest)
    near = near._replace(offset=near.offset * share)
    played, after = fit.shape.moved(near.offset, near.deviation), fit.aims.ideals + near.offset * fit.aims.widths
    unsure = exploration.uncertainty(groups, after, after - before, steps.weights, near.deviation * fit.aims.widths)
    size = float(np.abs(losses[count // 2 :]).mean()) / unit
    far_probabilities = search.plan(gaps, groups, after, played, size, limits.reach, setup.knobs) if gaps else None
    uncertainty = Uncertainty(unsure, *(far_probabilities or even_uncertainty(design.knots)[1:]))
    uncertainty.near[: setup.conditioning] = uncertainty.far[: setup.conditioning] = 0  # they make no groups

    scale = log_scale.intercept, float(log_scale.fitted.min()), float(log_scale.fitted.max()), stretch
    policy = Policy(design.knots, found.table, log_scale.table, forest, found.intercept, *scale, near.offset)
    return Belief(policy, by_context, played, uncertainty, near.lean, origin, unit, count)._replace(
        rows_at_trees=count if tries_trees else tried_at,
        first_number=max(old.first_number, float(rounds.numbers[outdated])),
        last_number=float(rounds.numbers[-1]),
        has_leapt=bool(leap),
        harmless=harmless * unit,
    )


def capped(losses: Floats, leeway: float = 0.0) -> Floats:
    """A loss within `leeway` spans of the others is no freak. Nor is one that comes twice alike, unless absurd."""
    most = min(_CAPPED, len(losses) // 16)
    ordered = np.sort(losses)
    low, high = ordered[[most, -1 - most]]
    if not low < high:
        return losses
    first, second = ordered[-1] - low, ordered[-2] - low
    is_real = most > 1 and first < 1.2 * second < 1e4 * (high - low)
    is_plausible = np.abs(losses - losses.clip(low, high)) <= leeway * (high - low)
    return np.where(is_plausible, losses, losses.clip(low, ordered[-2] if is_real else high))


def _carry_over(old: Belief, rounds: Rounds, design: Design, origin: float, unit: float, setup: Setup) -> _Fit:
    """The old belief at these rounds, in their unit. It is dropped if its errors are twice those of no model at all.

    So no error can grow from refit to refit, as one could where actions go with time: level and shape then cancel.
    """
    aims, ratio = old.aim(setup.former), old.loss_unit / unit
    shift = (old.loss_origin - origin) / unit if ratio else 0.0
    baselines = shift + ratio * old.baselines(setup.former, aims.scales)
    found = old.shape._replace(means=ratio * old.shape.means)
    spots, levels = aims.spots(found, rounds.actions), np.zeros(len(baselines))
    errors = rounds.losses - baselines - aims.scales * spots.read(found.means)
    if np.linalg.norm(np.diff(errors)) > 2 * np.linalg.norm(np.diff(rounds.losses)):  # differences have no level
        found, baselines = found._replace(means=np.zeros(len(found.means))), np.zeros(len(baselines))
    relevance = setup.trust * _relevance(rounds, aims.ideals)
    return _Fit(rounds, design, aims, spots, found, baselines, levels, relevance, setup.trust)


def _relevance(rounds: Rounds, ideals: Floats) -> Floats:
    """Rounds that were played around another dip say little of this one."""
    off_centre = ((rounds.actions + rounds.antithetics) / 2 - ideals) / np.maximum(rounds.deviations, _NEARBY)
    return 1 / (1 + (off_centre**2) ** 2)


def _fit_levels(fit: _Fit) -> _Fit:
    scales = fit.aims.scales
    residuals = fit.levels + scales * fit.residuals
    return fit._replace(levels=baseline.by_time(residuals, 1 / (scales**2 * fit.variances), fit.spots))


def _fit_shape(fit: _Fit) -> _Fit:
    """A round that was centred far from the present ideal counts less: only its draw was random, not its centre."""
    rounds = fit.rounds
    off_centre = ((rounds.actions + rounds.antithetics) / 2 - fit.aims.ideals) / rounds.deviations
    found = shape.refit(fit.shape, fit.spots, fit.heights, fit.trust / (1 + off_centre**2))
    # It is kept at 0 where the action is the ideal, so that a change of the scale leaves the baseline true.
    height = found.means[len(shape.NODES) // 2]
    found = found._replace(means=found.means - height)
    return fit._replace(shape=found, baselines=fit.baselines + height * fit.aims.scales)


def _fit_scale(fit: _Fit, design: Design, stretch: float, is_on: bool, curves: bool) -> tuple[_Fit, Additive, float]:
    count, found = len(fit.levels), additive.zero(fit.design)
    if is_on and count >= _ROWS_FOR_SCALE:
        variances = fit.spots.read(fit.shape.variances)
        found = noise_scale.fit(design, fit.residuals, variances, fit.aims.scales, fit.relevance, curves)
    if not (found.fitted.any() or np.ptp(fit.aims.scales)):
        return fit, found, stretch
    ideals, scales, some = fit.aims.ideals, np.exp(found.fitted), sampled(count, 8 * SAMPLE)
    heights = fit.heights * fit.aims.scales / scales
    offsets = fit.rounds.actions - ideals
    stretch = noise_scale.next_stretch(stretch, fit.shape, offsets[some], heights[some], scales[some])
    return fit.aimed(Aims(ideals, scales, scales**stretch)), found, stretch


def _fit_baseline(fit: _Fit, is_on: bool, curves: bool) -> tuple[_Fit, Baseline]:
    if not is_on:
        mean = float(fit.baselines.mean())
        flat = Baseline(np.zeros(fit.design.knots.values.shape), mean, 0.0)
        return fit._replace(baselines=np.full(len(fit.levels), mean)), flat
    scales = fit.aims.scales
    targets, weights = fit.baselines + scales * fit.residuals, 1 / (scales**2 * fit.variances)
    found, baselines = baseline.by_context(fit.design, targets, weights, fit.baselines, scales, curves)
    fit = fit._replace(baselines=baselines)
    return _fit_levels(fit) if fit.levels.any() else fit, found


def _fit_ideal(
    fit: _Fit, steps: Steps, share: float, curves: bool, has_trees: bool, is_free: bool
) -> tuple[_Fit, Additive, Forest]:
    """With `is_free`, the additive model may move beyond what was explored, and trees need no proof."""
    design, aims, forest = fit.design, fit.aims, trees.NO_FOREST
    found = ideal.fit_additive(design, aims.ideals, steps, curves)
    if (share := share * (1.0 if is_free else ideal.explored(steps, found.fitted - aims.ideals, fit.rounds))) < 1:
        steps = steps._replace(lengths=steps.lengths * share)
        found = ideal.fit_additive(design, aims.ideals, steps, curves)
    ideals = found.fitted
    if has_trees and design.places.size:
        forest, added = ideal.fit_trees(design, found, aims, steps, fit.rounds.numbers, is_free)
        ideals = ideals + added
    return fit.aimed(aims._replace(ideals=ideals.clip(-MARGIN, 1 + MARGIN))), found, forest
