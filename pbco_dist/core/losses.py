"""Convex losses ℓ(action, target). A learner is told their value at its action, and nothing else."""

from collections.abc import Callable
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from pbco_dist.core.jit import Floats, jit
from pbco_dist.core.scales import Range
from pbco_dist.core.spec import Positive, Spec

_INFINITY = float("inf")


class Shape(NamedTuple):
    """A built-in loss: the largest s·e − softness·s²/2 over slopes s in [low, high], with e = a − y.

    Squared, absolute, pinball and Huber loss all have this form. `bilinear` means −a·y instead.
    """

    low: float
    high: float
    softness: float
    bilinear: bool = False


@jit
def loss_value(shape: Shape, action: float, target: float) -> float:
    if shape.bilinear:
        return -action * target
    error = action - target
    if shape.softness == 0.0:
        return max(shape.low * error, shape.high * error)
    slope = min(max(error / shape.softness, shape.low), shape.high)
    return slope * (error - shape.softness * slope / 2)


@jit
def _loss_values(shape: Shape, actions: Floats, targets: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = loss_value(shape, actions[i], targets[i])


class Loss(Spec):
    # Whether the loss is 0 at the target and positive elsewhere.
    is_distance: ClassVar[bool] = True

    def shape(self) -> Shape:
        raise NotImplementedError

    def function(self) -> Callable[[float, float], float]:
        shape = self.shape()
        return lambda action, target: loss_value(shape, action, target)

    def values(self, actions: Floats, targets: Floats) -> Floats:
        """For each pair."""
        out = np.empty(actions.size)
        _loss_values(self.shape(), actions.flatten(), targets.flatten(), out)
        return out.reshape(actions.shape)

    def array_function(self) -> Callable[[Floats, Floats], Floats]:
        """`values`, for many calls."""
        return self.values

    def by_round(self, actions: Floats, targets: Floats) -> Floats:
        """A round with several actions has the sum of their losses."""
        found = self.values(actions, targets)
        return found.sum(axis=1) if found.ndim > 1 else found

    def slopes(self, actions: Floats, targets: Floats, smoothing: float) -> Floats:
        """The derivative of the loss's Moreau envelope."""
        shape = self.shape()
        return np.clip((actions - targets) / (shape.softness + smoothing), shape.low, shape.high)

    def constants(self, actions: Range, targets: Range) -> tuple[float, float]:
        """The paper's C, the largest |ℓ|, and L, the largest |ℓ′|."""
        errors = np.array([actions[0] - targets[1], actions[1] - targets[0]])
        zeros = np.zeros(2)
        return float(self.values(errors, zeros).max()), float(np.abs(self.slopes(errors, zeros, 1e-100)).max())


class Squared(Loss):
    name: ClassVar[str] = "squared"

    def shape(self) -> Shape:
        return Shape(-_INFINITY, _INFINITY, 0.5)


class Absolute(Loss):
    name: ClassVar[str] = "absolute"

    def shape(self) -> Shape:
        return Shape(-1.0, 1.0, 0.0)


class Pinball(Loss):
    """A unit too low costs `tau`, a unit too high 1 − `tau`."""

    name: ClassVar[str] = "pinball"
    tau: Annotated[float, Field(gt=0, lt=1)] = 0.9

    def shape(self) -> Shape:
        return Shape(-self.tau, 1 - self.tau, 0.0)


class Huber(Loss):
    """e²/2 within `width` of the target, and linear beyond."""

    name: ClassVar[str] = "huber"
    width: Positive = 0.1

    def shape(self) -> Shape:
        return Shape(-self.width, self.width, 1.0)


class LinearLoss(Loss):
    """−action·target: the target is a gain for each unit of action."""

    name: ClassVar[str] = "linear"
    is_distance: ClassVar[bool] = False

    def shape(self) -> Shape:
        return Shape(0.0, 0.0, 0.0, bilinear=True)

    def slopes(self, actions: Floats, targets: Floats, smoothing: float) -> Floats:
        return -targets

    def constants(self, actions: Range, targets: Range) -> tuple[float, float]:
        steepest = max(map(abs, targets))
        return max(map(abs, actions)) * steepest, steepest


class RoundLoss(Loss):
    """Stands in the config where the adversary gives each round its own loss function."""

    name: ClassVar[str] = "own"
    is_distance: ClassVar[bool] = False
    incidental: ClassVar[frozenset[str]] = frozenset({"loss_bound", "lipschitz"})
    loss_bound: Positive
    lipschitz: Positive

    def constants(self, actions: Range, targets: Range) -> tuple[float, float]:
        return self.loss_bound, self.lipschitz


LOSSES = {spec.name: spec for spec in (Squared, Absolute, Pinball, Huber, LinearLoss)}
