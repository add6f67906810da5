"""A model while it is being refitted: the value of each of its parts at each round of the history."""

import numpy as np

from pbco_dist.base.jit import Floats
from pbco_dist.learners.auto import shape
from pbco_dist.learners.auto.design import Design
from pbco_dist.learners.auto.history import Rounds
from pbco_dist.learners.auto.kernels import STRETCH
from pbco_dist.learners.auto.model import Model


class Draft:
    """Losses are standardised, so that their unit does not matter."""

    def __init__(self, old: Model, rounds: Rounds, losses: Floats, design: Design, has_curves: bool) -> None:
        self.rounds, self.design, self.has_curves, self.count = rounds, design, has_curves, len(losses)
        self.origin = float(losses.mean())
        self.unit = float(np.abs(losses - self.origin).mean())
        self.losses = (losses - self.origin) / self.unit
        self.ideals, self.scales, self.widths = old.aim(rounds.contexts)
        ratio = old.loss_unit / self.unit
        shift = (old.loss_origin - self.origin) / self.unit if ratio else 0.0
        self.baselines = shift + ratio * old.baselines(rounds.contexts, self.scales)
        self.levels = np.zeros(self.count)
        self.relevance = np.ones(self.count)  # less for rounds that say nothing of the shape
        self.shape = old.shape._replace(means=ratio * old.shape.means)
        self.stretch = float(old.policy.constants[STRETCH])
        self.locate()

    def locate(self) -> None:
        """Call it when the ideals or the widths have changed."""
        self.spots = self.spots_of(self.rounds.actions)

    def spots_of(self, actions: Floats) -> shape.Spots:
        return self.shape.spots((actions - self.ideals) / self.widths)

    def variances(self) -> Floats:
        return self.spots.read(self.shape.variances) / self.relevance

    def left_for_shape(self) -> Floats:
        return (self.losses - self.levels - self.baselines) / self.scales

    def residuals(self) -> Floats:
        """In units of the scale."""
        return self.left_for_shape() - self.spots.read(self.shape.means)

    def fit_shape(self) -> None:
        """A round that was centred far from the present ideal counts less: only its draw was random, not its centre."""
        off_centre = ((self.rounds.actions + self.rounds.mirrors) / 2 - self.ideals) / self.rounds.deviations
        self.shape = shape.refit(self.shape, self.spots, self.left_for_shape(), self.relevance / (1 + off_centre**2))

    def anchor_shape(self) -> None:
        """At 0 where the action is the ideal, so that a change of the scale leaves the baseline true."""
        height = self.shape.means[len(shape.NODES) // 2]
        self.shape = self.shape._replace(means=self.shape.means - height)
        self.baselines = self.baselines + height * self.scales
