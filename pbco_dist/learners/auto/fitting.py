"""One refit: each part of the model in turn is fitted to the history, given the others."""

from typing import NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats, Ints
from pbco_dist.learners.auto import baseline, change, distance, exploration, floor, ideal, noise_scale, plateau, shape
from pbco_dist.learners.auto.additive import Additive
from pbco_dist.learners.auto.design import Design
from pbco_dist.learners.auto.draft import Draft
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.kernels import OFFSET, Policy
from pbco_dist.learners.auto.model import Baseline, Model
from pbco_dist.learners.auto.targets import Targets

_ROWS_FOR_CURVES, _ROWS_FOR_TREES = 100, 1000
_CAPPED = 3  # so many of the largest losses, and of the smallest, count as the next one: they may be freaks
_ROWS_PER_CAPPED = 16
# A large loss that comes again within this factor is no freak, unless it is this many times the span of the others.
_ALIKE, _ABSURD = 1.2, 1e4
# Distances need less exploration: this share of the least. And should they be only nearly distances, the policy goes
# this share of the way to the minimum of the shape.
_NARROWER, _TO_MINIMUM = 0.3, 0.5


class Parts(NamedTuple):
    """Which parts are on."""

    curves: bool = True
    trees: bool = True
    baseline: bool = True
    noise_scale: bool = True
    forgetting: bool = True
    distances: bool = True
    plateaus: bool = True


def refit(old: Model, rounds: Rounds, is_label: Ints, parts: Parts, narrowest: float, widest: float) -> Model:
    """The exploration's deviation is kept between `narrowest` and `widest`."""
    losses, count = _capped(rounds.losses), len(rounds.losses)
    if not np.ptp(losses) > 1e-150:
        deviation = max(min(exploration.FASTEST_GROWTH * old.shape.unit, widest), narrowest)
        return old._replace(earlier=old.policy, shape=shape.flat(deviation), rows=count, common_move=0.0)
    design = Design(rounds.contexts, is_label)
    draft = Draft(old, rounds, losses, design, parts.curves and count >= _ROWS_FOR_CURVES)
    targets = _targets(draft, old, losses.max()) if parts.distances else None
    rescue = plateau.Rescue(draft)
    if parts.plateaus and not targets:
        rescue.find_stranded(widest)
    log_scale, by_context = _fit_spread(draft, targets, parts) if targets else _fit_noise(draft, old, parts)
    steps, before = targets.steps() if targets else ideal.steps(draft), draft.ideals
    outdated, rise = change.review(draft, steps, old.last_number) if parts.forgetting else (0, 0.0)
    # Trees that did not help are tried again when the history has doubled.
    had_trees, tried_at = len(old.policy.forest.roots) > 0, min(old.rows_at_trees, count)
    tries_trees = parts.trees and (had_trees or count >= max(2 * tried_at, _ROWS_FOR_TREES))
    steps = steps if targets else rescue.steered(ideal.damped(draft, steps))
    additive, forest = ideal.fit(draft, steps, had_trees, tries_trees, is_bounded=not (targets or rescue.is_moving))
    if shift := targets.shift if targets else 0.0:
        draft.ideals = draft.ideals + shift * draft.widths
        draft.locate()
    draft.fit_shape()

    moves = draft.ideals - before
    if targets:
        deviation = min(max(targets.deviation(), _NARROWER * narrowest), widest)
        offset = _TO_MINIMUM * exploration.choose(draft.shape, 0.0, 0.0, deviation, deviation)[0]
        doubts = np.zeros_like(additive.table)
    else:
        freedom = max(additive.freedom, 1.0 + int(design.lines.any(axis=2).sum())) + len(forest.roots)
        narrowest = min(max(narrowest, exploration.unrest(moves, draft.widths, draft.shape.unit)), widest)
        share, most = min(freedom / count, 1.0), exploration.measured_cost(draft)
        offset, deviation = exploration.choose(draft.shape, share, rise, narrowest, widest, most)
        if parts.plateaus and (on_floor := floor.middle(draft)):
            offset, deviation = on_floor[0], min(max(on_floor[1], narrowest), widest)
        doubts = np.maximum(ideal.doubts(draft, additive.table), rescue.doubts)
    bounds = log_scale.fitted.min(), log_scale.fitted.max()
    constants = np.array([additive.intercept, log_scale.intercept, *bounds, draft.stretch, offset + shift])
    return Model(
        Policy(design.knots, additive.table, log_scale.table, doubts, forest, constants),
        old.policy,
        by_context,
        draft.shape.moved(offset, deviation),
        loss_origin=draft.origin,
        loss_unit=draft.unit,
        rows=count,
        rows_at_trees=count if tries_trees else tried_at,
        first_number=max(old.first_number, float(rounds.numbers[outdated])),
        last_number=float(rounds.numbers[-1]),
        common_move=float(np.median(moves + offset * draft.widths)),
        law=targets.law if targets else None,
    )


def _targets(draft: Draft, old: Model, largest: float) -> Targets | None:
    losses = np.minimum(draft.rounds.losses, largest)
    law = distance.detect(old.law, draft.rounds.actions, losses, draft.ideals, draft.widths)
    return Targets(draft, law, float(old.policy.constants[OFFSET]) if old.law else 0.0) if law else None


def _fit_spread(draft: Draft, targets: Targets, parts: Parts) -> tuple[Additive, Baseline]:
    log_scale = targets.fit_spread(parts.noise_scale)
    targets.fit_density()
    draft.baselines = np.full(draft.count, -draft.origin / draft.unit)  # a distance has none
    draft.locate()
    draft.fit_shape()
    return log_scale, baseline.constant(draft)


def _fit_noise(draft: Draft, old: Model, parts: Parts) -> tuple[Additive, Baseline]:
    if parts.baseline and old.loss_unit:
        baseline.fit_levels(draft)
    draft.fit_shape()
    draft.anchor_shape()
    log_scale = noise_scale.fit(draft, parts.noise_scale)
    by_context = baseline.fit(draft) if parts.baseline else baseline.constant(draft)
    draft.fit_shape()
    return log_scale, by_context


def _capped(losses: Floats) -> Floats:
    capped = min(_CAPPED, len(losses) // _ROWS_PER_CAPPED)
    ordered = np.sort(losses)
    low, high = ordered[[capped, -1 - capped]]
    if not low < high:
        return losses
    if capped > 1:
        first, second = ordered[-1] - low, ordered[-2] - low
        high = ordered[-2] if first < _ALIKE * second and second < _ABSURD * (high - low) else high
    return losses.clip(low, high)
