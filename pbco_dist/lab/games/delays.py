"""Late feedback, as one stream of events: each round hands in its own, and gets back what has arrived."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from pbco_dist.core.protocol import Feedback

Arrival = tuple[Any, Feedback]  # a decision, and what came of it


class Delays:
    def __init__(self, due: dict[int, list[Arrival]] | None = None) -> None:
        self.due = defaultdict(list, due or {})  # by round, in the order of their decisions

    def after(self, t: int, delay: int, arrival: Arrival) -> Sequence[Arrival]:
        """What arrives at the end of round t, whose own feedback comes `delay` rounds later."""
        self.due[t + delay].append(arrival)
        return self.due.pop(t, ())
