"""What auto believes: loss = baseline(x) + scale(x) · shape((action − ideal(x)) / width(x)), and noise."""

from typing import Any, NamedTuple

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import kernels, shape
from pbco_dist.learners.auto.distance import GRID, Law
from pbco_dist.learners.auto.kernels import Forest, Knots, Policy
from pbco_dist.learners.auto.shape import Shape
from pbco_dist.learners.auto.trees import NO_FOREST


class Baseline(NamedTuple):
    table: Floats
    intercept: float
    per_scale: float


class Model(NamedTuple):
    policy: Policy
    earlier: Policy  # before the last refit
    baseline: Baseline
    shape: Shape  # its unit is the exploration's deviation where the width is 1
    loss_origin: float = 0.0
    loss_unit: float = 0.0  # 0 until losses have differed
    rows: int = 0  # that it was fitted to
    rows_at_trees: int = 0  # when trees were last tried
    first_number: float = 0.0  # rounds before this are out of date
    last_number: float = 0.0  # of the rounds that it was fitted to
    common_move: float = 0.0  # of the policy in the last refit, over all contexts
    law: Law | None = None  # if the losses are distances

    def aim(self, contexts: Floats) -> Floats:
        """The best actions, the scales and the widths."""
        out = np.empty((len(contexts), 4))
        kernels.aim(self.policy, contexts, np.empty(len(self.policy.ideal) + 1), out)
        return np.ascontiguousarray(out.T[:3])

    def baselines(self, contexts: Floats, scales: Floats) -> Floats:
        places, out = np.empty((len(contexts), len(self.baseline.table))), np.empty(len(contexts))
        kernels.locate(self.policy.knots, contexts, places)
        kernels.sum_table(self.baseline.table, places, out)
        return out + self.baseline.intercept + self.baseline.per_scale * scales

    def expect(self, contexts: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each action's loss."""
        ideals, scales, widths = self.aim(contexts)
        spots = self.shape.spots((actions - ideals) / widths)
        means = self.baselines(contexts, scales) + scales * spots.read(self.shape.means)
        return self.loss_origin + self.loss_unit * means, self.loss_unit * scales * spots.read(
            self.shape.variances
        ) ** 0.5

    def require_whole(self, width: int) -> None:
        """Compiled code checks no index, so a model from a file is checked here."""
        _require_whole(self.policy, self.baseline.table, width)
        _require_whole(self.earlier, self.earlier.ideal, len(self.policy.ideal))
        if self.law and not (self.law.power in (1, 2) and np.shape(self.law.density) == GRID.shape):
            raise ValueError("its sizes disagree")

    @classmethod
    def from_data(cls, saved: list[Any]) -> "Model":
        """From nested lists, as an archive gives them back."""
        policy, earlier, baseline, (unit, means, variances, seen, clarity), *numbers = saved[:11]
        return cls(
            _policy(policy),
            _policy(earlier),
            Baseline(*baseline),
            Shape(unit, means, variances, tuple(seen), clarity),
            *numbers,
            *(Law(*law) for law in saved[11:] if law),
        )


def _policy(saved: list[Any]) -> Policy:
    knots, ideal, log_scale, doubt, forest, constants = saved
    return Policy(Knots(*knots), ideal, log_scale, doubt, Forest(*forest), constants)


def _require_whole(policy: Policy, table: Floats, width: int) -> None:
    knots, ideal, log_scale, doubt, forest, constants = policy
    tables = (knots.values, ideal, log_scale, doubt, table)
    wholes = (knots.counts, knots.is_label, forest.roots, forest.feature, forest.left, forest.right)
    nodes, splits = len(forest.feature), np.flatnonzero(forest.feature >= 0)
    is_whole = (
        all(own.dtype == np.float64 and own.flags.c_contiguous for own in (*tables, forest.number, constants))
        and all(own.dtype == np.int64 and own.ndim == 1 for own in wholes)
        and {own.shape for own in tables} == {(len(knots.counts), ideal.shape[1])}
        and len(knots.counts) == len(knots.is_label) <= width
        and constants.shape == (kernels.OFFSET + 1,)
        and ((knots.counts >= 0) & (knots.counts + 2 <= ideal.shape[1])).all()
        and {len(forest.number), len(forest.left), len(forest.right)} == {nodes}
        and ((forest.roots >= 0) & (forest.roots < nodes)).all()
        and (forest.feature <= len(ideal)).all()
        and all(((own[splits] > splits) & (own[splits] < nodes)).all() for own in (forest.left, forest.right))
    )
    if not is_whole:
        raise ValueError("its sizes disagree")


def start(centre: float, deviation: float) -> Model:
    table, none = np.zeros((0, 2)), np.zeros(0, np.int64)
    return following(Knots(table, none, none), table, centre, deviation)


def following(knots: Knots, table: Floats, intercept: float, deviation: float) -> Model:
    """A model that plays around a given policy, and knows nothing of the loss."""
    zeros, constants = np.zeros_like(table), np.array([intercept, 0, 0, 0, 0, 0], float)
    policy = Policy(knots, table, zeros, zeros, NO_FOREST, constants)
    return Model(policy, policy, Baseline(zeros, 0.0, 0.0), shape.flat(deviation))
