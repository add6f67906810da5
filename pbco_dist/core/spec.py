"""Typed, immutable settings: each config group's keys are the fields of one class."""

import hashlib
import json
import pkgutil
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pbco_dist.core.errors import InputError, suggest


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


_Number = BeforeValidator(_no_truth_value)
Count = Annotated[int, Field(ge=1, le=2**53), _Number]
Whole = Annotated[int, Field(ge=0, le=2**63 - 1), _Number]
Positive = Annotated[float, Field(gt=0), _Number]
NonNegative = Annotated[float, Field(ge=0), _Number]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


class Spec(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, coerce_numbers_to_str=True
    )

    name: ClassVar[str] = ""
    # Raise this when a class's numbers change, so that stored results are not taken for current ones.
    revision: ClassVar[int] = 1
    # Keys that change how a cell is computed but none of its numbers.
    incidental: ClassVar[frozenset[str]] = frozenset()

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            first = error.errors()[0]
            field = str(first["loc"][0])
            if first["type"] == "extra_forbidden":
                raise InputError(f"{prefix}{field} is not a key. {suggest(field, cls.model_fields)}") from None
            if first["type"] == "missing" or first["input"] is None:
                raise InputError(f"{prefix}{field} is required: add {prefix}{field}=...") from None
            reason = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
            raise InputError(f"{prefix}{field}={first['input']!r}: {reason}.") from None

    def config(self) -> dict[str, Any]:
        return {"name": self.name, **self.model_dump(mode="json", exclude=set(self.incidental))}

    def identity(self) -> dict[str, Any]:
        """What decides the numbers. Defaults are left out, so a new key keeps old hashes valid."""
        chosen = self.model_dump(mode="json", exclude=set(self.incidental), exclude_defaults=True)
        return {"name": self.name, "revision": self.revision, **chosen}

    def label_keys(self) -> dict[str, Any]:
        """What a readable name shows."""
        return self.identity()


class Catalogue(Mapping[str, Any]):
    """Classes by name. Each is imported when it is asked for, so that a service loads only its own learner."""

    def __init__(self, **homes: str) -> None:
        self.homes = homes

    def __getitem__(self, name: str) -> Any:
        return pkgutil.resolve_name(f"pbco_dist.{self.homes[name]}")

    def __iter__(self) -> Iterator[str]:
        return iter(self.homes)

    def __len__(self) -> int:
        return len(self.homes)


def choose(group: str, choices: Mapping[str, Any], value: str | dict[str, Any]) -> Any:
    """The settings that a name, or a mapping with `name` and keys, stands for."""
    keys = dict(value) if isinstance(value, dict) else {"name": value}
    name = str(keys.pop("name", ""))
    if name not in choices:
        raise InputError(f"{group}={name} is unknown. {suggest(name, choices)}")
    return choices[name].parse(keys, f"{group}.")
