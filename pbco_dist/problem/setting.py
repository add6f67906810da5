"""Everything that a learner may know before the first round."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats
from pbco_dist.problem import callback, models
from pbco_dist.problem.action_sets import Region
from pbco_dist.problem.losses import Loss, Range
from pbco_dist.problem.models import Linear, Model


class Frame(NamedTuple):
    """The map from a prediction g in [−reach, reach] to the action centre + scale·g in [low, high]."""

    reach: float
    centre: float
    scale: float
    low: float
    high: float


@dataclass(frozen=True)
class Setting:
    """Users' learners may rely on `d`, `horizon`, `size`, `action_range`, `predict` and `gradient`."""

    d: int
    horizon: int
    region: Region
    model: Model
    frame: Frame
    gradient_bound: float  # D
    loss_bound: float  # C
    lipschitz: float  # L, for a unit of prediction

    @classmethod
    def derive(
        cls,
        d: int,
        horizon: int,
        region: Region,
        model: Model,
        loss: Loss,
        *,
        context_norm: float = 1.0,
        action_range: Range | None = None,
        target_range: Range | None = None,
        noise: float = 0.0,
    ) -> "Setting":
        reach, gradient_bound = model.bounds(region.radius, context_norm)
        if action_range is None:
            frame = Frame(reach, 0.0, 1.0, -reach, reach)
        else:
            low, high = map(float, action_range)
            if not low < high or not math.isfinite(high - low):
                raise InputError(f"action_range={action_range}: should be finite, with low < high.")
            frame = Frame(1.0, (low + high) / 2, (high - low) / 2, low, high)
        actions = (frame.low, frame.high)
        bound, lipschitz = loss.constants(actions, target_range or actions)
        if not (0 < bound < math.inf and 0 < lipschitz < math.inf and 0 < gradient_bound < math.inf):
            raise InputError(f"loss: over the action range {actions} it is constant or overflows.")
        # The proofs need only the feedback's second moment.
        return cls(
            d,
            horizon,
            region,
            model,
            frame,
            gradient_bound,
            math.hypot(bound, noise),
            lipschitz * frame.scale,
        )

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.region.size

    @property
    def action_range(self) -> Range:
        return self.frame.low, self.frame.high

    @property
    def is_linear(self) -> bool:
        return isinstance(self.model, Linear)

    def predict(self, w: Floats, x: Floats) -> float:
        """The action of parameters `w` in context `x`, not clipped to the range."""
        return float(self.predict_all(w, np.reshape(x, (1, -1)))[0])

    def gradient(self, w: Floats, x: Floats) -> Floats:
        return self.gradient_all(w, np.reshape(x, (1, -1)))[0]

    def predict_all(self, w: Floats, contexts: Floats) -> Floats:
        out = np.empty(len(contexts))
        models.predict_contexts(self.model.form(), *self._checked(w, contexts), out)
        callback.raise_pending()
        return self.frame.centre + self.frame.scale * out

    def gradient_all(self, w: Floats, contexts: Floats) -> Floats:
        out = np.empty((len(contexts), self.size))
        models.gradient_contexts(self.model.form(), *self._checked(w, contexts), out)
        callback.raise_pending()
        return self.frame.scale * out

    def _checked(self, w: Floats, contexts: Floats) -> tuple[Floats, Floats]:
        if np.shape(w) != (self.size,) or contexts.shape[1] != self.d:
            raise InputError(f"w should have {self.size} values and x {self.d}.")
        return np.require(w, np.float64, ["C", "W"]), np.require(contexts, np.float64, ["C", "W"])
