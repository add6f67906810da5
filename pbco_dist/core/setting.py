"""Everything that a learner may know before the first round."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pbco_dist.core import callback, models
from pbco_dist.core.action_sets import Region
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.knob_keys import Description
from pbco_dist.core.losses import Loss, RoundLoss
from pbco_dist.core.models import Linear, Model
from pbco_dist.core.scales import Range
from pbco_dist.core.space import ActionSpace, space_of


class Frame(NamedTuple):
    """The map from a prediction g in [−reach, reach] to the action centre + scale·g in [low, high]."""

    reach: float
    centre: float
    scale: float
    low: float
    high: float


@dataclass(frozen=True)
class Setting:
    """docs/own-code.md lists what users' learners may rely on."""

    d: int
    horizon: int
    region: Region
    model: Model
    frame: Frame
    gradient_bound: float  # D
    loss_bound: float  # C
    lipschitz: float  # L, for a unit of prediction
    m: int = 1  # actions a round. With several, w is an m × d matrix, row after row.
    actions: dict[str, dict[str, Any]] | None = None  # named knobs, if an action is a dict. m of them can vary.
    instances: int = 1  # the games that a batched learner plays at once
    limits: dict[str, float] | None = None  # the most that the mean of each other outcome may be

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
        m: int = 1,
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
        if m > 1 and not isinstance(loss, RoundLoss):
            # The loss is a sum. Vectors in a ball make it largest if all is in one place, or spread evenly.
            share = 1.0 if action_range or target_range else m**-0.5
            each = loss.constants(*((share * low, share * high) for low, high in (actions, target_range or actions)))
            bound, lipschitz = max(bound, m * each[0]), max(lipschitz, math.sqrt(m) * each[1])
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
            m,
        )

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.region.size

    @property
    def action_range(self) -> Range:
        return self.frame.low, self.frame.high

    def space(self, games: int | None = None) -> ActionSpace:
        """The one description of an action, of which `action_range`, `actions` and `m` are users' views."""
        description: Description = [*self.actions.items()] if self.actions else [("", {"range": self.action_range})]
        return space_of(description, self.action_shape if games is None else (games, *self.action_shape))

    @property
    def is_linear(self) -> bool:
        return isinstance(self.model, Linear)

    @property
    def action_shape(self) -> tuple[int, ...]:
        return (self.m,) if self.m > 1 else ()

    def predict(self, w: Floats, x: Floats) -> Any:
        """The action of parameters `w` in context `x`, not clipped to the range: a number, or an array of m."""
        found = self.predict_all(w, np.reshape(x, (1, -1)))[0]
        return found if self.m > 1 else float(found)

    def gradient(self, w: Floats, x: Floats) -> Floats:
        """With several actions, a row for each."""
        if self.m > 1:
            return self.frame.scale * np.kron(np.eye(self.m), x)
        return self.gradient_all(w, np.reshape(x, (1, -1)))[0]

    def predict_all(self, w: Floats, contexts: Floats) -> Floats:
        (w, contexts), out = self._checked(w, contexts), np.empty((self.m, len(contexts)))
        for row, own in zip(w.reshape(self.m, -1), out, strict=True):
            models.predict_contexts(self.model.form(), row, contexts, own)
        callback.raise_pending()
        return self.frame.centre + self.frame.scale * (out.T.copy() if self.m > 1 else out[0])

    def gradient_all(self, w: Floats, contexts: Floats) -> Floats:
        out = np.empty((len(contexts), self.size))
        models.gradient_contexts(self.model.form(), *self._checked(w, contexts), out)
        callback.raise_pending()
        return self.frame.scale * out

    def _checked(self, w: Floats, contexts: Floats) -> tuple[Floats, Floats]:
        if np.shape(w) != (self.size,) or contexts.shape[1] != self.d:
            raise InputError(f"w should have {self.size} values and x {self.d}.")
        return np.require(w, np.float64, ["C", "W"]), np.require(contexts, np.float64, ["C", "W"])
