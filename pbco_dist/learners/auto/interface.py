"""What auto asks of a model of the loss. `Joint` is for knobs with few values. For the others, `Chain` is the
one for long games, and `Process` for short ones.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, Protocol, Self

from pbco_dist.core.jit import Floats, Ints
from pbco_dist.core.scales import Range
from pbco_dist.learners.auto.distributions import ActionDistribution, Histogram
from pbco_dist.learners.auto.history import Plays
from pbco_dist.learners.auto.knob_policy import KnobPolicy

# It is sent each knob's number, and the draws that would have played it, if those are not just that number's own.
Distributions = Generator[ActionDistribution | Histogram, tuple[float, Range | None], None]


class Model(Protocol):
    """Actions are in the unit range, by knob and round."""

    @property
    def first_number(self) -> float:
        """Rounds before this are out of date."""

    def distributions(self, policies: Sequence[KnobPolicy], x: Floats, bounds: Sequence[Range]) -> Distributions:
        """How to draw each knob in turn, within its bounds."""

    def greedy(
        self,
        policies: Sequence[KnobPolicy],
        contexts: Floats,
        bounds: Sequence[Range],
        choose: Callable[[int, Floats], Floats],
    ) -> Floats:
        """By knob and context. `choose` makes a knob's numbers of its ideals, and the later knobs follow those."""

    def excess(self, policies: Sequence[KnobPolicy], plays: Plays, contexts: Floats, actions: Floats) -> Floats:
        """The part of the mean loss that depends on the actions. It was fitted to rounds like `plays`."""

    def errors(self, policies: Sequence[KnobPolicy], plays: Plays, is_label: Ints) -> Floats:
        """What it leaves unexplained of each loss."""

    def as_data(self) -> dict[str, Any]: ...


class Watched(Model, Protocol):
    """A model that can tell when the losses have jumped."""

    @property
    def rows(self) -> int: ...

    @property
    def last_number(self) -> float:
        """Of the rounds that it was fitted to."""

    @property
    def is_fitted(self) -> bool: ...

    def surprises(self, policies: Sequence[KnobPolicy], plays: Plays) -> tuple[Floats, Floats, Floats]:
        """Each loss less the expected one, the deviation of that, and the action's regret, all in one unit."""

    def restarted(self, policies: Sequence[KnobPolicy], number: float) -> Self:
        """It keeps only its policy, and learns from the rounds from `number` on."""
