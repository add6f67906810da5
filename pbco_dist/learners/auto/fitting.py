"""One refit: each part of the model in turn is fitted to the history, given the others."""

from typing import NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats, Ints
from pbco_dist.learners.auto import baseline, change, exploration, ideal, noise_scale, shape
from pbco_dist.learners.auto.design import Design
from pbco_dist.learners.auto.draft import Draft
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.kernels import Policy
from pbco_dist.learners.auto.model import Model

_ROWS_FOR_CURVES, _ROWS_FOR_TREES = 100, 1000
_CAPPED = 3  # so many of the largest losses, and of the smallest, count as the next one: they may be freaks
_ROWS_PER_CAPPED = 16


class Parts(NamedTuple):
    """Which parts are on."""

    curves: bool = True
    trees: bool = True
    baseline: bool = True
    noise_scale: bool = True
    forgetting: bool = True


def refit(old: Model, rounds: Rounds, is_label: Ints, parts: Parts, narrowest: float, widest: float) -> Model:
    """The exploration's deviation is kept between `narrowest` and `widest`."""
    losses, count = _capped(rounds.losses), len(rounds.losses)
    if not np.ptp(losses) > 1e-150:
        deviation = max(min(exploration.FASTEST_GROWTH * old.shape.unit, widest), narrowest)
        return old._replace(earlier=old.policy, shape=shape.flat(deviation), rows=count, common_move=0.0)
    design = Design(rounds.contexts, is_label)
    draft = Draft(old, rounds, losses, design, parts.curves and count >= _ROWS_FOR_CURVES)
    if parts.baseline and old.loss_unit:
        baseline.fit_levels(draft)
    draft.fit_shape()
    draft.anchor_shape()
    log_scale = noise_scale.fit(draft, parts.noise_scale)
    by_context = baseline.fit(draft) if parts.baseline else baseline.constant(draft)
    draft.fit_shape()

    steps, before = ideal.steps(draft), draft.ideals
    outdated, rise = change.review(draft, steps, old.last_number) if parts.forgetting else (0, 0.0)
    # Trees that did not help are tried again when the history has doubled.
    had_trees, tried_at = len(old.policy.forest.roots) > 0, min(old.rows_at_trees, count)
    tries_trees = parts.trees and (had_trees or count >= max(2 * tried_at, _ROWS_FOR_TREES))
    additive, forest = ideal.fit(draft, steps, had_trees, tries_trees)
    draft.fit_shape()

    freedom = max(additive.freedom, 1.0 + int(design.lines.any(axis=2).sum())) + len(forest.roots)
    moves = draft.ideals - before
    narrowest = min(max(narrowest, exploration.unrest(moves, draft.widths, draft.shape.unit)), widest)
    offset, deviation = exploration.choose(draft.shape, min(freedom / count, 1.0), rise, narrowest, widest)
    bounds = log_scale.fitted.min(), log_scale.fitted.max()
    constants = np.array([additive.intercept, log_scale.intercept, *bounds, draft.stretch, offset])
    return Model(
        Policy(design.knots, additive.table, log_scale.table, ideal.doubts(draft, additive.table), forest, constants),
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
    )


def _capped(losses: Floats) -> Floats:
    capped = min(_CAPPED, len(losses) // _ROWS_PER_CAPPED)
    low, high = np.partition(losses, [capped, -1 - capped])[[capped, -1 - capped]]
    return losses.clip(low, high) if low < high else losses
