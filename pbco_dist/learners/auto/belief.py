"""What auto believes: loss = baseline(x) + scale(x) · shape((action − ideal(x)) / width(x)), and noise."""

from typing import NamedTuple

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.learners.auto import compiled
from pbco_dist.learners.auto.compiled import Policy, Uncertainty
from pbco_dist.regression import shape
from pbco_dist.regression.design import places_of, table_sums
from pbco_dist.regression.kernels import Knots
from pbco_dist.regression.shape import Shape, Spots
from pbco_dist.regression.trees import NO_FOREST

BINS = 20  # into which the action range is split, for the search of far actions


class Aims(NamedTuple):
    """A policy's values at some contexts."""

    ideals: Floats
    scales: Floats
    widths: Floats

    def spots(self, found: Shape, actions: Floats) -> Spots:
        return found.spots((actions - self.ideals) / self.widths)


class Baseline(NamedTuple):
    table: Floats
    intercept: float
    per_scale: float


class Belief(NamedTuple):
    policy: Policy
    baseline: Baseline
    shape: Shape  # its unit is the exploration's deviation where the width is 1
    uncertainty: Uncertainty
    lean: float = 0.0  # how far the best centre moves for each unit of a wider deviation
    loss_origin: float = 0.0
    loss_unit: float = 0.0  # 0 until losses have differed
    rows: int = 0  # that it was fitted to
    rows_at_trees: int = 0  # when trees were last tried
    first_number: float = 0.0  # rounds before this are out of date
    last_number: float = 0.0  # of the rounds that it was fitted to
    has_leapt: bool = False  # to a far action, in its last refit
    harmless: float = 0.0  # the largest change of the losses' level after which the best action proved to be the same

    def aim(self, contexts: Floats) -> Aims:
        out = np.empty((len(contexts), 3))
        compiled.aim(self.policy, contexts, np.empty(len(self.policy.ideal) + 1), out)
        return Aims(*np.ascontiguousarray(out.T))

    def greedy(self, contexts: Floats) -> Floats:
        return self.aim(contexts).ideals

    def baselines(self, contexts: Floats, scales: Floats) -> Floats:
        table, intercept, per_scale = self.baseline
        return table_sums(table, places_of(self.policy.knots, contexts)) + intercept + per_scale * scales

    def regrets(self, contexts: Floats, actions: Floats) -> Floats:
        """By how much each action's mean loss exceeds the ideal's."""
        aims, means = self.aim(contexts), self.shape.means
        return self.loss_unit * aims.scales * (aims.spots(self.shape, actions).read(means) - means[len(means) // 2])

    def restarted(self, number: float, widest: float) -> "Belief":
        """After a jump, it keeps only its policy."""
        return self._replace(shape=self.shape.moved(0.0, widest), rows=0, loss_unit=0.0, first_number=number)

    def expect(self, contexts: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each action's loss."""
        aims = self.aim(contexts)
        spots = aims.spots(self.shape, actions)
        means = self.baselines(contexts, aims.scales) + aims.scales * spots.read(self.shape.means)
        deviations = aims.scales * np.sqrt(spots.read(self.shape.variances))
        return self.loss_origin + self.loss_unit * means, self.loss_unit * deviations


def group_shape(knots: Knots) -> tuple[int, int]:
    """Of a table with an entry for each group: see `Uncertainty`."""
    return len(knots.counts) + 1, knots.values.shape[1]


def even_uncertainty(knots: Knots, far_share: float = 0.0) -> Uncertainty:
    """So many of the actions are uniform, in every context."""
    size = group_shape(knots)
    return Uncertainty(np.zeros(size), np.ones((*size, BINS)), np.full((BINS, BINS), far_share / BINS))


def start(centre: float, deviation: float) -> Belief:
    table, none = np.zeros((0, 2)), np.zeros(0, np.int64)
    return following(Knots(table, none, none), table, centre, deviation)


def following(knots: Knots, table: Floats, intercept: float, deviation: float) -> Belief:
    """It plays around a given policy, and knows nothing of the loss."""
    zeros = np.zeros_like(table)
    policy = Policy(knots, table, zeros, NO_FOREST, float(intercept))
    return Belief(policy, Baseline(zeros, 0.0, 0.0), shape.flat(deviation), even_uncertainty(knots))
