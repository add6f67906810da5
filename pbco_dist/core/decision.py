"""What a learner answers to a context."""

import copy
import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbco_dist import compat
from pbco_dist.core.archive import FORMAT_VERSION, check_version
from pbco_dist.core.choices import as_literal, from_literal
from pbco_dist.core.errors import InputError


@dataclass(slots=True, eq=False)
class Decision:
    """An action, and all that the learner needs to learn from its loss later.

    Args:
        action: What to play: one value, a dict of knobs, or an array for several actions or several games.
        context: The context that it was chosen for.
        memo: Whatever else the learner wants back in `observe`.
        density: The action's probability density, if it came from a continuous distribution. For several knobs it is
            the product of their densities and probabilities.
        probability: The action's probability, if it has no density.
        number: Its place among the learner's decisions.
        owner: The learner that made it.
        chosen: The action as it was chosen, which shows whether the caller has changed `action`.
        run: Marks the stretch of its learner's life in which it was made. Each load or fork begins another.
    """

    action: Any
    context: Any = None
    memo: Any = None
    density: float | None = None
    probability: float | None = None
    number: int = 0
    owner: str = ""
    chosen: Any = None
    run: str = ""

    @property
    def id(self) -> str:
        """Text without spaces that no other decision has, of any learner."""
        return f"{self.run or self.owner}-{self.number}"

    def __setstate__(self, state: tuple[dict[str, Any] | None, dict[str, Any]]) -> None:
        """The first part holds what a user's subclass adds."""
        for name, value in {**compat.DECISION_DEFAULTS, **(state[0] or {}), **state[1]}.items():
            setattr(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that survive strict JSON exactly."""
        found = {
            "format": FORMAT_VERSION,
            "action": copy.copy(self.action),
            "context": dict(self.context) if isinstance(self.context, dict) else _to_list(self.context),
            "memo": _to_list(self.memo),
            "density": self.density,
            "probability": self.probability,
            "number": self.number,
            "owner": self.owner,
            "chosen": copy.copy(self.chosen),
            "run": self.run,
        }
        if _survives_json(self.chosen):
            return found
        return found | {"action": _as_json(self.action), "chosen": None, "literal": as_literal(self.chosen)}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Decision":
        """Undo `to_dict`.

        Args:
            values: What `to_dict` gave, also after a trip through JSON.
        """
        try:
            fields = dict(values)
            version = fields.pop("format")
            for name in ("context", "memo"):
                if not isinstance(fields[name], dict | None):
                    fields[name] = np.array(fields[name], dtype=np.float64)
            if "literal" in fields:
                fields["chosen"] = chosen = from_literal(fields.pop("literal"))
                fields["action"] = copy.deepcopy(chosen) if fields["action"] == _as_json(chosen) else fields["action"]
            decision = cls(**fields)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"This is not the result of Decision.to_dict(): {error!r}.") from None
        check_version(version, "The decision")
        return decision


def _survives_json(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _survives_json(item) for key, item in value.items())
    if isinstance(value, list):
        return all(map(_survives_json, value))
    return math.isfinite(value) if isinstance(value, float) else not isinstance(value, tuple)


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda array: array.tolist()), parse_constant=str)


def _to_list(values: Any) -> Any:
    if values is None:
        return None
    array = np.asarray(values, dtype=np.float64)
    if array.ndim == 1:  # quicker, as it is done for each request of a service
        return [number if number == number else None for number in array.tolist()]
    return np.where(np.isnan(array), None, array).tolist()  # type: ignore[call-overload]
