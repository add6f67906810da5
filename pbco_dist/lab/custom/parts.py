"""A user's loss, and a user's model."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pbco_dist.core.callback import register
from pbco_dist.core.errors import InputError, describe_with_place
from pbco_dist.core.jit import Floats
from pbco_dist.core.losses import Loss
from pbco_dist.core.models import PYTHON, Form, Model
from pbco_dist.core.scales import Range
from pbco_dist.lab.custom.base import Custom


class CustomLoss(Custom, Loss):
    methods: ClassVar[dict[str, str]] = {"__call__": "action target"}
    is_distance: ClassVar[bool] = False

    def function(self) -> Callable[[float, float], float]:
        loss = self.create()
        return lambda action, target: float(loss(action, target))

    def values(self, actions: Floats, targets: Floats) -> Floats:
        return self.array_function()(actions, targets)

    def array_function(self) -> Callable[[Floats, Floats], Floats]:
        return _on_arrays(self.create())

    def slopes(self, actions: Floats, targets: Floats, smoothing: float) -> Floats:
        """Bisect for the s with s = ℓ′(a − smoothing·s), taking ℓ′ from differences."""
        loss, step = _on_arrays(self.create()), 1e-8 * (np.abs(actions) + np.abs(targets)).max() + 1e-300

        def derivative(at: Floats) -> Floats:
            return (loss(at + step, targets) - loss(at - step, targets)) / (2 * step)

        steepest = derivative(actions)
        low, high = np.minimum(steepest, 0), np.maximum(steepest, 0)
        for _ in range(26):
            middle = (low + high) / 2
            too_low = derivative(actions - smoothing * middle) > middle
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return (low + high) / 2

    def constants(self, actions: Range, targets: Range) -> tuple[float, float]:
        played, wanted = np.meshgrid(np.linspace(*actions, 513), np.linspace(*targets, 33))
        try:
            values = self.values(played.ravel(), wanted.ravel()).reshape(played.shape)
        except Exception as error:
            raise InputError(f"loss: {self.target.__name__} fails: {describe_with_place(error)}") from None
        if not np.isfinite(values).all():
            raise InputError(f"loss: {self.target.__name__} is not finite over the action range {actions}.")
        return float(np.abs(values).max()), float(np.abs(np.diff(values) / np.diff(played)).max())


def _on_arrays(loss: Any) -> Callable[[Floats, Floats], Floats]:
    """A loss written with NumPy takes whole arrays; one written with `if` or `max` goes value by value."""
    try:
        if np.shape(loss(np.array([0.5, 1.0]), np.array([1.0, 0.5]))) == (2,):
            return loss
    except (TypeError, ValueError):
        pass
    return np.vectorize(loss, otypes=[float])


class CustomModel(Custom, Model):
    methods: ClassVar[dict[str, str]] = {
        "size": "d",
        "bounds": "radius context_norm",
        "predict": "W x",
        "gradient": "w x",
    }

    def size(self, d: int) -> int:
        try:
            model = self.create()
            size, x = int(model.size(d)), np.full(d, d**-0.5)
            shapes = (
                np.shape(model.predict(np.zeros((2, size)), x)),
                np.shape(model.gradient(np.zeros(size), x)),
            )
        except Exception as error:
            raise InputError(f"model: {self.target.__name__} fails at w = 0: {describe_with_place(error)}") from None
        if shapes != ((2,), (size,)):
            raise InputError("model: predict(W, x) must give a value for each row of W, gradient(w, x) w's shape.")
        return size

    def bounds(self, radius: float, context_norm: float) -> tuple[float, float]:
        try:
            reach, slope = self.create().bounds(radius, context_norm)
            return float(reach), float(slope)
        except Exception as error:
            name = self.target.__name__
            raise InputError(f"model: {name}.bounds() should give two numbers: {describe_with_place(error)}") from None

    def form(self) -> Form:
        return Form(PYTHON, address=register(repr(self.identity()), self.create))
