"""The values that tuning may try for a key."""

from typing import Any, NamedTuple


class SearchRange(NamedTuple):
    """An interval, or a list of choices."""

    low: float = 0.0
    high: float = 0.0
    is_log: bool = False
    is_whole: bool = False
    step: float | None = None
    choices: tuple[Any, ...] = ()

    @property
    def ends(self) -> tuple[Any, ...]:
        return self.choices or ((int(self.low), int(self.high)) if self.is_whole else (self.low, self.high))

    def __str__(self) -> str:
        return f"choice({', '.join(map(str, self.choices))})" if self.choices else f"{self.low:g} to {self.high:g}"


def log_range(low: float, high: float) -> SearchRange:
    return SearchRange(low, high, is_log=True)
